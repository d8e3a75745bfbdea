//! The ELBO and the online bound, by reparameterised rollouts.

use std::f64::consts::TAU;

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, fused};

use super::{GpSsm, Kernel, LANES, MeanFunction, Objective, Posterior, Window};
use crate::Error;
use crate::gp::parameters::ModuleParameters;
use crate::random::Draws;

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// The loss to minimise: −Σₜ E log p(yₜ | xₜ) + KL(q(x₀) ‖ p(x₀)) + KL(q(z) ‖ p(z)).
    ///
    /// With an old posterior it is the online bound, which adds KL(q′(z) ‖ q(z)) − KL(q′(z) ‖ p(z))
    /// at the old inducing points. A rollout that overflows makes the result infinite or NaN, so
    /// check it before taking a step.
    ///
    /// # Shapes
    ///
    /// The result is `[1]`.
    pub fn negative_bound(&self, objective: &Objective) -> Result<Tensor<1>, Error> {
        objective.check(&self.compiled, self.start_mean.dims()[0])?;
        let fusable = self.compute().is_fused() && self.mean.is_absent();
        if let Some(kernel) = self.kernel.as_stationary().filter(|_| fusable) {
            let tensors = self.tensors(kernel);
            let parameters = ModuleParameters::read(tensors.clone())?;
            let (value, mut gradient) =
                crate::gp::fused::negative_bound(&self.compiled, &parameters, objective)?;
            let held = gradient
                .constants
                .iter_mut()
                .enumerate()
                .filter(|(k, _)| !self.compiled.is_learned(*k));
            held.for_each(|(_, slope)| *slope = 0.0);
            let adjoint =
                move |scale: &DMatrix<f64>| gradient.blocks().map(|block| block * scale[0]);
            return Ok(
                fused::attach(tensors, &DMatrix::from_element(1, 1, value), adjoint)?.reshape([1])
            );
        }
        let posterior = self.clone().factorize()?;
        let bound = posterior.variational_expectations(objective)
            + self.start_kl(objective)
            + posterior.prior_kl();
        Ok(objective.old.into_iter().fold(bound, |bound, old| bound + posterior.memory_kl(old)))
    }
}

/// An objective's data on the device, with a row for each rollout.
struct Rollouts<'a> {
    objective: &'a Objective<'a>,
    compute: Compute,
}

impl Rollouts<'_> {
    /// `[rollouts, columns]`
    fn table(&self, columns: usize, cell: impl Fn(&Window, usize) -> f64) -> Tensor<2> {
        let rollouts = self.objective.rollouts();
        let values =
            (0..rollouts * columns).map(|i| cell(self.objective.window(i / columns), i % columns));
        self.compute.tensor(values.collect(), [rollouts, columns])
    }
}

impl<K: Kernel, M: MeanFunction> Posterior<K, M> {
    /// −Σₜ E log p(yₜ | xₜ), over rollouts x′ = μ + √v S L_V ε₁ + σ_f ε₂.
    pub(super) fn variational_expectations(&self, objective: &Objective) -> Tensor<1> {
        let (model, compiled) = (&self.model, &self.model.compiled);
        let data = Rollouts { objective, compute: model.compute() };
        let rollouts = objective.rollouts();
        let mut groups: Vec<_> =
            (0..rollouts.div_ceil(LANES)).map(|group| objective.draws(group)).collect();
        let mut noise = |columns: usize| {
            let column =
                |_| groups.iter_mut().flat_map(Draws::next).take(rollouts).collect::<Vec<_>>();
            data.compute
                .tensor((0..columns).flat_map(column).collect(), [columns, rollouts])
                .transpose()
        };
        let process_sd = model.log_process_sd.val().exp();

        let mut states = self.starts(&data, noise(compiled.states()));
        let mut misfit = self.misfit(&data, states.clone(), 0);
        for row in 1..objective.longest() {
            let inputs = (compiled.inputs() > 0)
                .then(|| data.table(compiled.inputs(), |w, i| w.input(row - 1, i)));
            let (mean, variance) =
                self.moments(Tensor::cat([states].into_iter().chain(inputs).collect(), 1));
            let signal = variance.sqrt()
                * noise(compiled.layout.driven.len()).matmul(self.to_states.clone());
            states = mean + signal + process_sd.clone() * noise(compiled.states());
            misfit = misfit + self.misfit(&data, states.clone(), row);
        }
        misfit.sum()
    }

    /// x₀ = μ + C (δ + s ε), where the prior is N(μ, C Cᵀ), and δ = 0 and s = 1 unless learned.
    fn starts(&self, data: &Rollouts, noise: Tensor<2>) -> Tensor<2> {
        let (mean, log_sd) = (self.model.start_mean.val(), self.model.start_log_sd.val());
        let ([starts, states], rollouts) = (mean.dims(), data.objective.rollouts());
        let pick = data.table(starts, |window, start| f64::from(window.start == Some(start)));
        let white = pick.clone().matmul(mean) + pick.matmul(log_sd).exp() * noise;
        let factors =
            data.table(states * states, |window, i| window.prior_factor[(i / states, i % states)]);
        let offsets =
            (factors.reshape([rollouts, states, states]) * white.unsqueeze_dim(1)).sum_dim(2);
        data.table(states, |window, i| window.prior_mean[i]) + offsets.squeeze_dim(2)
    }

    /// Each rollout's share of −log N(y; g(x), σ_g²) at one row, `[rollouts, outputs]`.
    fn misfit(&self, data: &Rollouts, states: Tensor<2>, row: usize) -> Tensor<2> {
        let periods = &self.model.compiled.periods;
        let share = 1.0 / data.objective.particles as f64;
        let weights =
            data.table(periods.len(), |w, i| w.output(row, i).map_or(0.0, |_| w.weight * share));
        let error = data.table(periods.len(), |w, i| w.output(row, i).unwrap_or(0.0))
            - self.measure(states);
        let log_sd = self.model.log_measurement_sd.val();
        let white = gpssm_core::batch::wrap(error, periods) * (-log_sd.clone()).exp();
        weights * (white.square() * 0.5 + (log_sd + 0.5 * TAU.ln()))
    }
}
