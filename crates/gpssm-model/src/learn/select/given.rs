//! The candidates of a model whose form the config gives: equations, angles, a plain mean, or named GP inputs.

use gpssm_core::Series;
use rayon::prelude::*;

use super::Report;
use super::candidate::{Candidate, Family, decide, tolerate};
use super::ground::Ground;
use super::restarts::{Restarts, single};
use crate::fitted::context::Context;
use crate::fitted::score::{Score, best, choose};
use crate::fitted::trial::Trial;
use crate::learn::conclude::Fitted;
use crate::learn::data::folds::HeldOut;
use crate::learn::data::record::{Record, aligned};
use crate::learn::data::survey::{Rows, Survey};
use crate::learn::init::start::{Start, sized};
use crate::learn::prediction_error::Gain;
use crate::learn::prediction_error::constants;
use crate::learn::prediction_error::convert::training_of;
use crate::learn::prediction_error::grey_box::GreyBox;
use crate::spec::form::Form;
use crate::{Error, MeanKind};

/// With more constants or GP weights than this, second-order steps cost too much, and the bound fits them.
const MOST_VALUES: usize = 400;

fn fitted(grey: GreyBox) -> Fitted {
    Fitted { training: training_of(&grey.fit), context: grey.context, estimate: grey.estimate }
}

fn candidate<'a>(grey: GreyBox, ground: &'a Ground, fold: &HeldOut) -> Candidate<'a> {
    let (family, gp) = match grey.fit.predictor.gp {
        Some(_) => (Family::SecondOrder, "with the GP"),
        None => (Family::NoGp, "no GP"),
    };
    let (scores, is_simulated) =
        (ground.scores(&fitted(grey.clone()), fold), matches!(grey.fit.predictor.gain, Gain::None));
    let make = move |rows: Rows| {
        let whole = (rows == Rows::All).then(|| grey.refitted(&ground.all).ok()).flatten();
        Ok(fitted(whole.unwrap_or_else(|| grey.clone())))
    };
    let way = if is_simulated { "the free run" } else { "the filter's errors" };
    let description = format!("as configured, {gp}, fitted to {way}");
    Candidate { is_simulated, ..Candidate::new(description, family, scores, Box::new(make)) }
}

/// A start, and its second-order fit with no GP if there is one.
type Plain = (Context, Start, Option<GreyBox>);

/// The fits with no GP: from any far better guesses that a search finds, and from the config's. The first is
/// preferred, since its prior does not pull towards a guess that is plainly off.
fn without_gp(
    context: &Context,
    rows: &[Series],
    record: Option<Record>,
) -> Result<Vec<Plain>, Error> {
    let compiled = &context.compiled;
    // A zero or identity mean leaves the GP all of the dynamics, which is the bound's to find.
    let has_mean = !matches!(compiled.layout.mean, Some(MeanKind::Zero | MeanKind::Identity));
    let is_free = compiled.setup.learn.iterations.is_none() && !compiled.form.is_held;
    let suits = has_mean
        && compiled.constants <= MOST_VALUES
        && (compiled.setup.model.has_equations() || is_free);
    let record = record.filter(|record| suits && !record.pieces.is_empty());
    let started = |guesses: Vec<f64>| -> Result<Plain, Error> {
        let midpoint = compiled
            .form
            .midpoint
            .clone()
            .map(|own| if guesses.is_empty() { own } else { guesses.clone() });
        let context =
            sized(&context.reformed(Form { guesses, midpoint, ..compiled.form.clone() })?, rows)?;
        let start = Start::new(&context, rows, 10)?;
        let grey = record.as_ref().and_then(|record| GreyBox::new(&context, &start, record).ok());
        Ok((context, start, grey))
    };
    let searched = || started(constants::search(context, record.as_ref()?).ok()??).ok();
    match rayon::join(|| started(Vec::new()), searched) {
        (Err(_), Some(searched)) => Ok(vec![searched]),
        (own, searched) => Ok(searched.into_iter().chain([own?]).collect()),
    }
}

/// One descent of the bound on all the rows, from the likeliest constants.
fn without_folds(
    context: &Context,
    series: &[Series],
    record: Option<Record>,
    report: Report,
) -> Result<Fitted, Error> {
    let rows = aligned(context, series);
    // The filter's errors are whitened by each fit's own noise, so the fits are compared by their free runs.
    let trial = Trial::from_many_starts(&rows);
    let mut fits = without_gp(context, &rows, record)?;
    let score = |(context, start, grey): &Plain| {
        let (context, estimate) = grey
            .as_ref()
            .map_or((context, &start.estimate), |grey| (&grey.context, &grey.estimate));
        trial.score_in(
            context,
            estimate,
            &fits[0].1.estimate.noise.sizes[context.compiled.states()..],
        )
    };
    let scores: Vec<Score> = fits.iter().filter(|_| fits.len() > 1).map(score).collect();
    match fits.swap_remove(choose(&Vec::from_iter(&scores)).unwrap_or(0)) {
        (.., Some(grey)) if context.compiled.setup.model.has_equations() => {
            single(&grey.context, &rows, Some(&grey.estimate), report)
        }
        (context, ..) => single(&context, &rows, None, report),
    }
}

pub(super) fn fit(
    context: &Context,
    series: &[Series],
    survey: Option<&Survey>,
    report: Report,
) -> Result<Fitted, Error> {
    let (compiled, setup) = (&*context.compiled, &context.compiled.setup);
    let delays = &compiled.form.delays;
    let sample = survey.and_then(|survey| survey.record(delays, Rows::Sample));
    let split = survey.filter(|survey| {
        setup.learn.iterations.is_none() && setup.learn.hold_out > 0.0 && survey.can_be_split()
    });
    let split = split.and_then(|survey| {
        let (ground, fold) = (Ground::new(survey, delays)?, survey.last_fold());
        Some((ground.without(&fold)?, ground, fold))
    });
    let Some((record, ground, fold)) = split else {
        return without_folds(context, series, sample, report);
    };
    let sample = sample.map(|sample| sample.without(&fold.stretches));
    let both = |grey: Option<&GreyBox>| -> Vec<Candidate> {
        let free = grey.and_then(|grey| grey.simulated().ok());
        grey.cloned().into_iter().chain(free).map(|grey| candidate(grey, &ground, &fold)).collect()
    };
    // The GP is tried on the best of the fits without it, so that it has no wrong constant to cover for.
    let mut fits = without_gp(context, &record.recordings(), sample)?;
    let mut families: Vec<Vec<Candidate>> =
        fits.par_iter().map(|(.., grey)| both(grey.as_ref())).collect();
    let leader = |(place, own): (usize, &Vec<Candidate>)| {
        let scores: Vec<&Score> = own.iter().map(|one| &one.scores[0]).collect();
        Some((place, scores[best(&scores)?].clone()))
    };
    let leaders: Vec<(usize, Score)> = families.iter().enumerate().filter_map(leader).collect();
    let place = choose(&Vec::from_iter(leaders.iter().map(|(_, score)| score)));
    let place = place.map_or(fits.len() - 1, |k| leaders[k].0);
    let ((context, start, plain), mut candidates) =
        (fits.swap_remove(place), families.swap_remove(place));
    let context = &context;
    report(0.3);

    let has_gp =
        setup.model.gp && setup.model.inducing_points * compiled.layout.driven.len() <= MOST_VALUES;
    let curved = plain.as_ref().filter(|_| has_gp).and_then(|plain| plain.with_gp(&start).ok());
    candidates.extend(both(curved.as_ref()));
    report(0.5);

    // Only a second-order fit's ± on a constant allows for what the GP could explain instead.
    if curved.is_none() || compiled.layout.unknowns.is_empty() {
        let started = plain.filter(|_| setup.model.has_equations());
        let restarts = Restarts {
            context: started.as_ref().map_or(context, |grey| &grey.context).clone(),
            ground: ground.clone(),
            folds: vec![fold],
            values: started.map(|grey| grey.estimate),
        };
        let mut results = Vec::new();
        if compiled.layout.is_linear() || !setup.model.gp && candidates.is_empty() {
            results.push(restarts.clone().linear());
        }
        if setup.model.gp {
            let scores: Vec<_> = candidates.iter().map(|candidate| &candidate.scores[0]).collect();
            let rival = best(&scores).map(|place| scores[place]);
            results.push(restarts.with_gp(rival, &|done| report(0.5 + 0.4 * done)));
        }
        for result in results.into_iter().rev() {
            let result = if candidates.is_empty() { Some(result?) } else { tolerate(result)? };
            candidates.extend(result.flatten());
        }
    }
    decide(context, series, ground.survey, &candidates, Vec::new())
}
