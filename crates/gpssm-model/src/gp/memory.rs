//! The posterior of an earlier update, as the online bound needs it.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{dense, to_matrix};

use super::{GpSsm, Kernel, MeanFunction};
use crate::Error;

/// A frozen q(z) and p(z). No gradient reaches it.
///
/// A later model may have moved its inducing points, and may have more or fewer. Points with the
/// same index share their jitter, so that a model that has not changed has lost nothing.
#[derive(Clone, Debug)]
pub struct OldPosterior {
    pub(crate) inducing: DMatrix<f64>,
    /// L⁻¹.
    pub(crate) whiten: DMatrix<f64>,
    /// L_V⁻¹.
    pub(crate) whiten_outputs: DMatrix<f64>,
    /// W.
    pub(crate) mean: DMatrix<f64>,
    /// Σ⁻¹ − I: the precision that data added to the whitened prior.
    pub(crate) data_precision: DMatrix<f64>,
    /// L⁻ᵀ (Σ⁻¹ − I) L⁻¹.
    pub(crate) data_precision_unwhitened: DMatrix<f64>,
    /// ½ G log det Σ.
    pub(crate) log_det_term: f64,
}

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// Freezes the current posterior, for the next online update to remember.
    ///
    /// If q(z) is wider than its prior in some direction, the online bound has no minimum in the
    /// hyperparameters. The built-in learner narrows it first.
    pub fn old_posterior(&self) -> Result<OldPosterior, Error> {
        let posterior = self.posterior()?;
        let whiten = dense::invert_lower(&to_matrix(posterior.prior_factor)?)?;
        let (q_factor, mean) = (to_matrix(posterior.q_factor)?, to_matrix(self.q_mean.val())?);
        let q_whiten = dense::invert_lower(&q_factor)?;
        let data_precision =
            q_whiten.tr_mul(&q_whiten) - DMatrix::identity(mean.nrows(), mean.nrows());
        Ok(OldPosterior {
            inducing: to_matrix(self.inducing.val())?,
            whiten_outputs: dense::invert_lower(&to_matrix(posterior.output_factor)?)?,
            data_precision_unwhitened: whiten.transpose() * &data_precision * &whiten,
            log_det_term: mean.ncols() as f64 * q_factor.diagonal().map(f64::ln).sum(),
            whiten,
            mean,
            data_precision,
        })
    }
}
