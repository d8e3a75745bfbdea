//! The planner's inner steps fused on the host. The equations are those of [`tensor`](super::tensor).

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{View, copy};
use gpssm_core::{
    Constraints, HostConstraints, HostCost, HostCurvature, HostLinearization, HostMap, Stage,
};

use super::problem::{Problem, difference_step, part, part_mut};
use super::trajectory::{Local, Policy, Saturation, Trajectory};
use super::{Planner, Steps};
use crate::Error;
use crate::ekf::host::{Gain, propagate};
use crate::small::{Sizes, add_scaled};

/// The host form of each of a planner's parts.
pub(super) struct Hosts<'a> {
    transition: &'a dyn HostMap,
    sensor: &'a dyn HostMap,
    cost: &'a dyn HostCost,
    constraints: Option<&'a dyn HostConstraints>,
    corners: Option<&'a dyn HostConstraints>,
}

impl<'a> Hosts<'a> {
    /// `None` unless the fused path is taken.
    pub(super) fn of(planner: &Planner<'a>) -> Option<Self> {
        let host =
            |all: Option<&'a dyn Constraints>| all.map_or(Some(None), |all| all.host().map(Some));
        let hosts = Self {
            transition: planner.transition.host()?,
            sensor: planner.measurement.host()?,
            cost: planner.cost.host()?,
            constraints: host(planner.constraints)?,
            corners: host(planner.cost.corners())?,
        };
        planner.compute.is_fused().then_some(hosts)
    }
}

/// How a map's Jacobian and noise change around `point`: exactly if it can tell, and otherwise by central differences.
fn bend(
    map: &dyn HostMap,
    work: &mut HostLinearization,
    point: &mut [f64],
    curvature: &mut HostCurvature,
) {
    curvature.jacobian.as_mut_slice().fill(0.0);
    curvature.noise.as_mut_slice().fill(0.0);
    if map.curve_into(point, work, curvature) {
        return;
    }
    for entry in 0..point.len() {
        let (centre, step) = (point[entry], difference_step(point[entry], f64::EPSILON));
        for side in [step, -step] {
            point[entry] = centre + side;
            map.linearize_into(point, work);
            for (sum, there) in
                [(&mut curvature.jacobian, &work.jacobian), (&mut curvature.noise, &work.noise)]
            {
                let column = part_mut(sum.as_mut_slice(), entry, there.len());
                add_scaled(column, 0.5 / side, there.as_slice());
            }
        }
        point[entry] = centre;
    }
}

pub(super) struct Room {
    /// The transition's result, and the sensor's.
    moved: HostLinearization,
    seen: HostLinearization,
    gain: Gain,
    saturation: Saturation,
    /// (μ, u), and μ′.
    point: Vec<f64>,
    next: Vec<f64>,
    /// A P.
    half: Vec<f64>,
    /// By stage.
    locals: [Local; 2],
    /// The corners have no multipliers.
    zeros: Vec<f64>,
    scratch: Vec<f64>,
}

impl Room {
    pub(super) fn new(problem: &Problem) -> Self {
        let (states, outputs, width) = (problem.states, problem.outputs, problem.width());
        Self {
            moved: HostLinearization::new(width, states),
            seen: HostLinearization::new(states, outputs),
            gain: Gain::new(problem.uncertain, outputs),
            saturation: Saturation::new(problem.inputs),
            point: vec![0.0; width],
            next: vec![0.0; states],
            half: vec![0.0; problem.square()],
            locals: [Stage::Running, Stage::Terminal].map(|stage| Local::new(problem, stage)),
            zeros: vec![0.0; problem.corners],
            scratch: Vec::new(),
        }
    }
}

pub(super) struct Fused<'a> {
    pub(super) problem: &'a Problem<'a>,
    pub(super) hosts: Hosts<'a>,
    pub(super) room: &'a mut Room,
}

impl Fused<'_> {
    /// The covariance's step through the filter, once the transition is linearised.
    #[inline(always)]
    fn filter(&mut self, sizes: Sizes, step: usize, out: &mut Trajectory) {
        let (Room { moved, seen, gain, half, .. }, n, o) =
            (&mut *self.room, sizes.states, sizes.others);
        let (before, after) = out.covariances[step * n * n..][..2 * n * n].split_at_mut(n * n);
        propagate(after, half, moved, (sizes, n), before);
        self.hosts.sensor.linearize_into(moved.mean.as_slice(), seen);
        gain.update(sizes, after, seen);
        let (spread, h) = (View::new(&gain.spread, n, o), seen.jacobian.as_slice());
        sizes.product(part_mut(&mut out.spreads, step, n * n), spread, spread.t());
        part_mut(&mut out.filter_gains, step, n * o).copy_from_slice(&gain.gain[..n * o]);
        part_mut(&mut out.sensor_slopes, step, n * o).copy_from_slice(&h[..n * o]);
    }

    /// c and g at the point, which is that of a step or of the end.
    #[inline(always)]
    fn evaluate(&mut self, step: usize, out: &mut Trajectory) {
        let (problem, Room { point, locals, scratch, .. }) = (self.problem, &mut *self.room);
        let (stage, row) = (problem.stage(step), problem.first_row + step);
        let Local { cost, constraints: own, .. } = &mut locals[stage as usize];
        let point = &point[..cost.gradient.len()];
        out.costs[step] = self.hosts.cost.evaluate(stage, row, point, None, scratch);
        if let Some(constraints) = self.hosts.constraints {
            constraints.evaluate(stage, row, point, None, own, scratch);
            copy(part_mut(&mut out.excesses, step, problem.constraints), own.values.as_slice());
        }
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
        copy(&mut self.room.point, &problem.constants.mean);
        for step in 0..problem.horizon {
            let Room { point, moved, saturation, .. } = &mut *self.room;
            let (mean, control) = point.split_at_mut(states);
            policy.control(problem, step, mean, control);
            saturation.apply(problem, step, mean, control);
            copy(part_mut(&mut out.controls, step, problem.inputs), control);
            if problem.uncertain == 0 {
                self.hosts.transition.slope_into(point, moved);
            } else {
                self.hosts.transition.linearize_into(point, moved);
                Sizes::fixed(
                    problem.uncertain,
                    problem.outputs,
                    #[inline(always)]
                    |sizes| self.filter(sizes, step, out),
                );
            }
            self.evaluate(step, out);
            budget -= out.costs[step];
            if budget < 0.0 {
                out.costs[step + 1] = f64::INFINITY;
                return Ok(());
            }
            let HostLinearization { mean, jacobian, .. } = &self.room.moved;
            copy(part_mut(&mut out.slopes, step, jacobian.len()), jacobian.as_slice());
            copy(part_mut(&mut out.means, step + 1, states), mean.as_slice());
            copy(&mut self.room.point, mean.as_slice());
        }
        self.evaluate(problem.horizon, out);
        Ok(())
    }

    fn local(&mut self, trajectory: &Trajectory, step: usize, multipliers: &[f64]) -> &Local {
        let (problem, hosts) = (self.problem, &self.hosts);
        let Room { point, next, seen, locals, zeros, scratch, .. } = &mut *self.room;
        let (stage, row) = (problem.stage(step), problem.first_row + step);
        let local = &mut locals[stage as usize];
        let point = &mut point[..local.cost.gradient.len()];
        let (mean, control) = point.split_at_mut(problem.states);
        copy(mean, trajectory.mean(problem, step));
        copy(control, part(&trajectory.controls, step, control.len()));
        hosts.cost.evaluate(stage, row, point, Some(&mut local.cost), scratch);
        if let Some(constraints) = hosts.constraints {
            constraints.evaluate(
                stage,
                row,
                point,
                Some(multipliers),
                &mut local.constraints,
                scratch,
            );
        }
        if let Some(corners) = hosts.corners {
            corners.evaluate(stage, row, point, Some(zeros), &mut local.corners, scratch);
        }
        if problem.uncertain > 0 && stage == Stage::Running {
            copy(next, trajectory.mean(problem, step + 1));
            bend(hosts.sensor, seen, next, &mut local.sensor);
        }
        local
    }

    fn priced(&mut self, _: usize, prices: &[DMatrix<f64>; 2]) -> &Local {
        let (map, Room { point, moved, locals: [local, _], .. }) =
            (self.hosts.transition, &mut *self.room);
        if self.problem.uncertain > 0 {
            local.doubt.fill(0.0);
            if !map.price_into(point, prices, moved, &mut local.doubt) {
                bend(map, moved, point, &mut local.transition);
                local.price(prices, self.problem.uncertain);
            }
        }
        local
    }
}
