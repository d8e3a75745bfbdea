//! The rollout in tensor operations, for any backend, kernel and mean.

use burn::tensor::Tensor;
use gpssm_core::Compute;

use super::{Kernel, LANES, MeanFunction, Objective, Posterior, Window};
use crate::random::Draws;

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
    /// Rollouts of x′ = μ + √v S L_V ε₁ + σ_f ε₂, `[states, rows × rollouts]`. The number of operations does not
    /// depend on the number of rollouts.
    pub(super) fn paths(&self, objective: &Objective) -> Tensor<2> {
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
        Tensor::cat(path, 0).transpose()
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
}
