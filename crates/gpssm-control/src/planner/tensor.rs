//! The planner's inner steps on backend tensors. Each reads back only when it has finished, unless limits couple the controls.

use burn::tensor::{DType, Tensor};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, Constraints, Error as CoreError, GaussianBatch, HostCurvature, HostInequalities,
    Inequalities, Linearization, Stage, batch, to_values,
};

use super::problem::{Problem, difference_step, part, part_mut};
use super::trajectory::{Local, Policy, Saturation, Trajectory};
use super::{Planner, Steps};
use crate::Error;
use crate::ekf::tensor::{Gain, sandwich};

pub(super) struct OnDevice<'a> {
    planner: &'a Planner<'a>,
    problem: &'a Problem<'a>,
    /// For each step, and then the end.
    locals: Vec<Local>,
    saturation: Saturation,
}

/// The entries of each matrix, column by column, as `[batch, rows · columns]`.
fn by_columns(matrices: Tensor<3>) -> Tensor<2> {
    matrices.transpose().flatten(1, 2)
}

impl<'a> OnDevice<'a> {
    pub(super) fn new(problem: &'a Problem) -> Self {
        let locals =
            (0..=problem.horizon).map(|step| Local::new(problem, problem.stage(step))).collect();
        Self {
            planner: problem.planner,
            problem,
            locals,
            saturation: Saturation::new(problem.inputs),
        }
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

    /// The rows and the points of the steps, and then of the end.
    fn stages(&self, means: Tensor<2>, controls: Tensor<2>) -> [(Stage, Vec<usize>, Tensor<2>); 2] {
        let (horizon, first) = (self.problem.horizon, self.problem.first_row);
        let points = Tensor::cat(vec![means.clone().narrow(0, 0, horizon), controls], 1);
        [
            (Stage::Running, (first..first + horizon).collect(), points),
            (Stage::Terminal, vec![first + horizon], means.narrow(0, horizon, 1)),
        ]
    }

    /// Shares a tensor out among the steps from `first` on, to the `place` that each has for its row of it.
    fn share<const D: usize>(
        &mut self,
        first: usize,
        tensor: Tensor<D>,
        place: impl Fn(&mut Local) -> &mut [f64],
    ) -> Result<(), Error> {
        let end = if first == 0 { self.problem.horizon } else { first + 1 };
        let values = to_values(tensor)?;
        for (step, out) in self.locals[first..end].iter_mut().map(place).enumerate() {
            CoreError::check_size(
                "a cost's or a constraint's derivative",
                (end - first) * out.len(),
                values.len(),
            )?;
            out.copy_from_slice(part(&values, step, out.len()));
        }
        Ok(())
    }

    fn share_all(
        &mut self,
        first: usize,
        all: Inequalities,
        place: fn(&mut Local) -> &mut HostInequalities,
    ) -> Result<(), Error> {
        self.share(first, all.values, |local| place(local).values.as_mut_slice())?;
        self.share(first, all.jacobian, |local| place(local).slopes.as_mut_slice())?;
        all.hessian.map_or(Ok(()), |all| {
            self.share(first, all, |local| place(local).hessian.as_mut_slice())
        })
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
        for (step, curvature) in self.locals[..batch].iter_mut().map(place).enumerate() {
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
        let (problem, compute) = (self.problem, &self.planner.compute);
        let (size, inputs, horizon) = (problem.states, problem.inputs, problem.horizon);
        let nominal = compute.tensor(policy.means.clone(), [horizon + 1, size]);
        let planned = compute.tensor(policy.controls.clone(), [horizon, inputs]);
        let gains = compute.tensor(policy.gains.clone(), [horizon * inputs, size]);
        let finite = |value: f64| value.clamp(f32::MIN.into(), f32::MAX.into());
        let row = |entry: &dyn Fn(usize) -> f64| {
            compute.tensor((0..inputs).map(entry).map(finite).collect(), [1, inputs])
        };
        let is_anchor = |state, i: usize| problem.moves(i).is_some_and(|near| near.0 == state);
        let anchors =
            compute.matrix(&DMatrix::from_fn(size, inputs, |s, i| is_anchor(s, i).into()));
        let reach = row(&|i| problem.moves(i).map_or(f64::INFINITY, |near| near.1));

        let mut covariance = problem.constants.covariance.clone();
        covariance.resize(size * size, 0.0);
        let mut belief = GaussianBatch::new(
            compute.tensor(problem.constants.mean.clone(), [1, size]),
            compute.tensor(covariance, [1, size, size]),
        );
        let (mut means, mut controls, mut records) =
            (vec![belief.mean.clone()], Vec::new(), Vec::new());
        for step in 0..horizon {
            let deviation = belief.mean.clone() - nominal.clone().narrow(0, step, 1);
            let control = planned.clone().narrow(0, step, 1)
                + batch::wrap(deviation, &problem.constants.periods)
                    .matmul(gains.clone().narrow(0, step * inputs, inputs).transpose());
            let near = belief.mean.clone().matmul(anchors.clone());
            let bounds = part(&problem.constants.bounds, step, inputs);
            let mut control = control
                .max_pair(near.clone() - reach.clone())
                .min_pair(near + reach.clone())
                .max_pair(row(&|i| bounds[i].0))
                .min_pair(row(&|i| bounds[i].1));
            if !problem.polytope(step).sums.is_empty() {
                let mut values = to_values(control)?;
                self.saturation.apply(problem, step, &to_values(belief.mean.clone())?, &mut values);
                control = compute.tensor(values, [1, inputs]);
            }
            let (next, record) = self.step(belief, control.clone());
            belief = next;
            means.push(belief.mean.clone());
            controls.push(control);
            records.push(record);
        }
        let [means, controls] = [means, controls].map(|rows| Tensor::cat(rows, 0));
        (out.costs, out.excesses) = Default::default();
        for (stage, rows, points) in self.stages(means.clone(), controls.clone()) {
            out.costs
                .extend(to_values(self.planner.cost.expand(stage, &rows, points.clone()).value)?);
            if let Some(all) = self.planner.constraints {
                let multipliers = compute.full(0.0, [rows.len(), problem.constraints]);
                out.excesses
                    .extend(to_values(all.expand(stage, &rows, points, multipliers).values)?);
            }
        }
        CoreError::check_size(
            "the constraints",
            (horizon + 1) * problem.constraints,
            out.excesses.len(),
        )?;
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
        for step in 0..horizon {
            let control = part_mut(&mut out.controls, step, inputs);
            self.saturation.apply(problem, step, part(&out.means, step, size), control);
        }
        Ok(())
    }

    fn prepare(&mut self, trajectory: &Trajectory, multipliers: &[f64]) -> Result<(), Error> {
        let (planner, problem, horizon) = (self.planner, self.problem, self.problem.horizon);
        let means = self.compute().tensor(trajectory.means.clone(), [horizon + 1, problem.states]);
        let controls =
            self.compute().tensor(trajectory.controls.clone(), [horizon, problem.inputs]);
        for (stage, rows, points) in self.stages(means, controls) {
            let (first, cost) =
                (rows[0] - problem.first_row, planner.cost.expand(stage, &rows, points.clone()));
            self.share(first, cost.gradient, |local| local.cost.gradient.as_mut_slice())?;
            self.share(first, cost.hessian, |local| local.cost.hessian.as_mut_slice())?;
            let expand = |all: &dyn Constraints, weights: Vec<f64>| {
                all.expand(
                    stage,
                    &rows,
                    points.clone(),
                    planner.compute.tensor(weights, [rows.len(), all.count()]),
                )
            };
            if let Some(all) = planner.constraints {
                let own = (first..first + rows.len())
                    .flat_map(|step| problem.of_constraints(multipliers, step));
                self.share_all(first, expand(all, own.copied().collect()), |local| {
                    &mut local.constraints
                })?;
            }
            if let Some(all) = planner.cost.corners().filter(|all| all.count() > 0) {
                self.share_all(first, expand(all, vec![0.0; rows.len() * all.count()]), |local| {
                    &mut local.corners
                })?;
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

    fn local(&mut self, _: &Trajectory, step: usize, _: &[f64]) -> &Local {
        &self.locals[step]
    }

    fn priced(&mut self, step: usize, prices: &[DMatrix<f64>; 2]) -> &Local {
        if self.problem.uncertain > 0 {
            self.locals[step].price(prices, self.problem.uncertain);
        }
        &self.locals[step]
    }
}
