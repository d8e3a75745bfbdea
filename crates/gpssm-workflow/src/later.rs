//! A saved model, ready to be tried on later logs.

use gpssm_log::{Clock, Format, Log, Purpose, Source};
use gpssm_model::{Learner, Model};

use crate::failure::Failure;
use crate::listener::Listener;
use crate::settings::Settings;
use crate::{names, stored};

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
        names::match_columns(&mut format, learner.setup())?;
        let clock = stored::recall(learner, &mut format)?;
        Ok(Self { model, period: stored::period(learner), format, clock })
    }

    pub(crate) fn read(&self, source: &Source, listener: &dyn Listener) -> Result<Log, Failure> {
        let log = Log::read(source, &self.format, &mut self.clock.clone(), Purpose::Predict)
            .map_err(|error| stored::unread(error, &self.format))?;
        log.timing.iter().for_each(|text| listener.note(text));
        Ok(log)
    }

    /// A message of the model's, with its columns named as the later logs name them.
    pub(crate) fn relabelled(&self, message: &str) -> String {
        names::relabelled(message, self.model.setup(), &self.format)
    }
}
