//! The candidates of a model whose structure the rows decide.

use gpssm_core::Series;
use rayon::prelude::*;

use super::candidate::{Candidate, Family, decide, holdout, is_tail_new, tolerate};
use super::entry::{Entry, Found};
use super::ground::Ground;
use super::restarts::{self, Restarts};
use super::search::Search;
use super::{Report, large, plain};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::score::{best, choose};
use crate::learn::conclude::Fitted;
use crate::learn::data::survey::Rows;
use crate::learn::noise;
use crate::learn::prediction_error::convert::{LOST, blank, context_of, estimate_of, training_of};
use crate::learn::prediction_error::likelihood::{has_noise_model, is_right, leaves_noise};
use crate::learn::prediction_error::pairs::{Output, Pairs};
use crate::learn::prediction_error::{Fit, Focus, Gain};
use crate::spec::delays::Delays;
use crate::spec::form::{Alternative, Form};

/// From this many kept rows on, the bound's candidate is the large GP. With fewer it is a small one.
const LONG_LOG: usize = 1500;
/// The small one is not tried if free runs are already within this share of the outputs' spread, or within
/// twice the noise. The noise of its rollouts would keep it further off.
const WELL: f64 = 0.03;

/// A second-order fit as a model, with its noise.
fn converted(
    base: &Context,
    (fit, pairs): (&Fit, Option<&Pairs>),
    delays: &Delays,
    under_feedback: bool,
) -> Result<Fitted, Error> {
    let context = context_of(base, fit, delays, under_feedback)?;
    let mut estimate = estimate_of(&context, fit, &blank(&context.compiled, fit)?)?;
    let is_free_run = matches!(fit.predictor.gain, Gain::None);
    if let Some(pairs) = pairs.filter(|_| context.compiled.given.measurement_sd.is_none()) {
        // A load that takes up this share of each error leaves the rest to the sensor.
        let sensor =
            |(own, variance): (&Output, &f64)| (variance * (1.0 - own.load.1).max(0.01)).sqrt();
        estimate.noise.measurement = pairs.outputs.iter().zip(&fit.variances).map(sensor).collect();
    } else if !(is_free_run && fit.is_white()) {
        noise::fit(&context, &mut estimate, &fit.record);
        if !under_feedback {
            let errors: Vec<f64> = fit.variances.iter().map(|variance| variance.sqrt()).collect();
            noise::quieten(
                &context,
                &mut estimate,
                &fit.record,
                is_free_run.then_some(&errors[..]),
            );
        }
    }
    Ok(Fitted { context, estimate, training: training_of(fit) })
}

fn candidate<'a>(
    base: &'a Context,
    search: &'a Search,
    found: &'a Found,
    entry: &'a Entry,
) -> Option<Candidate<'a>> {
    let both = [entry.validation.clone(), search.on_tail(entry)?];
    let make = move |rows: Rows| {
        let (fit, pairs) = match (rows, &entry.pairs) {
            (Rows::All, Some(pairs)) => {
                search.pairs_on_all_rows(entry, pairs).map(|(fit, own)| (fit, Some(own)))
            }
            (Rows::All, None) => search.on_all_rows(entry).map(|fit| (fit, None)),
            _ => Some((entry.fit.clone(), entry.pairs.clone())),
        }
        .ok_or(LOST)?;
        let mut fitted =
            converted(base, (&fit, pairs.as_ref()), &entry.delays, found.under_feedback)?;
        if let Some(pairs) = pairs {
            let delays =
                |output: &Output| output.paths.iter().map(|path| Some((*path)?.delay)).collect();
            let pair_delays = pairs.outputs.iter().map(delays).collect();
            fitted.context =
                base.reformed(Form { pair_delays, ..fitted.context.compiled.form.clone() })?;
        }
        Ok(fitted)
    };
    Some(Candidate {
        description: entry.description(),
        family: if entry.fit.predictor.gp.is_some() { Family::SecondOrder } else { Family::NoGp },
        values: entry.values(),
        is_simulated: !has_noise_model(&entry.fit),
        scores: both.each_ref().map(|validation| validation.score(found.focus).clone()),
        free_runs: both.map(|validation| validation.simulation),
        make: Box::new(make),
    })
}

/// The candidate that is fitted to the rollout bound, if the second-order fits leave it something to find.
fn under_the_bound<'a>(
    base: &Context,
    search: &Search<'a>,
    found: &Found,
    curved: &[Entry],
    report: Report,
) -> Result<Option<Candidate<'a>>, Error> {
    let (survey, entries) = (search.survey, || found.entries.iter().chain(curved));
    let scores: Vec<_> = entries().map(|entry| &entry.validation.simulation).collect();
    let leader = best(&scores).and_then(|place| entries().nth(place)).ok_or(LOST)?;
    let (rival, is_long) = (&leader.validation.simulation, survey.kept_rows() >= LONG_LOG);
    let is_linear = choose(&scores).is_some_and(|place| place < found.entries.len())
        && search.affords_gp(found.best().fit.predictor.states())
        && leaves_noise(&found.entries[0].fit);
    let is_explained = is_right(&leader.fit);
    let noise = entries().map(|entry| entry.fit.log_error().exp()).fold(f64::INFINITY, f64::min);
    let is_near = !is_long && rival.error() < WELL.max(2.0 * noise);
    if is_linear || is_explained || is_near {
        return Ok(None);
    }
    if is_long {
        return large::candidate(base, search, found, rival, report);
    }
    let delays = search.clear_delays(found);
    let Some(ground) = Ground::new(survey, &delays) else { return Ok(None) };
    let context = base.reformed(Form { delays, ..Form::default() })?;
    Restarts { context, ground, folds: survey.folds(), values: None }.with_gp(Some(rival), report)
}

pub(super) fn fit(
    base: &Context,
    series: &[Series],
    search: &Search,
    found: Found,
    report: Report,
) -> Result<Fitted, Error> {
    let (survey, setup) = (search.survey, &base.compiled.setup);
    let curved = if setup.model.gp { search.nonlinear(&found) } else { Vec::new() };
    let linear = found.entries.par_iter().filter(|_| !search.insists_on_gp() || curved.is_empty());
    let mut candidates: Vec<Candidate> =
        linear.chain(&curved).filter_map(|entry| candidate(base, search, &found, entry)).collect();
    // A regression has no false minimum, so among equals the plain model comes first.
    candidates.splice(..0, plain::candidates(base, search));
    report(0.5);

    if is_tail_new(&candidates) {
        // These candidates still give the error that is reported.
        let (again, first) = rayon::join(
            || super::select(base, series, 0.0, &|done| report(0.5 + 0.5 * done)),
            || holdout(base, survey, &candidates, None),
        );
        let mut fitted = again?;
        fitted.training.holdout = first?.filter(|_| fitted.training.changed_at.is_none());
        return Ok(fitted);
    }

    let is_open = setup.model.gp
        && found.focus == Focus::Simulation
        && !search.is_told()
        && !search.insists_on_gp();
    if is_open {
        let result =
            under_the_bound(base, search, &found, &curved, &|done| report(0.5 + 0.4 * done));
        candidates.extend(tolerate(result)?.flatten());
    }
    report(0.9);
    let listed = |entry: &Entry| {
        let errors = entry.validation.simulation.clone().and(&search.on_tail(entry)?.simulation);
        Some(Alternative { description: entry.description(), held_out_error: errors.error() })
    };
    let outvoted = found.outvoted.iter().filter_map(listed).collect();
    let fitted = decide(base, series, survey, &candidates, outvoted)?;
    match setup.learn.iterations {
        Some(steps) if !base.compiled.form.under_control => {
            restarts::refined(fitted, series, steps)
        }
        _ => Ok(fitted),
    }
}
