//! What a config holds.

use std::path::PathBuf;

use gpssm_model::{ConfigError, LearnConfig, ModelConfig, Setup};
use gpssm_runner::{ControlConfig, CostConfig, PlantConfig, RunConfig};
use serde::Deserialize;

use crate::failure::Failure;
use crate::log::Format;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) seed: u64,
    pub(crate) data: DataConfig,
    pub(crate) model: ModelConfig,
    pub(crate) learn: LearnConfig,
    pub(crate) plant: Option<PlantConfig>,
    pub(crate) cost: CostConfig,
    pub(crate) control: ControlConfig,
    pub(crate) run: RunConfig,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DataConfig {
    /// Relative to the config's folder.
    pub(crate) files: Vec<PathBuf>,
    pub(crate) inputs: Vec<String>,
    pub(crate) outputs: Vec<String>,
    pub(crate) disturbances: Vec<String>,
    pub(crate) references: Vec<String>,
    pub(crate) time: Option<String>,
    pub(crate) time_format: Option<String>,
    /// The seconds between rows, to which a log is resampled.
    pub(crate) period: Option<f64>,
    pub(crate) decimal: Option<crate::log::Decimal>,
    pub(crate) missing: Vec<String>,
    pub(crate) sheet: Option<String>,
    /// The rows to record from a simulated plant.
    pub(crate) rows: Option<usize>,
}

impl DataConfig {
    /// The model's inputs: the controls, and then the disturbances.
    pub(crate) fn all_inputs(&self) -> Vec<String> {
        let controls = self.inputs.iter().filter(|name| !self.disturbances.contains(name));
        controls.chain(&self.disturbances).cloned().collect()
    }
}

impl Config {
    pub(crate) fn setup(&self) -> Result<Setup, Failure> {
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

    pub(crate) fn format(&self) -> Result<Format, Failure> {
        let DataConfig { outputs, time, time_format, period, decimal, missing, sheet, .. } =
            &self.data;
        period.map_or(Ok(()), |period| ConfigError::check_positive("data.period", period))?;
        Ok(Format {
            inputs: self.data.all_inputs(),
            outputs: outputs.clone(),
            time: time.clone(),
            time_format: time_format.clone(),
            period: *period,
            decimal: *decimal,
            missing: missing.clone(),
            sheet: sheet.clone(),
        })
    }
}
