//! The first words of a report: whether to use the model, or how the run went.

use gpssm_core::text::{brief, counted};
use gpssm_model::{Concern, Model, OutputCheck, Setup, Warning};
use serde::Serialize;

/// A free run that is warned of, and misses by this share of its output's spread, is of little use.
const POOR: f64 = 0.5;
/// A short forecast is good within this share, unless it loses to holding the last reading.
const FAIR: f64 = 0.3;

/// Whether to use a model, or how a run went.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// `good`, `doubtful` or `poor`.
    pub grade: &'static str,
    /// The same in a sentence.
    pub headline: &'static str,
    /// The figures behind it.
    pub text: String,
    /// Of a model: the same three grades for its forecasts a few rows ahead, which control lives on. `grade` is mostly that
    /// of its free runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub short_grade: Option<&'static str>,
}

/// The grade of the worst output's short forecasts, and their figures.
fn short(setup: &Setup, checks: &[OutputCheck]) -> Option<(&'static str, String)> {
    let graded = |check: &OutputCheck| {
        let own = check.short.filter(|_| check.spread > 0.0)?;
        let (share, loses) = (own.rmse / check.spread, own.rmse - 2.0 * own.sd > own.held_rmse);
        Some((usize::from(share > FAIR || loses) + usize::from(share > POOR), share, own))
    };
    let graded =
        setup.outputs.iter().zip(checks).filter_map(|(name, check)| Some((name, graded(check)?)));
    let (name, (rank, _, own)) =
        graded.max_by(|(_, a), (_, b)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
    let grade = ["good", "doubtful", "poor"][rank];
    let text = format!(
        " Short forecasts are {grade}: {} ahead they miss `{name}` by {}, where holding its last reading misses by {}.",
        counted(own.rows, "row"),
        brief(own.rmse),
        brief(own.held_rmse)
    );
    Some((grade, text))
}

impl Verdict {
    /// `rows` says which rows the `checks` are of. Readings that were set aside lower no grade.
    pub(crate) fn new(
        model: &Model,
        setup: &Setup,
        rows: &str,
        checks: &[OutputCheck],
        warnings: &[Warning],
    ) -> Self {
        let scored = setup
            .outputs
            .iter()
            .zip(checks)
            .filter_map(|(name, check)| Some((name, check, check.score.as_ref()?)));
        let share =
            |&(_, check, score): &(_, &OutputCheck, &gpssm_model::Score)| score.rmse / check.spread;
        let worst = scored.max_by(|a, b| share(a).total_cmp(&share(b)));
        let needs_feedback = model
            .describe()
            .is_ok_and(|model| model.structure.unstable || model.structure.under_feedback);
        let is_missed = worst.as_ref().is_none_or(|worst| !(0.0..POOR).contains(&share(worst)));
        let (short_grade, short) = short(setup, checks).unzip();
        let (grade, headline) =
            match warnings.iter().filter(|warning| warning.concern != Concern::SetAside).count() {
                _ if is_missed && needs_feedback => {
                    ("doubtful", "Use this model only with measurements.")
                }
                0 => ("good", "This model is fit to use."),
                _ if is_missed
                    && warnings.iter().any(|warning| warning.concern == Concern::HeldOut) =>
                {
                    match short_grade {
                        Some("good") => (
                            "poor",
                            "Use this model for short forecasts, and do not rely on its free runs.",
                        ),
                        _ => ("poor", "Do not rely on this model's forecasts."),
                    }
                }
                _ => ("doubtful", "Use this model with care."),
            };
        let text = worst.map_or(format!("On {rows}, no free run could be scored."), |(name, check, score)| {
            let which = if checks.len() > 1 { ", the worst output," } else { "" };
            let linear = check.linear.as_ref().map_or(String::new(), |linear| format!(" The best linear model misses it by {}.", brief(linear.rmse)));
            let whole = if check.spread > 2.0 * score.spread { format!(" Over the whole log that is {}.", brief(check.spread)) } else { String::new() };
            format!(
                "On {rows}, a free run misses `{name}`{which} by {} RMS, where its standard deviation is {}.{whole} The 95% band holds {:.0}% of the readings.{linear}",
                brief(score.rmse),
                brief(score.spread),
                100.0 * score.covered
            )
        });
        Self { grade, headline, text: text + &short.unwrap_or_default(), short_grade }
    }
}
