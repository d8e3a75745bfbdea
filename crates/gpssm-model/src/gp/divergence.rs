//! The KL terms of q(x₀) and q(z) from their priors.

use burn::tensor::Tensor;

use super::factors::Factors;
use super::{GpSsm, Kernel, MeanFunction, Objective};

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// KL(q(x₀) ‖ p(x₀)) = Σ ½(δ² + s² − 1) − log s, over the learned starts, if any is in use.
    pub(super) fn start_kl(&self, objective: &Objective) -> Option<Tensor<1>> {
        objective.windows.iter().find_map(|window| window.start)?;
        let (mean, log_variance) = (self.start_mean.val(), self.start_log_sd.val() * 2.0);
        let weights = objective.start_weights(mean.dims()[0]);
        let halves = self.compute().table(mean.dims(), |start, _| 0.5 * weights[start]);
        Some(((mean.square() + log_variance.clone().exp() - log_variance - 1.0) * halves).sum())
    }

    /// KL(q(z) ‖ p(z)) = ½ |W|² − G (½ tr B + log det L_q), for G outputs.
    pub(super) fn prior_kl(&self, factors: &Factors) -> Tensor<1> {
        let (mean, outputs) =
            (self.q_mean.val().square().sum() * 0.5, self.q_mean.dims()[1] as f64);
        factors.removed.iter().fold(mean, |mean, removed| {
            let diagonal = self.compute().table(removed.dims(), |i, j| outputs * f64::from(i == j));
            mean - ((removed.clone() * 0.5 + self.q_factor.val()) * diagonal).sum()
        })
    }
}
