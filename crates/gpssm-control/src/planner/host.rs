//! The planner's inner steps fused on the host. The equations are those of [`tensor`](super::tensor).

use fearless_simd::{Level, dispatch};
use gpssm_core::{HostCost, HostCurvature, HostLinearization, HostMap, Stage};

use super::Steps;
use super::lanes::{LANES, Lanes, add_left, add_right, add_transpose, transpose};
use super::problem::{Expansion, Policy, Problem, Trajectory, difference_step, part, part_mut};
use crate::Error;
use crate::ekf::host::{Gain, propagate};
use crate::small::{add_scaled, by_size};

/// A map at a point, and how its Jacobian in the state and its noise change around there.
struct Bent<'a> {
    map: &'a dyn HostMap,
    here: HostLinearization,
    beside: HostLinearization,
    curvature: HostCurvature,
    /// Whether the curvature is all zero, as a linear sensor's is.
    flat: bool,
}

impl<'a> Bent<'a> {
    fn new(map: &'a dyn HostMap, inputs: usize, outputs: usize) -> Self {
        let here = HostLinearization::new(inputs, outputs);
        Self {
            map,
            beside: here.clone(),
            here,
            curvature: HostCurvature::new(inputs, outputs),
            flat: true,
        }
    }

    /// Linearises at `point`. With `curved`, also finds the curvature: exactly if the map can, and
    /// otherwise by central differences of its Jacobian.
    #[inline(always)]
    fn visit(&mut self, point: &mut [f64], curved: bool) {
        if !curved {
            return self.map.linearize_into(point, &mut self.here);
        }
        self.curvature.jacobian.as_mut_slice().fill(0.0);
        self.curvature.noise.as_mut_slice().fill(0.0);
        if !self.map.curve_into(point, &mut self.here, &mut self.curvature) {
            self.take_differences(point);
        }
        self.flat = self
            .curvature
            .jacobian
            .as_slice()
            .iter()
            .chain(self.curvature.noise.as_slice())
            .all(|&entry| entry == 0.0);
    }

    fn take_differences(&mut self, point: &mut [f64]) {
        self.map.linearize_into(point, &mut self.here);
        for entry in 0..point.len() {
            let (centre, step) = (point[entry], difference_step(point[entry], f64::EPSILON));
            for side in [step, -step] {
                point[entry] = centre + side;
                self.map.linearize_into(point, &mut self.beside);
                for (sum, there) in [
                    (&mut self.curvature.jacobian, &self.beside.jacobian),
                    (&mut self.curvature.noise, &self.beside.noise),
                ] {
                    add_scaled(
                        part_mut(sum.as_mut_slice(), entry, there.len()),
                        0.5 / side,
                        there.as_slice(),
                    );
                }
            }
            point[entry] = centre;
        }
    }

    /// The derivatives along `point` of the Jacobian's first columns, `jacobian_size` entries, and
    /// then of the noise.
    #[inline(always)]
    fn tangents(&self, point: &[Lanes], jacobian_size: usize, out: &mut [Lanes]) {
        out.fill(Lanes::ZERO);
        let (jacobian, noise) = out.split_at_mut(jacobian_size);
        for (out, slopes) in [(jacobian, &self.curvature.jacobian), (noise, &self.curvature.noise)]
        {
            for (k, direction) in
                point.iter().enumerate().filter(|(_, direction)| direction.0 != Lanes::ZERO.0)
            {
                for (entry, &slope) in
                    out.iter_mut().zip(part(slopes.as_slice(), k, slopes.nrows()))
                {
                    *entry = entry.plus(slope, direction);
                }
            }
        }
    }
}

/// The derivatives of one step's matrices, in one chunk of directions.
struct Tangents {
    /// d(μ, u).
    point: Vec<Lanes>,
    /// dP.
    covariance: Vec<Lanes>,
    /// dA, then dQ.
    transition: Vec<Lanes>,
    /// dH, then dR.
    sensor: Vec<Lanes>,
    /// dP̄.
    predicted: Vec<Lanes>,
    /// dC, where C = P̄ Hᵀ.
    cross: Vec<Lanes>,
    first: Vec<Lanes>,
    second: Vec<Lanes>,
}

pub(super) struct Fused<'a> {
    problem: &'a Problem,
    cost: &'a dyn HostCost,
    transition: Bent<'a>,
    sensor: Bent<'a>,
    gain: Gain,
    /// (μ, u).
    point: Vec<f64>,
    /// P on the way in, and P′ on the way out.
    covariance: Vec<f64>,
    /// A P.
    half: Vec<f64>,
    /// P̄.
    predicted: Vec<f64>,
    tangents: Tangents,
    scratch: Vec<f64>,
}

impl<'a> Fused<'a> {
    pub(super) fn new(
        problem: &'a Problem,
        transition: &'a dyn HostMap,
        sensor: &'a dyn HostMap,
        cost: &'a dyn HostCost,
    ) -> Self {
        let (n, o, width) = (problem.states, problem.outputs, problem.states + problem.inputs);
        let zeros = |size| vec![Lanes::ZERO; size];
        Self {
            problem,
            cost,
            transition: Bent::new(transition, width, n),
            sensor: Bent::new(sensor, n, o),
            gain: Gain::new(n, o),
            point: vec![0.0; width],
            covariance: vec![0.0; n * n],
            half: vec![0.0; n * n],
            predicted: vec![0.0; n * n],
            tangents: Tangents {
                point: zeros(width),
                covariance: zeros(n * n),
                transition: zeros(2 * n * n),
                sensor: zeros(o * (n + o)),
                predicted: zeros(n * n),
                cross: zeros(n * o),
                first: zeros(n.max(o).pow(2)),
                second: zeros(n.max(o).pow(2)),
            },
            scratch: Vec::new(),
        }
    }

    /// One step of the filter with no innovation.
    #[inline(always)]
    fn advance(&mut self, belief: &[f64], control: &[f64], curved: bool) {
        let states = self.problem.states;
        self.point[..states].copy_from_slice(&belief[..states]);
        self.point[states..].copy_from_slice(control);
        if self.problem.uncertain == 0 {
            return self.transition.visit(&mut self.point, false);
        }
        self.covariance.fill(0.0);
        self.problem.unpack(belief, &mut self.covariance);
        self.transition.visit(&mut self.point, curved);
        propagate(&mut self.predicted, &mut self.half, &self.transition.here, &self.covariance);
        self.sensor.visit(self.transition.here.mean.as_mut_slice(), curved);
        self.covariance.copy_from_slice(&self.predicted);
        self.gain.update(&mut self.covariance, &self.sensor.here);
    }

    /// Gives each lane one direction of (b, u).
    #[inline(always)]
    fn seed(&mut self, chunk: usize) {
        let (problem, d) = (self.problem, &mut self.tangents);
        let unit = |direction: usize| {
            Lanes(std::array::from_fn(|lane| f64::from(chunk * LANES + lane == direction)))
        };
        for (entry, tangent) in d.point.iter_mut().enumerate() {
            *tangent = unit(problem.direction_of(entry));
        }
        for (entry, &(i, j)) in problem.triangle.iter().enumerate() {
            d.covariance[i + j * problem.states] = unit(problem.states + entry);
            d.covariance[j + i * problem.states] = unit(problem.states + entry);
        }
    }

    /// The derivatives of F and W in the seeded directions, after [`advance`](Self::advance).
    #[inline(always)]
    fn differentiate(&mut self, n: usize, out: &mut [Lanes]) {
        let (problem, d, gain) = (self.problem, &mut self.tangents, &self.gain);
        let o = problem.outputs;
        let (jacobian, h) =
            (self.transition.here.jacobian.as_slice(), self.sensor.here.jacobian.as_slice());
        let (mean, rest) = out.split_at_mut(n);
        let (triangle, spread) = rest.split_at_mut(problem.triangle.len());
        let zero = |x: &mut [Lanes]| x.fill(Lanes::ZERO);

        zero(mean);
        add_left(mean, 1.0, jacobian, &d.point, n, d.point.len());
        if problem.uncertain == 0 {
            return;
        }
        self.transition.tangents(&d.point, n * n, &mut d.transition);
        let curved = !self.sensor.flat;
        if curved {
            self.sensor.tangents(mean, o * n, &mut d.sensor);
        }
        let ((da, dq), (dh, dr)) = (d.transition.split_at(n * n), d.sensor.split_at(o * n));

        // dP̄ = X + Xᵀ, with X = dA (A P)ᵀ + ½ A dP Aᵀ + ½ dQ.
        zero(&mut d.first);
        add_left(&mut d.first[..n * n], 0.5, jacobian, &d.covariance, n, n);
        d.predicted.iter_mut().zip(dq).for_each(|(entry, dq)| *entry = Lanes::ZERO.plus(0.5, dq));
        add_right(&mut d.predicted, 1.0, da, &self.half, [n, n, n]);
        add_right(&mut d.predicted, 1.0, &d.first, jacobian, [n, n, n]);
        add_transpose(&mut d.predicted, n);

        // dP′ = X + Xᵀ, with X = ½ M dP̄ Mᵀ + K (½ dR Kᵀ − dH P′) and M = I − K H.
        zero(&mut d.first);
        add_left(&mut d.first[..n * n], 0.5, &gain.kept, &d.predicted, n, n);
        zero(&mut d.second);
        add_right(&mut d.second, 1.0, &d.first, &gain.kept, [n, n, n]);
        if curved {
            zero(&mut d.first);
            add_right(&mut d.first, 0.5, dr, &gain.gain, [o, n, o]);
            add_right(&mut d.first, -1.0, dh, &self.covariance, [o, n, n]);
            add_left(&mut d.second[..n * n], 1.0, &gain.gain, &d.first, n, o);
        }
        for (entry, &(i, j)) in triangle.iter_mut().zip(&problem.triangle) {
            *entry = d.second[i + j * n].plus(1.0, &d.second[j + i * n]);
        }

        // dC = dP̄ Hᵀ + P̄ dHᵀ, and dS = H dC + (H P̄ dHᵀ)ᵀ + dR.
        zero(&mut d.cross);
        zero(&mut d.second);
        if curved {
            transpose(&mut d.first, dh, o, n);
            add_left(&mut d.cross, 1.0, &self.predicted, &d.first, n, n);
            d.first[..o * o].copy_from_slice(dr);
            add_left(&mut d.first[..o * o], 1.0, h, &d.cross, o, n);
            transpose(&mut d.second, &d.first, o, o);
        }
        add_right(&mut d.cross, 1.0, &d.predicted, h, [n, o, n]);
        add_left(&mut d.second[..o * o], 1.0, h, &d.cross, o, n);

        // dW = dC L⁻ᵀ − W Φ(L⁻¹ dS L⁻ᵀ)ᵀ.
        zero(&mut d.first);
        add_left(&mut d.first[..o * o], 1.0, &gain.whiten, &d.second, o, o);
        zero(&mut d.second);
        add_right(&mut d.second, 1.0, &d.first, &gain.whiten, [o, o, o]);
        for j in 0..o {
            d.second[j * (o + 1)] = Lanes::ZERO.plus(0.5, &d.second[j * (o + 1)]);
            zero(&mut d.second[j * (o + 1) + 1..(j + 1) * o]);
        }
        zero(spread);
        add_right(spread, 1.0, &d.cross, &gain.whiten, [n, o, o]);
        add_left(spread, -1.0, &gain.spread, &d.second, n, o);
    }
}

impl Steps for Fused<'_> {
    fn roll(&mut self, policy: &Policy, out: &mut Trajectory) -> Result<(), Error> {
        let (problem, size) = (self.problem, self.problem.belief());
        for step in 0..problem.horizon {
            let (belief, next) = out.beliefs[step * size..][..2 * size].split_at_mut(size);
            let control = part_mut(&mut out.controls, step, problem.inputs);
            policy.control(problem, step, belief, control);
            self.advance(belief, control, false);
            next[..problem.states].copy_from_slice(self.transition.here.mean.as_slice());
            for (entry, &(i, j)) in next[problem.states..].iter_mut().zip(&problem.triangle) {
                *entry = self.covariance[i + j * problem.states];
            }
            part_mut(&mut out.spreads, step, problem.spread())
                .copy_from_slice(&self.gain.spread[..problem.spread()]);
            out.costs[step] = self.cost.evaluate(
                Stage::Running,
                problem.first_row + step,
                &self.point,
                None,
                &mut self.scratch,
            );
        }
        let end = self.transition.here.mean.as_slice();
        out.costs[problem.horizon] = self.cost.evaluate(
            Stage::Terminal,
            problem.first_row + problem.horizon,
            end,
            None,
            &mut self.scratch,
        );
        Ok(())
    }

    fn expand(&mut self, trajectory: &Trajectory, out: &mut Expansion) -> Result<(), Error> {
        let problem = self.problem;
        for (step, jacobian) in
            out.jacobians.chunks_exact_mut(problem.chunks() * problem.results()).enumerate()
        {
            self.advance(
                part(&trajectory.beliefs, step, problem.belief()),
                part(&trajectory.controls, step, problem.inputs),
                true,
            );
            dispatch!(Level::new(), _ => {
                            for (chunk, entries) in jacobian.chunks_exact_mut(problem.results()).enumerate() {
                                self.seed(chunk);
                                by_size(problem.states, #[inline(always)] |states| self.differentiate(states, entries));
            }
                        });
            self.cost.evaluate(
                Stage::Running,
                problem.first_row + step,
                &self.point,
                Some(&mut out.costs[step]),
                &mut self.scratch,
            );
        }
        let (end, last) = (self.transition.here.mean.as_slice(), out.costs.last_mut());
        self.cost.evaluate(
            Stage::Terminal,
            problem.first_row + problem.horizon,
            end,
            last,
            &mut self.scratch,
        );
        Ok(())
    }
}
