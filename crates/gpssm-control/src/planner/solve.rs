//! The iterations of one plan, and the memory that they work in.

use std::sync::atomic::Ordering;

use gpssm_core::Error as CoreError;

use super::Steps;
use super::backward::{Failure, Regularisation, Sweep};
use super::line_search::LineSearch;
use super::plan::{Plan, Start, Stop};
use super::problem::Problem;
use super::subproblem::Subproblem;
use super::trajectory::{Policy, Trajectory};
use crate::Error;

/// The damping's first value above zero and its limit, relative to the size of Q_uu.
const DAMPING: (f64, f64) = (1e-4, 1e6);

/// The least damping after a step that was far too long.
const CAUTIOUS: f64 = 0.1;

pub(super) struct Solver {
    pub(super) plan: Plan,
    pub(super) nominal: Trajectory,
    search: LineSearch,
    sweep: Sweep,
    subproblem: Subproblem,
}

impl Solver {
    pub(super) fn new(problem: &Problem) -> Self {
        let (sweep, trial) = (Sweep::new(problem), Trajectory::new(problem));
        Self {
            plan: Plan::blank(),
            nominal: Trajectory::new(problem),
            search: LineSearch { policy: Policy::new(problem), trial, halvings: 0 },
            subproblem: Subproblem::new(problem, &sweep.model),
            sweep,
        }
    }

    /// Makes the trajectory of a `start` the nominal one.
    pub(super) fn start(
        &mut self,
        problem: &Problem,
        steps: &mut dyn Steps,
        start: Start,
    ) -> Result<(), Error> {
        start.fill(problem, &mut self.search.policy)?;
        self.subproblem.start(start.multipliers(problem));
        self.search.halvings = 0;
        [&mut self.nominal, &mut self.search.trial].into_iter().for_each(|it| it.start(problem));
        steps.roll(&self.search.policy, f64::INFINITY, &mut self.nominal)?;
        self.nominal.check(problem)
    }

    /// Improves that, and leaves the result in `plan`.
    pub(super) fn run(&mut self, problem: &Problem, steps: &mut dyn Steps) -> Result<(), Error> {
        let (Self { plan, nominal, search, sweep, subproblem }, planner) = (self, problem.planner);
        let (mut regularisation, mut iterations, mut moved) = (Regularisation::default(), 0, true);
        let (mut hope, mut has_plan, mut is_infeasible) = (f64::INFINITY, false, false);
        let mut has_failed = false;
        let raise = |damping: f64| (10.0 * damping).max(DAMPING.0);
        let stop = loop {
            if std::mem::take(&mut moved) {
                steps.prepare(nominal, &subproblem.multipliers)?;
            }
            let damping = regularisation.damping;
            if damping > DAMPING.1 {
                break Stop::NoProgress;
            }
            match sweep.run(problem, steps, (nominal, &subproblem.multipliers), regularisation) {
                Ok(()) => {}
                Err(Failure::Indefinite) => {
                    if std::mem::replace(&mut regularisation.is_convex, true) {
                        regularisation.damping = raise(damping);
                    }
                    continue;
                }
                Err(Failure::NotFinite { .. }) if has_plan => break Stop::NoProgress,
                Err(Failure::NotFinite { step }) => return Err(Error::Undefined { step }),
            }
            // A cost's terms may cancel, so their sizes are added up.
            let (expected, sum) =
                (sweep.expected_cost(problem, nominal), nominal.costs.iter().sum::<f64>());
            let size =
                nominal.costs.iter().map(|cost| cost.abs()).sum::<f64>() + (expected - sum).abs();
            let slight = planner.tolerance * size + f64::MIN_POSITIVE;
            hope = hope.min(sweep.promise.gain(1.0));
            let step = subproblem.solve(problem, (sweep, nominal), [slight, hope, damping]);
            let settled =
                if damping < 1.0 || !has_failed { Stop::Converged } else { Stop::NoProgress };
            is_infeasible = step.is_infeasible;
            plan.set(problem, nominal, sweep, &subproblem.multipliers);
            has_plan = true;
            let (owed, excess) = subproblem.penalty(problem, &sweep.model, [&*nominal; 2]);
            let is_kept = |excess: f64| excess <= 0.5 * planner.feasibility;
            hope = step.promise.gain(1.0).abs() + owed;
            if step.promise.gain(1.0) <= slight && is_kept(excess) {
                break settled;
            }
            let is_stopped = planner.stop.is_some_and(|stop| stop.load(Ordering::Relaxed));
            if iterations == planner.iterations || is_stopped {
                break Stop::IterationLimit;
            }
            iterations += 1;
            let Some(taken) =
                search.run(problem, steps, (sweep, subproblem, step.promise), nominal)?
            else {
                (regularisation.damping, has_failed) = (raise(10.0 * damping).max(CAUTIOUS), true);
                continue;
            };
            // Where the model was right, or the step gained next to nothing, another sweep would only find that nothing is left.
            let is_exact =
                taken.length == 1.0 && damping == 0.0 && taken.surprise + step.gap <= slight;
            let is_done = is_kept(taken.excess)
                && (is_exact || is_kept(excess) && taken.gain.abs() <= slight);
            if problem.has_rows && (is_done || iterations == planner.iterations) {
                plan.set(problem, nominal, sweep, &subproblem.multipliers);
                is_infeasible |= is_done
                    && sweep.model.rows.list.iter().any(|row| row.allowed > planner.feasibility);
                break if is_done { Stop::Converged } else { Stop::IterationLimit };
            }
            (moved, has_failed) = (true, false);
            // Along a constraint, a linear model has no length of its own.
            regularisation.damping = match taken.length {
                short if short < 0.5 && step.gap > 0.0 && problem.has_rows => {
                    (damping / short).max(CAUTIOUS)
                }
                0.5 if problem.has_rows => damping,
                _ if damping > DAMPING.0 => damping / 10.0,
                _ => 0.0,
            };
        };
        plan.finish(if is_infeasible { Stop::Infeasible } else { stop }, iterations);
        let failure =
            CoreError::NotPositiveDefinite { size: problem.inputs, jitter: regularisation.damping };
        if has_plan { Ok(()) } else { Err(failure.into()) }
    }
}
