//! Logs that a saved model is tried on.

use std::path::Path;

use gpssm_model::{Error as ModelError, Learner};

use crate::failure::Failure;
use crate::log::{self, Clock, Format, Purpose, Recording};
use crate::source::Source;

/// Reads logs as the model's own were read.
pub(super) struct Reader {
    format: Format,
    clock: Clock,
}

impl Reader {
    pub(super) fn new(
        command: &str,
        learner: &Learner,
        overrides: &[String],
    ) -> Result<Self, Failure> {
        if let Some(other) = overrides.iter().find(|text| !text.trim_start().starts_with("data.")) {
            return Err(Failure::Input(format!("--set {other}: {command} takes only data keys")));
        }
        let mut source = Source::of(learner.setup())?;
        source.apply(overrides)?;
        let mut format = source.config()?.format()?;
        super::check_columns(&format, learner.setup())?;
        Ok(Self { clock: format.restore(learner)?, format })
    }

    /// Also returns what was mended.
    pub(super) fn read(&self, path: &Path) -> Result<(Vec<Recording>, Option<String>), Failure> {
        log::read(path, &self.format, &mut self.clock.clone(), Purpose::Predict)
    }
}

/// The failure of a forecast, with its line.
pub(super) fn blame(error: ModelError, path: &Path, recording: &Recording) -> Failure {
    let line = if let ModelError::Forecast { row } = error { recording.lines[row] } else { None };
    Failure::from(error).at(log::place(path, line))
}
