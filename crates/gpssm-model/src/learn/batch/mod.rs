//! `batch`: the ELBO on all rows, by stochastic gradients over windows.
//!
//! Each restart fits the linear mean alone and then the GP with it. The candidate that forecasts
//! best, on rows held out at the end of each recording, goes on to all the rows.

mod candidate;
mod windows;

use std::sync::Mutex;

use gpssm_core::Series;
use rayon::prelude::*;

use super::calibrate::{self};
use super::schedule::Schedule;
use super::start::Start;
use super::{Context, Holdout, Progress, Training};
use crate::fitted::estimate::Estimate;
use crate::fitted::trial::{self, Trial};
use crate::{Error, Model};
use candidate::Candidate;
use windows::{Data, FILTERED_ROWS};

/// The subspace horizons that restarts take in turn.
const HORIZONS: [usize; 4] = [10, 5, 20, 14];
/// The GP is kept if its held-out mean square error is below this share of the linear model's.
const GP_MARGIN: f64 = 0.9;
/// The most steps of a restart on up to 1,000 rows. It grows with the root of the rows, up to fourfold.
const MOST_STEPS: f64 = 1500.0;
/// The factor on the longer windows: of the whole model, and of the linear mean, which is stable.
const STRETCH: (usize, usize) = (2, 25);
/// The steps over which the loss is averaged to judge convergence.
const BLOCK: usize = 200;
/// The chosen candidate takes this share of its steps again on all the rows, at half the pace.
const FINAL_SHARE: f64 = 0.4;
/// `start` with its linear mean fitted to rollouts, which forecasts far better than the subspace fit.
pub(super) fn linear(
    context: &Context,
    start: &Start,
    series: &[Series],
) -> Result<Estimate, Error> {
    let data = Data::new(series, context.compiled.setup.learn.window);
    Ok(Candidate::new(context, start, 0).linear(context, &data, 1)?.estimate)
}

/// One restart's candidates: the linear mean alone if `with_linear`, then the whole model. Every other
/// restart has longer windows, which show slow modes.
fn restart(
    context: &Context,
    series: &[Series],
    index: usize,
    with_linear: bool,
    report: &dyn Fn(f64),
) -> Result<Vec<Candidate>, Error> {
    let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
    let data = Data::new(series, learn.window);
    let start = Start::new(context, series, HORIZONS[index % HORIZONS.len()])?;
    let (stretch, linear_stretch) = if index % 2 == 1 { STRETCH } else { (1, 1) };
    let mut candidate = Candidate::new(context, &start, index);
    let mut candidates = Vec::from_iter(
        with_linear
            .then(|| candidate.clone().linear(context, &data, linear_stretch))
            .transpose()?,
    );
    candidate.window *= stretch;
    let parameters = &mut candidate.estimate.parameters;
    start.switch_on(parameters);
    start.spread_points(compiled, parameters, &mut candidate.generator);
    parameters.q_factor.fill_diagonal(0.3_f64.ln());
    start.regress_posterior(compiled, parameters)?;
    let most = (MOST_STEPS * (data.rows as f64 / 1000.0).sqrt().clamp(1.0, 4.0)) as usize;
    candidate.descend(context, &data, Schedule::new(learn.iterations, BLOCK, most), 1.0, report)?;
    candidates.push(candidate);
    Ok(candidates)
}

/// Fits `series`, which is in the model's units.
pub(crate) fn fit(
    context: &Context,
    series: &[Series],
    progress: &(dyn Fn(Progress) + Sync),
) -> Result<(Estimate, Training), Error> {
    let learn = &context.compiled.setup.learn;
    let mut chosen = match trial::split(series, learn.hold_out)
        .filter(|_| learn.iterations.is_none())
    {
        Some((kept, trial)) => {
            let (mut best, linear) = choose(context, &kept, &trial, &|fraction| {
                progress(Progress { fraction: 0.9 * fraction })
            })?;
            let model = |estimate| Model::new(context.clone(), estimate, Default::default());
            let (linear, from) =
                (linear.map(model).transpose()?, kept.iter().map(Series::len).collect());
            best.training.holdout =
                Some(Holdout { model: model(best.estimate.clone())?, linear, from });
            best.estimate.widening = trial.widening(context, &best.estimate)?;
            let report = |fraction| progress(Progress { fraction: 0.9 + 0.1 * fraction });
            let steps = (best.training.losses.len() as f64 * FINAL_SHARE) as usize;
            best.descend(
                context,
                &Data::new(series, learn.window),
                Schedule::fixed(steps),
                0.5,
                &report,
            )?;
            best
        }
        None => restart(context, series, 0, false, &|fraction| progress(Progress { fraction }))?
            .remove(0),
    };
    conclude(context, &mut chosen.estimate, series)?;
    Ok((chosen.estimate, chosen.training))
}

/// Runs the restarts side by side, and returns the candidate that forecasts best, and the best
/// linear one.
fn choose(
    context: &Context,
    kept: &[Series],
    trial: &Trial,
    progress: &(dyn Fn(f64) + Sync),
) -> Result<(Candidate, Option<Estimate>), Error> {
    let restarts = context.compiled.setup.learn.restarts;
    let fitted = Trial::new(kept, |series| (series.len() / 10).min(50));
    let done = Mutex::new(vec![0.0; restarts]);
    let run = |index: usize| {
        let report = |fraction: f64| {
            if let Ok(mut done) = done.lock() {
                done[index] = fraction;
                progress(done.iter().sum::<f64>() / restarts as f64);
            }
        };
        let candidates =
            restart(context, kept, index, context.compiled.layout.is_linear(), &report)?;
        report(1.0);
        let score = |candidate: Candidate| Scored {
            held_out: trial.score(context, &candidate.estimate),
            fitted: fitted.score(context, &candidate.estimate),
            candidate,
        };
        Ok(candidates.into_iter().map(score).collect())
    };
    let results: Vec<Result<Vec<Scored>, Error>> = (0..restarts).into_par_iter().map(run).collect();
    let (mut scored, mut failure) = (Vec::new(), Error::Diverged { step: 1 });
    for result in results {
        match result {
            Ok(candidates) => scored.extend(candidates),
            Err(error) => failure = error,
        }
    }
    let iterations = scored.iter().map(|scored| scored.candidate.training.iterations).sum();
    let (linear, whole): (Vec<_>, Vec<_>) =
        scored.into_iter().partition(|scored| scored.candidate.training.linear_only);
    let gp_wins = typical(&whole) < GP_MARGIN * typical(&linear);
    let total = |scored: &Scored| scored.held_out + scored.fitted;
    let [linear, whole] = [linear, whole].map(|family| {
        family.into_iter().min_by(|a, b| total(a).total_cmp(&total(b))).map(|best| best.candidate)
    });
    let mut best = if gp_wins { whole } else { linear.clone().or(whole) }.ok_or(failure)?;
    best.training.iterations = iterations;
    Ok((best, linear.map(|linear| linear.estimate)))
}

/// A candidate's free-run mean square errors.
struct Scored {
    held_out: f64,
    fitted: f64,
    candidate: Candidate,
}

/// The median held-out error. One held-out stretch is noisy, and the best of several flexible fits
/// would often beat the linear model by luck.
fn typical(family: &[Scored]) -> f64 {
    let mut errors: Vec<f64> = family.iter().map(|scored| scored.held_out).collect();
    errors.sort_by(f64::total_cmp);
    errors.get(errors.len() / 2).copied().unwrap_or(f64::INFINITY)
}

/// Leaves the estimate ready to go on as a stream: the last belief, and what is known of θ.
pub(crate) fn conclude(
    context: &Context,
    estimate: &mut Estimate,
    series: &[Series],
) -> Result<(), Error> {
    let dynamics = context.dynamics(estimate)?;
    for series in series {
        estimate.belief = estimate.initial.clone();
        for first in (0..series.len()).step_by(FILTERED_ROWS) {
            let rows = series.slice(first..first + FILTERED_ROWS);
            let filtered = dynamics.filter(&estimate.belief, &rows)?;
            estimate.information += calibrate::information(&dynamics, &filtered, &rows)?;
            estimate.belief = filtered.next;
        }
    }
    Ok(())
}
