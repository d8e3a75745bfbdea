//! `batch`: all rows at once.
//!
//! Second-order fits and descents of the rollout bound are made on the rows before the held-out ones,
//! and each kind starts the other. The one that forecasts best goes on to all the rows.

mod bound;
mod contest;
pub(crate) mod effort;
mod given;
mod judge;
mod linear;
mod nonlinear;
mod order;
mod search;
mod searched;

use gpssm_core::Series;

use self::search::Search;
use super::data::survey::Survey;
use super::{Progress, Training};
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::spec::form::Form;
use crate::{ConfigError, Error};

/// A finished fit.
pub(crate) struct Fitted {
    /// With the structure that was found.
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    pub(crate) training: Training,
}

/// Fits `series`, which is in the model's units, with no input delayed.
pub(crate) fn fit(
    context: &Context,
    series: &[Series],
    progress: &(dyn Fn(Progress) + Sync),
) -> Result<Fitted, Error> {
    // From inside the pool, sharing work out wakes no thread that is awake already.
    rayon::scope(|_| choose(context, series, progress))
}

fn choose(
    context: &Context,
    series: &[Series],
    progress: &(dyn Fn(Progress) + Sync),
) -> Result<Fitted, Error> {
    let (compiled, learn) = (&*context.compiled, &context.compiled.setup.learn);
    let report = |fraction: f64| progress(Progress { fraction });
    let is_black =
        !compiled.setup.model.has_equations() && compiled.periods.iter().all(Option::is_none);
    let survey = Survey::new(series, learn.hold_out);
    let mut context = context.clone();
    if let Some(survey) = survey.as_ref().filter(|_| is_black && !compiled.form.is_held) {
        let search = Search::new(compiled, survey, &report)?;
        if let Some(verdict) = search.linear() {
            let delays = search.clear_delays(&verdict);
            if compiled.layout.is_open(&compiled.setup)
                && (learn.iterations.is_none() || search.is_told())
            {
                // If its fits stop being finite, the bound's own starts are still to be tried.
                match searched::fit(&context, series, &search, verdict, &report) {
                    Err(error) if search.is_told() => return Err(error),
                    result => {
                        if let Some(fitted) = contest::tolerate(&context, result)? {
                            return Ok(fitted);
                        }
                    }
                }
            }
            context = context.reformed(Form { delays, ..compiled.form.clone() })?;
        } else if search.is_told() {
            let message = "no linear model of this structure could be fitted; give fewer states or more rows, or leave model.integrators, model.drift and model.gp_directions unset";
            return Err(ConfigError::new("model", message).into());
        }
    }
    given::fit(&context, series, survey.as_ref(), &report)
}
