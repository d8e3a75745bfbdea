//! A quadratic program over the whole horizon, by Mehrotra's predictor-corrector method. Each Newton step is a Riccati
//! recursion (Rao, Wright and Rawlings, 1998), so its cost grows only as the horizon does.
//!
//! A row is g + aᵀ z + s − t = 0, with the slack s ≥ 0 and its multiplier λ ≥ 0. An elastic row may be broken by t ≥ 0, at
//! a price of t + ½ c t², and the multiplier of t is then ν = 1 + c t − λ. A hard row has no t.

use gpssm_core::simd::{View, copy};

use super::backward::{Model, Promise};
use super::problem::{Problem, part, part_mut};
use super::riccati::Riccati;
use crate::small::{Sizes, add_scaled, dot};

const MOST_ITERATIONS: usize = 60;
/// A step goes this share of the way to where a slack or a multiplier would vanish.
const BOUNDARY: f64 = 0.995;
/// A hard row with no multiplier to go by starts with at least this slack.
const FIRST_SLACK: f64 = 0.1;
/// No row is stiffer than this many times the objective. Beyond that, rounding would hide the objective's curvature.
const STIFFEST: f64 = 1e10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Role {
    #[default]
    Absent,
    Hard,
    Elastic,
}

/// A row's unknowns.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Dual {
    pub(super) role: Role,
    pub(super) multiplier: f64,
    /// g + aᵀ z, less what the row is allowed.
    pub(super) excess: f64,
    pub(super) slack: f64,
    breach: f64,
    /// ν, which is kept apart since rounding would lose it, and c.
    spare: f64,
    pub(super) bend: f64,
    /// Δλ = `stiffness` · (aᵀ Δz + `offset`).
    pub(super) stiffness: f64,
    offset: f64,
    /// What λ s and ν t are to change by, over λ and ν + c t.
    aims: [f64; 2],
    /// Δλ, Δs, Δt and aᵀ Δz.
    steps: [f64; 4],
}

impl Dual {
    /// On the central path where products are `centre`, and near a `multiplier` that it has had.
    pub(super) fn new(
        (role, bend): (Role, f64),
        excess: f64,
        multiplier: f64,
        centre: f64,
    ) -> Self {
        let mut dual = Self { role, bend, excess, spare: 1.0, ..Self::default() };
        if role == Role::Elastic {
            let root = excess.hypot(2.0 * centre);
            let near = centre + 2.0 * centre * centre / (root + excess.abs());
            (dual.slack, dual.breach) = (near + (-excess).max(0.0), near + excess.max(0.0));
            dual.spare = centre / dual.breach;
        } else {
            dual.slack = (centre / multiplier).min(FIRST_SLACK).max(excess.abs());
        }
        dual.multiplier = centre / dual.slack + bend * dual.breach;
        dual
    }

    /// λ s + ν t, after a step of this `length`.
    #[inline(always)]
    fn gap(&self, length: f64) -> f64 {
        let [multiplier, slack, breach, _] = self.steps.map(|step| length * step);
        (self.multiplier + multiplier) * (self.slack + slack)
            + (self.spare + self.bend * breach - multiplier) * (self.breach + breach)
    }

    /// ν + c t.
    #[inline(always)]
    fn resistance(&self) -> f64 {
        self.spare + self.bend * self.breach
    }

    /// Aims each product at `centre`, with a correction for the square of the last step.
    #[inline(always)]
    fn aim(&mut self, centre: f64) {
        let [multiplier, slack, breach, _] = self.steps;
        self.aims[0] = (centre - multiplier * slack) / self.multiplier - self.slack;
        if self.role == Role::Elastic {
            let square = (self.bend * breach - multiplier) * breach;
            self.aims[1] = (centre - square - self.spare * self.breach) / self.resistance();
        }
        self.offset = self.excess + self.slack - self.breach + self.aims[0] - self.aims[1];
    }

    /// Takes aᵀ Δz, and returns the share of the way to its boundary that a full step goes.
    #[inline(always)]
    fn follow(&mut self, change: f64) -> f64 {
        let multiplier = self.stiffness * (change + self.offset);
        let rise = multiplier / self.multiplier;
        let slack = self.aims[0] - self.slack * rise;
        self.steps = [multiplier, slack, 0.0, change];
        let share = (-rise).max(-slack / self.slack);
        if self.role != Role::Elastic {
            return share;
        }
        self.steps[2] = self.aims[1] + self.breach * multiplier / self.resistance();
        share
            .max((multiplier - self.bend * self.steps[2]) / self.spare)
            .max(-self.steps[2] / self.breach)
    }
}

/// What an elastic row with this `bend` c pays for an `excess`.
pub(super) fn price(excess: f64, bend: f64) -> f64 {
    excess.max(0.0) * (1.0 + 0.5 * bend * excess)
}

/// What is minimised, beside the elastic rows' breaches.
#[derive(Clone, Copy)]
pub(super) enum Objective {
    Cost,
    /// Half this times the square of each control's change, in its size.
    Effort(f64),
}

/// How an iterate stands.
pub(super) struct Progress {
    pub(super) promise: Promise,
    /// What the elastic rows' excesses cost, and the largest excess of any hard row.
    pub(super) breach: f64,
    pub(super) infeasibility: f64,
    pub(super) gap: f64,
    /// The share of the first iterate's residuals that is left.
    pub(super) residual: f64,
}

/// The program along one trajectory, whose steps have these `slopes`.
pub(super) struct Program<'a> {
    pub(super) problem: &'a Problem<'a>,
    pub(super) model: &'a Model,
    pub(super) slopes: &'a [f64],
    pub(super) objective: Objective,
}

pub(super) struct InteriorPoint {
    /// One for each row.
    pub(super) duals: Vec<Dual>,
    /// z, which is (δμ, δu) at each step; then Δz, the objective's slope at z, and that of a Newton step's problem.
    pub(super) path: Vec<f64>,
    direction: Vec<f64>,
    slope: Vec<f64>,
    gradients: Vec<f64>,
}

impl InteriorPoint {
    pub(super) fn new(model: &Model) -> Self {
        let [path, direction, slope, gradients] =
            [(); 4].map(|()| vec![0.0; model.gradients.len()]);
        Self {
            duals: Vec::with_capacity(model.rows.list.capacity()),
            path,
            direction,
            slope,
            gradients,
        }
    }

    /// Goes from z = 0 and the duals as they are, until an iterate `is_enough` or no step is left. `range` is about how much the
    /// objective can change.
    pub(super) fn solve(
        &mut self,
        program: &Program,
        riccati: &mut Riccati,
        range: f64,
        is_enough: &dyn Fn(&Progress) -> bool,
    ) -> Progress {
        let pairs: usize = self.duals.iter().map(|dual| dual.role as usize).sum();
        let give = program.problem.horizon as f64 / (STIFFEST * range);
        self.path.fill(0.0);
        let mut progress = self.measure(program, 1.0);
        for _ in 0..MOST_ITERATIONS {
            for dual in self.duals.iter_mut().filter(|dual| dual.role != Role::Absent) {
                dual.stiffness =
                    1.0 / (dual.slack / dual.multiplier + dual.breach / dual.resistance() + give);
                dual.steps = [0.0; 4];
            }
            self.aim(program, 0.0);
            if !self.factor(program, riccati) {
                break;
            }
            let length = self.follow(program, riccati).min(1.0);
            let left: f64 = self.present().map(|dual| dual.gap(length)).sum();
            self.aim(program, (left / progress.gap).powi(3).min(1.0) * progress.gap / pairs as f64);
            let Program { problem, slopes, .. } = *program;
            Sizes::fixed(
                problem.states,
                problem.inputs,
                #[inline(always)]
                |sizes| riccati.resolve(sizes, slopes, &self.gradients),
            );
            let length = (BOUNDARY * self.follow(program, riccati)).min(1.0);
            if !dot(&self.direction, &self.direction).is_finite() {
                break;
            }
            add_scaled(&mut self.path, length, &self.direction);
            for dual in self.duals.iter_mut().filter(|dual| dual.role != Role::Absent) {
                let [multiplier, slack, breach, change] = dual.steps.map(|step| length * step);
                (dual.multiplier, dual.spare) = (
                    dual.multiplier + multiplier,
                    dual.spare
                        + (dual.bend * breach - multiplier) * f64::from(dual.role == Role::Elastic),
                );
                (dual.slack, dual.breach) = (dual.slack + slack, dual.breach + breach);
                dual.excess += change;
            }
            progress = self.measure(program, progress.residual * (1.0 - length));
            if is_enough(&progress) {
                break;
            }
        }
        progress
    }

    fn present(&self) -> impl Iterator<Item = &Dual> {
        self.duals.iter().filter(|dual| dual.role != Role::Absent)
    }

    /// Finds the objective's slope at z.
    fn measure(&mut self, program: &Program, residual: f64) -> Progress {
        let Program { problem, model, objective, .. } = *program;
        let (width, mut promise) = (problem.width(), Promise::default());
        self.slope.fill(0.0);
        let steps = self.slope.chunks_exact_mut(width).zip(self.path.chunks_exact(width));
        for (step, (slope, point)) in steps.enumerate() {
            if let Objective::Effort(weight) = objective {
                let each =
                    slope.iter_mut().zip(point).skip(problem.states).zip(&problem.constants.sizes);
                each.for_each(|((slope, change), size)| *slope = weight * change / (size * size));
            } else {
                let hessian = View::new(part(&model.hessians, step, width * width), width, width);
                gpssm_core::simd::product(slope, hessian, View::new(point, width, 1));
            }
        }
        promise.bend = dot(&self.slope, &self.path);
        if let Objective::Cost = objective {
            promise.slope = dot(&model.gradients, &self.path);
            add_scaled(&mut self.slope, 1.0, &model.gradients);
        }
        let mut progress =
            Progress { promise, breach: 0.0, infeasibility: 0.0, gap: 0.0, residual };
        for dual in self.present() {
            progress.gap += dual.gap(0.0);
            match dual.role {
                Role::Elastic => progress.breach += price(dual.excess, dual.bend),
                _ => progress.infeasibility = progress.infeasibility.max(dual.excess),
            }
        }
        progress
    }

    /// Sets the Newton step's gradients.
    fn aim(&mut self, program: &Program, centre: f64) {
        let rows = &program.model.rows;
        self.gradients.copy_from_slice(&self.slope);
        for (row, dual) in
            rows.list.iter().zip(&mut self.duals).filter(|it| it.1.role != Role::Absent)
        {
            dual.aim(centre);
            rows.push_on(row, dual.multiplier + dual.stiffness * dual.offset, &mut self.gradients);
        }
    }

    /// Rolls the Newton step out, and returns how many times it can be taken.
    fn follow(&mut self, program: &Program, riccati: &Riccati) -> f64 {
        let (problem, rows) = (program.problem, &program.model.rows);
        roll(problem, riccati, program.slopes, &mut self.direction);
        let present = rows.list.iter().zip(&mut self.duals).filter(|it| it.1.role != Role::Absent);
        let shares = present.map(|(row, dual)| dual.follow(rows.change(row, &self.direction)));
        1.0 / shares.fold(0.0, f64::max)
    }

    /// The Riccati recursion, with each row's stiffness. Returns `false` if rounding has spoilt it.
    pub(super) fn factor(&self, program: &Program, riccati: &mut Riccati) -> bool {
        let Program { problem, model, slopes, objective } = *program;
        Sizes::fixed(
            problem.states,
            problem.inputs,
            #[inline(always)]
            |sizes| {
                let (states, width) = (sizes.states, sizes.states + sizes.others);
                let mut rows = model.rows.list.iter().zip(&self.duals).peekable();
                for step in (0..=problem.horizon).rev() {
                    let (hessian, gradient) = riccati.q.split_at_mut(width * width);
                    gradient[..width].copy_from_slice(part(&self.gradients, step, width));
                    if let Objective::Effort(weight) = objective {
                        hessian.fill(0.0);
                        for (i, size) in (states..).zip(&problem.constants.sizes) {
                            hessian[i * (width + 1)] = weight / (size * size);
                        }
                    } else {
                        hessian.copy_from_slice(part(&model.hessians, step, width * width));
                    }
                    while let Some((row, dual)) = rows.next_if(|it| it.0.step == step) {
                        let entries = model.rows.entries(row);
                        for &(j, right) in entries.iter().filter(|_| dual.role != Role::Absent) {
                            let (column, right) =
                                (&mut hessian[j * width..], dual.stiffness * right);
                            entries.iter().for_each(|&(i, left)| column[i] += left * right);
                        }
                    }
                    if step == problem.horizon {
                        (0..states).for_each(|j| {
                            copy(part_mut(&mut riccati.value, j, states), &hessian[j * width..])
                        });
                        copy(part_mut(&mut riccati.value, states, states), gradient);
                        continue;
                    }
                    riccati.pull_back(sizes, part(slopes, step, states * width));
                    if !riccati.factor(sizes, step, problem.free(step)) {
                        return false;
                    }
                    riccati.close(sizes, step);
                }
                true
            },
        )
    }
}

/// The path that the last recursion's k and K take.
pub(super) fn roll(problem: &Problem, riccati: &Riccati, slopes: &[f64], path: &mut [f64]) {
    Sizes::fixed(
        problem.states,
        problem.inputs,
        #[inline(always)]
        |sizes| riccati.roll(sizes, slopes, path),
    );
}
