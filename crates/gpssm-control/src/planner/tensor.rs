//! The planner's inner steps on backend tensors. Each reads back only when it has finished.

use burn::tensor::{DType, Tensor};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, Linearization, Quadratic, Stage, batch, to_values};

use super::lanes::LANES;
use super::problem::{Expansion, Policy, Problem, Trajectory, difference_step, part};
use super::{Planner, Steps};
use crate::Error;
use crate::ekf::tensor::{Gain, sandwich};

pub(super) struct OnDevice<'a> {
    pub(super) planner: &'a Planner<'a>,
    pub(super) problem: &'a Problem,
}

/// One step of the filter with no innovation, for a batch of beliefs.
struct Step {
    /// (μ, u).
    point: Tensor<2>,
    covariance: Tensor<3>,
    transition: Linearization,
    /// P̄.
    predicted: Tensor<3>,
    sensor: Linearization,
    gain: Gain,
}

impl OnDevice<'_> {
    fn compute(&self) -> &Compute {
        &self.planner.compute
    }

    /// The matrix from a triangle to its full covariance, or with `lower` to the lower half alone.
    fn unpacking(&self, lower: bool) -> Tensor<2> {
        let (n, triangle) = (self.problem.states, &self.problem.triangle);
        let entry = |k: usize, at: usize| {
            f64::from(triangle[k] == (at / n, at % n) || !lower && triangle[k] == (at % n, at / n))
        };
        self.compute().matrix(&DMatrix::from_fn(triangle.len(), n * n, entry))
    }

    /// `[batch, belief]` → μ `[batch, n]` and P `[batch, n, n]`.
    fn unpack(&self, beliefs: Tensor<2>) -> (Tensor<2>, Tensor<3>) {
        let (n, batch) = (self.problem.states, beliefs.dims()[0]);
        let triangle = beliefs.clone().narrow(1, n, self.problem.triangle.len());
        (beliefs.narrow(1, 0, n), triangle.matmul(self.unpacking(false)).reshape([batch, n, n]))
    }

    /// (μ, the triangle of P, W column by column), as `[batch, results]`.
    fn pack(&self, mean: Tensor<2>, covariance: Tensor<3>, spread: Tensor<3>) -> Tensor<2> {
        let triangle = covariance.flatten::<2>(1, 2).matmul(self.unpacking(true).transpose());
        Tensor::cat(vec![mean, triangle, spread.transpose().flatten(1, 2)], 1)
    }

    /// μ′ = f(μ, u), P̄ = A P Aᵀ + Q, and P′ = (I − K H) P̄, with H taken at μ′.
    fn step(&self, beliefs: Tensor<2>, controls: Tensor<2>) -> Step {
        let (mean, covariance) = self.unpack(beliefs);
        let point = Tensor::cat(vec![mean, controls], 1);
        let transition = self.planner.transition.linearize(point.clone());
        let a = transition.jacobian.clone().narrow(2, 0, self.problem.states);
        let predicted =
            batch::symmetrize(sandwich(a, covariance.clone()) + transition.noise.clone());
        let sensor = self.planner.measurement.linearize(transition.mean.clone());
        let gain = Gain::new(predicted.clone(), sensor.jacobian.clone(), sensor.noise.clone());
        Step { point, covariance, transition, predicted, sensor, gain }
    }

    /// The running costs and the terminal one.
    fn costs(&self, beliefs: Tensor<2>, controls: Tensor<2>) -> [Quadratic; 2] {
        let Problem { horizon, first_row, states, .. } = *self.problem;
        let (means, rows) =
            (beliefs.narrow(1, 0, states), (first_row..=first_row + horizon).collect::<Vec<_>>());
        let points = Tensor::cat(vec![means.clone().narrow(0, 0, horizon), controls], 1);
        let cost = self.planner.cost;
        [
            cost.expand(Stage::Running, &rows[..horizon], points),
            cost.expand(Stage::Terminal, &rows[horizon..], means.narrow(0, horizon, 1)),
        ]
    }

    /// The derivatives of a map's Jacobian in the state, and of its noise, along `tangents`
    /// `[batch, directions, size]`. They are central differences of the exact Jacobian.
    fn bend(
        &self,
        map: impl Fn(Tensor<2>) -> Linearization,
        points: &[f64],
        tangents: Tensor<3>,
    ) -> [Tensor<3>; 2] {
        let ([batch, directions, size], compute) = (tangents.dims(), self.compute());
        let epsilon =
            if compute.dtype() == DType::F64 { f64::EPSILON } else { f32::EPSILON.into() };
        let steps = compute.tensor(
            points.iter().map(|&value| difference_step(value, epsilon)).collect(),
            [batch, size, 1],
        );
        let (centres, offsets) = (
            compute.tensor(points.to_vec(), [batch, 1, size]),
            steps.clone() * compute.identity(size).unsqueeze(),
        );
        let [up, down] = [offsets.clone(), -offsets]
            .map(|offsets| map((centres.clone() + offsets).reshape([batch * size, size])));
        let jacobian = (up.jacobian - down.jacobian).narrow(2, 0, self.problem.states);
        [jacobian, up.noise - down.noise].map(|change| {
            let [_, rows, columns] = change.dims();
            let slopes = change.reshape([batch, size, rows * columns]) / (steps.clone() * 2.0);
            tangents.clone().matmul(slopes).reshape([batch * directions, rows, columns])
        })
    }

    /// The derivatives of F and W in every direction of (b, u), as `[steps · directions, results]`:
    ///
    /// ```text
    /// dP̄ = dA P Aᵀ + A P dAᵀ + A dP Aᵀ + dQ
    /// dP′ = M dP̄ Mᵀ − K dH P′ − P′ dHᵀ Kᵀ + K dR Kᵀ       M = I − K H
    /// dC = dP̄ Hᵀ + P̄ dHᵀ                                  C = P̄ Hᵀ
    /// dS = H dC + dH C + dR                                S = L Lᵀ
    /// dW = dC L⁻ᵀ − W Φ(L⁻¹ dS L⁻ᵀ)ᵀ                       Φ: the lower triangle, diagonal halved
    /// ```
    fn differentiate(&self, step: Step, [points, next_means]: [&[f64]; 2]) -> Tensor<2> {
        let (problem, compute) = (self.problem, self.compute());
        let (n, o, steps, directions) =
            (problem.states, problem.outputs, problem.horizon, problem.directions());
        let for_each_direction =
            |x: Tensor<3>| x.unsqueeze_dim::<4>(1).repeat_dim(1, directions).flatten::<3>(0, 1);
        let both = |x: Tensor<3>| x.clone() + x.transpose();
        let units = compute.identity(directions);
        let (d_mean, dp) = self.unpack(units.clone().narrow(1, 0, problem.belief()));
        let d_point =
            Tensor::cat(vec![d_mean, units.narrow(1, problem.belief(), problem.inputs)], 1)
                .unsqueeze::<3>()
                .repeat_dim(0, steps);
        let d_next = d_point.clone().matmul(step.transition.jacobian.clone().transpose());
        let [da, dq] =
            self.bend(|points| self.planner.transition.linearize(points), points, d_point);
        let [dh, dr] = self.bend(
            |states| self.planner.measurement.linearize(states),
            next_means,
            d_next.clone(),
        );

        let Gain { whiten, spread, covariance: updated } = step.gain;
        let a = step.transition.jacobian.narrow(2, 0, n);
        let [a, p, predicted, h, whiten, w, updated] =
            [a, step.covariance, step.predicted, step.sensor.jacobian, whiten, spread, updated]
                .map(for_each_direction);
        let k = w.clone().matmul(whiten.clone());
        let kept = compute.identity(n).unsqueeze() - k.clone().matmul(h.clone());
        let d_predicted = both(da.matmul(p).matmul(a.clone().transpose()))
            + sandwich(a, dp.repeat_dim(0, steps))
            + dq;
        let d_updated = sandwich(kept, d_predicted.clone())
            - both(k.clone().matmul(dh.clone()).matmul(updated))
            + sandwich(k, dr.clone());
        let dc = d_predicted.matmul(h.clone().transpose())
            + predicted.clone().matmul(dh.clone().transpose());
        let ds = h.clone().matmul(dc.clone()) + dh.matmul(predicted).matmul(h.transpose()) + dr;
        let upper = compute
            .matrix(&DMatrix::from_fn(o, o, |i, j| 0.5 * (f64::from(i < j) + f64::from(i <= j))));
        let dw = dc.matmul(whiten.clone().transpose())
            - w.matmul(sandwich(whiten, ds) * upper.unsqueeze());
        self.pack(d_next.flatten(0, 1), d_updated, dw)
    }
}

impl Steps for OnDevice<'_> {
    fn roll(&mut self, policy: &Policy, out: &mut Trajectory) -> Result<(), Error> {
        let (problem, compute) = (self.problem, self.compute());
        let (size, inputs, horizon) = (problem.belief(), problem.inputs, problem.horizon);
        let nominal = compute.tensor(policy.beliefs.clone(), [horizon + 1, size]);
        let planned = compute.tensor(policy.controls.clone(), [horizon, inputs]);
        let gains = compute.tensor(policy.gains.clone(), [horizon * inputs, size]);
        let finite = |value: f64| value.clamp(f32::MIN.into(), f32::MAX.into());
        let row = |entry: &dyn Fn(usize) -> f64| {
            compute.tensor((0..inputs).map(entry).map(finite).collect(), [1, inputs])
        };
        let is_anchor = |state, i: usize| problem.moves[i].is_some_and(|near| near.0 == state);
        let anchors =
            compute.matrix(&DMatrix::from_fn(size, inputs, |s, i| is_anchor(s, i).into()));
        let reach = row(&|i| problem.moves[i].map_or(f64::INFINITY, |near| near.1));
        let periods: Vec<_> =
            (0..size).map(|i| problem.periods.get(i).copied().flatten()).collect();

        let mut belief = compute.tensor(problem.start.clone(), [1, size]);
        let (mut beliefs, mut controls, mut spreads) =
            (vec![belief.clone()], Vec::new(), Vec::new());
        for step in 0..horizon {
            let deviation =
                batch::wrap(belief.clone() - nominal.clone().narrow(0, step, 1), &periods);
            let control = planned.clone().narrow(0, step, 1)
                + deviation.matmul(gains.clone().narrow(0, step * inputs, inputs).transpose());
            let near = belief.clone().matmul(anchors.clone());
            let control = control
                .max_pair(near.clone() - reach.clone())
                .min_pair(near + reach.clone())
                .max_pair(row(&|i| problem.known(step, i).unwrap_or(problem.limits[i].0)))
                .min_pair(row(&|i| problem.known(step, i).unwrap_or(problem.limits[i].1)));
            let Step { transition, gain, .. } = self.step(belief, control.clone());
            let results = self.pack(transition.mean, gain.covariance, gain.spread);
            belief = results.clone().narrow(1, 0, size);
            beliefs.push(belief.clone());
            controls.push(control);
            spreads.push(results.narrow(1, size, problem.spread()));
        }
        let [beliefs, controls, spreads] =
            [beliefs, controls, spreads].map(|rows| Tensor::cat(rows, 0));
        out.costs = to_values(Tensor::cat(
            self.costs(beliefs.clone(), controls.clone()).map(|cost| cost.value).into(),
            0,
        ))?;
        (out.beliefs, out.controls, out.spreads) =
            (to_values(beliefs)?, to_values(controls)?, to_values(spreads)?);
        // A limit may have been rounded outwards to the device's precision.
        for (index, control) in out.controls.iter_mut().enumerate() {
            let belief = part(&out.beliefs, index / inputs, size);
            let (least, most) = problem.bounds(index / inputs, index % inputs, belief);
            *control = control.clamp(least, most);
        }
        Ok(())
    }

    fn expand(&mut self, trajectory: &Trajectory, out: &mut Expansion) -> Result<(), Error> {
        let (problem, horizon) = (self.problem, self.problem.horizon);
        let beliefs =
            self.compute().tensor(trajectory.beliefs.clone(), [horizon + 1, problem.belief()]);
        let controls =
            self.compute().tensor(trajectory.controls.clone(), [horizon, problem.inputs]);
        let step = self.step(beliefs.clone().narrow(0, 0, horizon), controls.clone());
        let (points, next_means) =
            (to_values(step.point.clone())?, to_values(step.transition.mean.clone())?);
        let jacobians = to_values(self.differentiate(step, [&points, &next_means]))?;
        for (index, results) in jacobians.chunks_exact(problem.results()).enumerate() {
            let (step, direction) = (index / problem.directions(), index % problem.directions());
            let first = (step * problem.chunks() + direction / LANES) * problem.results();
            out.jacobians[first..]
                .iter_mut()
                .zip(results)
                .for_each(|(entry, &value)| entry.0[direction % LANES] = value);
        }

        let (running, terminal) = out.costs.split_at_mut(horizon);
        for (slots, cost) in [running, terminal].into_iter().zip(self.costs(beliefs, controls)) {
            let (gradients, hessians, size) =
                (to_values(cost.gradient)?, to_values(cost.hessian)?, slots[0].gradient.len());
            gpssm_core::Error::check_size(
                "the cost's Hessian",
                slots.len() * size * size,
                hessians.len(),
            )?;
            for (index, slot) in slots.iter_mut().enumerate() {
                slot.gradient.copy_from_slice(part(&gradients, index, size));
                slot.hessian.copy_from_slice(part(&hessians, index, size * size));
            }
        }
        Ok(())
    }
}
