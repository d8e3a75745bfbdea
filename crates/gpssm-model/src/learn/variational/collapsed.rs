//! The variances that the bound gives a GP whose mean has been fitted, in closed form.
//!
//! Scaling L_V by c and W by 1/c leaves the mean as it is. While the GP's noise is small, it adds
//! κ c² v to the misfit, where v is its mean variance over the rows. With A the mean of a aᵀ there, q(W)'s
//! best covariance is then (I + 2 κ c² A / G)⁻¹ for G outputs, and what is left of the bound is
//!
//! κ c² (1 − tr A) + |W|² / (2 c²) + ½ G log det(I + 2 κ c² A / G),
//!
//! as in Titsias's collapsed bound for regression.

use gpssm_core::dense;
use gpssm_core::nalgebra::DMatrix;

use crate::Error;
use crate::gp::JITTER;
use crate::gp::parameters::{ModuleParameters, factor, stored};

/// The values of c that are tried, which fall from 4 by a factor of √2.
const SCALES: i32 = 40;

/// Multiplies the GP's prior standard deviations by `scale`, and keeps its mean.
pub(super) fn rescale(parameters: &mut ModuleParameters, scale: f64) {
    parameters.output_factor = stored(factor(&parameters.output_factor) * scale);
    parameters.q_mean /= scale;
}

/// Sets V's size and q(W)'s covariance, given κ as the `cost` of noise and A as the `moments`.
pub(super) fn set_variances(
    parameters: &mut ModuleParameters,
    cost: f64,
    moments: &DMatrix<f64>,
) -> Result<(), Error> {
    let (points, outputs) = (parameters.q_mean.nrows(), parameters.q_mean.ncols() as f64);
    let (size, spectrum) = (parameters.q_mean.norm_squared(), moments.symmetric_eigenvalues());
    let unexplained = (1.0 - moments.trace()).max(JITTER);
    let gain = |scale: f64| 2.0 * cost * scale * scale / outputs;
    let bound = |scale: f64| {
        let log_det: f64 =
            spectrum.iter().map(|value| (gain(scale) * value.max(0.0)).ln_1p()).sum();
        0.5 * (outputs * (gain(scale) * unexplained + log_det) + size / (scale * scale))
    };
    let scales = (0..SCALES).map(|k| 4.0 * 0.5_f64.sqrt().powi(k));
    let scale = scales.min_by(|&a, &b| bound(a).total_cmp(&bound(b))).unwrap_or(1.0);
    rescale(parameters, scale);
    let precision = moments * gain(scale) + DMatrix::identity(points, points);
    parameters.q_factor = stored(dense::cholesky(&dense::invert(&precision)?)?);
    Ok(())
}
