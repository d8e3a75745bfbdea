//! The large GP as a candidate.

use super::candidate::{Candidate, Family};
use super::entry::Found;
use super::ground::Ground;
use super::search::Search;
use super::{Report, budget};
use crate::fitted::context::Context;
use crate::fitted::score::Score;
use crate::learn::conclude::conclude;
use crate::learn::data::survey::Rows;
use crate::learn::variational::large::Large;
use crate::spec::delays::Delays;
use crate::{Error, Propagation};

/// The states beyond each output and its rate of change, for what the sensors do not show.
const HIDDEN: usize = 2;
/// The times that it is scored on its way, and the rows of each run that those looks are compared by. One long
/// run would stake all on a few events.
const LOOKS: usize = 12;
const SHORT_RUN: usize = 150;
/// It stops after this share of its steps with no look that is as good as the best.
const PATIENCE: f64 = 0.29;
/// It is given up if the logarithm of its error over its rival's is above the first of these, plus the second
/// times that of all its steps over those taken.
const HOPELESS: (f64, f64) = (0.3, 0.4);
/// It takes this share of its steps again on all the rows, at this pace.
const ON_ALL_ROWS: (f64, f64) = (0.6, 0.7);

/// It is fitted without blocks from all through the log. It is given up once it is too far behind its `rival`
/// to catch up.
pub(super) fn candidate<'a>(
    base: &Context,
    search: &Search<'a>,
    found: &Found,
    rival: &Score,
    report: Report,
) -> Result<Option<Candidate<'a>>, Error> {
    let (survey, best, fold) = (search.survey, found.best(), search.survey.spread_fold());
    let early = |(clear, own): (isize, &isize)| if *own < 0 { *own } else { clear };
    let delays: Delays =
        search.clear_delays(found).into_iter().zip(&best.delays).map(early).collect();
    let Some(ground) = Ground::new(survey, &delays) else { return Ok(None) };
    let Some(record) = ground.without(&fold) else { return Ok(None) };
    let states = 2 * survey.outputs.len() + HIDDEN + usize::from(delays.contains(&-1));
    let states = states.clamp(*search.states.start(), *search.states.end());
    let Some(mut fit) = Large::new(base, survey, (&record, &delays), states)? else {
        return Ok(None);
    };

    let steps =
        (budget::LARGE_GP * search.budget / fit.work().max(budget::LEAST_LARGE_STEP)) as usize;
    let [long, short] = [fold.clone(), fold.cut(SHORT_RUN)]
        .map(|held| ground.trial(&held).with_propagation(Propagation::Mean));
    // The best look so far, and the latest that is as good: further steps suit the further rows to come.
    let (mut leader, mut latest, mut nearest) = (None::<Score>, None, f64::INFINITY);
    fit.descend(&record, (steps, 1.0), false, &mut |fit, step| {
        if step * LOOKS / steps == (step - 1) * LOOKS / steps {
            return true;
        }
        let done = step as f64 / steps as f64;
        report(done);
        let Ok((context, estimate)) = fit.model(&record) else { return true };
        let score = short.score(&context, &estimate);
        let behind = leader.as_ref().map(|best| score.against(best));
        nearest = nearest.min(long.score(&context, &estimate).against(rival).log_ratio);
        if behind.is_none_or(|behind| behind.shortfall() <= 0.0) {
            latest = Some(fit.clone());
        }
        if behind.is_none_or(|behind| behind.log_ratio < 0.0) {
            leader = Some(score);
        }
        let is_hopeless = nearest > HOPELESS.0 - HOPELESS.1 * done.ln();
        latest.take_if(|_| is_hopeless);
        latest.as_ref().is_some_and(|latest| {
            ((step - latest.training.iterations) as f64) < PATIENCE * steps as f64
        })
    })?;
    let Some(fit) = latest else { return Ok(None) };
    let fitted = fit.clone().completed(&record)?;
    let (description, scores) = (fit.description(), ground.scores(&fitted, &fold));
    let make = move |rows: Rows| {
        if rows != Rows::All {
            return Ok(fitted.clone());
        }
        let (mut fit, record) = (fit.clone(), &ground.all);
        let steps = (ON_ALL_ROWS.0 * fit.training.iterations as f64) as usize;
        fit.descend(record, (steps, ON_ALL_ROWS.1), false, &mut |_, _| true)?;
        let mut fitted = fit.completed(record)?;
        conclude(&fitted.context, &mut fitted.estimate, &record.recordings())?;
        Ok(fitted)
    };
    Ok(Some(Candidate::new(description, Family::Large, scores, Box::new(make))))
}
