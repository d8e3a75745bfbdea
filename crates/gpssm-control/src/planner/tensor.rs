//! The planner's inner steps on backend tensors. Each reads back only when it has finished.

use burn::tensor::{DType, Tensor};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, Error as CoreError, GaussianBatch, HostCurvature, HostQuadratic, Linearization,
    Quadratic, Stage, batch, to_values,
};

use super::problem::{Local, Policy, Problem, Trajectory, difference_step, part};
use super::{Planner, Steps};
use crate::Error;
use crate::ekf::tensor::{Gain, sandwich};

pub(super) struct OnDevice<'a> {
    planner: &'a Planner<'a>,
    problem: &'a Problem,
    locals: Vec<Local>,
    end: HostQuadratic,
}

/// The entries of each matrix, column by column, as `[batch, rows · columns]`.
fn by_columns(matrices: Tensor<3>) -> Tensor<2> {
    matrices.transpose().flatten(1, 2)
}

impl<'a> OnDevice<'a> {
    pub(super) fn new(planner: &'a Planner<'a>, problem: &'a Problem) -> Self {
        let locals = vec![Local::new(problem); problem.horizon];
        Self { planner, problem, locals, end: HostQuadratic::new(problem.states) }
    }

    fn compute(&self) -> &Compute {
        &self.planner.compute
    }

    /// μ′ = f(μ, u), P̄ = A P Aᵀ + Q, and P′ = (I − K H) P̄, with H taken at μ′. Also returns the
    /// step's \[A B\], and if the belief is uncertain its P′, H, K and W Wᵀ.
    fn step(&self, belief: GaussianBatch, control: Tensor<2>) -> (GaussianBatch, Vec<Tensor<2>>) {
        let Linearization { mean, jacobian, noise, .. } =
            self.planner.transition.linearize(Tensor::cat(vec![belief.mean, control], 1));
        if self.problem.uncertain == 0 {
            return (GaussianBatch::new(mean, belief.covariance), vec![by_columns(jacobian)]);
        }
        let a = jacobian.clone().narrow(2, 0, self.problem.states);
        let predicted = batch::symmetrize(sandwich(a, belief.covariance) + noise);
        let sensor = self.planner.measurement.linearize(mean.clone());
        let Gain { whiten, spread, covariance } =
            Gain::new(predicted, sensor.jacobian.clone(), sensor.noise);
        let (gain, spread) =
            (spread.clone().matmul(whiten), spread.clone().matmul(spread.transpose()));
        let parts = [jacobian, covariance.clone(), sensor.jacobian, gain, spread];
        (GaussianBatch::new(mean, covariance), parts.map(by_columns).into())
    }

    /// The running costs and the terminal one.
    fn costs(&self, means: Tensor<2>, controls: Tensor<2>) -> [Quadratic; 2] {
        let Problem { horizon, first_row, .. } = *self.problem;
        let rows: Vec<usize> = (first_row..=first_row + horizon).collect();
        let points = Tensor::cat(vec![means.clone().narrow(0, 0, horizon), controls], 1);
        let cost = self.planner.cost;
        [
            cost.expand(Stage::Running, &rows[..horizon], points),
            cost.expand(Stage::Terminal, &rows[horizon..], means.narrow(0, horizon, 1)),
        ]
    }

    /// The curvature of a map at each step's point, by central differences of its exact Jacobian.
    fn bend(
        &mut self,
        map: impl Fn(Tensor<2>) -> Linearization,
        points: &[f64],
        place: fn(&mut Local) -> &mut HostCurvature,
    ) -> Result<(), Error> {
        let (batch, compute) = (self.problem.horizon, self.compute());
        let size = points.len() / batch;
        let epsilon =
            if compute.dtype() == DType::F64 { f64::EPSILON } else { f32::EPSILON.into() };
        let steps = points.iter().map(|&value| difference_step(value, epsilon));
        let steps = compute.tensor(steps.collect(), [batch, size, 1]);
        let centres = compute.tensor(points.to_vec(), [batch, 1, size]);
        let offsets = steps.clone() * compute.identity(size).unsqueeze();
        let [up, down] = [offsets.clone(), -offsets]
            .map(|offsets| map((centres.clone() + offsets).reshape([batch * size, size])));
        let [jacobians, noises] =
            [up.jacobian - down.jacobian, up.noise - down.noise].map(|change| {
                to_values(by_columns(change) / (steps.clone().reshape([batch * size, 1]) * 2.0))
            });
        let (jacobians, noises) = (jacobians?, noises?);
        for (step, curvature) in self.locals.iter_mut().map(place).enumerate() {
            for (out, all) in
                [(&mut curvature.jacobian, &jacobians), (&mut curvature.noise, &noises)]
            {
                CoreError::check_size("a map's curvature", batch * out.len(), all.len())?;
                out.copy_from_slice(part(all, step, out.len()));
            }
        }
        Ok(())
    }
}

impl Steps for OnDevice<'_> {
    fn roll(&mut self, policy: &Policy, _: f64, out: &mut Trajectory) -> Result<(), Error> {
        let (problem, compute) = (self.problem, self.compute());
        let (size, inputs, horizon) = (problem.states, problem.inputs, problem.horizon);
        let nominal = compute.tensor(policy.means.clone(), [horizon + 1, size]);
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

        let mut covariance = problem.covariance.clone();
        covariance.resize(size * size, 0.0);
        let mut belief = GaussianBatch::new(
            compute.tensor(problem.mean.clone(), [1, size]),
            compute.tensor(covariance, [1, size, size]),
        );
        let (mut means, mut controls, mut records) =
            (vec![belief.mean.clone()], Vec::new(), Vec::new());
        for step in 0..horizon {
            let deviation = belief.mean.clone() - nominal.clone().narrow(0, step, 1);
            let control = planned.clone().narrow(0, step, 1)
                + batch::wrap(deviation, &problem.periods)
                    .matmul(gains.clone().narrow(0, step * inputs, inputs).transpose());
            let near = belief.mean.clone().matmul(anchors.clone());
            let control = control
                .max_pair(near.clone() - reach.clone())
                .min_pair(near + reach.clone())
                .max_pair(row(&|i| problem.known(step, i).unwrap_or(problem.limits[i].0)))
                .min_pair(row(&|i| problem.known(step, i).unwrap_or(problem.limits[i].1)));
            let (next, record) = self.step(belief, control.clone());
            belief = next;
            means.push(belief.mean.clone());
            controls.push(control);
            records.push(record);
        }
        let [means, controls] = [means, controls].map(|rows| Tensor::cat(rows, 0));
        let costs = self.costs(means.clone(), controls.clone()).map(|cost| cost.value);
        out.costs = to_values(Tensor::cat(costs.into(), 0))?;
        (out.means, out.controls) = (to_values(means)?, to_values(controls)?);
        let Trajectory { slopes, covariances, sensor_slopes, filter_gains, spreads, .. } = out;
        let later = &mut covariances[problem.square()..];
        let lists: [&mut [f64]; 5] = [slopes, later, sensor_slopes, filter_gains, spreads];
        for (index, list) in lists.into_iter().enumerate().take(records[0].len()) {
            let rows = records.iter().map(|record| record[index].clone());
            let values = to_values(Tensor::cat(rows.collect(), 0))?;
            CoreError::check_size("a map's result", list.len(), values.len())?;
            list.copy_from_slice(&values);
        }
        // A limit may have been rounded outwards to the device's precision.
        for (index, control) in out.controls.iter_mut().enumerate() {
            let mean = part(&out.means, index / inputs, size);
            let (least, most) = problem.bounds(index / inputs, index % inputs, mean);
            *control = control.clamp(least, most);
        }
        Ok(())
    }

    fn prepare(&mut self, trajectory: &Trajectory) -> Result<(), Error> {
        let (planner, problem, horizon) = (self.planner, self.problem, self.problem.horizon);
        let means = self.compute().tensor(trajectory.means.clone(), [horizon + 1, problem.states]);
        let controls =
            self.compute().tensor(trajectory.controls.clone(), [horizon, problem.inputs]);
        let costs = self.costs(means, controls);
        let running = self.locals.iter_mut().map(|local| &mut local.cost).collect();
        for (mut slots, cost) in [running, vec![&mut self.end]].into_iter().zip(costs) {
            let (gradients, hessians, size) =
                (to_values(cost.gradient)?, to_values(cost.hessian)?, slots[0].gradient.len());
            CoreError::check_size("the cost's Hessian", slots.len() * size * size, hessians.len())?;
            for (index, slot) in slots.iter_mut().enumerate() {
                slot.gradient.copy_from_slice(part(&gradients, index, size));
                slot.hessian.copy_from_slice(part(&hessians, index, size * size));
            }
        }
        if problem.uncertain == 0 {
            return Ok(());
        }
        let point = |step: usize| {
            [trajectory.mean(problem, step), part(&trajectory.controls, step, problem.inputs)]
        };
        let points = (0..horizon).flat_map(point).collect::<Vec<_>>().concat();
        let next = &trajectory.means[problem.states..];
        self.bend(|at| planner.transition.linearize(at), &points, |local| &mut local.transition)?;
        self.bend(|at| planner.measurement.linearize(at), next, |local| &mut local.sensor)
    }

    fn end(&mut self, _: &Trajectory) -> &HostQuadratic {
        &self.end
    }

    fn local(&mut self, _: &Trajectory, step: usize) -> &Local {
        &self.locals[step]
    }

    fn priced(&mut self, step: usize, prices: &[DMatrix<f64>; 2]) -> &Local {
        if self.problem.uncertain > 0 {
            self.locals[step].price(prices, self.problem.uncertain);
        }
        &self.locals[step]
    }
}
