//! The GP's prediction on tensors.

use burn::module::Module;
use burn::tensor::Tensor;
use gpssm_core::{Compute, Linearization, Measurement, Transition, batch, linalg};

use super::factors::Factors;
use super::{GpSsm, JITTER, Kernel, MeanFunction};
use crate::Error;

/// A model with its factorisations done, ready to predict. It is a [`Transition`] and a
/// [`Measurement`], in the model's units.
#[derive(Clone, Debug)]
pub struct Posterior<K: Kernel, M: MeanFunction> {
    pub(super) model: GpSsm<K, M>,
    pub(super) factors: Factors,
    /// L⁻¹.
    pub(super) whiten: Tensor<2>,
    /// L_Vᵀ Sᵀ, where S puts the GP's outputs on the states that they drive.
    pub(super) to_states: Tensor<2>,
    /// α Sᵀ, from k to the GP's mean.
    weights: Tensor<2>,
}

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// The model as a plant for the filter or the planner. No gradient flows back through it.
    pub fn posterior(&self) -> Result<Posterior<K, M>, Error> {
        let model = self.valid();
        let factors = model.factors(&model.prior(None), true)?;
        Posterior::new(model, factors)
    }
}

impl<K: Kernel, M: MeanFunction> Posterior<K, M> {
    pub(super) fn new(model: GpSsm<K, M>, factors: Factors) -> Result<Self, Error> {
        let compute = model.compute();
        let identity = compute.identity(factors.prior.dims()[0]);
        let select = compute.matrix(&model.compiled.placement().transpose());
        Ok(Self {
            whiten: linalg::solve_lower(factors.prior.clone(), identity)?,
            to_states: factors.outputs.clone().transpose().matmul(select.clone()),
            weights: factors.weights.clone().matmul(select),
            factors,
            model,
        })
    }

    /// The next state's mean `[n, states]`, and if wanted the factor v `[n, 1]` in the GP's covariance
    /// v V. `linear` is [`linear_mean`](Self::linear_mean).
    ///
    /// With a = L⁻¹ k(η, φ): the mean is m + S L_V Wᵀ a, and v = k(φ, φ) − aᵀ B a.
    pub(super) fn moments(
        &self,
        points: Tensor<2>,
        linear: Option<&[Tensor<2>; 2]>,
        with_variance: bool,
    ) -> (Tensor<2>, Option<Tensor<2>>) {
        let model = &self.model;
        let features = match &model.projection {
            Some(projection) => points.clone().matmul(projection.val().transpose()),
            None => model.compiled.features.forward(points.clone()),
        };
        let cross = model.kernel.covariance(features.clone(), model.inducing.val());
        let variance = self.factors.removed.as_ref().filter(|_| with_variance).map(|removed| {
            let a = cross.clone().matmul(self.whiten.clone().transpose());
            let explained = (a.clone().matmul(removed.clone()) * a).sum_dim(1);
            (model.kernel.variance(features) - explained + JITTER).clamp_min(0.5 * JITTER)
        });
        let configured = match linear.cloned() {
            Some([slopes, offset]) => points.clone().matmul(slopes) + offset,
            None => model.compiled.mean.forward(self.with_constants(points.clone())),
        };
        let mean = configured + cross.matmul(self.weights.clone());
        (model.mean.forward(points).into_iter().fold(mean, |sum, added| sum + added), variance)
    }

    /// \[A B\]ᵀ and cᵀ, if the configured mean is just that.
    pub(super) fn linear_mean(&self) -> Option<[Tensor<2>; 2]> {
        let compiled = &self.model.compiled;
        let (states, width, first) = (compiled.states(), compiled.width(), compiled.full_linear()?);
        let weights = self.factors.constants.clone().narrow(1, first, states * (width + 1));
        let weights = weights.reshape([states, width + 1]).transpose();
        Some([weights.clone().narrow(0, 0, width), weights.narrow(0, width, 1)])
    }

    fn with_constants(&self, points: Tensor<2>) -> Tensor<2> {
        let constants = self.factors.constants.clone().repeat_dim(0, points.dims()[0]);
        Tensor::cat(vec![points, constants], 1)
    }
}

/// `[1, n]` of log standard deviations → `[1, n, n]`
fn noise_covariance(log_sd: Tensor<2>) -> Tensor<3> {
    (Compute::of(&log_sd).identity(log_sd.dims()[1]) * (log_sd * 2.0).exp()).unsqueeze()
}

impl<K: Kernel, M: MeanFunction> Transition for Posterior<K, M> {
    fn states(&self) -> usize {
        self.model.compiled.states()
    }

    fn inputs(&self) -> usize {
        self.model.compiled.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        let linear = self.linear_mean();
        let signal = self.to_states.clone().transpose().matmul(self.to_states.clone()).unsqueeze();
        let noise = self
            .moments(points.clone(), linear.as_ref(), true)
            .1
            .into_iter()
            .fold(noise_covariance(self.model.log_process_sd.val()), |noise, variance| {
                noise + variance.unsqueeze_dim::<3>(2) * signal.clone()
            });
        let step = |points| self.moments(points, linear.as_ref(), false).0;
        let (mean, jacobian) = batch::jacobian(points, self.states(), step);
        Linearization::new(mean, jacobian, noise)
    }
}

impl<K: Kernel, M: MeanFunction> Measurement for Posterior<K, M> {
    fn outputs(&self) -> usize {
        self.model.compiled.outputs()
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        let compiled = &self.model.compiled;
        let (mean, jacobian) = compiled
            .measurement
            .forward_with_jacobian(self.with_constants(states), compiled.states());
        Linearization::new(mean, jacobian, noise_covariance(self.model.log_measurement_sd.val()))
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.model.compiled.periods[output]
    }
}
