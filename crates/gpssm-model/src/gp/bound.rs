//! The ELBO and the online bound, by reparameterised rollouts.

use std::f64::consts::TAU;

use burn::tensor::Tensor;
use gpssm_core::{Compute, batch};

use super::factors::Factors;
use super::{GpSsm, Kernel, MeanFunction, Objective, Posterior, fused};
use crate::Error;

/// An objective's sampled paths, and the terms of its bound. Autograd passes through every tensor here, so any
/// loss can be built from them. All are in the model's units.
///
/// The rollouts of the first window come first. One whose window is shorter than the longest goes on
/// under its last input, with no weight.
#[derive(Clone, Debug)]
pub struct Rollout {
    rows: usize,
    /// These four have a row for each signal, which holds every rollout's first value, then their second, and so on.
    states: Tensor<2>,
    outputs: Tensor<2>,
    errors: Tensor<2>,
    weights: Tensor<2>,
    /// `[1, outputs]`
    log_sd: Tensor<2>,
    divergence: Tensor<1>,
}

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
        let rollout = self.sample(objective, self.measured_states())?;
        Ok(rollout.misfit() + rollout.divergence())
    }

    /// Samples the objective's paths, for a loss of your own.
    ///
    /// On a CPU backend, with the built-in kernel and mean, the sampling is one SIMD operation, whose backward pass
    /// takes the gradient of whatever was made of the paths. Otherwise it is tensor operations, row by row.
    pub fn rollout(&self, objective: &Objective) -> Result<Rollout, Error> {
        self.sample(objective, self.compiled.states())
    }

    /// A rollout that holds at least the first so many `states`.
    fn sample(&self, objective: &Objective, states: usize) -> Result<Rollout, Error> {
        objective.check(&self.compiled, self.start_mean.dims()[0])?;
        let (compute, periods) = (self.compute(), &self.compiled.periods);
        let old = objective.old.map(|old| old.on(&compute));
        let prior = self.prior(old.as_ref().map(|old| old.inducing.clone()));
        let factors = self.factors(&prior, objective.is_sampled)?;
        let memory = old.map(|old| old.memory_kl(&factors, prior.covariance)).transpose()?;
        let others = self.start_kl(objective).into_iter().chain(memory);
        let divergence = others.fold(self.prior_kl(&factors), Tensor::add);

        let is_fused = compute.is_fused() && self.mean.is_absent();
        let states = match self.kernel.as_stationary().zip(prior.scales).filter(|_| is_fused) {
            Some((kernel, scales)) => {
                fused::paths(self, (kernel.kind, scales), &factors, objective, states)?
            }
            None => Posterior::new(self.clone(), factors.clone())?.paths(objective),
        };
        let outputs = self.measure(states.clone(), &factors);
        let [measured, weights] = measurements(objective, self.compiled.outputs(), &compute);
        let mut errors = measured - outputs.clone();
        if periods.iter().any(Option::is_some) {
            errors = batch::wrap(errors.transpose(), periods).transpose();
        }
        Ok(Rollout {
            rows: objective.longest(),
            errors,
            log_sd: self.log_measurement_sd.val(),
            states,
            outputs,
            weights,
            divergence,
        })
    }

    /// Whether the outputs are just the first states.
    fn measures_directly(&self) -> bool {
        self.compiled.layout.observed.iter().copied().eq(0..self.compiled.outputs())
    }

    /// The first so many states are all that the outputs read.
    fn measured_states(&self) -> usize {
        if self.measures_directly() { self.compiled.outputs() } else { self.compiled.states() }
    }

    /// g(x) of each column.
    fn measure(&self, states: Tensor<2>, factors: &Factors) -> Tensor<2> {
        let compiled = &self.compiled;
        match self.measures_directly() {
            true if states.dims()[0] == compiled.outputs() => states,
            true => states.narrow(0, 0, compiled.outputs()),
            false => compiled.measurement.forward_columns(states, factors.constants.clone()),
        }
    }
}

/// y, and its weight in the bound. Both are zero where it is missing.
fn measurements(objective: &Objective, outputs: usize, compute: &Compute) -> [Tensor<2>; 2] {
    let (particles, rollouts) = (objective.particles, objective.rollouts());
    let size = objective.longest() * rollouts;
    let [mut measured, mut weights] = [(); 2].map(|()| vec![0.0; outputs * size]);
    for (index, window) in objective.windows.iter().enumerate() {
        for (row, (_, readings)) in window.rows.iter().enumerate() {
            for (output, reading) in readings.iter().enumerate() {
                if let Some(reading) = reading {
                    let first = output * size + row * rollouts + index * particles;
                    measured[first..][..particles].fill(*reading);
                    weights[first..][..particles].fill(window.weight / particles as f64);
                }
            }
        }
    }
    [measured, weights].map(|values| compute.tensor(values, [outputs, size]))
}

impl Rollout {
    /// x, `[states, rows, rollouts]`.
    pub fn states(&self) -> Tensor<3> {
        self.by_row(&self.states)
    }

    /// g(x), `[outputs, rows, rollouts]`.
    pub fn outputs(&self) -> Tensor<3> {
        self.by_row(&self.outputs)
    }

    /// y − g(x), the short way round for an angle, `[outputs, rows, rollouts]`. A missing y is taken as zero.
    pub fn errors(&self) -> Tensor<3> {
        self.by_row(&self.errors)
    }

    /// Each error's share of the bound, `[outputs, rows, rollouts]`: its window's weight over the number of
    /// particles, and zero where y is missing.
    pub fn weights(&self) -> Tensor<3> {
        self.by_row(&self.weights)
    }

    /// log σ_g, `[outputs, 1, 1]`.
    pub fn log_measurement_sd(&self) -> Tensor<3> {
        self.log_sd.clone().reshape([self.outputs.dims()[0], 1, 1])
    }

    /// −Σₜ E log N(yₜ; g(xₜ), σ_g²), `[1]`.
    pub fn misfit(&self) -> Tensor<1> {
        let squares = (self.errors.clone().square() * self.weights.clone()).sum_dim(1);
        let (counts, log_precision) = (self.weights.clone().sum_dim(1), self.log_sd.clone() * -2.0);
        let twice =
            log_precision.clone().exp().matmul(squares) - (log_precision - TAU.ln()).matmul(counts);
        twice.reshape([1]) * 0.5
    }

    /// The sum of the bound's KL terms, `[1]`.
    pub fn divergence(&self) -> Tensor<1> {
        self.divergence.clone()
    }

    fn by_row(&self, signals: &Tensor<2>) -> Tensor<3> {
        let [count, size] = signals.dims();
        signals.clone().reshape([count, self.rows, size / self.rows])
    }
}
