//! Schwarz's criterion on the fitted rows, which tells a search where to look further.

use super::descent::Fit;
use super::predictor::Gain;
use crate::spec::scaling::moments;

pub(crate) fn has_noise_model(fit: &Fit) -> bool {
    matches!(fit.predictor.gain, Gain::Learned(_))
}

/// The number of values that a linear fit determines.
pub(crate) fn unknowns(fit: &Fit) -> f64 {
    let Some(shape) = fit.predictor.shape() else { return 0.0 };
    let gain = usize::from(has_noise_model(fit)) * shape.outputs;
    (shape.unknowns() + shape.states * (gain + fit.starts.len().min(2))) as f64
}

/// How much better `new` is than `old`, in twice the log-likelihood less Schwarz's penalty. Rows
/// count for as much as the better fit's errors are independent.
pub(crate) fn advantage(new: &Fit, old: &Fit) -> f64 {
    let (gain, price) = gain_and_price(new, old);
    gain - price.max(2.0) * (unknowns(new) - unknowns(old))
}

pub(crate) fn gain_and_price(new: &Fit, old: &Fit) -> (f64, f64) {
    let better = if new.log_error() < old.log_error() { new } else { old };
    let rows: Vec<f64> =
        better.counts().iter().zip(&better.memory).map(|(n, memory)| n / memory).collect();
    let gain = |o: usize| rows[o] * (old.variances[o] / new.variances[o]).ln();
    ((0..rows.len()).map(gain).sum(), moments(rows.iter().copied()).0.ln())
}

/// The place of the likeliest of `fits`.
pub(crate) fn likeliest<'a>(fits: impl Iterator<Item = &'a Fit>) -> Option<usize> {
    let better = |old: (usize, &'a Fit), new: (usize, &'a Fit)| {
        if advantage(new.1, old.1) > 0.0 { new } else { old }
    };
    fits.enumerate().reduce(better).map(|(index, _)| index)
}

/// Whether its free run leaves only noise, so that no model can forecast these rows better.
pub(crate) fn is_right(fit: &Fit) -> bool {
    matches!(fit.predictor.gain, Gain::None) && leaves_noise(fit)
}

/// Whether a fit's errors look like Gaussian noise, as those of a right model do.
pub(crate) fn leaves_noise(fit: &Fit) -> bool {
    let plausible = |errors: &Vec<f64>| {
        let [second, fourth] = [2, 4].map(|power| moments(errors.iter().map(|e| e.powi(power))).0);
        let excess = fourth / (second * second) - 3.0;
        excess < 1.0 + 15.0 / (errors.len() as f64).sqrt()
    };
    fit.memory.iter().all(|&memory| memory < 2.0)
        && fit.errors().is_some_and(|all| all.iter().all(plausible))
}
