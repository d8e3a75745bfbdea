//! From the stored parameters to the tensors that the rollout and the KL terms read.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, linalg};

use super::{GpSsm, JITTER, Kernel, MeanFunction, Stationary};
use crate::Error;

/// The lower-triangular matrix that `stored` holds with the logarithm of its diagonal.
pub(super) fn factor(stored: Tensor<2>) -> Tensor<2> {
    let compute = Compute::of(&stored).with_autodiff(false);
    let below = compute.table(stored.dims(), |i, j| f64::from(i > j));
    let diagonal = compute.identity(stored.dims()[0]);
    stored.clone() * below + (stored * diagonal.clone()).exp() * diagonal
}

/// The GP's prior at some points.
pub(super) struct Prior {
    /// Points with the same index among the new and among the old share their jitter.
    pub(super) covariance: Tensor<2>,
    /// The reciprocals of a built-in kernel's lengthscales.
    pub(super) scales: Option<Tensor<2>>,
}

#[derive(Clone, Debug)]
pub(super) struct Factors {
    /// L, where L Lᵀ = K(η, η).
    pub(super) prior: Tensor<2>,
    /// L_V.
    pub(super) outputs: Tensor<2>,
    /// Ŵ = W L_Vᵀ.
    pub(super) signal: Tensor<2>,
    /// α = L⁻ᵀ Ŵ, so that the GP's mean is αᵀ k.
    pub(super) weights: Tensor<2>,
    /// B = I − L_q L_qᵀ, which the data have taken off the whitened prior's covariance. The bound of the mean has none.
    pub(super) removed: Option<Tensor<2>>,
    /// θ, with no gradient for the entries that are structure.
    pub(super) constants: Tensor<2>,
}

impl Factors {
    /// E = L⁻ᵀ B L⁻¹, so that the GP's variance is k(φ, φ) − kᵀ E k.
    pub(super) fn explained(&self, removed: &Tensor<2>) -> Result<Tensor<2>, Error> {
        let half = linalg::solve_lower_transposed(self.prior.clone(), removed.clone())?;
        Ok(linalg::solve_lower_transposed(self.prior.clone(), half.transpose())?)
    }
}

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// The prior among η and then the `old` points.
    pub(super) fn prior(&self, old: Option<Tensor<2>>) -> Prior {
        let own = self.inducing.val();
        let count = own.dims()[0];
        let points = old.into_iter().fold(own, |own, old| Tensor::cat(vec![own, old], 0));
        let (size, index) = (points.dims()[0], |i: usize| i.checked_sub(count).unwrap_or(i));
        let jitter = self
            .compute()
            .table([size, size], |i, j| if index(i) == index(j) { JITTER } else { 0.0 });
        let scales = self.kernel.as_stationary().map(Stationary::scales);
        let covariance = match self.kernel.as_stationary().zip(scales.clone()) {
            Some((kernel, scales)) => kernel.among(points, scales),
            None => self.kernel.covariance(points.clone(), points),
        };
        Prior { covariance: covariance + jitter, scales }
    }

    pub(super) fn factors(&self, prior: &Prior, has_covariance: bool) -> Result<Factors, Error> {
        let (points, all) = (self.inducing.dims()[0], prior.covariance.clone());
        let own = if all.dims()[0] > points { all.slice([0..points, 0..points]) } else { all };
        let prior = linalg::cholesky(own)?;
        let outputs = factor(self.output_factor.val());
        let signal = self.q_mean.val().matmul(outputs.clone().transpose());
        let removed = has_covariance.then(|| {
            let q_factor = factor(self.q_factor.val());
            self.compute().identity(points) - q_factor.clone().matmul(q_factor.transpose())
        });
        Ok(Factors {
            weights: linalg::solve_lower_transposed(prior.clone(), signal.clone())?,
            constants: self.held_constants(),
            prior,
            outputs,
            signal,
            removed,
        })
    }

    fn held_constants(&self) -> Tensor<2> {
        let (all, compiled) = (self.constants.val(), &self.compiled);
        if compiled.form.integrators.is_empty() && compiled.form.loads == 0 {
            return all;
        }
        let mask =
            DMatrix::from_fn(1, compiled.constants, |_, k| f64::from(compiled.is_learned(k)));
        let (values, mask) = (all.clone().without_autodiff(), self.compute().matrix(&mask));
        all * mask.clone() + values * (1.0 - mask)
    }
}
