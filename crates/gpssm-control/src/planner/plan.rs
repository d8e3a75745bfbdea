//! A planner's result, and what it may start from.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Error as CoreError, Gaussian, wrap};

use super::backward::Sweep;
use super::problem::{Problem, part, part_mut, refill};
use super::trajectory::{Policy, Trajectory};
use crate::Error;

/// Why a planner stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// Another iteration would have gained less than the tolerance, and every constraint holds.
    Converged,
    /// The constraints cannot all hold, at least near this plan. It breaks them as little as it can, by their priorities.
    Infeasible,
    /// It ran its most iterations.
    IterationLimit,
    /// No step lowered the cost, however much it was regularised.
    NoProgress,
}

/// The first guess of a plan.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Start<'a> {
    /// Every control at zero, or as near as its limits allow.
    Zero,
    /// These controls, with a column for each step. Later steps are zero.
    Controls(&'a DMatrix<f64>),
    /// What an earlier plan's feedback law does from the new belief. Past its end, its last control
    /// is held.
    Warm(&'a Plan),
}

impl Start<'_> {
    pub(super) fn fill(self, problem: &Problem, policy: &mut Policy) -> Result<(), Error> {
        let (states, inputs) = (problem.states, problem.inputs);
        [&mut policy.controls, &mut policy.means, &mut policy.gains]
            .into_iter()
            .for_each(|list| list.fill(0.0));
        match self {
            Self::Zero => {}
            Self::Controls(controls) => {
                CoreError::check_size("a starting control", inputs, controls.nrows())?;
                policy
                    .controls
                    .iter_mut()
                    .zip(controls)
                    .for_each(|(control, given)| *control = *given);
            }
            Self::Warm(plan) => {
                CoreError::check_size("the earlier plan's control", inputs, plan.inputs)?;
                CoreError::check_size("the earlier plan's state", states, plan.periods.len())?;
                for step in 0..problem.horizon {
                    let (old, covered) = plan.step_at(problem.first_row + step);
                    part_mut(&mut policy.controls, step, inputs).copy_from_slice(plan.control(old));
                    part_mut(&mut policy.means, step, states).copy_from_slice(plan.mean(old));
                    for input in (0..inputs).filter(|_| covered) {
                        part_mut(&mut policy.gains, step * inputs + input, states)
                            .copy_from_slice(plan.gain_row(old, input));
                    }
                }
            }
        }
        Ok(())
    }

    /// Those of an earlier plan with the same inequalities, from the problem's first row on.
    pub(super) fn multipliers(&self, problem: &Problem) -> &[f64] {
        match self {
            Self::Warm(plan)
                if plan.multipliers.len() == (plan.horizon() + 1) * problem.slots() =>
            {
                &plan.multipliers[plan.step_at(problem.first_row).0 * problem.slots()..]
            }
            _ => &[],
        }
    }
}

/// Controls and feedback gains for the steps ahead, with the beliefs that they are expected to give.
/// Every number in those is finite.
#[derive(Clone, Debug)]
pub struct Plan {
    first_row: usize,
    inputs: usize,
    /// Step by step.
    bounds: Vec<(f64, f64)>,
    periods: Vec<Option<f64>>,
    uncertain: usize,
    means: Vec<f64>,
    covariances: Vec<f64>,
    controls: Vec<f64>,
    gains: Vec<f64>,
    excesses: Vec<f64>,
    multipliers: Vec<f64>,
    cost: f64,
    expected_cost: f64,
    stop: Stop,
    iterations: usize,
}

impl Plan {
    /// One that is still to be given its steps.
    pub(super) fn blank() -> Self {
        let (bounds, periods, means, covariances, controls, gains, excesses, multipliers) =
            Default::default();
        let (first_row, inputs, uncertain, cost, expected_cost, iterations) = Default::default();
        let stop = Stop::IterationLimit;
        Self {
            first_row,
            inputs,
            bounds,
            periods,
            uncertain,
            means,
            covariances,
            controls,
            gains,
            excesses,
            multipliers,
            cost,
            expected_cost,
            stop,
            iterations,
        }
    }

    /// Takes these steps, into the memory of those that it had.
    pub(super) fn set(
        &mut self,
        problem: &Problem,
        nominal: &Trajectory,
        sweep: &Sweep,
        multipliers: &[f64],
    ) {
        (self.first_row, self.inputs) = (problem.first_row, problem.inputs);
        self.bounds.clone_from(&problem.constants.bounds);
        self.periods.clone_from(&problem.constants.periods);
        self.means.clone_from(&nominal.means);
        self.controls.clone_from(&nominal.controls);
        self.gains.clone_from(&sweep.riccati.gains);
        self.excesses.clone_from(&nominal.excesses);
        refill(&mut self.multipliers, multipliers.iter().copied());
        self.take_covariances(problem.uncertain, nominal);
        (self.cost, self.expected_cost) =
            (nominal.cost(problem), sweep.expected_cost(problem, nominal));
    }

    pub(super) fn finish(&mut self, stop: Stop, iterations: usize) {
        (self.stop, self.iterations) = (stop, iterations);
    }

    /// Takes those of a trajectory with so many `uncertain` states.
    pub(super) fn take_covariances(&mut self, uncertain: usize, along: &Trajectory) {
        self.uncertain = uncertain;
        self.covariances.clone_from(&along.covariances);
    }

    /// The row of its first control.
    pub fn first_row(&self) -> usize {
        self.first_row
    }

    /// The number of its controls.
    pub fn horizon(&self) -> usize {
        self.controls.len() / self.inputs
    }

    /// The cost along the nominal beliefs.
    pub fn cost(&self) -> f64 {
        self.cost
    }

    /// [`cost`](Self::cost), plus what the measurements' surprises are expected to add.
    pub fn expected_cost(&self) -> f64 {
        self.expected_cost
    }

    /// Why the planner stopped.
    pub fn stop(&self) -> Stop {
        self.stop
    }

    /// The iterations that the planner ran.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Each constraint's g at a step, or at the end. Panics if `step` is beyond the horizon.
    pub fn excesses(&self, step: usize) -> &[f64] {
        part(&self.excesses, step, self.excesses.len() / (self.horizon() + 1))
    }

    /// Each constraint's multiplier there: what the cost would gain for each unit that it gave way. Panics likewise.
    pub fn multipliers(&self, step: usize) -> &[f64] {
        let slots = self.multipliers.len() / (self.horizon() + 1);
        &part(&self.multipliers, step, slots)[..self.excesses(step).len()]
    }

    /// The nominal control at a step. Panics unless `step` is below the horizon.
    pub fn control(&self, step: usize) -> &[f64] {
        part(&self.controls, step, self.inputs)
    }

    /// The gain on the mean's deviation at a step, `inputs × states`. Panics unless `step` is below
    /// the horizon.
    pub fn gain(&self, step: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.inputs, self.periods.len(), |input, state| {
            self.gain_row(step, input)[state]
        })
    }

    /// The nominal belief at a step. Panics if `step` is beyond the horizon.
    pub fn belief(&self, step: usize) -> Result<Gaussian, Error> {
        let (states, size) = (self.periods.len(), self.uncertain);
        let own =
            DMatrix::from_column_slice(size, size, part(&self.covariances, step, size * size));
        Ok(Gaussian::new(
            DVector::from_column_slice(self.mean(step)),
            own.resize(states, states, 0.0),
        )?)
    }

    /// The control to apply at `row`: with the state's `mean` by the feedback law, and without it in
    /// open loop. Outside the plan's rows it is the nearest nominal control. It is always finite and
    /// within each control's bounds. For limits that couple them, see [`Polytope::project`](crate::Polytope::project).
    pub fn act(&self, row: usize, mean: Option<&[f64]>) -> Vec<f64> {
        let (step, covered) = self.step_at(row);
        let deviations =
            mean.filter(|_| covered).into_iter().flatten().zip(self.mean(step)).zip(&self.periods);
        let deviations = deviations.map(|((now, nominal), &period)| wrap(now - nominal, period));
        let act = |(input, (&nominal, &(least, most))): (usize, (&f64, &(f64, f64)))| {
            let control = nominal
                + deviations
                    .clone()
                    .zip(self.gain_row(step, input))
                    .map(|(deviation, gain)| deviation * gain)
                    .sum::<f64>();
            if control.is_finite() { control } else { nominal }.clamp(least, most)
        };
        self.control(step)
            .iter()
            .zip(part(&self.bounds, step, self.inputs))
            .enumerate()
            .map(act)
            .collect()
    }

    /// The step nearest to `row`, and whether it is that row's own.
    fn step_at(&self, row: usize) -> (usize, bool) {
        let step = row.saturating_sub(self.first_row).min(self.horizon() - 1);
        (step, self.first_row + step == row)
    }

    /// The nominal mean at a step. Panics if `step` is beyond the horizon.
    pub fn mean(&self, step: usize) -> &[f64] {
        part(&self.means, step, self.periods.len())
    }

    fn gain_row(&self, step: usize, input: usize) -> &[f64] {
        part(&self.gains, step * self.inputs + input, self.periods.len())
    }
}
