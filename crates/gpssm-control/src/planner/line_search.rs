//! How far to go along an iteration's step.

use super::Steps;
use super::backward::{Promise, Sweep};
use super::problem::Problem;
use super::subproblem::Subproblem;
use super::trajectory::{Policy, Trajectory};
use crate::Error;

/// The step is halved this many times at most.
const HALVINGS: i32 = 9;
/// A step is taken if it gains this share of what the quadratic model promised.
const SUFFICIENT: f64 = 0.05;

/// A step that was taken.
pub(super) struct Taken {
    pub(super) length: f64,
    /// What the merit gained, and how far that was from the promise.
    pub(super) gain: f64,
    pub(super) surprise: f64,
    /// The most that a constraint is beyond what it is allowed.
    pub(super) excess: f64,
}

pub(super) struct LineSearch {
    pub(super) policy: Policy,
    pub(super) trial: Trajectory,
    /// The halvings that the next search starts from. It tries a step twice as long as the last.
    pub(super) halvings: i32,
}

impl LineSearch {
    /// Moves `nominal` by the longest step that gains enough, if there is one. The merit is the expected cost, plus an
    /// exact penalty on the constraints.
    pub(super) fn run(
        &mut self,
        problem: &Problem,
        steps: &mut dyn Steps,
        (sweep, subproblem, promise): (&Sweep, &Subproblem, Promise),
        nominal: &mut Trajectory,
    ) -> Result<Option<Taken>, Error> {
        let Self { policy, trial, halvings } = self;
        policy.means.clone_from(&nominal.means);
        policy.gains.clone_from(&sweep.riccati.gains);
        let owed = subproblem.penalty(problem, &sweep.model, [&*nominal; 2]).0;
        let before = sweep.expected_cost(problem, nominal) + owed;
        // Where no cost is negative, a trial that has spent the whole of the old merit has lost.
        let is_spent = nominal.costs.iter().all(|&cost| cost >= 0.0);
        let budget =
            if is_spent { before.max(nominal.cost(problem) + owed) } else { f64::INFINITY };
        for halving in std::mem::take(halvings)..=HALVINGS {
            let length = 0.5_f64.powi(halving);
            for ((control, old), change) in
                policy.controls.iter_mut().zip(&nominal.controls).zip(&sweep.riccati.changes)
            {
                *control = old + length * change;
            }
            steps.roll(policy, budget, trial)?;
            if trial.check(problem).is_err() {
                continue;
            }
            let (penalty, excess) = subproblem.penalty(problem, &sweep.model, [nominal, trial]);
            let gain = before - sweep.expected_cost(problem, trial) - penalty;
            let promised = promise.gain(length) + length * owed;
            // A step that only mends the constraints may cost more than their prices foresaw.
            if gain > promised - (1.0 - SUFFICIENT) * promised.abs() {
                std::mem::swap(nominal, trial);
                // With rows, the damping remembers a short step.
                *halvings = if problem.has_rows { 0 } else { (halving - 1).clamp(0, 3) };
                return Ok(Some(Taken { length, gain, surprise: (gain - promised).abs(), excess }));
            }
        }
        Ok(None)
    }
}
