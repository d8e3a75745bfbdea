//! A stream's way from its first row on: the warm-up, each row, and revisions of its structure.

use gpssm_core::Series;

use super::Learner;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::score::{Score, choose};
use crate::fitted::seen::{Seen, SetAside};
use crate::fitted::trial::Trial;
use crate::learn::conclude::Fitted;
use crate::learn::data::record::aligned;
use crate::learn::data::screen::screen;
use crate::learn::init::start::{Start, awakened, check_rows, needs_no_rows, sized};
use crate::learn::phase::Phase;
use crate::learn::recursive::Recursive;
use crate::learn::select;
use crate::learn::variational::online::Online;
use crate::spec::compiled::CompiledSetup;
use crate::spec::config::MAX_DELAY;
use crate::spec::form::{Form, Head};
use crate::spec::scaling::Scaling;
use crate::{Error, Method, Model, Progress, Training};

/// The rows that a stream holds back by default: to start a linear mean, and only to size a model.
const LINEAR_WARM_UP: usize = 128;
const SIZING_WARM_UP: usize = 20;
/// A warm-up goes on, up to this many rows, while it lacks measurements or the inputs have hardly moved.
const LONGEST_WARM_UP: usize = 4096;
/// The rows that two models of a stream are compared on.
const LATEST: usize = 3000;

/// Recordings that are ready to be fitted.
pub(super) struct Prepared {
    /// With its scaling taken from them.
    pub(super) context: Context,
    /// In the user's units and in the model's, without the readings that were set aside.
    pub(super) believed: Vec<Series>,
    pub(super) scaled: Vec<Series>,
    pub(super) set_aside: Vec<SetAside>,
}

impl Learner {
    /// The rows that a stream holds back before its model starts.
    pub fn warm_up(&self) -> usize {
        let (compiled, learn) = (&self.context.compiled, &self.setup().learn);
        learn.warm_up.unwrap_or(match learn.method {
            _ if needs_no_rows(compiled) => 0,
            _ if compiled.layout.is_linear() || compiled.layout.is_partial() => LINEAR_WARM_UP,
            Method::Online => learn.batch_size.max(SIZING_WARM_UP),
            _ => LINEAR_WARM_UP,
        })
    }

    /// The setup before any data, with what is held of its structure.
    pub(super) fn unstarted(&self) -> Result<CompiledSetup, Error> {
        let mut plain = CompiledSetup::unscaled(self.setup())?;
        let form = &self.context.compiled.form;
        if form.under_control {
            let causal = |delays: &[isize]| delays.iter().map(|&delay| delay.max(0)).collect();
            let kept = if form.is_held { form } else { &plain.form };
            plain = plain.reformed(Form {
                under_control: true,
                is_held: form.is_held,
                states: kept.states,
                delays: causal(&kept.delays),
                ..plain.form.clone()
            })?;
        }
        Ok(plain)
    }

    /// What the next fit can take over from the last.
    fn head(&self) -> Head {
        let compiled = &self.context.compiled;
        let last = self.archive.as_ref().and_then(|archive| archive.fitted.as_ref());
        let last =
            last.filter(|last| compiled.layout.lags.is_some() && last.parameters.has_signal());
        let logs = last.into_iter().flat_map(|last| &last.parameters.log_lengthscale);
        let lengths = logs.zip(&compiled.feature_units).map(|(log, unit)| log.exp() * unit.scale);
        Head {
            is_hurried: self.is_hurried,
            delays: compiled.form.delays.clone(),
            lengthscales: compiled.feature_names.iter().cloned().zip(lengths).collect(),
        }
    }

    pub(super) fn prepare(&self, data: &[Series]) -> Result<Prepared, Error> {
        self.prepare_from(self.unstarted()?, data)
    }

    /// For a caller that has the [`unstarted`](Self::unstarted) setup already.
    fn prepare_from(&self, plain: CompiledSetup, data: &[Series]) -> Result<Prepared, Error> {
        let (believed, set_aside) = match self.setup().learn.screen {
            true => screen(data, &plain.layout.output_periods),
            false => (data.to_vec(), Vec::new()),
        };
        check_rows(&plain, &believed)?;
        let scaling = Scaling::new(self.setup(), &plain.layout, &believed)?;
        let scaled = believed
            .iter()
            .filter(|series| !series.is_empty())
            .map(|series| scaling.series(series));
        let scaled = scaled.collect::<Result<_, _>>()?;
        let context =
            Context::new(CompiledSetup::new(self.setup(), scaling, plain.form)?, self.compute());
        Ok(Prepared { context, believed, scaled, set_aside })
    }

    /// Notes the readings of `prepared` as the ones to judge later readings by.
    pub(super) fn open_gates(seen: &mut Seen, prepared: &Prepared) {
        let compiled = &prepared.context.compiled;
        if compiled.setup.learn.screen && !needs_no_rows(compiled) {
            seen.open_gates(&prepared.believed, &prepared.set_aside);
        }
    }

    /// The learner that has fitted `data` at once, and stands at its end. The last share of each recording,
    /// `hold_out`, gives the error that is reported.
    pub(super) fn fitted(
        &self,
        data: &[Series],
        hold_out: f64,
        progress: &(dyn Fn(Progress) + Sync),
    ) -> Result<(Self, Training), Error> {
        let mut plain = self.unstarted()?;
        plain.form.start = self.head();
        select::effort::check(&plain, data)?;
        let (mut prepared, mut seen) = (self.prepare_from(plain, data)?, self.seen.clone());
        if self.archive.as_ref().is_none_or(|archive| archive.is_whole(false)) {
            (seen.gates, seen.set_aside) = (Vec::new(), prepared.set_aside.len() as u64);
        }
        Self::open_gates(&mut seen, &prepared);
        // Only the rows that dead time may still hold are needed again.
        let last = std::mem::take(&mut prepared.believed).pop();
        let last =
            last.map(|last| last.slice(last.len().saturating_sub(MAX_DELAY + 2)..last.len()));
        let Fitted { context, estimate, mut training } =
            select::fit(&prepared.context, &prepared.scaled, hold_out, progress)?;
        last.into_iter().for_each(|last| seen.follow(&last, &context.compiled.form.delays));
        training.set_aside = prepared.set_aside;
        let (estimate, mut archive) = (Box::new(estimate), self.archive.clone());
        archive.iter_mut().for_each(|archive| archive.fitted = Some(estimate.clone()));
        Ok((
            Self { context, phase: Phase::Settled(estimate), seen, archive, ..self.clone() },
            training,
        ))
    }

    pub(super) fn next_recording(&mut self, training: &mut Training) -> Result<(), Error> {
        let mut result = Ok(());
        self.seen.forget_rows();
        self.seen.gates.iter_mut().for_each(|gate| gate.restart());
        self.seen.input_gates.clear();
        self.archive.iter_mut().chain([&mut self.latest]).for_each(|archive| archive.restart());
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

    /// Takes a row, after which `coming` more are sure to come before anyone looks at the model.
    pub(super) fn take(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        coming: u64,
        training: &mut Training,
    ) -> Result<(), Error> {
        self.seen.add(input);
        self.keep_latest(input, output);
        let (warm_up, forgetting) = (self.warm_up(), self.forgetting_rows());
        self.archive.iter_mut().for_each(|archive| archive.push(input, output, forgetting));
        let Phase::WarmUp(held) = &mut self.phase else {
            let believed = self.believed(output);
            let result = self.learn(input, &believed, training).map_err(|error| self.failed(error));
            self.revise(coming, training);
            return result;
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
        self.archive.iter_mut().for_each(|archive| archive.revised(self.seen.rows, self.defers));
        Ok(())
    }

    fn forgetting_rows(&self) -> Option<f64> {
        self.setup().learn.forgetting_time.map(|time| time / self.setup().model.dt.unwrap_or(1.0))
    }

    fn failed(&self, error: Error) -> Error {
        Error::Update { row: self.seen.rows, source: Box::new(error) }
    }

    /// Fits the archive afresh if that is due. A fit that fails leaves the stream as it was.
    fn revise(&mut self, coming: u64, training: &mut Training) {
        if self.defers || !self.start_revision() {
            return;
        }
        if !self.archive.as_ref().is_some_and(|kept| kept.is_revised_within(self.seen.rows, coming))
            && let Some(revised) = self.revised(training)
        {
            *self = revised;
        }
    }

    /// Whether a revision is due. If so, the next is scheduled.
    pub(super) fn start_revision(&mut self) -> bool {
        let rows = self.seen.rows;
        let learns = matches!(self.setup().learn.method, Method::Online | Method::Recursive)
            && !self.is_warming_up();
        let due = self.archive.as_mut().filter(|archive| learns && archive.is_due(rows));
        due.map(|archive| archive.revised(rows, self.defers)).is_some()
    }

    /// The learner that has fitted the archive afresh, if that is to replace this one.
    pub(super) fn revised(&self, training: &mut Training) -> Option<Self> {
        let archive = self.archive.as_ref()?;
        let (is_whole, recordings) = (
            archive.is_whole(self.forgetting_rows().is_some() && !self.defers),
            &archive.recordings,
        );
        let (revised, fit) = self.fitted(recordings, 0.0, &|_| ()).ok()?;
        training.iterations += fit.iterations;
        if archive.is_whole(false) {
            training.changed_at = fit.changed_at;
        }
        // Once rows have been dropped, the stream's model knows what the archive does not.
        let is_better = || {
            let models = [self.settled_model(), revised.settled_model()];
            let [Some(old), Some(new)] = &models else { return models[1].is_some() };
            self.prefers(old, new) == Some(1)
        };
        (is_whole || is_better()).then_some(revised)
    }

    /// The place of the model that the rule chooses, by free runs on the latest rows.
    fn prefers(&self, first: &Model, second: &Model) -> Option<usize> {
        let last = self.archive.as_ref()?.recordings.iter().rfind(|series| !series.is_empty())?;
        let latest = last.slice(last.len().saturating_sub(LATEST)..last.len());
        let believed = screen(&[latest], &self.context.compiled.layout.output_periods).0;
        let score = |model: &Model| -> Option<Score> {
            // Each model has units of its own.
            let units = self
                .context
                .compiled
                .scaling
                .outputs
                .iter()
                .zip(&model.context.compiled.scaling.outputs);
            let sizes: Vec<f64> = units.map(|(shared, own)| shared.scale / own.scale).collect();
            let trial = Trial::from_many_starts(&[model.scale(&believed[0]).ok()?]);
            Some(trial.score_in(&model.context, &model.estimate, &sizes))
        };
        choose(&[&score(first)?, &score(second)?])
    }

    /// The last revision's own fit, unless `model` forecasts the latest rows better. Learning row
    /// by row serves the next row, and along what the rows hardly determine it can ruin a free run.
    pub(super) fn or_last_fit(&self, model: Model) -> Model {
        let is_judged = !(self.defers
            || self.context.compiled.form.under_feedback
            || matches!(self.phase, Phase::Settled(_)));
        let fitted = self
            .archive
            .as_ref()
            .filter(|_| is_judged)
            .and_then(|archive| archive.fitted.as_deref());
        let fitted = fitted.and_then(|fitted| {
            let estimate = Estimate { belief: model.estimate.belief.clone(), ..fitted.clone() };
            let fitted = Model::new(model.context.clone(), estimate, model.seen.clone()).ok()?;
            (self.prefers(&fitted, &model)? == 0).then_some(fitted)
        });
        fitted.unwrap_or(model)
    }

    /// The learner that the `held` recordings start and are then learned by.
    pub(super) fn started(&self, held: &[Series], training: &mut Training) -> Result<Self, Error> {
        let (method, layout) = (self.setup().learn.method, &self.context.compiled.layout);
        let is_fitted = match method {
            Method::Online => layout.is_linear() || layout.is_partial(),
            Method::Recursive => self.archive.is_some() || layout.is_partial(),
            Method::Batch | Method::None => false,
        };
        if is_fitted {
            let (started, fit) = self.fitted(held, 0.0, &|_| ())?;
            training.iterations += fit.iterations;
            return Ok(started);
        }
        let prepared = self.prepare(held)?;
        let scaled = aligned(&prepared.context, &prepared.scaled);
        let context = sized(&prepared.context, &scaled)?;
        let phase = match method {
            Method::Online => Phase::Online(Box::new(Online::start(&context, &scaled)?)),
            Method::Recursive => Phase::Recursive(Box::new(Recursive::start(&context, &scaled)?)),
            Method::Batch | Method::None => {
                Phase::Settled(Box::new(Start::new(&context, &scaled, 10)?.estimate))
            }
        };
        let mut started = Self { context, phase, archive: None, ..self.clone() };
        for series in &prepared.believed {
            started.next_recording(training)?;
            series.iter().try_for_each(|(input, output)| started.learn(input, output, training))?;
        }
        (started.latest, started.seen.input_gates) =
            (self.latest.clone(), self.seen.input_gates.clone());
        started.seen.set_aside = prepared.set_aside.len() as u64;
        Self::open_gates(&mut started.seen, &prepared);
        Ok(started)
    }

    /// Lets its method go on from a fit of so many rows, if it stands at the end of one.
    pub(super) fn resume(&mut self, seen: u64) -> Result<(), Error> {
        let (Phase::Settled(estimate), compiled) = (&self.phase, &*self.context.compiled) else {
            return Ok(());
        };
        let estimate = || awakened(compiled, estimate);
        self.phase = match compiled.setup.learn.method {
            Method::Online => Phase::Online(Box::new(Online::new(compiled, estimate(), seen))),
            Method::Recursive => {
                Phase::Recursive(Box::new(Recursive::new(compiled, estimate(), seen)?))
            }
            Method::Batch | Method::None => return Ok(()),
        };
        Ok(())
    }

    fn learn(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        training: &mut Training,
    ) -> Result<(), Error> {
        let delays = &self.context.compiled.form.delays;
        let Some((input, output)) = self.seen.align(input, output, delays) else { return Ok(()) };
        self.resume(self.seen.rows - 1)?;
        let (context, compiled) = (&self.context, &*self.context.compiled);
        let (input, output) = compiled.scaling.row(&input, &output);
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
