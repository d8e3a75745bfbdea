//! The `[control]` and `[run]` tables of a config.

use std::path::PathBuf;

use gpssm_expr::{ConfigError, Numbers};
use serde::Deserialize;

/// How plans are made and executed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ControlConfig {
    /// The steps in a plan.
    pub horizon: usize,
    /// The steps of each plan that are executed, while the next is made.
    pub execute: usize,
    /// Whether to filter at every step and apply the plan's gains, or to run in open loop.
    pub feedback: bool,
    /// Each control's least value.
    pub min: Option<Numbers>,
    /// Each control's greatest value.
    pub max: Option<Numbers>,
    /// The planner's most iterations from each start.
    pub iterations: usize,
    /// The planner stops when an iteration would gain less than this share of the cost.
    pub tolerance: f64,
    /// The starts of each plan, of which the cheapest result is kept. The first is the last plan.
    pub starts: usize,
    /// Whether the planner ignores uncertainty.
    pub mean_only: bool,
}

impl Default for ControlConfig {
    fn default() -> Self {
        Self {
            horizon: 40,
            execute: 5,
            feedback: true,
            min: None,
            max: None,
            iterations: 50,
            tolerance: 1e-4,
            starts: 2,
            mean_only: false,
        }
    }
}

impl ControlConfig {
    /// Checks the settings, and returns each control's limits.
    pub(crate) fn limits(&self, inputs: &[String]) -> Result<Vec<(f64, f64)>, ConfigError> {
        ConfigError::check_range("control.horizon", self.horizon, 1..=10_000)?;
        ConfigError::check_range("control.execute", self.execute, 1..=self.horizon)?;
        ConfigError::check_range("control.iterations", self.iterations, 0..=100_000)?;
        ConfigError::check_range("control.starts", self.starts, 1..=100)?;
        ConfigError::check_positive("control.tolerance", self.tolerance)?;
        if inputs.is_empty() {
            return Err(ConfigError::new(
                "data.inputs",
                "a plant with no inputs cannot be controlled",
            ));
        }
        let side = |key, numbers: &Option<Numbers>, open: f64| {
            numbers.as_ref().map_or(Ok(vec![open; inputs.len()]), |n| n.finite(key, inputs))
        };
        let limits: Vec<_> = side("control.min", &self.min, f64::NEG_INFINITY)?
            .into_iter()
            .zip(side("control.max", &self.max, f64::INFINITY)?)
            .collect();
        match limits.iter().zip(inputs).find(|((least, most), _)| least > most) {
            Some(((least, most), name)) => Err(ConfigError::new(
                "control.min",
                format!("is {least} for `{name}`, above control.max, {most}"),
            )),
            None => Ok(limits),
        }
    }
}

/// How long a run is, and how it starts.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RunConfig {
    /// The episodes. The model carries over from one to the next.
    pub episodes: usize,
    /// The most rows in an episode. The plant may end it sooner.
    pub rows: usize,
    /// Whether to send one control every `model.dt` seconds, and never wait for a plan.
    pub real_time: bool,
    /// The rows of random controls that the model sees before the first plan. By default there are
    /// none if the prior mean already knows what the controls do.
    pub startup: Option<usize>,
    /// A saved model for the command line to start from.
    pub model: Option<PathBuf>,
}

impl Default for RunConfig {
    fn default() -> Self {
        Self { episodes: 1, rows: 1000, real_time: false, startup: None, model: None }
    }
}

impl RunConfig {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("run.episodes", self.episodes, 1..=1_000_000)?;
        ConfigError::check_range("run.rows", self.rows, 1..=100_000_000)?;
        self.startup
            .map_or(Ok(()), |rows| ConfigError::check_range("run.startup", rows, 0..=100_000_000))
    }
}
