//! A saved model, ready to be tried on later logs.

use gpssm_log::{Clock, Format, Log, Purpose, Source};
use gpssm_model::{Learner, Model};

use crate::failure::Failure;
use crate::settings::Settings;
use crate::stored;

/// A model, and how to read logs as its own were read.
pub struct Trial<'a> {
    pub(crate) model: &'a Model,
    pub(crate) period: Option<f64>,
    pub(crate) format: Format,
    clock: Clock,
}

impl<'a> Trial<'a> {
    /// `settings` are [the model's own](Settings::of), with any keys of `[data]` overridden.
    pub fn new(learner: &Learner, model: &'a Model, settings: &Settings) -> Result<Self, Failure> {
        let mut format = settings.as_given()?.format()?;
        stored::check_columns(&format, learner.setup())?;
        let clock = stored::recall(learner, &mut format)?;
        Ok(Self { model, period: stored::period(learner), format, clock })
    }

    pub(crate) fn read(&self, source: &Source) -> Result<Log, Failure> {
        Ok(Log::read(source, &self.format, &mut self.clock.clone(), Purpose::Predict)?)
    }
}
