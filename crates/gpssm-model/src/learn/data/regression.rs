//! Least squares, and how much correlated errors count in it.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{Times, dot};
use gpssm_core::{dense, vectorized};

use crate::Error;

/// The lags that a resonance is looked for at.
const NEAR_LAGS: usize = 12;

/// The W that minimises |targets − W regressors|², with a ridge against collinear regressors.
pub(crate) fn regress(
    targets: &DMatrix<f64>,
    regressors: &DMatrix<f64>,
    ridge: f64,
) -> Result<DMatrix<f64>, Error> {
    let mut gram = regressors.squared();
    gram.set_diagonal(&gram.diagonal().add_scalar(ridge));
    Ok(dense::invert(&gram)?.times(&regressors.times(targets.flipped())).transpose())
}

/// The sum of each value's product with the one `lag` later.
pub(crate) fn lagged(values: &[f64], lag: usize) -> f64 {
    vectorized!(simd => dot(simd, &values[lag..], values))
}

/// 1 + 2 Σ ρ, over the lags before the autocorrelation ρ first falls to chance. Far lags are
/// sampled more thinly. It is at least 1 + 2 Σ ρ² over the near lags, since errors that ring are not
/// independent either.
pub(crate) fn correlation_time(values: &[f64]) -> f64 {
    let (whole, chance) = (lagged(values, 0), 1.0 / (values.len() as f64).sqrt());
    let (mut time, mut lag) = (1.0, 1);
    while lag < values.len() / 4 && whole > 0.0 {
        let (correlation, width) = (lagged(values, lag) / whole, 1 + lag / 4);
        if correlation < 2.0 * chance {
            break;
        }
        (time, lag) = (time + 2.0 * correlation * width as f64, lag + width);
    }
    let near = (1..=NEAR_LAGS.min(values.len() / 4)).map(|lag| lagged(values, lag) / whole);
    let ringing: f64 = near
        .filter(|correlation| correlation.abs() > 3.0 * chance)
        .map(|correlation| correlation.powi(2))
        .sum();
    time.max(1.0 + 2.0 * ringing).min(values.len() as f64 / 8.0).max(1.0)
}
