//! Plants, simulated or external, and the loop that controls one while its model is learned.
//!
//! A [`Controller`] takes measurements and gives controls, with a [`Learner`](gpssm_model::Learner) and a
//! planner behind it. Call it from your own loop, or let a [`Runner`] join it to a [`Plant`].
//!
//! ```
//! use gpssm_core::Compute;
//! use gpssm_model::{Learner, Method, Setup};
//! use gpssm_runner::{ControlConfig, CostConfig, PlantConfig, RunConfig, Runner, SimulatedPlant};
//!
//! let mut setup = Setup::new(&["heater"], &["temperature"]);
//! setup.learn.method = Method::Recursive;
//! let mut plant = PlantConfig::default();
//! plant.next.insert("temperature".into(), "0.9*temperature + tanh(heater)".into());
//! let mut plant = SimulatedPlant::new(&plant, &setup.inputs, &setup.outputs)?;
//!
//! # #[allow(deprecated)]
//! let learner = Learner::new(setup, &Compute::new(burn::tensor::Device::ndarray()))?;
//! let mut cost = CostConfig::default();
//! cost.state = Some("(temperature - 3)^2 + 0.1*heater^2".into());
//! let cost = cost.compile(&learner)?;
//! let mut run = RunConfig::default();
//! run.rows = 300;
//! let mut runner = Runner::new(learner, &cost, ControlConfig::default(), run)?;
//! runner.run(&mut plant, &mut |_| true)?;
//!
//! let reached = runner.record().episodes[0].log.output(299)[0].unwrap();
//! assert!((reached - 3.0).abs() < 0.2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clock;
mod config;
mod controller;
mod cost;
mod error;
mod plant;
mod record;
mod runner;
mod schedule;
mod signals;

pub use config::{ControlConfig, ControlLimit, RunConfig, Trip};
pub use controller::{Action, Controller, Driver, Reason, Status};
pub use cost::{CostConfig, Formula, Formulas, SoftLimit};
pub use error::Error;
pub use plant::{ExternalPlant, Observation, Plant, PlantConfig, PlantError, SimulatedPlant};
pub use record::{Cycle, Episode, Record};
pub use runner::{Entry, Runner};
pub use signals::Signals;
