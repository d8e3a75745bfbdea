//! The one score that models are compared by, and the one rule that chooses among them.
//!
//! A score holds a model's losses on rows that it was not fitted to, in segments of consecutive rows.
//! Two models are compared on the segments that both have. Errors are correlated from row to row and
//! much less so from segment to segment, so the segments' scatter gives the standard error.
//!
//! Held-out errors alone underrate a model that gains much from its last rows, and they are of another fit
//! than the one that is kept. So a finished model's score also has its error over all the rows that it was
//! fitted to, weighted as in Efron's .632 estimator.

use std::collections::BTreeMap;

/// A forecast that is ten times its output's size out has failed, and by how much is no matter.
const WORST_LOSS: f64 = 100.0;
/// Below this an error is rounding, and one model is as good as another.
const LEAST_LOSS: f64 = 1e-12;
/// The weight of the held-out errors, beside those on the fitted rows.
const HELD_OUT: f64 = 0.632;
/// A simpler model may be worse by this share of the error, however sure that is.
const NEGLIGIBLE: f64 = 0.015;

#[derive(Clone, Copy, Debug, Default)]
struct Losses {
    sum: f64,
    count: f64,
}

impl Losses {
    fn add(&mut self, other: Self) {
        (self.sum, self.count) = (self.sum + other.sum, self.count + other.count);
    }

    fn mean(self) -> f64 {
        self.sum / self.count.max(1.0) + LEAST_LOSS
    }
}

/// One model's losses.
#[derive(Clone, Debug, Default)]
pub struct Score {
    /// By the segment's number, then by output.
    segments: BTreeMap<usize, Vec<Losses>>,
    /// The finished model's error on the rows that it was fitted to, if there is one.
    fitted: Option<f64>,
}

/// How one score stands against another.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Comparison {
    /// The logarithm of its error over the other's.
    pub(crate) log_ratio: f64,
    pub(crate) standard_error: f64,
}

impl Comparison {
    /// By how much it is worse, beyond what chance explains and what is negligible.
    pub(crate) fn shortfall(self) -> f64 {
        self.log_ratio - self.standard_error - NEGLIGIBLE
    }
}

fn add_to(totals: &mut Vec<Losses>, output: usize, losses: Losses) {
    totals.resize(totals.len().max(output + 1), Losses::default());
    totals[output].add(losses);
}

/// Each output's losses over some segments.
fn totals<'a>(segments: impl Iterator<Item = &'a Vec<Losses>>) -> Vec<Losses> {
    let mut totals = Vec::new();
    for (output, &losses) in segments.flat_map(|segment| segment.iter().enumerate()) {
        add_to(&mut totals, output, losses);
    }
    totals
}

/// The logarithm of the error over `segments`, and each one's first-order influence on it.
fn log_error(segments: &[&Vec<Losses>]) -> (f64, Vec<f64>) {
    let totals = totals(segments.iter().copied());
    let sum: f64 = totals.iter().map(|total| total.mean().sqrt()).sum();
    let share = |(own, total): (&Losses, &Losses)| {
        (own.sum - total.sum * own.count / total.count.max(1.0))
            / (2.0 * total.count.max(1.0) * total.mean().sqrt() * sum)
    };
    (sum.ln(), segments.iter().map(|own| own.iter().zip(&totals).map(share).sum()).collect())
}

impl Score {
    /// Adds one reading's `loss`, which is its squared error in the output's size.
    pub fn add(&mut self, segment: usize, output: usize, loss: f64) {
        // The least of a number and NaN is the number.
        let losses = Losses { sum: loss.min(WORST_LOSS), count: 1.0 };
        add_to(self.segments.entry(segment).or_default(), output, losses);
    }

    /// The losses of both.
    pub(crate) fn and(mut self, other: &Self) -> Self {
        for (&segment, outputs) in &other.segments {
            let own = self.segments.entry(segment).or_default();
            outputs.iter().enumerate().for_each(|(output, &losses)| add_to(own, output, losses));
        }
        self
    }

    /// Multiplies its errors by `factor`.
    pub(crate) fn inflate(&mut self, factor: f64) {
        self.segments.values_mut().flatten().for_each(|losses| losses.sum *= factor * factor);
    }

    pub(crate) fn with_fitted(self, error: f64) -> Self {
        Self { fitted: Some(error), ..self }
    }

    /// The finished model's error on its own rows, if that is well above what its forerunners made on others.
    /// Its runs are longer, so it has some room.
    pub(crate) fn unexpected_error(&self) -> Option<f64> {
        self.fitted.filter(|&fitted| fitted > 1.5 * self.error())
    }

    /// One output's RMS error, if it was measured.
    pub(crate) fn error_of(&self, output: usize) -> Option<f64> {
        let total = *totals(self.segments.values()).get(output)?;
        (total.count > 0.0).then(|| total.mean().sqrt())
    }

    /// The mean over the outputs of the RMS error. It is NaN if nothing was scored.
    pub(crate) fn error(&self) -> f64 {
        let totals = totals(self.segments.values());
        totals.iter().map(|total| total.mean().sqrt()).sum::<f64>() / totals.len() as f64
    }

    /// The standard error is the delta method's, on pairs of segments.
    pub(crate) fn against(&self, other: &Self) -> Comparison {
        let pair = |(segment, own)| Some((own, other.segments.get(segment)?));
        let (own, others): (Vec<_>, Vec<_>) = self.segments.iter().filter_map(pair).unzip();
        if own.is_empty() {
            return Comparison::default();
        }
        let ((own, by_own), (others, by_others)) = (log_error(&own), log_error(&others));
        let squares: f64 = by_own.iter().zip(&by_others).map(|(a, b)| (a - b).powi(2)).sum();
        let count = by_own.len() as f64;
        let standard_error = (squares * count / (count - 1.0).max(1.0)).sqrt();
        let (weight, fitted) = match self.fitted.zip(other.fitted) {
            Some((own, other)) => (HELD_OUT, (own / other).ln()),
            None => (1.0, 0.0),
        };
        Comparison {
            log_ratio: weight * (own - others) + (1.0 - weight) * fitted,
            standard_error: weight * standard_error,
        }
    }
}

/// The place of the least error.
pub(crate) fn best(scores: &[&Score]) -> Option<usize> {
    let better = |old: usize, new: usize| {
        if scores[new].against(scores[old]).log_ratio < 0.0 { new } else { old }
    };
    (0..scores.len()).reduce(better)
}

/// The one-standard-error rule: the place of the first of `scores`, which go from the simplest model to
/// the most flexible, that is within a standard error of the best.
pub fn choose(scores: &[&Score]) -> Option<usize> {
    let best = scores[best(scores)?];
    scores.iter().position(|score| score.against(best).shortfall() <= 0.0)
}
