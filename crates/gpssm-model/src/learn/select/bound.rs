//! The ELBO on all rows, by stochastic gradients over windows, under burn's autograd.

use std::sync::Mutex;

use gpssm_core::Series;
use rayon::prelude::*;

use super::Fitted;
use super::contest::{self, Ground, Score};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::learn::conclude::conclude;
use crate::learn::init::start::Start;
use crate::learn::variational::descent::{Candidate, Watcher};
use crate::learn::variational::schedule::Schedule;
use crate::learn::variational::windows::Data;

/// The subspace horizons that restarts take in turn.
const HORIZONS: [usize; 4] = [10, 5, 20, 14];
/// The GP is kept if its held-out error is below this share of the linear model's.
const GP_MARGIN: f64 = 0.95;
/// The most steps of a restart on up to 1,000 rows. It grows with the root of the rows, up to fourfold.
pub(super) const MOST_STEPS: f64 = 1500.0;
/// The factor on the longer windows: of the whole model, and of the linear mean, which is stable.
const STRETCH: (usize, usize) = (2, 25);
/// The steps over which the loss is averaged to judge convergence.
const BLOCK: usize = 200;
/// The chosen candidate takes this share of its steps again on all the rows, at half the pace.
const FINAL_SHARE: f64 = 0.4;
/// On a short log, a second-order GP fit can learn the rows by heart in a way that the noise in the
/// bound's rollouts prevents. It must then beat the bound's fit by this factor.
pub(super) const SHORT_LOG_MARGIN: f64 = 2.0;
/// A restart is dropped if, after one of these numbers of steps, its errors are this many times those
/// that it must beat. One that went on to win has been seen at three times.
const LOOKS: [usize; 2] = [200, 600];
const HOPELESS: f64 = 4.5;
/// The steps that refine a second-order fit, and their pace.
const REFINEMENT: (usize, f64) = (150, 0.1);

/// One restart's candidates: the linear mean alone if `with_linear`, then the whole model. Every other
/// restart has longer windows, which show slow modes. θ starts from that of `values`.
fn restart(
    context: &Context,
    series: &[Series],
    index: usize,
    values: Option<&Estimate>,
    with_linear: bool,
    report: Watcher,
) -> Result<Vec<Candidate>, Error> {
    let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
    let data = Data::new(series, learn.window);
    let start = Start::from_values(context, series, HORIZONS[index % HORIZONS.len()], values)?;
    let (stretch, linear_stretch) = if index % 2 == 1 { STRETCH } else { (1, 1) };
    let mut candidate = Candidate::new(context, &start, index);
    let mut candidates = Vec::from_iter(
        with_linear
            .then(|| candidate.clone().linear(context, &data, linear_stretch))
            .transpose()?,
    );
    candidate.window *= stretch;
    start.wake(compiled, &mut candidate.estimate.parameters, &mut candidate.generator)?;
    let most = (MOST_STEPS * (data.rows as f64 / 1000.0).sqrt().clamp(1.0, 4.0)) as usize;
    candidate.descend(context, &data, Schedule::new(learn.iterations, BLOCK, most), 1.0, report)?;
    candidates.push(candidate);
    Ok(candidates)
}

/// A watcher that only reports how far a descent has come.
fn telling(report: &dyn Fn(f64)) -> impl Fn(&Schedule, &Estimate) -> bool {
    |schedule, _| {
        report(schedule.fraction());
        true
    }
}

/// One descent on all of `series`, with no rows held out.
pub(crate) fn single(
    context: &Context,
    series: &[Series],
    values: Option<&Estimate>,
    report: &dyn Fn(f64),
) -> Result<Fitted, Error> {
    let Candidate { mut estimate, training, .. } =
        restart(context, series, 0, values, false, &telling(report))?.remove(0);
    conclude(context, &mut estimate, series)?;
    Ok(Fitted { context: context.clone(), estimate, training })
}

/// A short descent from a second-order fit.
pub(super) fn refine(
    context: &Context,
    estimate: &Estimate,
    series: &[Series],
) -> Result<Candidate, Error> {
    let learn = &context.compiled.setup.learn;
    let mut candidate = Candidate::resume(context, estimate);
    let schedule = Schedule::fixed(learn.iterations.unwrap_or(REFINEMENT.0));
    candidate.descend(
        context,
        &Data::new(series, learn.window),
        schedule,
        REFINEMENT.1,
        &|_, _| true,
    )?;
    Ok(candidate)
}

/// What restarts are for.
#[derive(Clone, Copy)]
pub(super) enum Aim {
    /// A fit, whatever its score. The linear mean alone is a candidate too, `with_linear`.
    Fit { with_linear: bool },
    /// A better score than this. One that stays far from it is dropped.
    Beat(Score),
}

/// The restarts' candidates, with their scores.
pub(super) struct Restarts {
    linear: Vec<(Candidate, Score)>,
    whole: Vec<(Candidate, Score)>,
}

/// The best of a family, with the family's median held-out error as its own. One held-out stretch is
/// noisy, and the best of several flexible fits would often win by luck.
fn typical(mut family: Vec<(Candidate, Score)>) -> Option<(Candidate, Score)> {
    family.sort_by(|a, b| a.1.held.total_cmp(&b.1.held));
    let held = family.get(family.len() / 2)?.1.held;
    let (best, score) =
        family.into_iter().min_by(|a, b| a.1.overall().total_cmp(&b.1.overall()))?;
    Some((best, Score { held, ..score }))
}

impl Restarts {
    /// Runs them side by side. It fails only if all do.
    pub(super) fn new(
        context: &Context,
        ground: &Ground,
        values: Option<&Estimate>,
        aim: Aim,
        progress: &(dyn Fn(f64) + Sync),
    ) -> Result<Self, Error> {
        let restarts = context.compiled.setup.learn.restarts;
        let done = Mutex::new(vec![0.0; restarts]);
        let run = |index: usize| {
            let report = |fraction: f64| {
                if let Ok(mut done) = done.lock() {
                    done[index] = fraction;
                    progress(done.iter().sum::<f64>() / restarts as f64);
                }
            };
            let watch = |schedule: &Schedule, estimate: &Estimate| {
                report(schedule.fraction());
                let Aim::Beat(rival) = aim else { return true };
                let is_near = |own: Score| {
                    own.held * own.fitted < HOPELESS.powi(2) * rival.held * rival.fitted
                };
                !LOOKS.contains(&schedule.losses.len()) || is_near(ground.score(context, estimate))
            };
            let with_linear = matches!(aim, Aim::Fit { with_linear: true });
            let candidates = restart(context, &ground.kept, index, values, with_linear, &watch)?;
            report(1.0);
            let scores: Vec<Score> =
                candidates.iter().map(|one| ground.score(context, &one.estimate)).collect();
            Ok(candidates.into_iter().zip(scores).collect())
        };
        let results: Vec<Result<Vec<_>, Error>> = (0..restarts).into_par_iter().map(run).collect();
        let (mut scored, mut failure) = (Vec::<(Candidate, Score)>::new(), None);
        for result in results {
            match result {
                Ok(candidates) => scored.extend(candidates),
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure.filter(|_| scored.is_empty()) {
            return Err(error);
        }
        let iterations = scored.iter().map(|(candidate, _)| candidate.training.iterations).sum();
        scored.iter_mut().for_each(|(candidate, _)| candidate.training.iterations = iterations);
        let (linear, whole) =
            scored.into_iter().partition(|(candidate, _)| candidate.training.linear_only);
        Ok(Self { linear, whole })
    }

    /// The best linear mean alone.
    pub(super) fn linear(&self) -> Option<Candidate> {
        typical(self.linear.clone()).map(|(candidate, _)| candidate)
    }

    /// The least held-out error with the GP.
    pub(super) fn least_error(&self) -> f64 {
        self.whole.iter().map(|(_, score)| score.held).fold(f64::INFINITY, f64::min)
    }

    pub(super) fn with_gp(self) -> Option<(Candidate, Score)> {
        typical(self.whole)
    }

    /// The best of the family that forecasts better.
    pub(super) fn best(self) -> Option<(Candidate, Score)> {
        match (typical(self.linear), typical(self.whole)) {
            (Some(linear), Some(whole)) if whole.1.held >= GP_MARGIN * linear.1.held => {
                Some(linear)
            }
            (linear, whole) => whole.or(linear),
        }
    }
}

/// Widens the bands of `candidate` to fit the held-out rows, and takes it on to all the rows.
pub(super) fn finish(
    context: Context,
    mut candidate: Candidate,
    ground: &Ground,
    linear: Option<(&Context, &Estimate)>,
    report: &dyn Fn(f64),
) -> Result<Fitted, Error> {
    candidate.training.holdout = Some(contest::holdout((&context, &candidate.estimate), linear)?);
    candidate.estimate.widening = ground.held.widening(&context, &candidate.estimate)?;
    let schedule = Schedule::fixed((candidate.training.losses.len() as f64 * FINAL_SHARE) as usize);
    let (data, pace) =
        (Data::new(&ground.all, context.compiled.setup.learn.window), 0.5 * candidate.pace);
    candidate.descend(&context, &data, schedule, pace, &telling(report))?;
    let Candidate { mut estimate, training, .. } = candidate;
    conclude(&context, &mut estimate, &ground.all)?;
    Ok(Fitted { context, estimate, training })
}
