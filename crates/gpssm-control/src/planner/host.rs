//! The planner's inner steps fused on the host. The equations are those of [`tensor`](super::tensor).

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{View, copy};
use gpssm_core::{HostCost, HostCurvature, HostLinearization, HostMap, HostQuadratic, Stage};

use super::Steps;
use super::problem::{Local, Policy, Problem, Trajectory, difference_step, part, part_mut};
use crate::Error;
use crate::ekf::host::{Gain, propagate};
use crate::small::{Sizes, add_scaled};

/// A map, with room for its results.
struct Map<'a> {
    map: &'a dyn HostMap,
    here: HostLinearization,
}

impl Map<'_> {
    /// How the Jacobian and the noise change around `point`: exactly if the map can tell, and
    /// otherwise by central differences.
    fn bend(&mut self, point: &mut [f64], curvature: &mut HostCurvature) {
        curvature.jacobian.as_mut_slice().fill(0.0);
        curvature.noise.as_mut_slice().fill(0.0);
        if self.map.curve_into(point, &mut self.here, curvature) {
            return;
        }
        for entry in 0..point.len() {
            let (centre, step) = (point[entry], difference_step(point[entry], f64::EPSILON));
            for side in [step, -step] {
                point[entry] = centre + side;
                self.map.linearize_into(point, &mut self.here);
                for (sum, there) in [
                    (&mut curvature.jacobian, &self.here.jacobian),
                    (&mut curvature.noise, &self.here.noise),
                ] {
                    let column = part_mut(sum.as_mut_slice(), entry, there.len());
                    add_scaled(column, 0.5 / side, there.as_slice());
                }
            }
            point[entry] = centre;
        }
    }
}

pub(super) struct Fused<'a> {
    problem: &'a Problem,
    cost: &'a dyn HostCost,
    transition: Map<'a>,
    sensor: Map<'a>,
    gain: Gain,
    /// (μ, u), and μ′.
    point: Vec<f64>,
    next: Vec<f64>,
    /// A P.
    half: Vec<f64>,
    local: Local,
    end: HostQuadratic,
    scratch: Vec<f64>,
}

impl<'a> Fused<'a> {
    pub(super) fn new(
        problem: &'a Problem,
        transition: &'a dyn HostMap,
        sensor: &'a dyn HostMap,
        cost: &'a dyn HostCost,
    ) -> Self {
        let (states, outputs, width) = (problem.states, problem.outputs, problem.width());
        Self {
            problem,
            cost,
            transition: Map { map: transition, here: HostLinearization::new(width, states) },
            sensor: Map { map: sensor, here: HostLinearization::new(states, outputs) },
            gain: Gain::new(problem.uncertain, outputs),
            point: vec![0.0; width],
            next: vec![0.0; states],
            half: vec![0.0; problem.square()],
            local: Local::new(problem),
            end: HostQuadratic::new(states),
            scratch: Vec::new(),
        }
    }

    /// The covariance's step through the filter, once the transition is linearised.
    #[inline(always)]
    fn filter(&mut self, sizes: Sizes, step: usize, out: &mut Trajectory) {
        let (moved, n, o) = (&self.transition.here, sizes.states, sizes.others);
        let (before, after) = out.covariances[step * n * n..][..2 * n * n].split_at_mut(n * n);
        propagate(after, &mut self.half, moved, (sizes, n), before);
        self.sensor.map.linearize_into(moved.mean.as_slice(), &mut self.sensor.here);
        self.gain.update(sizes, after, &self.sensor.here);
        let (spread, h) =
            (View::new(&self.gain.spread, n, o), self.sensor.here.jacobian.as_slice());
        sizes.product(part_mut(&mut out.spreads, step, n * n), spread, spread.t());
        part_mut(&mut out.filter_gains, step, n * o).copy_from_slice(&self.gain.gain[..n * o]);
        part_mut(&mut out.sensor_slopes, step, n * o).copy_from_slice(&h[..n * o]);
    }
}

impl Steps for Fused<'_> {
    fn roll(
        &mut self,
        policy: &Policy,
        mut budget: f64,
        out: &mut Trajectory,
    ) -> Result<(), Error> {
        let (problem, states) = (self.problem, self.problem.states);
        copy(&mut self.point, &problem.mean);
        for step in 0..problem.horizon {
            let (mean, control) = self.point.split_at_mut(states);
            policy.control(problem, step, mean, control);
            copy(part_mut(&mut out.controls, step, problem.inputs), control);
            if problem.uncertain == 0 {
                self.transition.map.slope_into(&self.point, &mut self.transition.here);
            } else {
                self.transition.map.linearize_into(&self.point, &mut self.transition.here);
                Sizes::fixed(
                    problem.uncertain,
                    problem.outputs,
                    #[inline(always)]
                    |sizes| self.filter(sizes, step, out),
                );
            }
            let row = problem.first_row + step;
            out.costs[step] =
                self.cost.evaluate(Stage::Running, row, &self.point, None, &mut self.scratch);
            budget -= out.costs[step];
            if budget < 0.0 {
                out.costs[step + 1] = f64::INFINITY;
                return Ok(());
            }
            let HostLinearization { mean, jacobian, .. } = &self.transition.here;
            copy(part_mut(&mut out.slopes, step, jacobian.len()), jacobian.as_slice());
            copy(part_mut(&mut out.means, step + 1, states), mean.as_slice());
            copy(&mut self.point, mean.as_slice());
        }
        let (row, end) = (problem.first_row + problem.horizon, &self.point[..states]);
        out.costs[problem.horizon] =
            self.cost.evaluate(Stage::Terminal, row, end, None, &mut self.scratch);
        Ok(())
    }

    fn end(&mut self, trajectory: &Trajectory) -> &HostQuadratic {
        let problem = self.problem;
        let (row, end) =
            (problem.first_row + problem.horizon, trajectory.mean(problem, problem.horizon));
        self.cost.evaluate(Stage::Terminal, row, end, Some(&mut self.end), &mut self.scratch);
        &self.end
    }

    fn local(&mut self, trajectory: &Trajectory, step: usize) -> &Local {
        let (problem, local) = (self.problem, &mut self.local);
        let (mean, control) = self.point.split_at_mut(problem.states);
        copy(mean, trajectory.mean(problem, step));
        copy(control, part(&trajectory.controls, step, problem.inputs));
        let (row, cost) = (problem.first_row + step, Some(&mut local.cost));
        self.cost.evaluate(Stage::Running, row, &self.point, cost, &mut self.scratch);
        if problem.uncertain > 0 {
            copy(&mut self.next, trajectory.mean(problem, step + 1));
            self.sensor.bend(&mut self.next, &mut local.sensor);
        }
        local
    }

    fn priced(&mut self, _: usize, prices: &[DMatrix<f64>; 2]) -> &Local {
        let (local, Map { map, here }) = (&mut self.local, &mut self.transition);
        if self.problem.uncertain > 0 {
            local.doubt.fill(0.0);
            if !map.price_into(&self.point, prices, here, &mut local.doubt) {
                self.transition.bend(&mut self.point, &mut local.transition);
                local.price(prices, self.problem.uncertain);
            }
        }
        local
    }
}
