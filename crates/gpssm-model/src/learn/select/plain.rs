//! The plain model as a candidate under control.

use rayon::prelude::*;

use super::budget;
use super::candidate::{Candidate, Family};
use super::ground::Ground;
use super::nonlinear::WRINKLES;
use super::search::{PLANNED_ROWS, Search};
use crate::Propagation;
use crate::fitted::context::Context;
use crate::fitted::score::Score;
use crate::learn::data::folds::HeldOut;
use crate::learn::data::survey::Rows;
use crate::learn::variational::plain::{Plain, states};
use crate::spec::delays::least;

/// One of the outputs alone, and one that also remembers the last row, as far as the config allows them.
pub(super) fn candidates<'a>(base: &Context, search: &Search<'a>) -> Vec<Candidate<'a>> {
    let kinds = [false, true].into_par_iter().filter(|_| search.has_plain);
    kinds.filter_map(|remembers| candidate(base, search, remembers)).collect()
}

fn candidate<'a>(base: &Context, search: &Search<'a>, remembers: bool) -> Option<Candidate<'a>> {
    let (survey, delays) = (search.survey, least(&search.limits));
    let states = states(survey.inputs(), survey.outputs.len(), remembers);
    let weights = (states * (states + survey.inputs() + 1)) as f64;
    if !search.states.contains(&states)
        || remembers && weights.powi(3) > budget::PLAIN_UPKEEP * search.budget
    {
        return None;
    }
    let ground = Ground::new(survey, &delays)?;
    let plain = Plain::new(base, [&ground.all, &ground.kept], &delays, remembers).ok()??;
    let scored = |held: &HeldOut| {
        let fitted = plain.fitted(&ground.without(held)?).ok()?;
        let (context, estimate) = (&fitted.context, &fitted.estimate);
        let trial = ground.trial(held).with_propagation(Propagation::Mean);
        let mut ahead = trial.score_ahead(context, estimate, PLANNED_ROWS);
        ahead.inflate(WRINKLES);
        Some([ahead, trial.score(context, estimate)])
    };
    let folds: Vec<[Score; 2]> = survey.folds().par_iter().map(scored).collect::<Option<_>>()?;
    let tail = survey.tail.as_ref().map_or(Some(Default::default()), scored)?;
    let [scores, free_runs] = [0, 1].map(|kind| {
        [folds.iter().fold(Score::default(), |all, own| all.and(&own[kind])), tail[kind].clone()]
    });
    let description = plain.description();
    let make =
        move |rows: Rows| plain.fitted(if rows == Rows::All { &ground.all } else { &ground.kept });
    let candidate = Candidate::new(description, Family::Large, scores, Box::new(make));
    Some(Candidate { free_runs, is_simulated: false, ..candidate })
}
