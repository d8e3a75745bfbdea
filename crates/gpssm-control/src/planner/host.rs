//! The planner's inner steps fused on the host. The equations are those of [`tensor`](super::tensor).

use fearless_simd::{Level, dispatch};
use gpssm_core::{HostCost, HostLinearization, HostMap, Stage};

use super::Steps;
use super::lanes::{LANES, Lanes, add_left, add_right, add_transpose, transpose};
use super::problem::{Expansion, Policy, Problem, Trajectory, difference_step, part, part_mut};
use crate::Error;
use crate::ekf::host::{Gain, propagate};

/// A map at a point, and how its Jacobian in the state and its noise change around there.
struct Bent<'a> {
    map: &'a dyn HostMap,
    here: HostLinearization,
    beside: HostLinearization,
    /// For each entry of the point, the derivative of the Jacobian's first columns, then of the noise.
    slopes: Vec<f64>,
    /// The entries in those first columns.
    jacobian_size: usize,
}

impl<'a> Bent<'a> {
    fn new(map: &'a dyn HostMap, inputs: usize, outputs: usize, states: usize) -> Self {
        let here = HostLinearization::new(inputs, outputs);
        Self {
            map,
            beside: here.clone(),
            here,
            slopes: vec![0.0; inputs * outputs * (states + outputs)],
            jacobian_size: outputs * states,
        }
    }

    /// Fills the slopes by central differences of the exact Jacobian.
    fn bend(&mut self, point: &mut [f64]) {
        let size = self.slopes.len() / point.len();
        for (entry, slopes) in self.slopes.chunks_exact_mut(size).enumerate() {
            let centre = point[entry];
            let step = difference_step(centre, f64::EPSILON);
            slopes.fill(0.0);
            for side in [step, -step] {
                point[entry] = centre + side;
                self.map.linearize_into(point, &mut self.beside);
                let (jacobian, noise) = slopes.split_at_mut(self.jacobian_size);
                crate::small::add_scaled(jacobian, 0.5 / side, self.beside.jacobian.as_slice());
                crate::small::add_scaled(noise, 0.5 / side, self.beside.noise.as_slice());
            }
            point[entry] = centre;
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
            transition: Bent::new(transition, width, n, n),
            sensor: Bent::new(sensor, n, o, n),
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
    fn advance(&mut self, belief: &[f64], control: &[f64]) {
        let states = self.problem.states;
        self.point[..states].copy_from_slice(&belief[..states]);
        self.point[states..].copy_from_slice(control);
        self.problem.unpack(belief, &mut self.covariance);
        self.transition.map.linearize_into(&self.point, &mut self.transition.here);
        propagate(&mut self.predicted, &mut self.half, &self.transition.here, &self.covariance);
        self.sensor.map.linearize_into(self.transition.here.mean.as_slice(), &mut self.sensor.here);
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
    fn differentiate(&mut self, out: &mut [Lanes]) {
        let (problem, d, gain) = (self.problem, &mut self.tangents, &self.gain);
        let (n, o) = (problem.states, problem.outputs);
        let (jacobian, h) =
            (self.transition.here.jacobian.as_slice(), self.sensor.here.jacobian.as_slice());
        let (mean, rest) = out.split_at_mut(n);
        let (triangle, spread) = rest.split_at_mut(problem.triangle.len());
        let zero = |x: &mut [Lanes]| x.fill(Lanes::ZERO);

        zero(mean);
        add_left(mean, 1.0, jacobian, &d.point, n, d.point.len());
        zero(&mut d.transition);
        add_left(
            &mut d.transition,
            1.0,
            &self.transition.slopes,
            &d.point,
            2 * n * n,
            d.point.len(),
        );
        zero(&mut d.sensor);
        add_left(&mut d.sensor, 1.0, &self.sensor.slopes, mean, o * (n + o), n);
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
        zero(&mut d.first);
        add_right(&mut d.first, 0.5, dr, &gain.gain, [o, n, o]);
        add_right(&mut d.first, -1.0, dh, &self.covariance, [o, n, n]);
        add_left(&mut d.second[..n * n], 1.0, &gain.gain, &d.first, n, o);
        for (entry, &(i, j)) in triangle.iter_mut().zip(&problem.triangle) {
            *entry = d.second[i + j * n].plus(1.0, &d.second[j + i * n]);
        }

        // dC = dP̄ Hᵀ + P̄ dHᵀ, and dS = H dC + (H P̄ dHᵀ)ᵀ + dR.
        transpose(&mut d.first, dh, o, n);
        zero(&mut d.cross);
        add_left(&mut d.cross, 1.0, &self.predicted, &d.first, n, n);
        zero(&mut d.first);
        add_left(&mut d.first[..o * o], 1.0, h, &d.cross, o, n);
        transpose(&mut d.second, &d.first, o, o);
        add_right(&mut d.cross, 1.0, &d.predicted, h, [n, o, n]);
        add_left(&mut d.second[..o * o], 1.0, h, &d.cross, o, n);
        d.second.iter_mut().zip(dr).for_each(|(entry, dr)| *entry = entry.plus(1.0, dr));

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
            self.advance(belief, control);
            next[..problem.states].copy_from_slice(self.transition.here.mean.as_slice());
            for (entry, &(i, j)) in next[problem.states..].iter_mut().zip(&problem.triangle) {
                *entry = self.covariance[i + j * problem.states];
            }
            part_mut(&mut out.spreads, step, problem.spread()).copy_from_slice(&self.gain.spread);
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
            );
            self.transition.bend(&mut self.point);
            self.sensor.bend(self.transition.here.mean.as_mut_slice());
            dispatch!(Level::new(), _ => {
                for (chunk, entries) in jacobian.chunks_exact_mut(problem.results()).enumerate() {
                    self.seed(chunk);
                    self.differentiate(entries);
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
