//! Takes rows, by any method, and gives the model so far.

use std::path::Path;

use gpssm_core::{Compute, Series};
use gpssm_expr::ConfigError;
use indexmap::IndexMap;

use crate::fitted::context::Context;
use crate::fitted::seen::Seen;
use crate::fitted::trial::kept;
use crate::learn::online::Online;
use crate::learn::phase::Phase;
use crate::learn::recursive::Recursive;
use crate::learn::start::{Start, check_rows, needs_no_rows};
use crate::learn::{Holdout, batch};
use crate::spec::compiled::CompiledSetup;
use crate::spec::scaling::Scaling;
use crate::{Error, Method, Model, Progress, Setup, Training, store};

/// The rows that a stream holds back by default: to start a linear mean, and only to size a model.
const LINEAR_WARM_UP: usize = 128;
const SIZING_WARM_UP: usize = 20;
/// A warm-up goes on, up to this many rows, while it lacks measurements or the inputs have hardly moved.
const LONGEST_WARM_UP: usize = 4096;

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
    notes: IndexMap<String, String>,
}

impl Learner {
    /// A learner that has seen nothing. Every setting and equation is checked here.
    pub fn new(setup: Setup, compute: &Compute) -> Result<Self, Error> {
        let context = Context::new(CompiledSetup::unscaled(&setup)?, compute);
        Ok(Self {
            context,
            phase: Phase::WarmUp(Vec::new()),
            seen: Seen::default(),
            notes: IndexMap::new(),
        })
    }

    /// Reads a model file onto any device, in any precision: the learner, and its model as saved.
    pub fn load(path: &Path, compute: &Compute) -> Result<(Self, Model), Error> {
        let (model, phase, notes) = store::read(path, compute)?;
        Ok((Self { context: model.context.clone(), phase, seen: model.seen.clone(), notes }, model))
    }

    /// Writes the learner and its model to one file, atomically, and returns that model.
    pub fn save(&self, path: &Path) -> Result<Model, Error> {
        let model = self.model()?;
        store::write(path, &model, &self.phase, &self.notes)?;
        Ok(model)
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

    /// The states' names.
    pub fn states(&self) -> &[String] {
        &self.context.compiled.layout.states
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
    pub fn reconfigure(&mut self, setup: Setup) -> Result<(), Error> {
        let mut allowed =
            Setup { learn: setup.learn.clone(), seed: setup.seed, ..self.setup().clone() };
        allowed.model.inducing_points = setup.model.inducing_points;
        allowed.model.dt = allowed.model.dt.or(setup.model.dt);
        if allowed != setup {
            return Err(ConfigError::new(
                "model",
                "of a trained model, only model.inducing_points and learn can change",
            )
            .into());
        }
        let context = Context::new(
            CompiledSetup::new(&setup, self.context.compiled.scaling.clone())?,
            &self.context.compute,
        );
        if setup.learn.method != self.setup().learn.method
            && !matches!(self.phase, Phase::WarmUp(_))
        {
            self.phase = Phase::Settled(Box::new(self.model()?.estimate));
        }
        self.context = context;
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
        let hold_out = self.setup().learn.hold_out;
        let kept = |series: &Series| kept(series, hold_out);
        if self.setup().learn.method == Method::Batch {
            let (context, scaled) = self.scaled_for(data)?;
            let (estimate, mut training) = batch::fit(&context, &scaled, progress)?;
            training
                .holdout
                .iter_mut()
                .for_each(|holdout| holdout.from = data.iter().map(kept).collect());
            (self.context, self.phase) = (context, Phase::Settled(Box::new(estimate)));
            self.seen = Seen::default();
            data.iter().flat_map(Series::iter).for_each(|(input, _)| self.seen.add(input));
            return Ok(training);
        }
        let (mut training, mut done) = (Training::default(), 0);
        let total: usize = data.iter().map(Series::len).sum();
        for (index, series) in data.iter().enumerate() {
            self.next_recording(&mut training)?;
            let held_from = (index + 1 == data.len()).then(|| kept(series));
            for (row, (input, output)) in series.iter().enumerate() {
                if held_from == Some(row) {
                    let from = data[..index].iter().map(Series::len).chain([row]).collect();
                    training.holdout =
                        self.settled_model().map(|model| Holdout { model, linear: None, from });
                }
                self.take(input, output, &mut training)?;
                done += 1;
                progress(Progress { fraction: done as f64 / total as f64 });
            }
        }
        Ok(training)
    }

    /// Takes the next row of a stream. A `batch` fit goes on as `recursive`.
    ///
    /// After [`Error::Update`] the learner holds its last good model, and takes more rows.
    pub fn push(&mut self, input: &[f64], output: &[Option<f64>]) -> Result<(), Error> {
        Series::new(self.setup().inputs.len(), self.setup().outputs.len()).push(input, output)?;
        if self.setup().learn.method == Method::Batch {
            let mut setup = self.setup().clone();
            setup.learn.method = Method::Recursive;
            self.reconfigure(setup)?;
        }
        self.take(input, output, &mut Training::default())
    }

    /// The next row starts a new recording, from the initial belief.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.next_recording(&mut Training::default())
    }

    /// The model as of the last row. Rows that still wait for a warm-up or a batch to fill are
    /// learned from in a copy, so this can take as long as an update.
    pub fn model(&self) -> Result<Model, Error> {
        let estimate = match &self.phase {
            Phase::WarmUp(held) => return self.started(held, &mut Training::default())?.model(),
            Phase::Settled(estimate) => (**estimate).clone(),
            Phase::Recursive(recursive) => recursive.estimate(&self.context.compiled)?,
            Phase::Online(online) => {
                let mut copy = online.clone();
                // A failure leaves the last good model, and comes again when the batch fills.
                let _ = copy.flush(&self.context, &mut Training::default());
                copy.estimate
            }
        };
        Model::new(self.context.clone(), estimate, self.seen.clone())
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

    fn next_recording(&mut self, training: &mut Training) -> Result<(), Error> {
        let mut result = Ok(());
        match &mut self.phase {
            Phase::WarmUp(held) => held
                .extend(held.last().filter(|last| !last.is_empty()).map(|last| last.slice(0..0))),
            Phase::Settled(estimate) => estimate.belief = estimate.initial.clone(),
            Phase::Recursive(recursive) => recursive.restart(),
            Phase::Online(online) => {
                result = online.flush(&self.context, training);
                online.restart();
            }
        }
        result.map_err(|error| self.failed(error))
    }

    fn take(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        training: &mut Training,
    ) -> Result<(), Error> {
        self.seen.add(input);
        let warm_up = self.warm_up();
        let Phase::WarmUp(held) = &mut self.phase else {
            return self.learn(input, output, training).map_err(|error| self.failed(error));
        };
        if held.is_empty() {
            held.push(Series::new(input.len(), output.len()));
        }
        held.last_mut().map_or(Ok(()), |series| series.push(input, output))?;
        let rows: usize = held.iter().map(Series::len).sum();
        let compiled = &self.context.compiled;
        let lacking = || {
            check_rows(compiled, held).is_err()
                || !compiled.setup.model.has_equations()
                    && 2 * resting_rows(held) + warm_up > 2 * rows
        };
        if rows < warm_up || rows < LONGEST_WARM_UP && lacking() {
            return Ok(());
        }
        let held = std::mem::take(held);
        *self = self.started(&held, training).map_err(|error| self.failed(error))?;
        Ok(())
    }

    fn failed(&self, error: Error) -> Error {
        Error::Update { row: self.seen.rows, source: Box::new(error) }
    }

    /// The rows that a stream holds back before its model starts.
    pub fn warm_up(&self) -> usize {
        let (compiled, learn) = (&self.context.compiled, &self.setup().learn);
        learn.warm_up.unwrap_or(match learn.method {
            _ if needs_no_rows(compiled) => 0,
            _ if compiled.layout.is_linear() => LINEAR_WARM_UP,
            Method::Online => learn.batch_size.max(SIZING_WARM_UP),
            _ => LINEAR_WARM_UP,
        })
    }

    /// The context with its scaling taken from `data`, and the recordings in its units.
    fn scaled_for(&self, data: &[Series]) -> Result<(Context, Vec<Series>), Error> {
        check_rows(&self.context.compiled, data)?;
        let scaling = Scaling::new(self.setup(), &self.context.compiled.layout, data)?;
        let scaled =
            data.iter().filter(|series| !series.is_empty()).map(|series| scaling.series(series));
        let scaled = scaled.collect::<Result<_, _>>()?;
        Ok((
            Context::new(CompiledSetup::new(self.setup(), scaling)?, &self.context.compute),
            scaled,
        ))
    }

    /// The learner that the `held` recordings start and are then learned by.
    fn started(&self, held: &[Series], training: &mut Training) -> Result<Self, Error> {
        let (context, scaled) = self.scaled_for(held)?;
        let phase = match self.setup().learn.method {
            Method::Online if context.compiled.layout.is_linear() => {
                let (estimate, fit) = batch::fit(&context, &scaled, &|_| ())?;
                training.iterations += fit.iterations;
                return Ok(Self {
                    context,
                    phase: Phase::Settled(Box::new(estimate)),
                    seen: self.seen.clone(),
                    notes: self.notes.clone(),
                });
            }
            Method::Online => Phase::Online(Box::new(Online::start(&context, &scaled)?)),
            Method::Recursive => Phase::Recursive(Box::new(Recursive::start(&context, &scaled)?)),
            Method::Batch | Method::None => {
                Phase::Settled(Box::new(Start::new(&context, &scaled, 10)?.estimate))
            }
        };
        let mut started =
            Self { context, phase, seen: self.seen.clone(), notes: self.notes.clone() };
        for series in held {
            started.next_recording(training)?;
            series.iter().try_for_each(|(input, output)| started.learn(input, output, training))?;
        }
        Ok(started)
    }

    fn learn(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        training: &mut Training,
    ) -> Result<(), Error> {
        let (context, compiled) = (&self.context, &*self.context.compiled);
        if let Phase::Settled(estimate) = &self.phase {
            let (seen, estimate) =
                (self.seen.rows - 1, || crate::learn::start::awakened(compiled, estimate));
            match compiled.setup.learn.method {
                Method::Online => {
                    self.phase = Phase::Online(Box::new(Online::new(compiled, estimate(), seen)))
                }
                Method::Recursive => {
                    self.phase =
                        Phase::Recursive(Box::new(Recursive::new(compiled, estimate(), seen)?))
                }
                Method::Batch | Method::None => {}
            }
        }
        let (input, output) = compiled.scaling.row(input, output);
        match &mut self.phase {
            Phase::Online(online) => online.push(context, &input, &output, training),
            Phase::Recursive(recursive) => {
                recursive.push(context, &input, &output).map(|loss| training.losses.push(loss))
            }
            Phase::Settled(estimate) => {
                let mut row = Series::new(input.len(), output.len());
                row.push(&input, &output)?;
                let belief = std::mem::replace(&mut estimate.belief, estimate.initial.clone());
                estimate.belief = context.dynamics(estimate)?.filter(&belief, &row)?.next;
                Ok(())
            }
            Phase::WarmUp(_) => Ok(()),
        }
    }
}

/// The rows before any input first moves; none for a plant with no inputs.
fn resting_rows(data: &[Series]) -> usize {
    let mut inputs = data.iter().flat_map(Series::iter).map(|(input, _)| input).peekable();
    let first = inputs.peek().copied().filter(|first| !first.is_empty());
    inputs.take_while(|&input| Some(input) == first).count()
}
