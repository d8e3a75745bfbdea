//! One iteration's step where inequalities involve the state. Feasibility is decided first, by priority and with no
//! regard to the cost. The cost is then minimised within what is feasible, so no cost can buy a breach.

use std::cmp::Ordering;

use super::backward::{Model, Promise, Sweep};
use super::interior::{Dual, InteriorPoint, Objective, Program, Progress, Role, price, roll};
use super::problem::{Problem, part, refill};
use super::riccati::Riccati;
use super::rows::{Kind, Row};
use super::trajectory::Trajectory;
use crate::small::dot;

/// A breach is taken to be as small as it can be within this share. That leaves the cost some room to choose in.
const LEEWAY: f64 = 0.005;
/// A breach t counts as t + ½ t² times this. A plain sum would put a large one wholly on one constraint, and on another at the least change.
const SHARING: f64 = 10.0;
/// A program is solved until what it might still gain is this share of what it has.
const INEXACT: f64 = 0.02;

/// The search for a feasible step starts at least this far from every boundary, as the product of a slack and its multiplier.
const CENTRE: f64 = 1e-3;

/// The order in which rows give way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Corner,
    Constraint(i64),
    Move,
    Hard,
}

impl Rank {
    fn of(problem: &Problem, row: &Row) -> Self {
        match row.kind {
            Kind::Corner => Self::Corner,
            Kind::Constraint(k) => {
                Self::Constraint(problem.planner.constraints.map_or(0, |all| all.priority(k)))
            }
            Kind::Move => Self::Move,
            Kind::Hard => Self::Hard,
        }
    }
}

/// What the step is good for.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcome {
    pub(super) promise: Promise,
    /// The most that a better step might gain beyond that.
    pub(super) gap: f64,
    /// Whether some constraint is out of reach.
    pub(super) is_infeasible: bool,
}

pub(super) struct Subproblem {
    solver: InteriorPoint,
    /// By slot: λ, and the price of a breach in the merit function.
    pub(super) multipliers: Vec<f64>,
    prices: Vec<f64>,
}

impl Subproblem {
    pub(super) fn new(problem: &Problem, model: &Model) -> Self {
        let [multipliers, prices] =
            [(); 2].map(|()| vec![0.0; (problem.horizon + 1) * problem.slots()]);
        Self { solver: InteriorPoint::new(model), multipliers, prices }
    }

    /// Starts a plan, with the multipliers of an earlier one from some step on.
    pub(super) fn start(&mut self, earlier: &[f64]) {
        self.prices.fill(0.0);
        self.multipliers.fill(0.0);
        self.multipliers.iter_mut().zip(earlier).for_each(|(own, given)| *own = *given);
    }

    /// Leaves the step in the sweep's k and K. A gain below `slight` does not matter, and about `hope` is expected.
    pub(super) fn solve(
        &mut self,
        problem: &Problem,
        (sweep, nominal): (&mut Sweep, &Trajectory),
        [slight, hope, damping]: [f64; 3],
    ) -> Outcome {
        let Sweep { riccati, model, promise, is_saturated, .. } = sweep;
        let (slopes, tolerance) = (&nominal.slopes[..], 0.5 * problem.planner.feasibility);
        let gap = if *is_saturated { promise.gain(1.0) } else { 0.0 };
        let unconstrained = Outcome { promise: *promise, gap, ..Outcome::default() };
        if !problem.has_rows {
            return unconstrained;
        }
        roll(problem, riccati, slopes, &mut self.solver.path);
        let reached = |row: &Row| row.value + model.rows.change(row, &self.solver.path).max(0.0);
        if model.rows.list.iter().all(|row| reached(row) <= tolerance) {
            self.multipliers.fill(0.0);
            return unconstrained;
        }

        let is_infeasible = self.decide_feasibility(problem, (model, riccati), slopes, damping);
        let (model, range) = (&*model, model.range.max(f64::MIN_POSITIVE.sqrt()));
        let (slight, rows) = (slight.max(f64::EPSILON * range), &model.rows.list);
        // A row that is to be mended may have had no multiplier yet.
        let (due, usual) =
            (|row: &Row| (row.value - row.allowed).max(0.0), range / problem.horizon as f64);
        let owed = |row: &Row| self.multipliers[row.slot].max(usual) * due(row);
        let hope = (hope + rows.iter().map(owed).sum::<f64>()).max(slight);
        self.solver.duals.clear();
        self.solver.duals.extend(rows.iter().map(|row| {
            let role = if row.kind == Kind::Corner { Role::Elastic } else { Role::Hard };
            Dual::new(
                (role, 0.0),
                row.value - row.allowed,
                self.multipliers[row.slot],
                hope / rows.len() as f64,
            )
        }));
        let program = Program { problem, model, slopes, objective: Objective::Cost };
        let is_enough = |now: &Progress| {
            let wanted = (INEXACT * (now.promise.gain(1.0) - now.breach).abs()).max(0.5 * slight);
            now.infeasibility <= 0.5 * tolerance && now.gap + now.residual * hope <= wanted
        };
        let Progress { mut promise, breach, gap, .. } =
            self.solver.solve(&program, riccati, range, &is_enough);
        promise.slope += breach;

        self.multipliers.fill(0.0);
        for (row, dual) in rows.iter().zip(&mut self.solver.duals) {
            self.multipliers[row.slot] = dual.multiplier;
            self.prices[row.slot] =
                dual.multiplier + dual.multiplier.max(0.5 * self.prices[row.slot]);
            // A constraint that the controls barely reach must not be held by huge gains.
            let is_direct = model.rows.entries(row).iter().any(|entry| entry.0 >= problem.states);
            if !is_direct && matches!(row.kind, Kind::Constraint(_)) {
                dual.stiffness = dual.multiplier / (dual.slack + problem.planner.softness);
            }
        }
        if !self.solver.factor(&program, riccati) {
            riccati.gains.fill(0.0);
        }
        let (states, inputs) = (problem.states, problem.inputs);
        for (k, change) in riccati.changes.iter_mut().enumerate() {
            let point = part(&self.solver.path, k / inputs, problem.width());
            *change = point[states + k % inputs] - dot(part(&riccati.gains, k, states), point);
        }
        Outcome { promise, gap, is_infeasible }
    }

    /// Sets what each row is allowed, from the highest priority down. Returns whether some are out of reach: no step would take
    /// even half off their breach.
    fn decide_feasibility(
        &mut self,
        problem: &Problem,
        (model, riccati): (&mut Model, &mut Riccati),
        slopes: &[f64],
        damping: f64,
    ) -> bool {
        let (tolerance, rank) =
            (0.5 * problem.planner.feasibility, |row: &Row| Rank::of(problem, row));
        let (mut level, mut is_infeasible, mut has_moved) = (Rank::Hard, false, false);
        self.solver.path.fill(0.0);
        while level > Rank::Corner {
            let breach = |path: &[f64]| {
                let own = model.rows.list.iter().filter(|row| rank(row) == level);
                let each = own.map(|row| row.value + model.rows.change(row, path));
                each.fold((0.0, 0.0_f64), |(sum, most), excess| {
                    (sum + price(excess, SHARING), most.max(excess))
                })
            };
            let ((before, worst), mut leeway) = (breach(&self.solver.path), 0.0);
            if worst > tolerance && level < Rank::Hard {
                // The effort keeps a step short. A control with no range has no size to measure that by.
                let effort = damping
                    + 0.1
                        * LEEWAY
                        * if problem.constants.has_ranges { 1.0 } else { f64::EPSILON.sqrt() };
                let objective = Objective::Effort(effort * before / problem.horizon as f64);
                self.lessen(
                    &Program { problem, model, slopes, objective },
                    riccati,
                    (level, before),
                );
                let (after, worst) = breach(&self.solver.path);
                is_infeasible |= worst > tolerance && after > 0.5 * before;
                has_moved |= after <= (1.0 - 2.0 * LEEWAY) * before;
                if !has_moved {
                    self.solver.path.fill(0.0);
                } else if worst > tolerance {
                    leeway = LEEWAY;
                }
            } else {
                is_infeasible |= worst > tolerance;
            }
            for k in 0..model.rows.list.len() {
                let row = model.rows.list[k];
                let excess = row.value + model.rows.change(&row, &self.solver.path);
                if rank(&row) == level && excess > 0.0 {
                    model.rows.list[k].allowed = excess * (1.0 + leeway) + 1e-3 * tolerance;
                }
            }
            let lower = model.rows.list.iter().map(rank).filter(|&lower| lower < level);
            level = lower.max().unwrap_or(Rank::Corner);
        }
        is_infeasible
    }

    /// Finds the path that breaks the rows of one `level` least, while it keeps those above. Their breach has been `before`.
    fn lessen(&mut self, program: &Program, riccati: &mut Riccati, (level, before): (Rank, f64)) {
        let (rows, tolerance) =
            (&program.model.rows.list, 0.5 * program.problem.planner.feasibility);
        let dual = |row: &Row| {
            let role = match Rank::of(program.problem, row).cmp(&level) {
                Ordering::Less => (Role::Absent, 0.0),
                Ordering::Equal => (Role::Elastic, SHARING),
                Ordering::Greater => (Role::Hard, 0.0),
            };
            Dual::new(role, row.value - row.allowed, 0.0, before / rows.len() as f64 + CENTRE)
        };
        refill(&mut self.solver.duals, rows.iter().map(dual));
        self.solver.solve(program, riccati, before, &|now| {
            let is_least = now.gap + now.residual * before <= 0.2 * LEEWAY * now.breach;
            now.infeasibility <= 0.25 * tolerance && (now.breach <= 0.5 * tolerance || is_least)
        });
    }

    /// What a `trial` goes beyond what is allowed by: at the merit function's prices, and at the most.
    pub(super) fn penalty(
        &self,
        problem: &Problem,
        model: &Model,
        [nominal, trial]: [&Trajectory; 2],
    ) -> (f64, f64) {
        let entry = |all: &Trajectory, step: usize, at: usize| match at.checked_sub(problem.states)
        {
            Some(input) => all.controls[step * problem.inputs + input],
            None => all.means[step * problem.states + at],
        };
        model.rows.list.iter().fold((0.0, 0.0), |(sum, most), row| {
            let moved = |&(at, slope): &(usize, f64)| {
                slope * (entry(trial, row.step, at) - entry(nominal, row.step, at))
            };
            let value = match row.kind {
                Kind::Constraint(k) => trial.excesses[row.step * problem.constraints + k],
                Kind::Move => row.value + model.rows.entries(row).iter().map(moved).sum::<f64>(),
                Kind::Hard | Kind::Corner => 0.0,
            };
            let excess = (value - row.allowed).max(0.0);
            (sum + self.prices[row.slot] * excess, excess.max(most))
        })
    }
}
