//! The bounds' KL terms on tensors.

use burn::tensor::Tensor;

use super::{GpSsm, JITTER, Kernel, MeanFunction, Objective, OldPosterior, Posterior};
use gpssm_core::nalgebra::DMatrix;

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// KL(q(x₀) ‖ p(x₀)) = Σ ½(δ² + s² − 1) − log s, over the learned starts that are in use.
    pub(super) fn start_kl(&self, objective: &Objective) -> Tensor<1> {
        let (mean, log_sd) = (self.start_mean.val(), self.start_log_sd.val());
        let starts = mean.dims()[0];
        let weights = self.compute().tensor(objective.start_weights(starts), [starts, 1]);
        (((mean.square() + (log_sd.clone() * 2.0).exp() - 1.0) * 0.5 - log_sd) * weights).sum()
    }
}

impl<K: Kernel, M: MeanFunction> Posterior<K, M> {
    /// KL(q(z) ‖ p(z)) = ½ |W|² + G (½ |L_q|² − ½ M − log det L_q), for M points and G outputs.
    pub(super) fn prior_kl(&self, has_covariance: bool) -> Tensor<1> {
        let mean = self.model.q_mean.val();
        if !has_covariance {
            return mean.square().sum() * 0.5;
        }
        let [points, outputs] = mean.dims();
        let log_det = (self.model.q_factor.val() * self.model.compute().identity(points)).sum();
        let rows = (self.q_factor.clone().square().sum() - points as f64) * 0.5 - log_det;
        mean.square().sum() * 0.5 + rows * outputs as f64
    }

    /// KL(q′(z) ‖ q(z)) − KL(q′(z) ‖ p(z)) at the old inducing points, where q and p are the old
    /// posterior and prior, and q′(z) = MN(m, S, V′) is what the new posterior says there.
    ///
    /// The entropy of q′ cancels. In coordinates that whiten the old prior, with C = L_old⁻¹
    /// K(η, η′) L⁻ᵀ, R = L_V,old⁻¹ L_V, and the old posterior MN(W_old, Σ, I), what is left is
    ///
    /// ½ |R|² tr((Σ⁻¹ − I) S) + ½ |m − W_old|²_Σ⁻¹ − ½ |m|² + ½ G log det Σ,
    ///
    /// where m = C W Rᵀ and S = L_old⁻¹ K(η, η) L_old⁻ᵀ − C Cᵀ + C L_q L_qᵀ Cᵀ.
    pub(super) fn memory_kl(&self, old: &OldPosterior) -> Tensor<1> {
        let (model, compute) = (&self.model, self.model.compute());
        let (old_points, whiten) = (compute.matrix(&old.inducing), compute.matrix(&old.whiten));
        let covariance = |points: Tensor<2>| {
            let jitter = DMatrix::identity(old.inducing.nrows(), points.dims()[0]) * JITTER;
            whiten.clone().matmul(
                model.kernel.covariance(old_points.clone(), points) + compute.matrix(&jitter),
            )
        };
        let cross = covariance(model.inducing.val()).matmul(self.whiten.clone().transpose());
        let carried = cross.clone().matmul(self.q_factor.clone());
        let spread = covariance(old_points.clone()).matmul(whiten.clone().transpose())
            - cross.clone().matmul(cross.clone().transpose())
            + carried.clone().matmul(carried.transpose());
        let ratio = compute.matrix(&old.whiten_outputs).matmul(self.output_factor.clone());
        let mean = cross.matmul(model.q_mean.val()).matmul(ratio.clone().transpose());

        let data_precision = compute.matrix(&old.data_precision);
        let trace = (data_precision.clone() * spread).sum() * ratio.square().sum();
        let shift = mean.clone() - compute.matrix(&old.mean);
        let distance = (shift.clone() * (data_precision.matmul(shift.clone()) + shift)).sum();
        (trace + distance - mean.square().sum()) * 0.5 + old.log_det_term
    }
}
