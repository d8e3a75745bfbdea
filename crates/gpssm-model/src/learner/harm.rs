//! Did an update harm the model? It is judged by forecasts of the rows from before it, and of its own.

use gpssm_core::Series;

use super::Learner;
use crate::Model;
use crate::diagnose::SLIGHT;
use crate::fitted::score::Score;
use crate::fitted::trial::Trial;
use crate::spec::scaling::{measured, moments};

/// About the most of its latest rows that a learner keeps for this.
const KEPT: usize = 600;
/// An error that grows by this factor, beyond what chance explains, is harm.
const WORSE: f64 = 1.5;
/// A model follows some rows if its error is below this share of their spread.
const FOLLOWS: f64 = 0.5;

/// An update that made a model worse on the rows before it. The errors are those of forecasts, over the outputs' usual spread.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Harm {
    /// The error before the update.
    pub before: f64,
    /// The error after it, on the same rows.
    pub after: f64,
    /// Whether the plant has changed, which excuses it: the model follows the new rows, and clearly better than
    /// the old one does.
    pub is_change: bool,
}

/// The last `rows` of some recordings.
fn tail(data: &[Series], mut rows: usize) -> Vec<Series> {
    let mut last = Vec::new();
    for series in data.iter().rev() {
        let count = rows.min(series.len());
        last.extend((count > 0).then(|| series.slice(series.len() - count..series.len())));
        rows -= count;
    }
    last.reverse();
    last
}

impl Model {
    /// The usual spread of each output, in the user's units.
    fn output_sizes(&self) -> impl Iterator<Item = f64> {
        let compiled = &self.context.compiled;
        let sizes = &self.estimate.noise.sizes[compiled.states()..];
        compiled.scaling.outputs.iter().zip(sizes).map(|(unit, size)| unit.scale * size)
    }

    /// The errors of `model` on `data`, in this model's sizes.
    fn score_of(&self, model: &Self, data: &[Series]) -> Option<Score> {
        let (form, units) = (&self.context.compiled.form, &model.context.compiled.scaling.outputs);
        let sizes: Vec<f64> =
            self.output_sizes().zip(units).map(|(size, unit)| size / unit.scale).collect();
        let scaled: Option<Vec<Series>> = data.iter().map(|rows| model.scale(rows).ok()).collect();
        // Rows from a closed loop may be of an unstable plant, which no free run follows.
        let horizon =
            if form.under_control || form.under_feedback || form.growing { 10 } else { 100 };
        let score = Trial::in_windows(&scaled?, horizon);
        Some(score.score_in(&model.context, &model.estimate, &sizes))
            .filter(|score| score.error().is_finite())
    }

    /// The error of each output's mean, in the same sizes.
    fn spread_of(&self, data: &[Series]) -> f64 {
        let spreads =
            self.output_sizes().enumerate().map(|(o, size)| moments(measured(data, o)).1 / size);
        moments(spreads.collect::<Vec<_>>().into_iter()).0
    }
}

impl Learner {
    /// The rows after which an update has had its chance to follow a change in the plant.
    pub const TRIAL_ROWS: u64 = KEPT as u64;

    pub(super) fn keep_latest(&mut self, input: &[f64], output: &[Option<f64>]) {
        self.latest.push_within(input, output, (0, KEPT));
    }

    /// Keeps the last rows of whole recordings, in place of any others.
    pub(super) fn keep_tail(&mut self, data: &[Series]) {
        self.latest.recordings = tail(data, KEPT);
    }

    /// Whether its `model` is far worse than the `old` one of the `earlier` learner that it came from, on that
    /// learner's latest rows.
    pub fn harm(&self, model: &Model, (earlier, old): (&Self, &Model)) -> Option<Harm> {
        if earlier.is_warming_up() {
            return None;
        }
        let believed = |data: &[Series]| -> Option<Vec<Series>> {
            data.iter().map(|series| Some(old.believed(series).ok()?.0)).collect()
        };
        let scores = |data: &[Series]| old.score_of(old, data).zip(old.score_of(model, data));
        let added = self.rows().saturating_sub(earlier.rows()) as usize;
        let new_rows = believed(&tail(&self.latest.recordings, added))?;
        // An older file kept no rows, so only the new ones can speak.
        let (before, after) =
            scores(&believed(&earlier.latest.recordings)?).or_else(|| scores(&new_rows))?;
        if after.error() < SLIGHT || after.against(&before).shortfall() < WORSE.ln() {
            return None;
        }
        let is_change = scores(&new_rows).is_some_and(|(stale, fresh)| {
            let enough = (FOLLOWS * old.spread_of(&new_rows)).max(WORSE * before.error());
            stale.against(&fresh).shortfall() > 0.0 && fresh.error() < enough
        });
        Some(Harm { before: before.error(), after: after.error(), is_change })
    }
}
