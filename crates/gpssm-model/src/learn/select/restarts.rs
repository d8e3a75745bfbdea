//! Descents of the ELBO from several starts, as candidates.

use std::sync::Mutex;

use gpssm_core::Series;
use rayon::prelude::*;

use super::Report;
use super::candidate::{Candidate, Family};
use super::ground::Ground;
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::score::{Score, best};
use crate::learn::conclude::{Fitted, conclude};
use crate::learn::data::folds::HeldOut;
use crate::learn::data::record::aligned;
use crate::learn::data::survey::Rows;
use crate::learn::init::start::Start;
use crate::learn::prediction_error::convert::LOST;
use crate::learn::variational::descent::{Descent, Watcher};
use crate::learn::variational::schedule::Schedule;
use crate::learn::variational::windows::Data;

/// The subspace horizons that restarts take in turn.
const HORIZONS: [usize; 4] = [10, 5, 20, 14];
/// The most steps of a restart on up to 1,000 rows. It grows with the root of the rows, up to fourfold.
pub(super) const MOST_STEPS: f64 = 1500.0;
/// The factor on the longer windows: of the whole model, and of the linear mean, which is stable.
const STRETCH: (usize, usize) = (2, 25);
/// The steps over which the loss is averaged to judge convergence.
const BLOCK: usize = 200;
/// A restart is dropped if, after a block of steps, its held-out error is this many times its rival's.
const HOPELESS: f64 = 3.0;
/// The best restart takes this share of its steps again on all the rows, at half the pace.
const FINAL_SHARE: f64 = 0.6;
/// The pace of steps that go on from a second-order fit.
const REFINING_PACE: f64 = 0.1;

/// One restart: of the linear mean alone, or of the whole model. Every other restart has longer windows,
/// which show slow modes. θ starts from that of `values`.
fn descend(
    context: &Context,
    series: &[Series],
    (index, has_gp): (usize, bool),
    values: Option<&Estimate>,
    watch: Watcher,
) -> Result<Descent, Error> {
    let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
    let data = Data::new(series, learn.window);
    let start = Start::from_values(context, series, HORIZONS[index % HORIZONS.len()], values)?;
    let (stretch, linear_stretch) = if index % 2 == 1 { STRETCH } else { (1, 1) };
    let mut descent = Descent::new(context, &start, index);
    if !has_gp {
        return descent.linear(context, &data, (linear_stretch, learn.iterations));
    }
    descent.window *= stretch;
    start.wake(compiled, &mut descent.estimate.parameters, &mut descent.generator)?;
    let most = (MOST_STEPS * (data.rows as f64 / 1000.0).sqrt().clamp(1.0, 4.0)) as usize;
    descent.descend(context, &data, Schedule::new(learn.iterations, BLOCK, most), 1.0, watch)?;
    Ok(descent)
}

fn fitted(context: &Context, descent: Descent) -> Fitted {
    Fitted { context: context.clone(), estimate: descent.estimate, training: descent.training }
}

fn concluded(context: &Context, mut descent: Descent, series: &[Series]) -> Result<Fitted, Error> {
    conclude(context, &mut descent.estimate, series)?;
    Ok(fitted(context, descent))
}

/// One descent on all of `series`, with no rows held out.
pub(super) fn single(
    context: &Context,
    series: &[Series],
    values: Option<&Estimate>,
    report: Report,
) -> Result<Fitted, Error> {
    let watch = |schedule: &Schedule, _: &Estimate| {
        report(schedule.fraction());
        true
    };
    let descent = descend(context, series, (0, context.compiled.setup.model.gp), values, &watch)?;
    concluded(context, descent, series)
}

/// A second-order fit after so many `steps` down the bound.
pub(super) fn refined(fitted: Fitted, series: &[Series], steps: usize) -> Result<Fitted, Error> {
    let (context, rows) = (&fitted.context, aligned(&fitted.context, series));
    let (mut descent, data) = (
        Descent::resume(context, &fitted.estimate),
        Data::new(&rows, context.compiled.setup.learn.window),
    );
    descent.descend(context, &data, Schedule::fixed(steps), REFINING_PACE, &|_, _| true)?;
    concluded(context, descent, &rows)
}

/// Restarts that leave out each of the `folds` in turn. The best goes on as the candidate, with the score of
/// them all: alone, the best of several flexible fits would often win by luck.
#[derive(Clone)]
pub(super) struct Restarts<'a> {
    pub(super) context: Context,
    pub(super) ground: Ground<'a>,
    pub(super) folds: Vec<HeldOut>,
    pub(super) values: Option<Estimate>,
}

/// A restart, with its scores on its fold and on the tail.
type Scored = (Descent, [Score; 2]);

impl<'a> Restarts<'a> {
    /// The linear mean alone.
    pub(super) fn linear(self) -> Result<Option<Candidate<'a>>, Error> {
        self.candidate(false, None, &|_| ())
    }

    /// The whole model. There is none if most restarts fall hopelessly behind a `rival`.
    pub(super) fn with_gp(
        self,
        rival: Option<&Score>,
        report: Report,
    ) -> Result<Option<Candidate<'a>>, Error> {
        self.candidate(true, rival, report)
    }

    fn run(
        &self,
        (index, has_gp): (usize, bool),
        rival: Option<&Score>,
        report: &dyn Fn(f64),
    ) -> Result<Option<Scored>, Error> {
        let fold = &self.folds[index % self.folds.len()];
        let rows = self.ground.without(fold).ok_or(LOST)?.recordings();
        let (trial, is_dropped) = (self.ground.trial(fold), std::cell::Cell::new(false));
        let watch = |schedule: &Schedule, estimate: &Estimate| {
            report(schedule.fraction());
            let is_behind = |rival: &Score| {
                trial.score(&self.context, estimate).against(rival).shortfall() > HOPELESS.ln()
            };
            is_dropped
                .set(schedule.losses.len().is_multiple_of(BLOCK) && rival.is_some_and(is_behind));
            !is_dropped.get()
        };
        let descent = descend(&self.context, &rows, (index, has_gp), self.values.as_ref(), &watch)?;
        report(1.0);
        let scored = |descent: Descent| {
            let scores = self.ground.scores(&fitted(&self.context, descent.clone()), fold);
            (descent, scores)
        };
        Ok((!is_dropped.get()).then(|| scored(descent)))
    }

    /// Runs them side by side. It fails only if all do.
    fn candidate(
        self,
        has_gp: bool,
        rival: Option<&Score>,
        report: Report,
    ) -> Result<Option<Candidate<'a>>, Error> {
        let count = self.context.compiled.setup.learn.restarts;
        let done = Mutex::new(vec![0.0; count]);
        let run = |index: usize| {
            self.run((index, has_gp), rival, &|fraction| {
                if let Ok(mut done) = done.lock() {
                    done[index] = fraction;
                    report(done.iter().sum::<f64>() / count as f64);
                }
            })
        };
        let (ended, failures): (Vec<_>, Vec<_>) =
            (0..count).into_par_iter().map(run).partition(Result::is_ok);
        if let Some(Err(error)) = failures.into_iter().next().filter(|_| ended.is_empty()) {
            return Err(error);
        }
        let started = ended.len();
        let mut all: Vec<Scored> = ended.into_iter().flatten().flatten().collect();
        if 2 * all.len() < started {
            return Ok(None);
        }
        let iterations = all.iter().map(|(descent, _)| descent.training.iterations).sum();
        all.iter_mut().for_each(|(descent, _)| descent.training.iterations = iterations);
        let folds = all.iter().fold(Score::default(), |sum, (_, [own, _])| sum.and(own));
        // Each restart runs over all the kept rows, whether it was fitted to them or not.
        let trial = self.ground.long_runs(Rows::Kept);
        let runs: Vec<Score> = all
            .par_iter()
            .map(|(descent, _)| trial.score(&self.context, &descent.estimate))
            .collect();
        let (descent, [_, tail]) = all.swap_remove(best(&Vec::from_iter(&runs)).ok_or(LOST)?);
        let (family, gp) =
            if has_gp { (Family::Bound, "with the GP") } else { (Family::NoGp, "no GP") };
        let words =
            format!("order {}, {gp}, fitted to the rollout bound", self.context.compiled.states());
        let make = move |rows| self.make(descent.clone(), rows);
        Ok(Some(Candidate::new(words, family, [folds, tail], Box::new(make))))
    }

    fn make(&self, mut descent: Descent, rows: Rows) -> Result<Fitted, Error> {
        if rows != Rows::All {
            return Ok(fitted(&self.context, descent));
        }
        let series = self.ground.all.recordings();
        let schedule =
            Schedule::fixed((descent.training.losses.len() as f64 * FINAL_SHARE) as usize);
        let data = Data::new(&series, self.context.compiled.setup.learn.window);
        descent.estimate.parameters.reset_starts(series.len());
        descent.descend(&self.context, &data, schedule, 0.5, &|_, _| true)?;
        concluded(&self.context, descent, &series)
    }
}
