//! Plants, simulated or external, and the loop that controls one while its model is learned.

mod error;
mod plant;

pub use error::Error;
pub use plant::{Observation, Plant, PlantConfig, PlantError, SimulatedPlant};
