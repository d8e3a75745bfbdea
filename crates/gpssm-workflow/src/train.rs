//! From a config and its logs to a model and its report.

use gpssm_core::text::brief;
use gpssm_core::{Compute, Series};
use gpssm_expr::ConfigError;
use gpssm_log::{Clock, Log, Purpose, Source};
use gpssm_model::{Description, Error as ModelError, Learner, Model, Training};
use gpssm_report::{Report, Subject};
use gpssm_runner::SimulatedPlant;
use serde_json::{Value, json};

use crate::config::Config;
use crate::failure::Failure;
use crate::listener::Listener;
use crate::stored;

/// The recordings to learn from, and where each row came from.
#[derive(Default)]
pub struct Data {
    recordings: Vec<Series>,
    /// Each recording's log and lines. Empty for a simulated plant.
    origins: Vec<(Source, Vec<Option<usize>>)>,
    clock: Clock,
    /// What was mended in each log.
    repairs: Vec<String>,
    /// Each log's name, with its period.
    logs: Vec<String>,
}

/// What training gives.
#[non_exhaustive]
pub struct Fit {
    /// To save, or to go on learning with.
    pub learner: Learner,
    /// To forecast with.
    pub model: Model,
    /// What the model consists of.
    pub description: Description,
    /// The page, with its verdict and its warnings.
    pub report: Report,
    training: Training,
    recordings: usize,
}

impl Data {
    /// Reads the logs. With none, it records the config's simulated plant.
    pub fn read(
        config: &Config,
        sources: &[Source],
        listener: &dyn Listener,
    ) -> Result<Self, Failure> {
        let (mut data, setup) = (Self::default(), config.setup()?);
        for source in sources {
            let log = Log::read(source, &config.format()?, &mut data.clock, Purpose::Learn)?;
            log.timing.iter().for_each(|text| listener.note(text));
            data.logs.push(log.timing.unwrap_or_else(|| source.place(None)));
            data.repairs.extend(log.repairs.inspect(|text| listener.warn(text)));
            for recording in log.recordings {
                data.recordings.push(recording.series);
                data.origins.push((source.clone(), recording.lines));
            }
        }
        if let (Some(period), Some(dt)) = (data.clock.period, config.model.dt)
            && !stored::is_same_period(dt, period)
        {
            listener.warn(&format!(
                "model.dt is {dt}, but the rows are {} s apart; --period {dt} resamples them",
                brief(period)
            ));
        }
        if data.clock.period.or(config.model.dt).is_none() && !sources.is_empty() {
            listener.note(
                "no period is known, so times are counted in rows; --time or --period gives one",
            );
        }
        if sources.is_empty() {
            data.logs.push("The config's simulated plant".into());
            let nothing = || {
                Failure::Input("there is nothing to learn from; give --data, or a config with data.files or a simulated plant".into())
            };
            let plant = config
                .plant
                .as_ref()
                .filter(|plant| plant.command.is_empty())
                .ok_or_else(nothing)?;
            let rows = config.data.rows.unwrap_or(1000);
            ConfigError::check_range("data.rows", rows, 1..=10_000_000)?;
            data.recordings.push(
                SimulatedPlant::new(plant, &setup.inputs, &setup.outputs)?
                    .record(rows, config.seed)?
                    .0,
            );
        }
        Ok(data)
    }

    /// The rows of the simulated plant, if that is where they came from.
    pub fn simulated(&self) -> Option<&Series> {
        self.recordings.first().filter(|_| self.origins.is_empty())
    }

    /// Learns a new model from them, and checks it.
    pub fn fit(
        &self,
        config: &Config,
        compute: &Compute,
        listener: &dyn Listener,
    ) -> Result<Fit, Failure> {
        let mut learner = Learner::new(config.setup()?, compute)?;
        stored::remember(&mut learner, &config.format()?, &self.clock);
        stored::remember_disturbances(&mut learner, config.data.disturbances());
        let training = learner
            .train(&self.recordings, &|done| listener.progress(done.fraction))
            .map_err(|error| self.blame(error))?;
        let model = learner.model().map_err(|error| self.blame(error))?;
        let (logs, period) = (self.logs.clone(), stored::period(&learner));
        let subject = Subject { logs, period, setup: learner.setup().clone() };
        let mut report = gpssm_report::training(&model, &training, &self.recordings, &subject);
        report.warnings.splice(0..0, learner.set_aside().1.into_iter().map(|held| held.message));
        report.warnings.iter().for_each(|text| listener.warn(text));
        report.warnings.splice(0..0, self.repairs.clone());
        let (description, recordings) = (model.describe()?, self.recordings.len());
        Ok(Fit { learner, model, description, report, training, recordings })
    }

    /// The failure, with the log and the line that it came from.
    fn blame(&self, error: ModelError) -> Failure {
        let mut lines = self
            .origins
            .iter()
            .flat_map(|(source, lines)| lines.iter().map(move |&line| (source, line)));
        let origin = match &error {
            ModelError::Update { row, .. } => lines.nth((*row as usize).saturating_sub(1)),
            _ => lines.next().filter(|_| self.origins.len() == 1).map(|(source, _)| (source, None)),
        };
        origin
            .into_iter()
            .fold(error.into(), |failure, (source, line)| failure.at(source.place(line)))
    }
}

impl Fit {
    /// What was learned, its held-out figures, the verdict and the warnings.
    pub fn summary(&self) -> Value {
        let setup = self.learner.setup();
        json!({
            "method": setup.learn.method,
            "rows": self.description.rows,
            "recordings": self.recordings,
            "iterations": self.training.iterations,
            "linear_only": self.training.linear_only,
            "period": stored::period(&self.learner),
            "seed": setup.seed,
            "model": self.description,
            "verdict": self.report.verdict,
            "held_out": self.report.figures,
            "warnings": self.report.warnings,
        })
    }
}
