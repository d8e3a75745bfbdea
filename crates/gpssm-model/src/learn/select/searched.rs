//! `batch` for a model whose structure the rows decide.

use gpssm_core::Series;
use rayon::prelude::*;

use super::Fitted;
use super::bound::{self, Aim, Restarts, SHORT_LOG_MARGIN};
use super::contest::{self, Ground, Score, remembering, tolerate};
use super::judge::{Entry, Verdict, excess};
use super::search::Search;
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::trial::Trial;
use crate::learn::conclude::{conclude, settle};
use crate::learn::data::record::aligned;
use crate::learn::data::survey::excerpts;
use crate::learn::prediction_error::convert::{LOST, blank, context_of, estimate_of};
use crate::learn::prediction_error::{Fit, noise};
use crate::spec::form::Form;

/// A fit of another kind is taken if its error is below this share of the one before.
const MARGIN: f64 = 0.9;
/// The bound is not started afresh for a plant that a second-order fit forecasts this well.
const WELL: f64 = 0.03;

/// A second-order fit as a model.
struct Converted {
    context: Context,
    estimate: Estimate,
}

impl Converted {
    fn new(base: &Context, fit: &Fit, entry: &Entry, judged: bool) -> Result<Self, Error> {
        let context = context_of(base, fit, &entry.delays, !judged)?;
        let mut estimate = estimate_of(&context, fit, &blank(&context.compiled, fit)?)?;
        noise::fit(&context, &mut estimate, fit, judged)?;
        Ok(Self { context, estimate })
    }

    fn parts(&self) -> (&Context, &Estimate) {
        (&self.context, &self.estimate)
    }
}

/// An entry fitted without the held-out rows, and how it forecasts them.
struct Finalist<'a> {
    entry: &'a Entry,
    model: Converted,
    ground: Ground,
    score: Score,
}

impl<'a> Finalist<'a> {
    fn new(
        base: &Context,
        series: &[Series],
        search: &Search,
        entry: &'a Entry,
        judged: bool,
    ) -> Option<Self> {
        let model = Converted::new(base, &search.on_kept_rows(entry)?, entry, judged).ok()?;
        let ground = Ground::new(&model.context, series)?;
        let score = ground.score(&model.context, &model.estimate);
        Some(Self { entry, model, ground, score })
    }
}

pub(super) fn fit(
    base: &Context,
    series: &[Series],
    search: &Search,
    mut verdict: Verdict,
    report: &(dyn Fn(f64) + Sync),
) -> Result<Fitted, Error> {
    search.nonlinear(&mut verdict);
    report(0.6);
    let judged = verdict.by_free_run;
    if base.compiled.form.under_control {
        let others = verdict.entries.iter().map(|entry| (entry.words(), entry.error(true)));
        let finished = |entry| {
            named(
                finish(base, series, search, (entry, judged), None)?,
                entry,
                others.clone().collect(),
            )
        };
        let curved = verdict.curved.as_ref().and_then(|entry| finished(entry).ok());
        return curved.map_or_else(|| finished(&verdict.linear), Ok);
    }
    let is_exact = base.compiled.setup.learn.iterations.is_some();
    let finalist =
        |entry| if is_exact { None } else { Finalist::new(base, series, search, entry, judged) };
    let entries = [Some(&verdict.linear), verdict.curved.as_ref(), verdict.smaller.as_ref()];
    let mut finalists = entries
        .into_par_iter()
        .map(|entry| entry.and_then(finalist))
        .collect::<Vec<_>>()
        .into_iter();
    let linear = finalists.next().flatten();
    // Cross-validation starts each fit from one that has seen all the rows, which flatters many states.
    let curved = finalists
        .flatten()
        .reduce(|old, new| if new.score.beats(old.score, 1.0) { new } else { old });
    // Modes at the edge of stability can pass on short blocks, and run away over a whole log.
    let runs_away = |linear: &Finalist| judged && linear.score.fitted > 1.0;
    let simplest =
        verdict.simplest().filter(|_| linear.as_ref().is_some_and(runs_away)).and_then(finalist);
    let linear = linear
        .into_iter()
        .chain(simplest)
        .min_by(|a, b| a.score.overall().total_cmp(&b.score.overall()));
    let noise = verdict.noise();
    // The held-out rows are one block of several, and may lie outside all others. So they count for most,
    // and yet a far better fit to the rest outweighs a slightly worse forecast of them.
    let stands = |curved: Score, linear: Score| {
        let [own, other] = [curved, linear].map(|score| excess(score.fitted, noise));
        let ratios = [curved.held / linear.held, own / other];
        ratios.iter().all(|ratio| ratio * MARGIN < 1.0) && ratios[0] * ratios[1] < MARGIN
            || ratios[0].powf(0.7) * ratios[1].powf(0.3) < MARGIN
    };
    let is_kept = |curved: &&Finalist| {
        search.insists_on_gp()
            || !judged
            || linear.as_ref().is_none_or(|linear| stands(curved.score, linear.score))
    };
    let mut others: Vec<(String, f64)> =
        verdict.entries.iter().map(|entry| (entry.words(), entry.error(true))).collect();
    let Some(best) = curved.as_ref().filter(is_kept).or(linear.as_ref()) else {
        // No rows are held out, so cross-validation is the only judge.
        let entry = verdict.curved.as_ref().unwrap_or(&verdict.linear);
        return polished(
            named(finish(base, series, search, (entry, judged), None)?, entry, others)?,
            series,
            is_exact,
        );
    };
    report(0.7);

    let linear_parts = linear.as_ref().map(|linear| linear.model.parts());
    let afresh = judged
        && !search.is_told()
        && best.score.overall() > WELL.max(2.0 * noise)
        && !(verdict.is_sound && curved.is_none());
    let plain = base.reformed(Form { delays: search.clear_delays(&verdict), ..Form::default() })?;
    let (context, estimate) = best.model.parts();
    let restart = |ground: Ground| {
        let progress = |fraction| report(0.7 + 0.2 * fraction);
        (Restarts::new(&plain, &ground, None, Aim::Beat(best.score), &progress), ground)
    };
    let refine = || {
        let candidate =
            judged.then(|| bound::refine(context, estimate, &best.ground.kept)).transpose()?;
        Ok(candidate.map(|candidate| (best.ground.score(context, &candidate.estimate), candidate)))
    };
    let finished = |finalist: &Finalist| {
        finish(base, series, search, (finalist.entry, judged), Some(finalist))
    };
    // The second-order fit usually stands, so it is finished beside its rivals.
    let (restarts, (refined, standing)) = rayon::join(
        || afresh.then(|| Ground::new(&plain, series).map(restart)).flatten(),
        || rayon::join(refine, || finished(best)),
    );
    if let Some((restarts, ground)) = restarts {
        let restarts = tolerate(base, restarts)?;
        // The second-order GP fit is the best of several on these rows, so it meets the best restart.
        let least = restarts.as_ref().map_or(f64::INFINITY, Restarts::least_error);
        if let Some((candidate, score)) = restarts.and_then(Restarts::with_gp) {
            let words = (contest::words(&plain, &candidate), score.held);
            let is_curved = best.entry.fit.predictor.gp.is_some();
            let beats_linear = linear.as_ref().is_none_or(|linear| {
                score.beats(linear.score, 0.95)
                    || least < MARGIN * linear.score.held && stands(score, linear.score)
            });
            let share =
                if is_curved && search.survey.is_short() { SHORT_LOG_MARGIN } else { MARGIN };
            if beats_linear
                && (!is_curved
                    || least < share * best.score.held && score.fitted < 2.0 * best.score.overall())
            {
                let context = remembering(&plain, words, others)?;
                return bound::finish(context, candidate, &ground, linear_parts, &|fraction| {
                    report(0.9 + 0.1 * fraction)
                });
            }
            others.push(words);
        }
    }
    if let Some((score, candidate)) = tolerate(base, refined)?.flatten() {
        let words = (format!("{}, then to the rollout bound", best.entry.words()), score.held);
        if score.beats(best.score, MARGIN) && score.fitted < best.score.fitted {
            let context = remembering(context, words, others)?;
            return bound::finish(context, candidate, &best.ground, linear_parts, &|_| ());
        }
    }
    // A GP can be lost on rows that it had not seen. The linear model then stands.
    let (fitted, best) = match (standing, &linear) {
        (Err(_), Some(linear)) => (finished(linear)?, linear),
        (fitted, _) => (fitted?, best),
    };
    let mut fitted = named(fitted, best.entry, others)?;
    fitted.training.holdout = Some(contest::holdout(best.model.parts(), linear_parts)?);
    Ok(fitted)
}

/// `fitted` after a descent of the bound on all the rows, if that is `forced` or forecasts them better.
fn polished(fitted: Fitted, series: &[Series], forced: bool) -> Result<Fitted, Error> {
    let (context, rows) = (&fitted.context, aligned(&fitted.context, series));
    let Some(mut candidate) = tolerate(context, bound::refine(context, &fitted.estimate, &rows))?
    else {
        return Ok(fitted);
    };
    let error =
        |estimate: &Estimate| Trial::from_many_starts(&rows).score(context, estimate).sqrt();
    if !forced
        && (context.compiled.form.under_feedback
            || error(&candidate.estimate) >= MARGIN * error(&fitted.estimate))
    {
        return Ok(fitted);
    }
    conclude(context, &mut candidate.estimate, &rows)?;
    Ok(Fitted { estimate: candidate.estimate, training: candidate.training, ..fitted })
}

/// Takes `entry` to all the rows, and widens its bands to fit the errors on rows that it had not seen.
fn finish(
    base: &Context,
    series: &[Series],
    search: &Search,
    (entry, judged): (&Entry, bool),
    finalist: Option<&Finalist>,
) -> Result<Fitted, Error> {
    let fit = search.on_all_rows(entry).ok_or(LOST)?;
    let Converted { context, mut estimate } = Converted::new(base, &fit, entry, judged)?;
    let rows = excerpts(&aligned(&context, series));
    if judged {
        let spread =
            Trial::from_many_starts(&rows).spread(&context, &estimate).unwrap_or(f64::INFINITY);
        let blocks = (entry.root_mean_square() / spread).clamp(1.0, 10.0);
        let tail = finalist.and_then(|best| {
            best.ground.held.widening(&best.model.context, &best.model.estimate).ok()
        });
        estimate.widening =
            tail.unwrap_or(estimate.widening).into_iter().map(|tail| tail.max(blocks)).collect();
    }
    settle(&context, &mut estimate, &rows)?;
    let training = contest::training_of(&fit.losses, fit.predictor.gp.is_none());
    Ok(Fitted { context, estimate, training })
}

/// `fitted`, remembering that it is `entry`, and the `others` that it beat.
fn named(fitted: Fitted, entry: &Entry, others: Vec<(String, f64)>) -> Result<Fitted, Error> {
    let context = remembering(&fitted.context, (entry.words(), entry.error(true)), others)?;
    Ok(Fitted { context, ..fitted })
}
