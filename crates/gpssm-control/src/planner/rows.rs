//! Every inequality of a plan, linearised: g + aᵀ (δμ, δu) ≤ 0.

use gpssm_core::HostInequalities;

use super::problem::{Problem, part};
use super::trajectory::{Local, Trajectory};

/// What a row stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A side of the step's polytope, which every rollout keeps.
    Hard,
    /// The size of a move, which gives way only to the polytope.
    Move,
    /// One of the user's constraints.
    Constraint(usize),
    /// A corner of the cost, which is paid for and not kept.
    Corner,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    pub(super) kind: Kind,
    pub(super) step: usize,
    /// Its place among the multipliers of a plan, which stays the same from one iteration to the next.
    pub(super) slot: usize,
    pub(super) value: f64,
    /// What it is allowed to reach, since no step can do better.
    pub(super) allowed: f64,
    entries: (usize, usize),
}

/// The last step's come first.
pub(super) struct Rows {
    pub(super) list: Vec<Row>,
    /// The entries of each a that are not zero: the place in a step's point, and the slope.
    entries: Vec<(usize, f64)>,
    width: usize,
}

impl Rows {
    pub(super) fn new(problem: &Problem) -> Self {
        let most = (problem.horizon + 1) * problem.slots();
        let entries = Vec::with_capacity((problem.horizon + 1) * problem.entries());
        Self { list: Vec::with_capacity(most), entries, width: problem.width() }
    }

    pub(super) fn clear(&mut self) {
        self.list.clear();
        self.entries.clear();
    }

    #[inline(always)]
    pub(super) fn entries(&self, row: &Row) -> &[(usize, f64)] {
        &self.entries[row.entries.0..row.entries.1]
    }

    /// aᵀ (δμ, δu) along a `path`.
    #[inline(always)]
    pub(super) fn change(&self, row: &Row, path: &[f64]) -> f64 {
        let point = &path[row.step * self.width..];
        self.entries(row).iter().map(|&(at, slope)| slope * point[at]).sum()
    }

    /// Adds `weight` · a to its step's part of `gradients`.
    #[inline(always)]
    pub(super) fn push_on(&self, row: &Row, weight: f64, gradients: &mut [f64]) {
        let gradient = &mut gradients[row.step * self.width..];
        self.entries(row).iter().for_each(|&(at, slope)| gradient[at] += weight * slope);
    }

    /// Adds those of a step, or of the end.
    pub(super) fn add(
        &mut self,
        problem: &Problem,
        nominal: &Trajectory,
        step: usize,
        local: &Local,
    ) {
        let (states, inputs, mut slots) =
            (problem.states, problem.inputs, step * problem.slots()..);
        let (sizes, is_free) = (&problem.constants.sizes, problem.free(step));
        // Nothing can change the first state, or an input that is fixed.
        let is_open = |at: usize| at.checked_sub(states).map_or(step > 0, |input| is_free[input]);
        let mut add = |kind, value: f64, slopes: &mut dyn Iterator<Item = (usize, f64)>| {
            let (first, slot) = (self.entries.len(), slots.next().unwrap_or_default());
            if value > f64::NEG_INFINITY {
                self.entries.extend(slopes.filter(|it| it.1.is_normal() && is_open(it.0)));
            }
            let entries = (first, self.entries.len());
            let is_due = matches!(kind, Kind::Constraint(_)) && step > 0 && value > 0.0;
            if entries.1 > first || is_due {
                self.list.push(Row { kind, step, slot, value, allowed: 0.0, entries });
            }
        };
        let mut add_all = |all: &HostInequalities, kind: fn(usize) -> Kind| {
            for (k, (&value, slopes)) in all.values.iter().zip(all.slopes.column_iter()).enumerate()
            {
                add(kind(k), value, &mut slopes.iter().copied().enumerate());
            }
        };
        add_all(&local.constraints, Kind::Constraint);
        add_all(&local.corners, |_| Kind::Corner);
        if step == problem.horizon {
            return;
        }
        let (mean, control) = (nominal.mean(problem, step), part(&nominal.controls, step, inputs));
        let polytope = problem.polytope(step);
        for (i, (&(least, most), size)) in polytope.bounds.iter().zip(sizes).enumerate() {
            for (sign, bound) in [(-1.0 / size, least), (1.0 / size, most)] {
                let own = (states + i, sign);
                add(Kind::Hard, sign * (control[i] - bound), &mut [own].into_iter());
                let near = problem.moves(i).filter(|_| is_free[i]);
                let (state, distance) = near.unwrap_or((0, f64::INFINITY));
                let value = sign * (control[i] - mean[state]) - distance / size;
                add(Kind::Move, value, &mut [(state, -sign), own].into_iter());
            }
        }
        for sum in &polytope.sums {
            let size: f64 = sum.weights.iter().zip(sizes).map(|(by, size)| by.abs() * size).sum();
            let mut slopes = (states..).zip(sum.weights.iter().map(|weight| weight / size));
            add(Kind::Hard, sum.excess(control) / size, &mut slopes);
        }
    }
}
