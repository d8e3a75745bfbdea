//! How far to go along a sweep's update.

use super::Steps;
use super::backward::Update;
use super::problem::{Policy, Problem, Trajectory};
use crate::Error;

/// The step is halved this many times at most.
const HALVINGS: i32 = 9;
/// A step is taken if it gains this share of what the quadratic model promised.
const SUFFICIENT: f64 = 0.05;

pub(super) struct LineSearch {
    pub(super) policy: Policy,
    pub(super) trial: Trajectory,
    /// The halvings that the next search starts from. It tries a step twice as long as the last.
    pub(super) halvings: i32,
}

impl LineSearch {
    /// Moves `nominal` by the longest step that gains enough on its expected cost `before`, and returns
    /// whether there is one.
    pub(super) fn run(
        &mut self,
        problem: &Problem,
        steps: &mut dyn Steps,
        update: &Update,
        (nominal, before): (&mut Trajectory, f64),
    ) -> Result<bool, Error> {
        let Self { policy, trial, halvings } = self;
        policy.means.clone_from(&nominal.means);
        policy.gains.clone_from(&update.gains);
        // Where no cost is negative, a trial that has spent the whole of the old cost has lost.
        let is_spent = nominal.costs.iter().all(|&cost| cost >= 0.0);
        let budget = if is_spent { before.max(nominal.cost(problem)) } else { f64::INFINITY };
        for halving in std::mem::take(halvings)..=HALVINGS {
            let length = 0.5_f64.powi(halving);
            for ((control, old), change) in
                policy.controls.iter_mut().zip(&nominal.controls).zip(&update.changes)
            {
                *control = old + length * change;
            }
            steps.roll(policy, budget, trial)?;
            if trial.check(problem).is_ok()
                && before - update.expected_cost(problem, trial)
                    > SUFFICIENT * update.promised(length)
            {
                std::mem::swap(nominal, trial);
                *halvings = (halving - 1).clamp(0, 3);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
