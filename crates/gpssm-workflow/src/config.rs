//! What a config holds.

use std::path::PathBuf;

use gpssm_expr::Equations;
use gpssm_log::{Decimal, Format, TimeUnit};
use gpssm_model::{ConfigError, LearnConfig, ModelConfig, Setup};
use gpssm_runner::{ControlConfig, CostConfig, PlantConfig, RunConfig};
use serde::Deserialize;

use crate::failure::Failure;

/// A whole config. The manual's reference has each key.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Config {
    pub seed: u64,
    pub(crate) define: Equations,
    pub data: DataConfig,
    pub model: ModelConfig,
    pub learn: LearnConfig,
    pub plant: Option<PlantConfig>,
    pub cost: CostConfig,
    pub control: ControlConfig,
    pub run: RunConfig,
}

/// The `[data]` table. Its keys on reading a log are those of [`Format`].
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataConfig {
    /// The logs to learn from.
    pub files: Vec<PathBuf>,
    pub(crate) inputs: Vec<String>,
    pub(crate) outputs: Vec<String>,
    /// Left out, they are those of a saved model.
    pub(crate) disturbances: Option<Vec<String>>,
    pub(crate) references: Vec<String>,
    time: Option<String>,
    time_format: Option<String>,
    time_unit: Option<TimeUnit>,
    period: Option<f64>,
    decimal: Option<Decimal>,
    missing: Vec<String>,
    sheet: Option<String>,
    recording: Option<String>,
    tag: Option<String>,
    value: Option<String>,
    /// The rows to record from a simulated plant.
    pub(crate) rows: Option<usize>,
}

impl DataConfig {
    pub(crate) fn disturbances(&self) -> &[String] {
        self.disturbances.as_deref().unwrap_or_default()
    }

    /// The model's inputs: the controls, and then the disturbances.
    pub(crate) fn all_inputs(&self) -> Vec<String> {
        let controls = self.inputs.iter().filter(|name| !self.disturbances().contains(name));
        controls.chain(self.disturbances()).cloned().collect()
    }
}

impl Config {
    /// Gives `define` to each table that has equations. A model keeps it, so one with none does without.
    pub(crate) fn share_definitions(mut self) -> Self {
        let has_equations = self.model.has_equations() || self.model.gp_inputs.is_some();
        let model = has_equations.then_some(&mut self.model.define);
        let plant = self.plant.as_mut().map(|plant| &mut plant.define);
        for own in
            [&mut self.cost.define, &mut self.control.define].into_iter().chain(model).chain(plant)
        {
            own.extend(self.define.clone());
        }
        self
    }

    /// What a new model is made from.
    pub fn setup(&self) -> Result<Setup, Failure> {
        if self.data.outputs.is_empty() {
            return Err(Failure::Input(
                "no output column is named; give --outputs, or data.outputs in a config".into(),
            ));
        }
        let mut setup = Setup::default();
        (setup.inputs, setup.outputs) = (self.data.all_inputs(), self.data.outputs.clone());
        (setup.model, setup.learn, setup.seed) =
            (self.model.clone(), self.learn.clone(), self.seed);
        Ok(setup)
    }

    /// How its logs are read.
    pub fn format(&self) -> Result<Format, Failure> {
        let (data, mut format) = (&self.data, Format::default());
        data.period.map_or(Ok(()), |period| ConfigError::check_positive("data.period", period))?;
        (format.inputs, format.outputs) = (data.all_inputs(), data.outputs.clone());
        (format.time, format.time_format) = (data.time.clone(), data.time_format.clone());
        (format.period, format.decimal) = (data.period, data.decimal);
        (format.missing, format.sheet) = (data.missing.clone(), data.sheet.clone());
        let named = |name: &Option<String>| name.clone().filter(|name| !name.is_empty());
        (format.time_unit, format.recording) = (data.time_unit, named(&data.recording));
        (format.tag, format.value) = (named(&data.tag), named(&data.value));
        Ok(format)
    }
}
