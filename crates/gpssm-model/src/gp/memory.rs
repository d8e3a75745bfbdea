//! The posterior of an earlier update, and the terms of the online bound that remember it.

use burn::module::Module;
use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Compute, dense, linalg, to_matrix};

use super::factors::{Factors, factor};
use super::{GpSsm, Kernel, MeanFunction};
use crate::Error;

/// A frozen q(z) and p(z). No gradient reaches it.
///
/// A later model may have moved its inducing points, and may have more or fewer. Points with the
/// same index share their jitter, so that a model that has not changed has lost nothing.
#[derive(Clone, Debug)]
pub struct OldPosterior {
    pub(super) inducing: Tensor<2>,
    /// L_V⁻¹.
    pub(super) whiten_outputs: Tensor<2>,
    /// ½ P, where P = L⁻ᵀ (Σ⁻¹ − I) L⁻¹ is the precision that data added to the prior's.
    half_precision: Tensor<2>,
    /// L W, and L⁻ᵀ W.
    mean: Tensor<2>,
    weights: Tensor<2>,
    /// ½ G log det Σ − ½ |W|².
    constant: f64,
}

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// Freezes the current posterior, for the next online update to remember.
    ///
    /// If q(z) is wider than its prior in some direction, the online bound has no minimum in the
    /// hyperparameters. The built-in learner narrows it first.
    pub fn old_posterior(&self) -> Result<OldPosterior, Error> {
        let model = self.valid();
        let (compute, mean) = (model.compute(), to_matrix(model.q_mean.val())?);
        let prior = dense::cholesky(&to_matrix(model.prior(None).covariance)?)?;
        let whiten = dense::invert_lower(&prior)?;
        let [q_factor, output_factor] = [model.q_factor.val(), model.output_factor.val()]
            .map(|stored| to_matrix(factor(stored)));
        let (q_factor, (points, outputs)) = (q_factor?, mean.shape());
        let precision = dense::invert_lower(&q_factor)?.flipped().squared();
        let half = (precision - DMatrix::identity(points, points)) * 0.5;
        Ok(OldPosterior {
            inducing: model.inducing.val(),
            whiten_outputs: compute.matrix(&dense::invert_lower(&output_factor?)?),
            half_precision: compute.matrix(&whiten.flipped().times(&half).times(&whiten)),
            mean: compute.matrix(&prior.times(&mean)),
            weights: compute.matrix(&whiten.flipped().times(&mean)),
            constant: outputs as f64 * q_factor.diagonal().map(f64::ln).sum()
                - 0.5 * mean.norm_squared(),
        })
    }
}

impl OldPosterior {
    pub(super) fn on(&self, compute: &Compute) -> Self {
        Self {
            inducing: compute.adopt(&self.inducing),
            whiten_outputs: compute.adopt(&self.whiten_outputs),
            half_precision: compute.adopt(&self.half_precision),
            weights: compute.adopt(&self.weights),
            mean: compute.adopt(&self.mean),
            constant: self.constant,
        }
    }

    /// KL(q′(z) ‖ q(z)) − KL(q′(z) ‖ p(z)) at the old inducing points, where q and p are the old
    /// posterior and prior, and q′(z) = MN(m, S, V′) is what the new posterior says there. `covariance` is the
    /// new prior's, among the new points η′ and then the old η.
    ///
    /// The entropy of q′ cancels. With C = K(η, η′) L′⁻ᵀ, R = L_V⁻¹ L_V′ and D = m L_V⁻ᵀ − L W, what is left is
    ///
    /// ½ |R|² tr(P S) + tr(Dᵀ (½ P D − L⁻ᵀ W)) − ½ |W|² + ½ G log det Σ,
    ///
    /// where m = C Ŵ′ and S = K(η, η) − C B′ Cᵀ.
    pub(super) fn memory_kl(
        self,
        new: &Factors,
        covariance: Tensor<2>,
    ) -> Result<Tensor<1>, Error> {
        let (points, all) = (new.prior.dims()[0], covariance.dims()[0]);
        let between = covariance.clone().slice([0..points, points..all]);
        let cross = linalg::solve_lower(new.prior.clone(), between)?;
        let turned = cross.clone().transpose();
        let signal = turned.clone().matmul(new.signal.clone());
        let shift = signal.matmul(self.whiten_outputs.clone().transpose()) - self.mean;
        let distance = (self.half_precision.clone().matmul(shift.clone()) - self.weights) * shift;

        let within = covariance.slice([points..all, points..all]);
        let spread = new.removed.iter().fold(within, |within, removed| {
            within - turned.clone().matmul(removed.clone().matmul(cross.clone()))
        });
        let size = self.whiten_outputs.matmul(new.outputs.clone()).square().sum();
        Ok((spread * self.half_precision).sum() * size + distance.sum() + self.constant)
    }
}
