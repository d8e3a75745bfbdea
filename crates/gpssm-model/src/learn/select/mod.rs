//! `batch`: which candidates are made, and which of them wins?
//!
//! Every candidate is fitted without the tail of the log, and scored by cross-validation on the rest.
//! [`candidate::decide`] then chooses among them all by one rule.

mod budget;
mod candidate;
mod change;
pub(crate) mod effort;
mod entry;
mod given;
mod ground;
mod large;
mod linear;
mod nonlinear;
mod order;
mod pairs;
mod plain;
mod restarts;
mod search;
mod searched;
mod upsets;

use std::ops::Range;

use gpssm_core::Series;

use self::search::Search;
use super::conclude::Fitted;
use super::data::survey::Survey;
use super::{Holdout, Progress, arx};
use crate::fitted::context::Context;
use crate::spec::form::Form;
use crate::{ConfigError, Error};

/// Is told the share of a fit that is done.
type Report<'a> = &'a (dyn Fn(f64) + Sync);

/// Fits `series`, which is in the model's units, with no input delayed. The last share of each recording,
/// `hold_out`, gives the error that is reported.
pub(crate) fn fit(
    context: &Context,
    series: &[Series],
    hold_out: f64,
    progress: &(dyn Fn(Progress) + Sync),
) -> Result<Fitted, Error> {
    // From inside the pool, sharing work out wakes no thread that is awake already.
    rayon::scope(|_| {
        let mut fitted =
            select(context, series, hold_out, &|fraction| progress(Progress { fraction }))?;
        if !context.compiled.form.under_control {
            add_blends(&mut fitted, series, hold_out);
        }
        Ok(fitted)
    })
}

/// Gives the model, and those of its holdout, the blend of the rows that each was fitted to.
fn add_blends(fitted: &mut Fitted, series: &[Series], hold_out: f64) {
    let since = fitted.training.changed_at.map(|row| [series[0].slice(row..usize::MAX)]);
    let series = since.as_ref().map_or(series, |since| since);
    let (context, estimate) = (&fitted.context, &mut fitted.estimate);
    estimate.blend = Survey::new(series, 0.0).and_then(|all| arx::blend(context, estimate, &all));
    let Some(Holdout { model, linear, .. }) = &mut fitted.training.holdout else { return };
    let Some(kept) = Survey::new(series, hold_out) else { return };
    let own = arx::blend(&model.context, &model.estimate, &kept);
    if let Some(linear) = linear {
        // A linear model that was chosen is its own rival.
        linear.estimate.blend = match linear.estimate == model.estimate {
            true => own.clone(),
            false => arx::blend(&linear.context, &linear.estimate, &kept),
        };
    }
    model.estimate.blend = own;
}

fn select(
    context: &Context,
    series: &[Series],
    hold_out: f64,
    report: Report,
) -> Result<Fitted, Error> {
    let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
    let has_angles = compiled.periods.iter().any(Option::is_some);
    let is_black =
        !compiled.setup.model.has_equations() && (compiled.form.under_control || !has_angles);
    let survey = Survey::new(series, hold_out).map(|survey| match compiled.form.under_control {
        true => survey.sampling(budget::UNDER_CONTROL.1),
        false => survey,
    });
    let mut context = context.clone();
    if let Some(survey) = survey.as_ref().filter(|_| is_black && !compiled.form.is_held) {
        let search = Search::new(compiled, survey, report)?;
        if let Some(found) = (!has_angles && search.is_worth_it(&compiled.form.start))
            .then(|| search.linear())
            .flatten()
        {
            if let [whole] = series
                && let Some(row) = search.change(&found, whole.len())
            {
                let mut fitted =
                    select(&context, &[whole.slice(row..usize::MAX)], hold_out, report)?;
                fitted.training.changed_at = Some(row + fitted.training.changed_at.unwrap_or(0));
                return Ok(fitted);
            }
            let delays = search.clear_delays(&found);
            if compiled.layout.is_open(&compiled.setup)
                && (learn.iterations.is_none() || search.is_told())
            {
                let upsets = search.upsets(&found);
                let result = searched::fit(&context, series, &search, found, report);
                let calm = upsets.and_then(|upsets| between(&context, series, survey, &upsets));
                // If its fits stop being finite, the bound's own starts are still to be tried.
                match result
                    .map(|whole| calm.filter(|calm| is_far_better(calm, &whole)).unwrap_or(whole))
                {
                    Err(error) if search.is_told() => return Err(error),
                    result => {
                        if let Some(fitted) = candidate::tolerate(result)? {
                            return Ok(fitted);
                        }
                    }
                }
            }
            context = context.reformed(Form { delays, ..compiled.form.clone() })?;
        } else if search.is_told() {
            let message = "no linear model of this structure could be fitted; give fewer states or more rows, or leave model.integrators, model.drift and model.gp_directions unset";
            return Err(ConfigError::new("model", message).into());
        } else {
            let candidates = plain::candidates(&context, &search);
            if !candidates.is_empty() {
                return candidate::decide(&context, series, survey, &candidates, Vec::new());
            }
        }
    }
    given::fit(&context, series, survey.as_ref(), report)
}

/// The fit to the rows between the `upsets`.
fn between(
    context: &Context,
    series: &[Series],
    survey: &Survey,
    upsets: &[Range<usize>],
) -> Option<Fitted> {
    let survey = survey.without(upsets);
    let search = Search::new(&context.compiled, &survey, &|_| ()).ok()?;
    let mut fitted = searched::fit(context, series, &search, search.linear()?, &|_| ()).ok()?;
    fitted.training.upsets = upsets.len();
    Some(fitted)
}

/// A curve that the plant seldom reaches looks like a kick to a linear model. But a GP of the whole log then does as well.
fn is_far_better(calm: &Fitted, whole: &Fitted) -> bool {
    let error =
        |fitted: &Fitted| Some(fitted.context.compiled.form.candidates.first()?.held_out_error);
    error(calm).zip(error(whole)).is_some_and(|(calm, whole)| upsets::MATTERS * calm < whole)
}
