//! Shrinking each input's weights towards zero, by as much as the marginal likelihood asks.
//!
//! This is automatic relevance determination. An input that does nothing then adds no noise to the
//! forecasts, which matters where inputs are many and rows few.

use super::descent::Fit;

/// The rounds of MacKay's rule, and the steps of each.
const ROUNDS: usize = 5;
const STEPS: usize = 3;
/// The least prior standard deviation of an input's weights, between columns of unit size.
const LEAST_SD: f64 = 1e-5;

impl Fit {
    /// A linear mean's fit, under the prior on each input's weights that the rows make likeliest.
    pub(crate) fn shrunk(self) -> Option<Self> {
        let shape = self.predictor.shape()?.clone();
        let mut fit =
            self.reshaped(|shape| shape.input_sds = vec![1.0; shape.inputs]).descend(STEPS)?;
        for _ in 0..ROUNDS {
            let covariance = fit.posterior(fit.predictor.constants.len())?.0;
            // The variance is |w|² over the number of weights that the rows determine.
            let likeliest = |(input, sd): (usize, &f64)| {
                let places = (0..shape.states).map(|i| i * shape.stride() + shape.states + input);
                let (mut squares, mut determined) = (0.0, 0.0);
                for k in places.filter(|&k| covariance[(k, k)] > 0.0) {
                    squares += fit.predictor.constants[k].powi(2);
                    determined += 1.0 - covariance[(k, k)] / (sd * sd);
                }
                (squares / f64::max(determined, 1e-6)).sqrt().max(LEAST_SD)
            };
            let sds = fit.predictor.shape()?.input_sds.iter().enumerate().map(likeliest).collect();
            fit = fit.reshaped(|shape| shape.input_sds = sds).descend(STEPS)?;
        }
        Some(fit)
    }

    /// After its rows have changed: so many steps, and any shrinkage chosen afresh.
    pub(crate) fn refit(self, steps: usize) -> Option<Self> {
        match self.predictor.shape().is_some_and(|shape| shape.is_shrunk()) {
            true => self.shrunk()?.descend(steps / 2),
            false => self.descend(steps),
        }
    }
}
