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
    /// For each measured disturbance, its present value and any that are known to come. The last is held. NaN is
    /// a missing value, here and in the next two.
    pub disturbances: Vec<Vec<f64>>,
    /// The same for each reference.
    pub references: Vec<Vec<f64>>,
    /// The controls that really acted since the last row, if the plant knows them.
    pub applied: Option<Vec<f64>>,
    /// Whether an operator has the plant.
    pub manual: bool,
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

    /// With one more disturbance: its present value, and any that are known to come.
    #[must_use]
    pub fn with_disturbance(mut self, values: &[f64]) -> Self {
        self.disturbances.push(values.to_vec());
        self
    }

    /// With one more reference: its present value, and any that are known to come.
    #[must_use]
    pub fn with_reference(mut self, values: &[f64]) -> Self {
        self.references.push(values.to_vec());
        self
    }

    /// With the controls that really acted since the last row.
    #[must_use]
    pub fn with_applied(self, controls: &[f64]) -> Self {
        Self { applied: Some(controls.to_vec()), ..self }
    }

    /// Says whether an operator has the plant.
    #[must_use]
    pub fn with_manual(self, manual: bool) -> Self {
        Self { manual, ..self }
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

    /// Ends a run, with a last control if there is one. The run may have ended because the plant
    /// failed, so no answer is expected.
    fn part(&mut self, control: Option<&[f64]>) {
        control.into_iter().for_each(|control| drop(self.step(control)));
    }

    /// Whether it is only a simulation, which random controls cannot harm.
    fn is_simulated(&self) -> bool {
        false
    }

    /// Whether it measures as soon as it has applied a control, as a real plant does when another keeps
    /// the time. A simulation first moves a row on.
    fn measures_at_once(&self) -> bool {
        false
    }

    /// The answers so far that no request had asked for.
    fn stray_answers(&self) -> usize {
        0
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
    /// The seconds that an external plant may take to exit once its input is closed. By default 60.
    pub farewell: Option<f64>,
    /// The states' order. By default that of their equations.
    pub states: Option<Vec<String>>,
    /// The time between rows. By default 1.
    pub dt: Option<f64>,
    /// Named expressions for the equations. In a config they are the table `define`.
    #[serde(skip)]
    pub define: gpssm_expr::Equations,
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
    /// Each measured disturbance, as an equation in `t`.
    pub disturbances: Equations,
    /// Each reference, as an equation in `t`.
    pub references: Equations,
    /// The rows of each disturbance and reference that the controller is shown ahead. By default 100.
    pub preview: Option<usize>,
}
