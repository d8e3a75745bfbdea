//! The ELBO and the online bound, by reparameterised rollouts.

use std::f64::consts::TAU;

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, fused};

use super::{GpSsm, Kernel, LANES, MeanFunction, Objective, Posterior, Window};
use crate::Error;
use crate::gp::parameters::{BLOCKS, ModuleParameters};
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
            let slopes = gradient.constants.iter_mut().enumerate();
            slopes
                .filter(|(k, _)| !self.compiled.is_learned(*k))
                .for_each(|(_, slope)| *slope = 0.0);
            let inputs: Vec<_> = tensors.into_iter().flatten().collect();
            return match BLOCKS - inputs.len() {
                0 => node::<BLOCKS>(inputs, value, gradient),
                1 => node::<{ BLOCKS - 1 }>(inputs, value, gradient),
                _ => node::<{ BLOCKS - 2 }>(inputs, value, gradient),
            };
        }
        let posterior = self.clone().factorize()?;
        let bound = posterior.variational_expectations(objective)
            + self.start_kl(objective)
            + posterior.prior_kl(objective.is_sampled);
        Ok(objective.old.into_iter().fold(bound, |bound, old| bound + posterior.memory_kl(old)))
    }
}

/// The fused bound as a node of autograd on the module's `N` parameters.
fn node<const N: usize>(
    inputs: Vec<Tensor<2>>,
    value: f64,
    gradient: ModuleParameters,
) -> Result<Tensor<1>, Error> {
    let adjoint = move |scale: &DMatrix<f64>| {
        let mut blocks = gradient.blocks().into_iter().filter(|block| !block.is_empty());
        [(); N].map(|()| blocks.next().map(|block| block * scale[0]).unwrap_or_default())
    };
    let inputs = std::array::from_fn(|k| inputs[k].clone());
    Ok(fused::attach(inputs, &DMatrix::from_element(1, 1, value), adjoint)?.reshape([1]))
}

/// An objective's data on the device, with a row for each rollout.
struct Rollouts<'a> {
    objective: &'a Objective<'a>,
    compute: Compute,
}

impl Rollouts<'_> {
    /// `[rollouts, columns]`
    fn table(&self, columns: usize, cell: impl Fn(&Window, usize) -> f64) -> Tensor<2> {
        self.stacked(1, columns, |window, _, column| cell(window, column))
    }

    /// A table for each of so many `rows`, one below the other, sent to the device at once.
    fn stacked(
        &self,
        rows: usize,
        columns: usize,
        cell: impl Fn(&Window, usize, usize) -> f64,
    ) -> Tensor<2> {
        let rollouts = self.objective.rollouts();
        let value = |i: usize| {
            cell(self.objective.window(i / columns % rollouts), i / columns / rollouts, i % columns)
        };
        let values = (0..rows * rollouts * columns).map(value).collect();
        self.compute.tensor(values, [rows * rollouts, columns])
    }

    /// So many draws of standard noise for each rollout, `[rollouts, columns]`.
    fn noise(&self, columns: usize) -> Tensor<2> {
        let rollouts = self.objective.rollouts();
        let mut groups: Vec<_> =
            (0..rollouts.div_ceil(LANES)).map(|group| self.objective.draws(group)).collect();
        let column = |_| groups.iter_mut().flat_map(Draws::next).take(rollouts).collect::<Vec<_>>();
        let values = (0..columns).flat_map(column).collect();
        self.compute.tensor(values, [columns, rollouts]).transpose()
    }
}

impl<K: Kernel, M: MeanFunction> Posterior<K, M> {
    /// −Σₜ E log p(yₜ | xₜ), over rollouts x′ = μ + √v S L_V ε₁ + σ_f ε₂. The number of operations
    /// does not depend on the number of rollouts, and only the transition's are made at each row.
    pub(super) fn variational_expectations(&self, objective: &Objective) -> Tensor<1> {
        let (model, compiled) = (&self.model, &self.model.compiled);
        let data = Rollouts { objective, compute: model.compute() };
        let (rollouts, rows) = (objective.rollouts(), objective.longest());
        let (states, driven) = (compiled.states(), compiled.layout.driven.len());
        let noise =
            objective.is_sampled.then(|| data.noise(states + (rows - 1) * (driven + states)));
        let inputs =
            (compiled.inputs() > 0).then(|| data.stacked(rows, compiled.inputs(), Window::input));
        let (process_sd, linear) = (model.log_process_sd.val().exp(), self.linear_mean());

        let mut path = vec![self.starts(&data, noise.clone().map(|all| all.narrow(1, 0, states)))];
        for row in 0..rows - 1 {
            let input = inputs.clone().map(|all| all.narrow(0, row * rollouts, rollouts));
            let points = Tensor::cat([path[row].clone()].into_iter().chain(input).collect(), 1);
            let (mean, variance) = self.moments(points, linear.as_ref(), noise.is_some());
            path.push(match variance.zip(noise.clone()) {
                Some((variance, noise)) => {
                    let first = states + row * (driven + states);
                    let signal =
                        noise.clone().narrow(1, first, driven).matmul(self.to_states.clone());
                    let process = process_sd.clone() * noise.narrow(1, first + driven, states);
                    mean + variance.sqrt() * signal + process
                }
                None => mean,
            });
        }
        self.misfit(&data, Tensor::cat(path, 0), rows).sum()
    }

    /// x₀ = μ + Rᵀ h + C (δ + s ε), where the prior is N(μ, C Cᵀ), h is the window's history, and δ = 0
    /// and s = 1 unless learned.
    fn starts(&self, data: &Rollouts, noise: Option<Tensor<2>>) -> Tensor<2> {
        let (mean, log_sd) = (self.model.start_mean.val(), self.model.start_log_sd.val());
        let ([starts, states], rollouts) = (mean.dims(), data.objective.rollouts());
        let pick = data.table(starts, |window, start| f64::from(window.start == Some(start)));
        let spread = noise.map(|noise| pick.clone().matmul(log_sd).exp() * noise);
        let white = spread.into_iter().fold(pick.matmul(mean), |sum, spread| sum + spread);
        let factors =
            data.table(states * states, |window, i| window.prior_factor[(i / states, i % states)]);
        let offsets =
            (factors.reshape([rollouts, states, states]) * white.unsqueeze_dim(1)).sum_dim(2);
        let start = data.table(states, |window, i| window.prior_mean[i]) + offsets.squeeze_dim(2);
        self.model.recognition.iter().fold(start, |start, weights| {
            let entry = |window: &Window, k: usize| window.history.get(k).copied().unwrap_or(0.0);
            start + data.table(weights.dims()[0], entry).matmul(weights.val())
        })
    }

    /// Each rollout's share of −log N(y; g(x), σ_g²) at each of the stacked `rows`.
    fn misfit(&self, data: &Rollouts, states: Tensor<2>, rows: usize) -> Tensor<2> {
        let periods = &self.model.compiled.periods;
        let share = 1.0 / data.objective.particles as f64;
        let weights = data.stacked(rows, periods.len(), |w, row, i| {
            w.output(row, i).map_or(0.0, |_| w.weight * share)
        });
        let error = data.stacked(rows, periods.len(), |w, row, i| w.output(row, i).unwrap_or(0.0))
            - self.measure(states);
        let log_sd = self.model.log_measurement_sd.val();
        let white = gpssm_core::batch::wrap(error, periods) * (-log_sd.clone()).exp();
        weights * (white.square() * 0.5 + (log_sd + 0.5 * TAU.ln()))
    }
}
