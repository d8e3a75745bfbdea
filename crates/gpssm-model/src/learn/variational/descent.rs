//! One descent of the ELBO, from one start.

use gpssm_core::Series;
use rand::RngExt;

use super::optimizer::{Optimizer, Steps};
use super::schedule::Schedule;
use super::windows::{Data, Piece, Pool};
use crate::fitted::context::Context;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::Estimate;
use crate::learn::Training;
use crate::learn::calibrate::{fit_noise, learned};
use crate::learn::init::start::Start;
use crate::random::{self, Generator};
use crate::{Error, Objective};

/// The rollouts of one step, and of one step of the linear mean alone, whose gradient is less noisy.
pub(crate) const ROLLOUTS: usize = 64;
const LINEAR_ROLLOUTS: usize = 16;
const LINEAR_STEPS: usize = 500;
/// The steps between two runs of the filter that gives windows their first state.
const REFRESH: usize = 50;
/// The GP could memorise a log of up to about this many rows.
const SHORT_LOG: usize = 4000;

/// Is shown a descent after each step, and says whether it is to go on.
pub(crate) type Watcher<'a> = &'a dyn Fn(&Schedule, &Estimate) -> bool;

/// An estimate on its way to being the fit.
#[derive(Clone)]
pub(crate) struct Descent {
    pub(crate) estimate: Estimate,
    pub(crate) training: Training,
    pub(crate) generator: Generator,
    /// The rows in a rollout.
    pub(crate) window: usize,
}

impl Descent {
    /// Descends the bound at `pace` times the learning rate until `schedule` ends, or `watch` gives it up.
    pub(crate) fn descend(
        &mut self,
        context: &Context,
        data: &Data,
        mut schedule: Schedule,
        pace: f64,
        watch: Watcher,
    ) -> Result<(), Error> {
        let (compiled, learn) = (&context.compiled, &context.compiled.setup.learn);
        if self.estimate.parameters.start_mean.nrows() < data.recordings {
            self.estimate.parameters.reset_starts(data.recordings);
        }
        let gp = f64::from(!self.training.linear_only);
        let steps = Steps {
            hyperparameters: gp * f64::from(learn.hyperparameters),
            output_covariance: gp * f64::from(learn.hyperparameters),
            q_mean: gp * 2.0,
            q_factor: gp,
            // Under a linear mean the bound would shrink it to nothing, and the noise in the rollouts is
            // what keeps the GP from memorising a short log. The filter's likelihood sets it afterwards.
            process_noise: f64::from(!compiled.layout.is_linear() || data.rows > SHORT_LOG),
            starts: 2.0,
            mean_axes: None,
            constant_axes: None,
            constants: compiled.constant_steps().iter().map(|step| 2.0 * step).collect(),
        };
        let mut optimizer = Optimizer::new(context, &self.estimate.parameters, steps);
        let mut pool = self.pool(context, data)?;
        let rollouts = if self.training.linear_only { LINEAR_ROLLOUTS } else { ROLLOUTS };
        while let Some(rate) = schedule.rate() {
            let windows = pool.windows(&mut self.generator)?;
            let particles = learn.particles.unwrap_or((rollouts / windows.len()).clamp(2, 32) & !1);
            let objective =
                Objective::new(&windows, self.generator.random()).with_particles(particles);
            schedule.record(optimizer.step(
                &mut self.estimate.parameters,
                &objective,
                pace * rate,
            )?);
            if schedule.losses.len().is_multiple_of(REFRESH) {
                // The last pool still serves if the filter fails on a passing state of the fit.
                pool = self.pool(context, data).unwrap_or(pool);
            }
            if !watch(&schedule, &self.estimate) {
                return Ok(());
            }
        }
        optimizer.finish(&self.estimate.parameters)?;
        self.training.iterations += schedule.losses.len();
        self.training.losses.extend(schedule.losses.iter().map(|loss| loss / data.rows as f64));
        let pieces: Vec<&Series> =
            data.sample(&mut self.generator).into_iter().map(|piece| &piece.rows).collect();
        fit_noise(context, &mut self.estimate, &pieces, learned(compiled), 15)
    }

    fn pool<'a>(&mut self, context: &Context, data: &'a Data) -> Result<Pool<'a>, Error> {
        let pieces = data.sample(&mut self.generator);
        let dynamics =
            ScaledDynamics::new(&context.compiled, &self.estimate.parameters, &context.compute)?;
        let filter = |piece: &'a Piece| {
            Ok((piece, dynamics.filter(&self.estimate.initial, &piece.rows)?.predicted))
        };
        Ok(Pool {
            pieces: pieces.into_iter().map(filter).collect::<Result<_, Error>>()?,
            length: self.window,
            all_rows: data.rows,
        })
    }

    /// The restart with this `index`, before its first step.
    pub(crate) fn new(context: &Context, start: &Start, index: usize) -> Self {
        let (compiled, estimate) = (&*context.compiled, start.loosened(&context.compiled));
        let generator = random::stream(compiled.setup.seed, index as u64);
        Self {
            estimate,
            training: Training::default(),
            generator,
            window: compiled.setup.learn.window,
        }
    }

    /// Goes on from a second-order fit.
    pub(crate) fn resume(context: &Context, estimate: &Estimate) -> Self {
        let (setup, mut estimate) = (&context.compiled.setup, estimate.clone());
        estimate.covariance = None;
        let training =
            Training { linear_only: !estimate.parameters.has_signal(), ..Training::default() };
        let generator = random::stream(setup.seed, 0);
        Self { estimate, training, generator, window: 2 * setup.learn.window }
    }

    /// Fits the mean alone, on windows `stretch` times the usual length, and in so many `steps` if they are set.
    pub(crate) fn linear(
        mut self,
        context: &Context,
        data: &Data,
        (stretch, steps): (usize, Option<usize>),
    ) -> Result<Self, Error> {
        (self.training.linear_only, self.window) = (true, self.window * stretch);
        self.descend(
            context,
            data,
            Schedule::fixed(steps.unwrap_or(LINEAR_STEPS)),
            1.0,
            &|_, _| true,
        )?;
        Ok(self)
    }
}

/// `start` with its linear mean fitted to rollouts, which forecasts far better than the subspace fit.
pub(crate) fn linear(
    context: &Context,
    start: &Start,
    series: &[Series],
) -> Result<Estimate, Error> {
    let data = Data::new(series, context.compiled.setup.learn.window);
    Ok(Descent::new(context, start, 0).linear(context, &data, (1, None))?.estimate)
}
