//! The plain model as a candidate under control.

use rayon::prelude::*;

use super::budget;
use super::candidate::{Candidate, Family};
use super::ground::Ground;
use super::nonlinear::WRINKLES;
use super::search::{PLANNED_ROWS, Search};
use crate::Propagation;
use crate::fitted::context::Context;
use crate::fitted::score::{Score, choose};
use crate::learn::data::folds::HeldOut;
use crate::learn::data::survey::Rows;
use crate::learn::variational::plain::{Plain, likeliest_lags, vehicles};
use crate::spec::delays::{Delays, least};
use crate::spec::plain::{Lags, Vehicle};

/// The most earlier rows that a state holds.
const MOST_MEMORY: usize = 3;

/// Those with no dead time, and those with that of the model in use.
pub(super) fn candidates<'a>(base: &Context, search: &Search<'a>) -> Vec<Candidate<'a>> {
    let mut delays = vec![least(&search.limits), base.compiled.form.start.delays.clone()];
    delays.dedup();
    delays.retain(|own| search.has_plain && own.len() == search.survey.inputs());
    // Held-out rows cannot show that a vehicle's form goes on to hold at other headings. So it is taken on its likelihood.
    // Without a row of memory, a position's own level would earn a weight by cancelling its noise.
    let all = [vec![None], vehicles(&base.compiled.periods)].concat();
    let likeliest = |delays: &Delays| {
        let ground = Ground::new(search.survey, delays).filter(|_| all.len() > 1)?;
        likeliest_lags(&ground.kept, &base.compiled, (&[1], &all))?.vehicle
    };
    let vehicle = delays.first().and_then(likeliest);
    delays.par_iter().flat_map(|delays| under(base, search, delays, vehicle)).collect()
}

/// One with no GP and one with, each of which remembers as many rows as it has use for.
fn under<'a>(
    base: &Context,
    search: &Search<'a>,
    delays: &Delays,
    vehicle: Option<Vehicle>,
) -> Vec<Candidate<'a>> {
    let survey = search.survey;
    let Some(ground) = Ground::new(survey, delays) else { return Vec::new() };
    let states =
        |memory: usize| survey.outputs.len() + memory * (survey.outputs.len() + survey.inputs());
    let mut memories: Vec<usize> = (0..=MOST_MEMORY).collect();
    memories.retain(|&memory| search.states.contains(&states(memory)));
    let Some(&least) = memories.first() else { return Vec::new() };
    memories.retain(|&memory| memory > least && states(memory) <= budget::PLAIN_STATES);
    let likeliest =
        |memories: &[usize]| likeliest_lags(&ground.kept, &base.compiled, (memories, &[vehicle]));
    let (short, long) = (likeliest(&[least]), likeliest(&memories));
    let fit = |lags: Option<&Lags>, has_gp: bool| {
        let plain =
            Plain::new(base, [&ground.all, &ground.kept], delays, (lags?, has_gp)).ok()??;
        candidate(plain, ground.clone())
    };
    if base.compiled.form.start.is_hurried {
        return fit(short.as_ref(), false).into_iter().map(|(candidate, _)| candidate).collect();
    }
    let kinds =
        [(long.as_ref().or(short.as_ref()), false), (short.as_ref(), true), (long.as_ref(), true)];
    let mut fits: Vec<_> =
        kinds.into_par_iter().filter_map(|(lags, has_gp)| fit(lags, has_gp)).collect();
    // A speed that is missing shows most clearly in the next row, which is also the one that feedback acts on.
    if let [.., (short, by_short), (_, by_long)] = &fits[..]
        && short.family == Family::Large
    {
        let is_short = choose(&[by_short, by_long]) == Some(0);
        fits.remove(fits.len() - if is_short { 1 } else { 2 });
    }
    fits.into_iter().map(|(candidate, _)| candidate).collect()
}

/// Beside it is its score one row ahead.
fn candidate(plain: Plain, ground: Ground) -> Option<(Candidate, Score)> {
    let (survey, has_gp) = (ground.survey, plain.has_gp());
    let scored = |held: &HeldOut| {
        let fitted = plain.fitted(&ground.without(held)?).ok()?;
        let (context, estimate) = (&fitted.context, &fitted.estimate);
        let trial = ground.trial(held).with_propagation(Propagation::Mean);
        let [next, mut ahead] = trial.score_ahead(context, estimate, PLANNED_ROWS);
        ahead.inflate(if has_gp { WRINKLES } else { 1.0 });
        Some([next, ahead, trial.score(context, estimate)])
    };
    let folds: Vec<[Score; 3]> = survey.folds().par_iter().map(scored).collect::<Option<_>>()?;
    let tail = survey.tail.as_ref().map_or(Some(Default::default()), scored)?;
    let [[next, _], scores, free_runs] = [0, 1, 2].map(|kind| {
        [folds.iter().fold(Score::default(), |all, own| all.and(&own[kind])), tail[kind].clone()]
    });
    let (description, family) =
        (plain.description(), if has_gp { Family::Large } else { Family::NoGp });
    let make =
        move |rows: Rows| plain.fitted(if rows == Rows::All { &ground.all } else { &ground.kept });
    let candidate = Candidate::new(description, family, scores, Box::new(make));
    Some((Candidate { free_runs, is_simulated: false, ..candidate }, next))
}
