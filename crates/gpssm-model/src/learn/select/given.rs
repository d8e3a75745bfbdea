//! `batch` for a model whose form the config gives: equations, angles, a plain mean, or named GP inputs.

use gpssm_core::Series;

use super::Fitted;
use super::bound::{self, Aim, Restarts};
use super::contest::{self, Ground, Score, remembering, tolerate};
use crate::fitted::context::Context;
use crate::learn::conclude::settle;
use crate::learn::data::record::aligned;
use crate::learn::data::survey::Survey;
use crate::learn::init::start::{Start, sized};
use crate::learn::prediction_error::Gain;
use crate::learn::prediction_error::convert::LOST;
use crate::learn::prediction_error::grey_box::Grey;
use crate::{Error, MeanKind};

/// A fit of another kind is taken if its held-out error is below this share of the one before.
const MARGIN: f64 = 0.9;

/// With more constants or GP weights than this, second-order steps cost too much, and the bound fits them.
const MOST_VALUES: usize = 400;

fn words(grey: &Grey) -> String {
    let gp = if grey.fit.predictor.gp.is_some() { "with the GP" } else { "no GP" };
    let way = if matches!(grey.fit.predictor.gain, Gain::None) {
        "the free run"
    } else {
        "the filter's errors"
    };
    format!("as configured, {gp}, fitted to {way}")
}

pub(super) fn fit(
    context: &Context,
    series: &[Series],
    survey: Option<&Survey>,
    report: &(dyn Fn(f64) + Sync),
) -> Result<Fitted, Error> {
    let context = &sized(context, &aligned(context, series))?;
    let (compiled, delays) = (&*context.compiled, &context.compiled.form.delays);
    let is_exact = compiled.setup.learn.iterations.is_some();
    let ground = Ground::new(context, series).filter(|_| !is_exact);
    let rows =
        ground.as_ref().map_or_else(|| aligned(context, series), |ground| ground.kept.clone());
    // A zero or identity mean leaves the GP all of the dynamics, which is the bound's to find.
    let has_mean = !matches!(compiled.layout.mean, Some(MeanKind::Zero | MeanKind::Identity));
    let survey = survey.filter(|_| compiled.constants <= MOST_VALUES).filter(|_| {
        has_mean && (compiled.setup.model.has_equations() || !(is_exact || compiled.form.is_held))
    });
    let record = survey.and_then(|survey| {
        let record = survey.record(delays, true)?;
        Some(if ground.is_some() { survey.kept(&record) } else { record })
    });
    let start = Start::new(context, &rows, 10)?;
    let plain = record.and_then(|record| Grey::new(context, &start, &record).ok());
    report(0.2);
    let started = plain.as_ref().filter(|_| compiled.setup.model.has_equations());
    let (bound_context, values) =
        started.map_or((context, None), |grey| (&grey.context, Some(&grey.estimate)));
    let Some(ground) = ground else { return bound::single(bound_context, &rows, values, report) };

    let curved = plain
        .as_ref()
        .filter(|_| {
            compiled.setup.model.inducing_points * compiled.layout.driven.len() <= MOST_VALUES
        })
        .and_then(|plain| plain.with_gp(&start).ok());
    let both = |grey: Option<Grey>| -> Vec<(Grey, Score)> {
        let free = grey.as_ref().and_then(|grey| grey.free().ok());
        let scored = |grey: Grey| (ground.score(&grey.context, &grey.estimate), grey);
        grey.into_iter().chain(free).map(scored).map(|(score, grey)| (grey, score)).collect()
    };
    let (plain_fits, curved_fits) = rayon::join(|| both(plain.clone()), || both(curved));
    let mut others: Vec<_> = plain_fits
        .iter()
        .chain(&curved_fits)
        .map(|(grey, score)| (words(grey), score.held))
        .collect();
    let better =
        |old: (Grey, Score), new: (Grey, Score)| if new.1.beats(old.1, MARGIN) { new } else { old };
    let best = [plain_fits, curved_fits]
        .into_iter()
        .filter_map(|fits| fits.into_iter().reduce(better))
        .reduce(better);
    report(0.5);

    let restarts = Restarts::new(
        bound_context,
        &ground,
        values,
        Aim::Fit { with_linear: compiled.layout.is_linear() },
        &|done| report(0.5 + 0.4 * done),
    );
    let restarts = if best.is_some() { tolerate(context, restarts)? } else { Some(restarts?) };
    let linear =
        restarts.as_ref().and_then(Restarts::linear).map(|candidate| candidate.estimate.clone());
    let linear = linear.as_ref().map(|estimate| (bound_context, estimate));
    if let Some((candidate, score)) = restarts.and_then(Restarts::best) {
        let words = (contest::words(bound_context, &candidate), score.held);
        // Under equations the second-order fit's constants and their ± are the ones to keep, if it is near.
        let is_free = !compiled.setup.model.has_equations() && survey.is_some_and(Survey::is_short);
        let share =
            match best.as_ref().is_some_and(|(grey, _)| is_free && grey.fit.predictor.gp.is_some())
            {
                true => bound::SHORT_LOG_MARGIN,
                false if compiled.layout.unknowns.is_empty() => 1.0,
                false => 0.7,
            };
        if best.as_ref().is_none_or(|(_, best)| score.beats(*best, share)) {
            let context = remembering(bound_context, words, others)?;
            return bound::finish(context, candidate, &ground, linear, &|done| {
                report(0.9 + 0.1 * done)
            });
        }
        others.push(words);
    }
    let (grey, score) = best.ok_or(LOST)?;
    let record = survey.and_then(|survey| survey.record(delays, false));
    let mut whole =
        record.and_then(|record| grey.refitted(&record).ok()).unwrap_or_else(|| grey.clone());
    whole.estimate.widening =
        ground.held.widening(&grey.context, &grey.estimate).unwrap_or(whole.estimate.widening);
    settle(&whole.context, &mut whole.estimate, &ground.all)?;
    let mut training = contest::training_of(&whole.fit.losses, whole.fit.predictor.gp.is_none());
    training.holdout = Some(contest::holdout((&grey.context, &grey.estimate), linear)?);
    let context = remembering(&whole.context, (words(&grey), score.held), others)?;
    Ok(Fitted { context, estimate: whole.estimate, training })
}
