//! `online`: the paper's update, one batch of rows at a time.

use std::collections::VecDeque;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, Series, dense};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::optimizer::{Optimizer, Steps};
use super::revise::{place_points, signal_growth, temper};
use super::schedule::Schedule;
use crate::fitted::context::Context;
use crate::fitted::estimate::{Estimate, check_belief};
use crate::gp::Anchor;
use crate::gp::parameters::factor;
use crate::learn::calibrate::{follow_noise, information};
use crate::learn::init::start::Start;
use crate::learn::{Training, check_outlier};
use crate::spec::compiled::CompiledSetup;
use crate::{Error, GpSsm, Objective, Window, random};

/// The weight on each update's squared change of a log-hyperparameter is a tenth of the rows seen, up to
/// this. Each posterior is the next prior, so without it the optimiser's noise adds up to drift.
const ANCHOR: f64 = 200.0;
/// The steps over which the loss is averaged to judge convergence, and the most in an update.
const BLOCK: usize = 25;
const MOST_STEPS: usize = 1000;

/// Rows, and the filter's belief about the state at the first of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Batch {
    rows: Series,
    prior: Gaussian,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Online {
    pub(crate) estimate: Estimate,
    /// The rows that wait for their batch to fill.
    pending: Series,
    /// The last row of the batch before, with its measurement already in the belief. It leads the
    /// next window, so that the step between two batches is learned from, and a batch of one row too.
    lead: Option<Batch>,
    replay: VecDeque<Batch>,
    /// The rows that have been learned from.
    seen: u64,
}

impl Online {
    /// Goes on from an estimate that `seen` rows made.
    pub(crate) fn new(compiled: &CompiledSetup, estimate: Estimate, seen: u64) -> Self {
        // From here on only `information` is kept up.
        let estimate = Estimate { covariance: None, ..estimate };
        let pending = Series::new(compiled.inputs(), compiled.outputs());
        Self { estimate, pending, lead: None, replay: VecDeque::new(), seen }
    }

    /// Starts from the prior, which `data` only sizes.
    pub(crate) fn start(context: &Context, data: &[Series]) -> Result<Self, Error> {
        let estimate = Start::new(context, data, 10)?.for_stream(&context.compiled);
        Ok(Self::new(&context.compiled, estimate, 0))
    }

    pub(crate) fn check(&self, compiled: &CompiledSetup) -> Result<(), gpssm_core::Error> {
        self.estimate.check(compiled)?;
        self.pending.check(compiled.inputs(), compiled.outputs())?;
        self.lead.iter().chain(&self.replay).try_for_each(|batch| {
            batch.rows.check(compiled.inputs(), compiled.outputs())?;
            check_belief(&batch.prior, compiled.states())
        })
    }

    pub(crate) fn push(
        &mut self,
        context: &Context,
        input: &[f64],
        output: &[Option<f64>],
        training: &mut Training,
    ) -> Result<(), Error> {
        self.pending.push(input, output)?;
        if self.pending.len() < context.compiled.setup.learn.batch_size {
            Ok(())
        } else {
            self.flush(context, training)
        }
    }

    /// Learns from the pending rows, however few. If that fails they are dropped, and the model stays.
    pub(crate) fn flush(
        &mut self,
        context: &Context,
        training: &mut Training,
    ) -> Result<(), Error> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let empty = self.pending.slice(0..0);
        let rows = std::mem::replace(&mut self.pending, empty);
        let mut next = self.clone();
        let result = next.update(context, &rows, training);
        match result {
            Ok(()) => *self = next,
            Err(_) => self.restart(),
        }
        result
    }

    /// The next row starts a new recording.
    pub(crate) fn restart(&mut self) {
        (self.estimate.belief, self.lead) = (self.estimate.initial.clone(), None);
    }

    fn update(
        &mut self,
        context: &Context,
        rows: &Series,
        training: &mut Training,
    ) -> Result<(), Error> {
        let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
        let retention = compiled.retention(rows.len());
        self.estimate.information *= retention;
        let growth =
            if learn.hyperparameters { signal_growth(&self.estimate.parameters) } else { 1.0 };
        temper(&mut self.estimate.parameters, retention, growth)?;

        let filtered = context.dynamics(&self.estimate)?.filter(&self.estimate.belief, rows)?;
        for ((_, output), expected) in rows.iter().zip(&filtered.outputs) {
            for (i, error) in
                output.iter().enumerate().filter_map(|(i, y)| Some((i, (*y)? - expected.mean[i])))
            {
                check_outlier(
                    compiled,
                    i,
                    gpssm_core::wrap(error, compiled.periods[i])
                        / expected.covariance[(i, i)].sqrt(),
                )?;
            }
        }
        let visited = filtered
            .updated
            .iter()
            .enumerate()
            .map(|(row, belief)| compiled.features_at(belief.mean.as_slice(), rows.input(row)));
        place_points(compiled, &mut self.estimate.parameters, &visited.collect::<Vec<_>>())?;

        let mut batch = self
            .lead
            .take()
            .unwrap_or(Batch { rows: rows.slice(0..0), prior: filtered.predicted[0].clone() });
        rows.iter().try_for_each(|(input, output)| batch.rows.push(input, output))?;
        self.replay.push_back(batch);
        let kept = (learn.memory / learn.batch_size).max(1);
        self.replay.drain(..self.replay.len().saturating_sub(kept));
        self.descend(context, kept, training)?;

        let dynamics = context.dynamics(&self.estimate)?;
        let mut filtered = dynamics.filter(&self.estimate.belief, rows)?;
        follow_noise(&dynamics, &filtered, rows, &mut self.estimate.noise, self.seen)?;
        self.estimate.information += information(&dynamics, &filtered, rows)?;
        let last = rows.slice(rows.len() - 1..rows.len()).hide_outputs_from(0);
        self.lead = filtered.updated.pop().map(|prior| Batch { rows: last, prior });
        self.estimate.belief = filtered.next;
        self.seen += rows.len() as u64;
        Ok(())
    }

    /// Minimises the online bound on the replayed batches. Each stays for `kept` updates, and so
    /// enters each at that fraction of its weight.
    fn descend(
        &mut self,
        context: &Context,
        kept: usize,
        training: &mut Training,
    ) -> Result<(), Error> {
        let (compiled, learn) = (&context.compiled, &context.compiled.setup.learn);
        let window = |(start, batch): (usize, &Batch)| {
            Ok(Window::new(batch.rows.clone(), &batch.prior)?
                .with_learned_start(start)
                .with_weight(1.0 / kept as f64))
        };
        let windows: Vec<Window> =
            self.replay.iter().enumerate().map(window).collect::<Result<_, Error>>()?;
        let parameters = &mut self.estimate.parameters;
        parameters.reset_starts(windows.len());
        let module = GpSsm::new(compiled, parameters, &context.compute);
        let old = module.old_posterior()?;

        let sds = DMatrix::from_diagonal(&DVector::from_vec(compiled.constant_sds()));
        let precision = &self.estimate.information + DMatrix::identity(sds.nrows(), sds.nrows());
        let unscale = sds.map(|sd| if sd == 0.0 { 0.0 } else { 1.0 / sd });
        let constant_pull = &unscale * &precision * &unscale;
        let weight = (self.seen as f64 * 0.1).clamp(1.0, ANCHOR);
        let anchor = Anchor::new(&module, &constant_pull, weight);
        let calm = 1.0 / (1.0 + self.seen as f64 / 100.0);
        let steps = Steps {
            hyperparameters: f64::from(learn.hyperparameters) * calm,
            // V trades off exactly against the whitened q(z), and Adam's noise walks along that valley until
            // the model is lost. After the first update, `signal_growth` moves it in closed form.
            output_covariance: f64::from(learn.hyperparameters && self.seen == 0),
            q_mean: 5.0,
            q_factor: 2.5,
            process_noise: 1.0,
            starts: 3.0,
            mean_axes: Some(factor(&parameters.q_factor)),
            constant_axes: Some(sds * dense::cholesky(&dense::invert(&precision)?)? * 2.0),
            constants: Vec::new(),
        };
        let mut optimizer = Optimizer::new(context, parameters, steps).with_anchor(anchor);
        let mut schedule = Schedule::new(learn.iterations, BLOCK, MOST_STEPS);
        let mut generator = random::stream(compiled.setup.seed, u64::MAX - self.seen);
        while let Some(rate) = schedule.rate() {
            let objective = Objective::new(&windows, generator.random())
                .with_particles(learn.particles.unwrap_or(16))
                .with_old_posterior(&old);
            schedule.record(optimizer.step(parameters, &objective, rate)?);
        }
        optimizer.finish(parameters)?;
        training.iterations += schedule.losses.len();
        let rows =
            windows.iter().map(|window| window.weight * window.rows.len() as f64).sum::<f64>();
        training.losses.extend(schedule.losses.last().map(|loss| loss / rows));
        Ok(())
    }
}
