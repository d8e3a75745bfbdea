//! The backward sweep: from the derivatives along a trajectory to a better feedback law.

use fearless_simd::{Level, dispatch};

use super::box_qp::BoxQp;
use super::lanes::{LANES, Lanes, combine};
use super::problem::{Expansion, Problem, Trajectory, part, part_mut};
use crate::small::{add_scaled, product};

pub(super) enum Failure {
    /// Q_uu needs more regularisation.
    Indefinite,
    NotFinite {
        step: usize,
    },
}

/// δu = α k + K δb at each step.
pub(super) struct Update {
    /// k.
    pub(super) changes: Vec<f64>,
    /// K, row by row.
    pub(super) gains: Vec<f64>,
    /// After each step, the value's curvature in the mean, V_μμ.
    curvatures: Vec<f64>,
    /// Σ kᵀ Q_u and Σ kᵀ Q_uu k.
    slope: f64,
    bend: f64,
}

impl Update {
    /// What the quadratic model says that a step of length α gains.
    pub(super) fn promised(&self, length: f64) -> f64 {
        -length * (self.slope + 0.5 * length * self.bend)
    }

    /// A trajectory's cost plus Σ ½ tr(Wᵀ V_μμ W), with this sweep's V_μμ. Its gradient is the one
    /// that the sweep descends, so the line search compares it.
    pub(super) fn expected_cost(&self, problem: &Problem, trajectory: &Trajectory) -> f64 {
        let states = problem.states;
        let mut surprise = 0.0;
        for (spread, curvature) in trajectory
            .spreads
            .chunks_exact(problem.spread().max(1))
            .zip(self.curvatures.chunks_exact(states * states))
        {
            for column in spread.chunks_exact(states) {
                surprise += curvature
                    .chunks_exact(states)
                    .zip(column)
                    .map(|(row, entry)| entry * dot(row, column))
                    .sum::<f64>();
            }
        }
        trajectory.cost(problem) + 0.5 * surprise
    }
}

#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The sweep's memory.
pub(super) struct Sweep {
    update: Update,
    /// V_b, then V_μμ times each column of W: the weight on each result of a step.
    value_slope: Vec<f64>,
    /// V_bb.
    value_curvature: Vec<f64>,
    /// One chunk of the Jacobian, times the value's curvature.
    weighted: Vec<Lanes>,
    /// The Jacobian's column for each direction.
    columns: Vec<f64>,
    /// (Q_b, Q_u), and the matrix of Q_bb, Q_bu and Q_uu, each with its rows padded to whole lanes.
    q_slope: Vec<f64>,
    q_curvature: Vec<f64>,
    regularised: Vec<f64>,
    bounds: Vec<(f64, f64)>,
    scratch: Vec<f64>,
    qp: BoxQp,
}

impl Sweep {
    pub(super) fn new(problem: &Problem) -> Self {
        let (size, inputs, padded) = (problem.belief(), problem.inputs, problem.chunks() * LANES);
        Self {
            update: Update {
                changes: vec![0.0; problem.horizon * inputs],
                gains: vec![0.0; problem.horizon * inputs * size],
                curvatures: vec![0.0; problem.horizon * problem.states.pow(2)],
                slope: 0.0,
                bend: 0.0,
            },
            value_slope: vec![0.0; problem.results()],
            value_curvature: vec![0.0; size * size],
            weighted: vec![Lanes::ZERO; problem.results()],
            columns: vec![0.0; padded * problem.results()],
            q_slope: vec![0.0; padded],
            q_curvature: vec![0.0; problem.directions() * padded],
            regularised: vec![0.0; inputs * inputs],
            bounds: problem.limits.clone(),
            scratch: vec![0.0; size],
            qp: BoxQp::new(inputs),
        }
    }

    pub(super) fn run(
        &mut self,
        problem: &Problem,
        nominal: &Trajectory,
        expansion: &Expansion,
        regularisation: f64,
    ) -> Result<&Update, Failure> {
        let (states, size, end) =
            (problem.states, problem.belief(), &expansion.costs[problem.horizon]);
        self.value_slope[..states].copy_from_slice(end.gradient.as_slice());
        self.value_slope[states..size].copy_from_slice(problem.uncertainty(problem.horizon));
        self.value_curvature.fill(0.0);
        for (row, given) in self
            .value_curvature
            .chunks_exact_mut(size)
            .zip(end.hessian.as_slice().chunks_exact(states))
        {
            row[..states].copy_from_slice(given);
        }
        (self.update.slope, self.update.bend) = (0.0, 0.0);
        for step in (0..problem.horizon).rev() {
            dispatch!(Level::new(), _ => {
                self.pull_back(problem, nominal, expansion, step);
                self.minimise(problem, nominal, step, regularisation)
            })?;
        }
        Ok(&self.update)
    }

    /// With G = ∂F/∂(b, u), and Gⁱ the same of W's column wᵢ:
    /// Q′ = ℓ′ + Gᵀ V_b + Σ Gⁱᵀ V_μμ wᵢ, and Q″ = ℓ″ + Gᵀ V_bb G + Σ Gⁱᵀ V_μμ Gⁱ.
    #[inline(always)]
    fn pull_back(
        &mut self,
        problem: &Problem,
        nominal: &Trajectory,
        expansion: &Expansion,
        step: usize,
    ) {
        let (states, size, results, padded) =
            (problem.states, problem.belief(), problem.results(), self.q_slope.len());
        let in_mean = part_mut(&mut self.update.curvatures, step, states * states);
        if !problem.mean_only {
            for (row, full) in
                in_mean.chunks_exact_mut(states).zip(self.value_curvature.chunks_exact(size))
            {
                row.copy_from_slice(&full[..states]);
            }
        }
        if problem.spread() > 0 {
            let spread = part(&nominal.spreads, step, problem.spread());
            product(&mut self.value_slope[size..], in_mean, spread, states);
        }

        let jacobian = part(&expansion.jacobians, step, problem.chunks() * results);
        for (chunk, entries) in jacobian.chunks_exact(results).enumerate() {
            let columns = part_mut(&mut self.columns, chunk, LANES * results);
            for (result, entry) in entries.iter().enumerate() {
                (0..LANES).for_each(|lane| columns[lane * results + result] = entry.0[lane]);
            }
        }
        for (chunk, entries) in jacobian.chunks_exact(results).enumerate() {
            let (of_belief, of_spread) = self.weighted.split_at_mut(size);
            for (weighted, row) in of_belief.iter_mut().zip(self.value_curvature.chunks_exact(size))
            {
                *weighted = combine(row, entries);
            }
            for (weighted, column) in
                of_spread.chunks_exact_mut(states).zip(entries[size..].chunks_exact(states))
            {
                for (weighted, row) in weighted.iter_mut().zip(in_mean.chunks_exact(states)) {
                    *weighted = combine(row, column);
                }
            }
            part_mut(&mut self.q_slope, chunk, LANES)
                .copy_from_slice(&combine(&self.value_slope, entries).0);
            // Only the lower triangle is read.
            let rows =
                self.q_curvature.chunks_exact_mut(padded).zip(self.columns.chunks_exact(results));
            for (row, column) in rows.skip(chunk * LANES) {
                part_mut(row, chunk, LANES).copy_from_slice(&combine(column, &self.weighted).0);
            }
        }

        let cost = &expansion.costs[step];
        add_scaled(&mut self.q_slope[states..size], 1.0, problem.uncertainty(step));
        for (i, row) in cost.hessian.as_slice().chunks_exact(cost.gradient.len()).enumerate() {
            self.q_slope[problem.direction_of(i)] += cost.gradient[i];
            for (j, entry) in row[..=i].iter().enumerate() {
                self.q_curvature[problem.direction_of(i) * padded + problem.direction_of(j)] +=
                    entry;
            }
        }
    }

    /// k minimises Q within the limits, and K = −Q_uu⁻¹ Q_ub among the controls that are off them. Then
    /// V_b = Q_b + Kᵀ (Q_uu k + Q_u) + Q_ubᵀ k, and V_bb = Q_bb + Kᵀ (Q_uu K + Q_ub) + Q_ubᵀ K.
    #[inline(always)]
    fn minimise(
        &mut self,
        problem: &Problem,
        nominal: &Trajectory,
        step: usize,
        regularisation: f64,
    ) -> Result<(), Failure> {
        let (size, inputs, padded) = (problem.belief(), problem.inputs, self.q_slope.len());
        let (q_bb, of_controls) = self.q_curvature.split_at(size * padded);
        let q_ub = |input: usize| &of_controls[input * padded..][..size];
        let q_uu = |i: usize, j: usize| of_controls[i.max(j) * padded + size + i.min(j)];
        let q_u = &self.q_slope[size..size + inputs];
        if !(of_controls.iter().sum::<f64>() + q_u.iter().sum::<f64>()).is_finite() {
            return Err(Failure::NotFinite { step });
        }
        let (belief, controls) =
            (part(&nominal.beliefs, step, size), part(&nominal.controls, step, inputs));
        for (i, control) in controls.iter().enumerate() {
            let (least, most) = problem.bounds(step, i, belief);
            (0..inputs).for_each(|j| self.regularised[i + j * inputs] = q_uu(i, j));
            // A control that costs nothing and does nothing, as the last may, needs some curvature too.
            self.regularised[i * (inputs + 1)] +=
                if q_uu(i, i) == 0.0 { 1.0 } else { regularisation * q_uu(i, i).abs() };
            self.bounds[i] = ((least - control).min(0.0), (most - control).max(0.0));
        }
        if !self.qp.solve(&self.regularised, q_u, &self.bounds) {
            return Err(Failure::Indefinite);
        }
        let (change, gains) =
            (&self.qp.solution, part_mut(&mut self.update.gains, step, inputs * size));
        part_mut(&mut self.update.changes, step, inputs).copy_from_slice(change);
        gains.fill(0.0);
        for (gain, inverse) in
            gains.chunks_exact_mut(size).zip(self.qp.free_inverse.chunks_exact(inputs))
        {
            inverse.iter().enumerate().for_each(|(j, entry)| add_scaled(gain, -entry, q_ub(j)));
        }
        // A control that is held by the size of its move follows the state that it moves from.
        for (i, &(least, most)) in problem.limits.iter().enumerate() {
            let Some((state, distance)) = problem.moves[i] else { continue };
            let bound = belief[state] + distance.copysign(controls[i] + change[i] - belief[state]);
            if self.qp.held[i] && problem.known(step, i).is_none() && least < bound && bound < most
            {
                for (j, inverse) in self.qp.free_inverse.chunks_exact(inputs).enumerate() {
                    let pull: f64 = (0..inputs).map(|k| inverse[k] * q_uu(k, i)).sum();
                    gains[j * size + state] += f64::from(j == i) - pull;
                }
            }
        }

        self.value_slope[..size].copy_from_slice(&self.q_slope[..size]);
        for (i, (row, q_row)) in
            self.value_curvature.chunks_exact_mut(size).zip(q_bb.chunks_exact(padded)).enumerate()
        {
            row[..=i].copy_from_slice(&q_row[..=i]);
        }
        for (i, gain) in gains.chunks_exact(size).enumerate() {
            let pushed: f64 = (0..inputs).map(|j| q_uu(i, j) * change[j]).sum();
            self.update.slope += change[i] * q_u[i];
            self.update.bend += change[i] * pushed;
            add_scaled(&mut self.value_slope[..size], pushed + q_u[i], gain);
            add_scaled(&mut self.value_slope[..size], change[i], q_ub(i));
            self.scratch.copy_from_slice(q_ub(i));
            gains
                .chunks_exact(size)
                .enumerate()
                .for_each(|(j, other)| add_scaled(&mut self.scratch, q_uu(i, j), other));
            for (r, row) in self.value_curvature.chunks_exact_mut(size).enumerate() {
                for ((entry, residual), other) in row.iter_mut().zip(&self.scratch).zip(gain) {
                    *entry += gain[r] * residual + q_ub(i)[r] * other;
                }
            }
        }
        for i in 0..size {
            (0..i).for_each(|j| {
                self.value_curvature[j * size + i] = self.value_curvature[i * size + j]
            });
        }
        Ok(())
    }
}
