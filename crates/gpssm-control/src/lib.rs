//! Filtering and planning for any [`Transition`](gpssm_core::Transition) and
//! [`Measurement`](gpssm_core::Measurement). Nothing here knows of Gaussian processes.

pub mod ekf;
mod error;
mod planner;
mod polytope;
mod small;

pub use ekf::{Ekf, Filtered};
pub use error::Error;
pub use planner::{Plan, Planner, Start, Stop, Workspace};
pub use polytope::{HalfSpace, Polytope};
