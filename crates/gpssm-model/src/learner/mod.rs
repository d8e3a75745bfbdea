//! Takes rows, by any method, and gives the model so far.

mod control;
mod harm;
mod module;
mod order;
mod screening;
mod stream;

use std::path::Path;

pub use control::Revision;
use gpssm_core::{Compute, Series};
use gpssm_expr::ConfigError;
pub use harm::Harm;
pub use module::GpSsmConfig;

use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::seen::Seen;
use crate::fitted::tally::Tally;
use crate::fitted::trial::kept;
use crate::learn::data::archive::Archive;
use crate::learn::data::screen::screen;
use crate::learn::init::start::Start;
use crate::learn::phase::Phase;
use crate::learn::recursive::Detail;
use crate::learn::{Holdout, Standing};
use crate::spec::compiled::CompiledSetup;
use crate::store::{Notes, Stored};
use crate::{Error, FileProblem, Method, Model, Progress, Setup, Training, store};

/// The most recordings that a linear rival is fitted to, and the most rows of each.
const RIVAL_ROWS: (usize, usize) = (5, 2000);

/// Learns a plant from recordings or from a stream of rows.
///
/// A stream's state depends only on its rows and its [`Setup`]: saving it, loading it or asking for
/// its [`model`](Self::model) at any row changes nothing that follows.
#[derive(Clone, Debug)]
pub struct Learner {
    context: Context,
    phase: Phase,
    seen: Seen,
    /// Text that the application keeps with the model.
    notes: Notes,
    /// The rows that the structure is chosen again from. With none, the structure stays.
    archive: Option<Archive>,
    /// Its latest rows, by which an update is judged.
    latest: Archive,
    /// What it has set aside of the inputs, and of the outputs.
    tallies: [Tally; 2],
    /// Whether the caller makes the revisions.
    defers: bool,
    /// Whether its next fit is only a trial.
    is_hurried: bool,
}

impl Learner {
    /// A learner that has seen nothing. Every setting and equation is checked here.
    pub fn new(setup: Setup, compute: &Compute) -> Result<Self, Error> {
        let context = Context::new(CompiledSetup::unscaled(&setup)?, compute);
        let mut learner = Self {
            context,
            phase: Phase::WarmUp(Vec::new()),
            seen: Seen::default(),
            notes: Notes::new(),
            archive: None,
            latest: Archive::default(),
            tallies: Default::default(),
            defers: false,
            is_hurried: false,
        };
        learner.archive = learner.revises().then(Archive::default);
        Ok(learner)
    }

    /// Whether the setup leaves the structure to the rows.
    fn revises(&self) -> bool {
        self.would_revise(self.context.compiled.form.under_control)
    }

    fn would_revise(&self, under_control: bool) -> bool {
        let learn = &self.setup().learn;
        let is_exact = learn.method != Method::Recursive && learn.iterations.is_some();
        let CompiledSetup { layout, setup, .. } = &*self.context.compiled;
        // Of the candidates, only the plain model takes angles.
        (layout.is_open(setup) || under_control && setup.model.gp && layout.is_free(setup))
            && learn.method != Method::None
            && !is_exact
    }

    /// Reads a model file onto any device, in any precision: the learner, and its model as saved.
    pub fn load(path: &Path, compute: &Compute) -> Result<(Self, Model), Error> {
        let bytes = std::fs::read(path).map_err(FileProblem::Read);
        bytes
            .and_then(|bytes| Self::decode(&bytes, compute))
            .map_err(|problem| Error::File { path: path.to_owned(), problem })
    }

    /// As [`load`](Self::load), from the file's bytes.
    #[doc(hidden)]
    pub fn decode(bytes: &[u8], compute: &Compute) -> Result<(Self, Model), FileProblem> {
        let (model, Stored { phase, notes, archive, latest }) = store::decode(bytes, compute)?;
        let mut learner = Self {
            context: model.context.clone(),
            phase,
            seen: model.seen.clone(),
            notes,
            archive,
            latest,
            tallies: Default::default(),
            defers: false,
            is_hurried: false,
        };
        if matches!(learner.phase, Phase::WarmUp(_)) {
            // The saved model is a trial start, whose structure and readings are not yet the learner's.
            let compiled =
                learner.unstarted().map_err(|error| FileProblem::Corrupt(error.to_string()))?;
            learner.context = Context::new(compiled, compute);
            learner.seen = learner.seen.counts_only();
        }
        Ok((learner, model))
    }

    /// Writes the learner and its model to one file, atomically, and returns that model.
    pub fn save(&self, path: &Path) -> Result<Model, Error> {
        let model = self.model()?;
        self.save_with(&model, path).map(|()| model)
    }

    /// As [`save`](Self::save), where its [`model`](Self::model) is at hand.
    #[doc(hidden)]
    pub fn save_with(&self, model: &Model, path: &Path) -> Result<(), Error> {
        let saved = self.encode(model).and_then(|bytes| store::write_atomically(path, &bytes));
        saved.map_err(|error| Error::File {
            path: path.to_owned(),
            problem: FileProblem::Write(error),
        })
    }

    /// The bytes of that file.
    #[doc(hidden)]
    pub fn encode(&self, model: &Model) -> std::io::Result<Vec<u8>> {
        let Self { phase, notes, archive, latest, .. } = self.clone();
        store::encode(model, Stored { phase, notes, archive, latest })
    }

    /// The settings.
    pub fn setup(&self) -> &Setup {
        &self.context.compiled.setup
    }

    /// Text that the application has kept with the model under `key`.
    pub fn note(&self, key: &str) -> Option<&str> {
        self.notes.get(key).map(String::as_str)
    }

    /// Keeps text with the model, in its file too. Learning never reads it.
    pub fn set_note(&mut self, key: &str, text: String) {
        self.notes.insert(key.to_owned(), text);
    }

    /// The device that it works on.
    pub fn compute(&self) -> &Compute {
        &self.context.compute
    }

    /// The states' names: the model's own, then one such as `u[t-1]` for each input that dead time
    /// still holds. Learning may change them, unless the config or
    /// [`enter_control`](Self::enter_control) fixes them.
    pub fn states(&self) -> &[String] {
        self.context.compiled.layout.with_delayed.as_slice()
    }

    /// How many of the [`states`](Self::states) are the model's own.
    pub fn own_states(&self) -> usize {
        self.context.compiled.states()
    }

    /// The state that an output is, unless an equation gives it.
    pub fn state_of_output(&self, output: usize) -> Option<usize> {
        self.context.compiled.layout.observed.get(output).copied()
    }

    /// The rows taken so far.
    pub fn rows(&self) -> u64 {
        self.seen.rows
    }

    /// Changes how learning goes on: the seed, `learn`, `model.inducing_points`, and a `model.dt` that
    /// was not set. The rest of the setup is what the model is, and must stay. A change of method
    /// converts what has been learned.
    pub fn reconfigure(&mut self, mut setup: Setup) -> Result<(), Error> {
        let mut allowed =
            Setup { learn: setup.learn.clone(), seed: setup.seed, ..self.setup().clone() };
        let points = setup.model.given_points();
        allowed.model.set_inducing_points(points);
        setup.model.set_inducing_points(points);
        allowed.model.dt = allowed.model.dt.or(setup.model.dt);
        if allowed != setup {
            return Err(ConfigError::new(
                "model",
                "of a trained model, only model.inducing_points and learn can change",
            )
            .into());
        }
        let context = Context::new(
            CompiledSetup::new(
                &setup,
                self.context.compiled.scaling.clone(),
                self.context.compiled.form.clone(),
            )?,
            &self.context.compute,
        );
        if setup.learn.method != self.setup().learn.method
            && !matches!(self.phase, Phase::WarmUp(_))
        {
            self.phase = Phase::Settled(Box::new(self.model()?.estimate));
        }
        self.context = context;
        self.archive = self.archive.take().filter(|_| self.revises());
        Ok(())
    }

    /// Learns from whole recordings, each a separate experiment on the plant.
    ///
    /// `batch` fits them afresh. The other methods add them to their stream.
    pub fn train(
        &mut self,
        data: &[Series],
        progress: &(dyn Fn(Progress) + Sync),
    ) -> Result<Training, Error> {
        data.iter().try_for_each(|series| {
            series.check(self.setup().inputs.len(), self.setup().outputs.len())
        })?;
        let (data, hold_out) = (&*self.with_inputs_screened(data), self.setup().learn.hold_out);
        let kept = |series: &Series| kept(series, hold_out);
        if self.setup().learn.method == Method::Batch {
            let mut fresh = Self { seen: Seen::default(), archive: None, ..self.clone() };
            data.iter().flat_map(Series::iter).for_each(|(input, _)| fresh.seen.add(input));
            let (fitted, mut training) = fresh.fitted(data, hold_out, progress)?;
            let first = training.changed_at.unwrap_or(0);
            let from = |series: &Series| match first {
                0 => kept(series),
                _ => first + kept(&series.slice(first..usize::MAX)),
            };
            training
                .holdout
                .iter_mut()
                .for_each(|holdout| holdout.from = data.iter().map(from).collect());
            *self = fitted;
            self.keep_tail(data);
            if let Some((input, _)) = data.last().and_then(|last| last.iter().last()) {
                self.seen.believe_inputs(input);
            }
            self.add_linear_rival(&mut training, data);
            return Ok(training);
        }
        let (mut training, mut done) = (Training::default(), 0);
        let total: usize = data.iter().map(Series::len).sum();
        let look = total - data.last().map_or(0, |last| last.len() - kept(last));
        for (index, series) in data.iter().enumerate() {
            self.next_recording(&mut training)?;
            let held_from = (index + 1 == data.len()).then(|| kept(series));
            for (row, (input, output)) in series.iter().enumerate() {
                if held_from == Some(row) {
                    let from = data[..index].iter().map(Series::len).chain([row]).collect();
                    training.holdout = self.settled_model().map(|model| Holdout {
                        model,
                        linear: None,
                        from,
                        standing: Standing::Unseen,
                    });
                }
                done += 1;
                let next_look =
                    if training.holdout.is_none() && done <= look { look } else { total };
                self.take_screened(input, output, (next_look - done) as u64, &mut training)?;
                progress(Progress { fraction: done as f64 / total as f64 });
            }
        }
        self.add_linear_rival(&mut training, data);
        self.tallies[1] = Tally::default();
        if self.setup().learn.screen && !self.seen.gates.is_empty() {
            training.set_aside = screen(data, &self.context.compiled.layout.output_periods).1;
        }
        Ok(training)
    }

    /// Gives a holdout that has no linear model a subspace fit to the last rows before it.
    fn add_linear_rival(&self, training: &mut Training, data: &[Series]) {
        let Some(holdout) = training.holdout.as_mut().filter(|holdout| holdout.linear.is_none())
        else {
            return;
        };
        let (setup, mut plain) = (self.setup(), Setup::default());
        (plain.inputs, plain.outputs, plain.learn.method) =
            (setup.inputs.clone(), setup.outputs.clone(), Method::None);
        let outputs = |names: &[String]| {
            names.iter().filter(|name| setup.outputs.contains(name)).cloned().collect()
        };
        (plain.model.angles, plain.model.angles_in_degrees) =
            (outputs(&setup.model.angles), outputs(&setup.model.angles_in_degrees));
        let excerpt = |(series, &from): (&Series, &usize)| {
            series.slice(from.saturating_sub(RIVAL_ROWS.1)..from)
        };
        let kept: Vec<Series> =
            data.iter().zip(&holdout.from).rev().take(RIVAL_ROWS.0).map(excerpt).collect();
        let started = Self::new(plain, self.compute()).and_then(|rival| rival.prepare(&kept));
        let rival = started.and_then(|rows| {
            Model::new(
                rows.context.clone(),
                Start::new(&rows.context, &rows.scaled, 10)?.estimate,
                Seen::default(),
            )
        });
        holdout.linear = rival.ok();
    }

    /// Takes the next row of a stream. A `batch` fit goes on as `recursive`. Faulty values are
    /// [set aside](Self::set_aside).
    ///
    /// After [`Error::Update`] the learner holds its last good model, and takes more rows.
    pub fn push(&mut self, input: &[f64], output: &[Option<f64>]) -> Result<(), Error> {
        Series::new(self.setup().inputs.len(), self.setup().outputs.len()).push(input, output)?;
        if self.setup().learn.method == Method::Batch {
            let mut setup = self.setup().clone();
            setup.learn.method = Method::Recursive;
            self.reconfigure(setup)?;
        }
        self.take_screened(input, output, 0, &mut Training::default())
    }

    /// The next row starts a new recording, from the initial belief.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.next_recording(&mut Training::default())
    }

    /// The model as of the last row. Rows that still wait for a warm-up or a batch to fill are
    /// learned from in a copy, so this can take as long as an update.
    pub fn model(&self) -> Result<Model, Error> {
        Ok(self.or_last_fit(self.model_by(Model::new, Detail::Bands)?))
    }

    fn model_by(
        &self,
        make: fn(Context, Estimate, Seen) -> Result<Model, Error>,
        detail: Detail,
    ) -> Result<Model, Error> {
        let estimate = match &self.phase {
            Phase::WarmUp(held) => {
                // A controller asks often, and cannot wait for a search each time. A regression will do.
                let trial = Self { is_hurried: self.defers, ..self.clone() };
                let Setup { inputs, outputs, .. } = self.setup();
                let (found, needed) =
                    (held.iter().map(Series::len).sum(), 3 * (inputs.len() + outputs.len() + 1));
                if trial.is_hurried && trial.archive.is_some() && found < needed {
                    return Err(Error::TooFewRows { column: outputs[0].clone(), found, needed });
                }
                return trial.started(held, &mut Training::default())?.model_by(make, detail);
            }
            Phase::Settled(estimate) => (**estimate).clone(),
            Phase::Recursive(recursive) => recursive.estimate(&self.context.compiled, detail)?,
            Phase::Online(online) => {
                let mut copy = online.clone();
                // A failure leaves the last good model, and comes again when the batch fills.
                let _ = copy.flush(&self.context, &mut Training::default());
                copy.estimate.cover_constants(&self.context.compiled)?;
                copy.estimate
            }
        };
        make(self.context.clone(), estimate, self.seen.clone())
    }

    /// The model without the rows that wait to be learned from, if there is one.
    fn settled_model(&self) -> Option<Model> {
        match &self.phase {
            Phase::WarmUp(_) => None,
            Phase::Online(online) => {
                Model::new(self.context.clone(), online.estimate.clone(), self.seen.clone()).ok()
            }
            _ => self.model().ok(),
        }
    }
}
