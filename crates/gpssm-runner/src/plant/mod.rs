//! What is controlled.

mod external;
mod simulated;

pub use external::ExternalPlant;
use gpssm_expr::{Equations, Numbers};
use indexmap::IndexMap;
use serde::Deserialize;
pub use simulated::SimulatedPlant;

/// Whatever stopped a plant.
pub type PlantError = Box<dyn std::error::Error + Send + Sync>;

/// What a plant reports at one row.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Observation {
    /// The measurements; `None` where one is missing.
    pub outputs: Vec<Option<f64>>,
    /// Whether the episode has ended.
    pub done: bool,
    /// The plant's own score for the last step. It is reported, and never learned from.
    pub reward: Option<f64>,
    /// The true state, if a simulation knows it. It is logged, and never learned from.
    pub state: Vec<f64>,
}

impl Observation {
    /// These measurements, and nothing else.
    pub fn new(outputs: Vec<Option<f64>>) -> Self {
        Self { outputs, ..Self::default() }
    }
}

/// A system that takes a control and gives measurements, one row at a time.
pub trait Plant {
    /// Starts an episode, and measures its first row.
    fn reset(&mut self, seed: u64) -> Result<Observation, PlantError>;

    /// Applies a control for one row, and measures the next.
    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError>;

    /// The names of the values in [`Observation::state`].
    fn state_names(&self) -> &[String] {
        &[]
    }
}

/// The `[plant]` table of a config: a program to run, or equations to simulate.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PlantConfig {
    /// The program and arguments of an external plant. It replaces the simulated one.
    pub command: Vec<String>,
    /// The seconds that an external plant may take to answer. By default 10, and 60 for its first.
    pub timeout: Option<f64>,
    /// The states' order. By default that of their equations.
    pub states: Option<Vec<String>>,
    /// The time between rows. By default 1.
    pub dt: Option<f64>,
    /// Named numbers for the equations.
    pub constants: IndexMap<String, f64>,
    /// Each state's next value. The equations may use the time `t`.
    pub next: Equations,
    /// Each state's rate of change, integrated by Runge–Kutta.
    pub rates: Equations,
    /// Each output. By default an output is the state of its name.
    pub measure: Equations,
    /// The first row's state. By default zero.
    pub initial: Option<Numbers>,
    /// The variance added to each state, per row.
    pub process_noise: Option<Numbers>,
    /// The variance added to each output.
    pub measurement_noise: Option<Numbers>,
    /// Each input as an equation, for recording a log with no controller.
    pub drive: Equations,
}
