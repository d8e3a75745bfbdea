//! The models that compete, and the choice among them.
//!
//! The choice counts the folds and the tail, and its winner is fitted to all the rows. The error that is reported is the
//! same candidate's on the tail, as it was fitted without that.

use gpssm_core::Series;
use rayon::prelude::*;

use super::ground::Ground;
use crate::fitted::context::Context;
use crate::fitted::score::{Score, best, choose};
use crate::learn::conclude::Fitted;
use crate::learn::data::survey::{Rows, Survey};
use crate::learn::prediction_error::convert::LOST;
use crate::learn::{Holdout, Standing};
use crate::spec::form::{Alternative, Form};
use crate::{Error, Model};

/// The candidates that a model remembers.
const REMEMBERED: usize = 8;
/// The most rounds of finalists.
const ROUNDS: usize = 4;
/// Akaike's correction of a fit's own error is e to the power of its values over its readings. Correlated errors
/// make it this much more.
const OPTIMISM: f64 = 1.5;
/// A tail is new if a linear model's error there is this many times that on the folds.
const NEW: f64 = 3.0;
/// A candidate is not finished if its held-out error is this many times the best: on a short log, and on a
/// long one, where a finished model differs less from the one that was scored.
const OUT_OF_REACH: (f64, f64) = (3.0, 1.3);

/// The kinds of model, from the least flexible to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Family {
    /// The prior mean alone.
    NoGp,
    /// A small GP under the rollout bound, whose noise keeps it from learning the rows by heart.
    Bound,
    /// A small GP, by second-order steps.
    SecondOrder,
    Large,
}

/// Makes a candidate's model: of all the rows, or else as it was scored.
pub(super) type Maker<'a> = Box<dyn Fn(Rows) -> Result<Fitted, Error> + Send + Sync + 'a>;

pub(super) struct Candidate<'a> {
    pub(super) description: String,
    pub(super) family: Family,
    /// Whether it was fitted to free runs, and not to errors one row ahead.
    pub(super) is_simulated: bool,
    /// The values that second-order steps fit, which make its errors on its own rows too small.
    pub(super) values: f64,
    /// What it is chosen by, on the folds and on the tail.
    pub(super) scores: [Score; 2],
    /// Its free runs there.
    pub(super) free_runs: [Score; 2],
    pub(super) make: Maker<'a>,
}

impl<'a> Candidate<'a> {
    /// One that is chosen by its free runs.
    pub(super) fn new(
        description: String,
        family: Family,
        scores: [Score; 2],
        make: Maker<'a>,
    ) -> Self {
        Self {
            description,
            family,
            free_runs: scores.clone(),
            scores,
            make,
            is_simulated: true,
            values: 0.0,
        }
    }

    fn score(&self) -> Score {
        self.scores[0].clone().and(&self.scores[1])
    }

    /// Its model of all the rows, and its score with that model's long runs over them.
    fn finished(&self, survey: &Survey) -> Result<(Fitted, Score), Error> {
        let fitted = (self.make)(Rows::All)?;
        let (form, score) = (&fitted.context.compiled.form, self.score());
        let is_free = !form.under_feedback && survey.inputs() > 0;
        let ground = Ground::new(survey, &form.delays).filter(|_| is_free);
        let optimism =
            (OPTIMISM * self.values / (survey.kept_rows() * survey.outputs.len()) as f64).exp();
        let error = ground.map(|ground| {
            optimism * ground.long_runs(Rows::All).score(&fitted.context, &fitted.estimate).error()
        });
        Ok((fitted, error.into_iter().fold(score, Score::with_fitted)))
    }

    /// Makes the bands of its model as wide as the errors that it has shown on rows outside its fit.
    fn calibrate(&self, fitted: &mut Fitted, survey: &Survey, rows: Rows) {
        let form = &fitted.context.compiled.form;
        if let Some(ground) = Ground::new(survey, &form.delays).filter(|_| !form.under_feedback) {
            let errors = Vec::from_iter(&self.free_runs[..if rows == Rows::All { 2 } else { 1 }]);
            let trial = ground.trial(&survey.blocks());
            fitted.estimate.widening = trial.widening(&fitted.context, &fitted.estimate, &errors);
        }
    }
}

/// A fit that fails only loses, unless its device does.
pub(super) fn tolerate<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error @ Error::Core(gpssm_core::Error::Device { .. })) => Err(error),
        result => Ok(result.ok()),
    }
}

/// Of the candidates that are `left`, those worth finishing: each kind's own choice and its best, if they
/// are within this `reach` of the best of all.
fn finalists(candidates: &[&Candidate], left: &[usize], reach: f64) -> Vec<usize> {
    let scores: Vec<Score> = candidates.iter().map(|candidate| candidate.score()).collect();
    let pick = |places: &[usize], rule: fn(&[&Score]) -> Option<usize>| {
        rule(&places.iter().map(|&place| &scores[place]).collect::<Vec<_>>()).map(|k| places[k])
    };
    let (Some(leader), Some(chosen)) = (pick(left, best), pick(left, choose)) else {
        return Vec::new();
    };
    let is_finalist = |&place: &usize| {
        let kind = |place: usize| (candidates[place].family, candidates[place].is_simulated);
        let same: Vec<usize> =
            left.iter().copied().filter(|&other| kind(other) == kind(place)).collect();
        scores[place].against(&scores[leader]).log_ratio < reach.ln()
            && [best, choose].into_iter().any(|rule| pick(&same, rule) == Some(place))
    };
    left.iter().copied().filter(|place| *place == chosen || is_finalist(place)).collect()
}

/// The place of the one that the rule chooses among the finalists, and its model. Others take the
/// place of finalists that cannot be finished, or that then miss even the rows that they were fitted to.
fn winner(
    candidates: &[&Candidate],
    survey: &Survey,
    reach: f64,
) -> Result<(usize, Fitted), Error> {
    let (mut left, mut done) = (Vec::from_iter(0..candidates.len()), Vec::new());
    let (mut failure, mut place) = (LOST, None);
    for _ in 0..ROUNDS {
        let tried = finalists(candidates, &left, reach);
        left.retain(|place| !tried.contains(place));
        let finish = |place: usize| (place, candidates[place].finished(survey));
        for (place, result) in tried.into_par_iter().map(finish).collect::<Vec<_>>() {
            match result {
                Ok((fitted, score)) => done.push((place, fitted, score)),
                Err(error @ Error::Core(gpssm_core::Error::Device { .. })) => return Err(error),
                Err(error) => failure = error,
            }
        }
        done.sort_by_key(|(place, ..)| *place);
        place = choose(&done.iter().map(|(.., score)| score).collect::<Vec<_>>());
        let Some((.., score)) = place.map(|place| &done[place]) else { continue };
        let Some(missed) = score.unexpected_error() else { break };
        left.retain(|&other| candidates[other].score().error() < missed);
    }
    let (place, mut fitted, _) = done.swap_remove(place.ok_or(failure)?);
    candidates[place].calibrate(&mut fitted, survey, Rows::All);
    Ok((place, fitted))
}

/// The `chosen` candidate, and then those of least error among the others and the `outvoted`.
fn alternatives(
    candidates: &[&Candidate],
    chosen: usize,
    outvoted: Vec<Alternative>,
) -> Vec<Alternative> {
    let alternative = |candidate: &&Candidate| Alternative {
        description: candidate.description.clone(),
        held_out_error: candidate.free_runs[0].clone().and(&candidate.free_runs[1]).error(),
    };
    let mut others: Vec<Alternative> = candidates.iter().map(alternative).chain(outvoted).collect();
    let mut all = vec![others.remove(chosen)];
    others.sort_by(|a, b| a.held_out_error.total_cmp(&b.held_out_error));
    for other in others {
        let is_new = all.iter().all(|known| known.description != other.description);
        all.extend(is_new.then_some(other));
    }
    all.into_iter().filter(|one| one.held_out_error.is_finite()).take(REMEMBERED).collect()
}

/// Whether the tail is so unlike the kept rows that it must hold something which no candidate was made for.
/// The linear models tell, since they learn least by heart.
pub(super) fn is_tail_new(candidates: &[Candidate]) -> bool {
    let linear: Vec<&[Score; 2]> =
        candidates.iter().filter(|one| one.family == Family::NoGp).map(|one| &one.scores).collect();
    let leader = best(&linear.iter().map(|[folds, _]| folds).collect::<Vec<_>>());
    leader.is_some_and(|place| linear[place][1].error() > NEW * linear[place][0].error())
}

/// Within a family, `candidates` go from the simplest to the most flexible.
fn in_order<'a, 'b>(candidates: &'b [Candidate<'a>]) -> Vec<&'b Candidate<'a>> {
    let mut candidates = Vec::from_iter(candidates);
    candidates.sort_by_key(|candidate| candidate.family);
    candidates
}

/// The `chosen` candidate as fitted without the tail, beside the best linear one, if there is a tail to try them on.
/// With none chosen, it is the one that the folds choose.
pub(super) fn holdout(
    context: &Context,
    survey: &Survey,
    candidates: &[Candidate],
    chosen: Option<usize>,
) -> Result<Option<Holdout>, Error> {
    if survey.tail.is_none() {
        return Ok(None);
    }
    let (candidates, is_linear) = (in_order(candidates), context.compiled.layout.is_linear());
    let by_folds =
        |among: &[&Candidate]| choose(&Vec::from_iter(among.iter().map(|one| &one.scores[0])));
    let model = |place: usize| {
        let mut fitted = (candidates[place].make)(Rows::Kept)?;
        candidates[place].calibrate(&mut fitted, survey, Rows::Kept);
        Model::new(fitted.context, fitted.estimate, Default::default())
    };
    let unaided = by_folds(&candidates).ok_or(LOST)?;
    let plain = candidates.partition_point(|one| is_linear && one.family == Family::NoGp);
    let (place, own) = (chosen.unwrap_or(unaided), model(chosen.unwrap_or(unaided))?);
    let linear = match place < plain {
        true => Some(own.clone()),
        false => by_folds(&candidates[..plain]).and_then(|place| model(place).ok()),
    };
    let standing = match chosen {
        None => Standing::Forerunner,
        Some(place) if place == unaided => Standing::Unseen,
        Some(_) => Standing::Chose,
    };
    Ok(Some(Holdout { model: own, linear, from: Vec::new(), standing }))
}

/// The model of all the rows, with its holdout. The `outvoted` models are only listed.
pub(super) fn decide(
    context: &Context,
    series: &[Series],
    survey: &Survey,
    candidates: &[Candidate],
    outvoted: Vec<Alternative>,
) -> Result<Fitted, Error> {
    let reach = match survey.is_short() {
        _ if context.compiled.form.under_control => 1.0,
        true => OUT_OF_REACH.0,
        false => OUT_OF_REACH.1,
    };
    let ordered = in_order(candidates);
    let (chosen, mut fitted) = winner(&ordered, survey, reach)?;
    fitted.training.holdout = holdout(context, survey, candidates, Some(chosen))?;
    let form = Form {
        candidates: alternatives(&ordered, chosen, outvoted),
        ..fitted.context.compiled.form.clone()
    };
    fitted.context = fitted.context.reformed(form)?;
    fitted.settle(series)?;
    Ok(fitted)
}
