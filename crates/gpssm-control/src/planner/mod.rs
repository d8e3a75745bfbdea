//! Belief-space iLQG (van den Berg, Patil and Alterovitz, 2012), with control limits (Tassa, Mansard
//! and Todorov, 2014).
//!
//! The belief b is the state's mean and its covariance's lower triangle. It moves as
//! b′ = F(b, u) + (W(b, u) ε, 0), where F is the filter with no innovation, and W = K chol(S) is the
//! spread that the next measurement will give the mean.
//!
//! Rolling out and linearising have a tensor form and a fused form. The backward sweep branches on
//! the limits at every step, so it runs on the host, after one read of all the derivatives.

mod backward;
mod box_qp;
mod host;
mod lanes;
mod plan;
mod problem;
mod tensor;
#[cfg(test)]
mod tests;

use backward::{Sweep, Update};
use gpssm_core::{
    Compute, Cost, Error as CoreError, Gaussian, HostCost, HostMap, Measurement, Transition,
};
pub use plan::{Plan, Start, Stop};
use problem::{Expansion, Policy, Problem, Trajectory};

use crate::Error;

/// The line search halves its step this many times at most.
const HALVINGS: i32 = 9;
/// A step is taken if it gains this share of what the quadratic model promised.
const SUFFICIENT: f64 = 0.05;
/// The regularisation's first value above zero and its limit, relative to the size of Q_uu.
const REGULARISATION: (f64, f64) = (1e-4, 1e6);

/// The planner's two inner steps, on the host or on a device.
trait Steps {
    /// The beliefs, controls and costs that `policy` gives from the start.
    fn roll(&mut self, policy: &Policy, out: &mut Trajectory) -> Result<(), Error>;
    /// The derivatives of F, W and the cost along `trajectory`.
    fn expand(&mut self, trajectory: &Trajectory, out: &mut Expansion) -> Result<(), Error>;
}

/// Plans controls and feedback gains that minimise a cost's expectation over beliefs.
#[derive(Clone)]
pub struct Planner<'a> {
    transition: &'a dyn Transition,
    measurement: &'a dyn Measurement,
    cost: &'a dyn Cost,
    compute: Compute,
    horizon: usize,
    limits: Vec<(f64, f64)>,
    iterations: usize,
    tolerance: f64,
    mean_only: bool,
    certain: usize,
    known: Vec<Option<f64>>,
    moves: Vec<Option<(usize, f64)>>,
}

impl<'a> Planner<'a> {
    /// A planner that looks `horizon` steps ahead. It takes the fused path if `compute` allows it
    /// and all three parts have a host form.
    pub fn new(
        transition: &'a dyn Transition,
        measurement: &'a dyn Measurement,
        cost: &'a dyn Cost,
        horizon: usize,
        compute: &Compute,
    ) -> Self {
        let limits = vec![(f64::NEG_INFINITY, f64::INFINITY); transition.inputs()];
        let compute = compute.clone().with_autodiff(false);
        Self {
            transition,
            measurement,
            cost,
            compute,
            horizon,
            limits,
            iterations: 100,
            tolerance: 1e-6,
            mean_only: false,
            certain: 0,
            known: Vec::new(),
            moves: Vec::new(),
        }
    }

    /// Sets the least and the greatest value of each control.
    #[must_use]
    pub fn with_limits(self, limits: Vec<(f64, f64)>) -> Self {
        Self { limits, ..self }
    }

    /// Sets the most iterations. The default is 100.
    #[must_use]
    pub fn with_iterations(self, iterations: usize) -> Self {
        Self { iterations, ..self }
    }

    /// Stops when an iteration would gain less than this share of the cost. The default is 1e-6.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// With `true`, ignores uncertainty, as plain iLQR does.
    #[must_use]
    pub fn with_mean_only(self, mean_only: bool) -> Self {
        Self { mean_only, ..self }
    }

    /// Promises that the last `count` states have no variance at any step, so that the fused path
    /// need do no work on theirs. With all of them, it plans on the mean alone.
    #[must_use]
    pub fn with_certain_states(self, count: usize) -> Self {
        Self { certain: count, ..self }
    }

    /// Fixes the inputs that are not the planner's to choose: step by step, an entry for each input.
    /// A fixed input ignores its limits. Past the end of the list all are free.
    #[must_use]
    pub fn with_known_inputs(self, known: Vec<Option<f64>>) -> Self {
        Self { known, ..self }
    }

    /// Keeps `input` within `distance` of `state` at every step. If the transition copies the input
    /// to that state, this limits each move. The input's own limits come first.
    #[must_use]
    pub fn with_largest_move(mut self, input: usize, state: usize, distance: f64) -> Self {
        self.moves.resize(self.moves.len().max(input.saturating_add(1)), None);
        self.moves[input] = Some((state, distance));
        self
    }

    /// The three parts' host forms, if the fused path is taken.
    fn hosts(&self) -> Option<(&'a dyn HostMap, &'a dyn HostMap, &'a dyn HostCost)> {
        let hosts = (self.transition.host()?, self.measurement.host()?, self.cost.host()?);
        self.compute.is_fused().then_some(hosts)
    }

    /// Plans from `belief`, which already holds the measurement of `row`.
    pub fn plan(&self, belief: &Gaussian, row: usize, start: Start) -> Result<Plan, Error> {
        let problem = Problem::new(self, belief, row)?;
        let first = start.policy(&problem)?;
        match self.hosts() {
            Some((transition, measurement, cost)) => self.solve(
                &problem,
                &mut host::Fused::new(&problem, transition, measurement, cost),
                first,
            ),
            _ => self.solve(
                &problem,
                &mut tensor::OnDevice { planner: self, problem: &problem },
                first,
            ),
        }
    }

    fn solve(
        &self,
        problem: &Problem,
        steps: &mut dyn Steps,
        mut policy: Policy,
    ) -> Result<Plan, Error> {
        let (mut nominal, mut trial) = (Trajectory::new(problem), Trajectory::new(problem));
        let (mut expansion, mut sweep) = (Expansion::new(problem), Sweep::new(problem));
        steps.roll(&policy, &mut nominal)?;
        nominal.check(problem)?;
        let (mut regularisation, mut iterations, mut moved) = (0.0_f64, 0, true);
        let raise = |regularisation: f64| (10.0 * regularisation).max(REGULARISATION.0);
        let mut best: Option<Plan> = None;
        let stop = loop {
            if std::mem::take(&mut moved) {
                steps.expand(&nominal, &mut expansion)?;
            }
            if regularisation > REGULARISATION.1 {
                break Stop::NoProgress;
            }
            let update = match sweep.run(problem, &nominal, &expansion, regularisation) {
                Ok(update) => update,
                Err(backward::Failure::Indefinite) => {
                    regularisation = raise(regularisation);
                    continue;
                }
                Err(backward::Failure::NotFinite { step }) => {
                    return best
                        .map(|plan| plan.stopped(Stop::NoProgress, iterations))
                        .ok_or(Error::Undefined { step });
                }
            };
            let expected = update.expected_cost(problem, &nominal);
            best = Some(Plan::new(problem, &nominal, &update.gains, expected));
            if update.promised(1.0) <= self.tolerance * expected.abs() + f64::MIN_POSITIVE {
                break if regularisation < 1.0 { Stop::Converged } else { Stop::NoProgress };
            }
            if iterations == self.iterations {
                break Stop::IterationLimit;
            }
            iterations += 1;
            moved =
                line_search(problem, steps, update, &nominal, expected, &mut policy, &mut trial)?;
            if moved {
                std::mem::swap(&mut nominal, &mut trial);
                regularisation =
                    if regularisation > REGULARISATION.0 { regularisation / 10.0 } else { 0.0 };
            } else {
                regularisation = raise(10.0 * regularisation).max(0.1);
            }
        };
        best.map(|plan| plan.stopped(stop, iterations)).ok_or(
            CoreError::NotPositiveDefinite { size: problem.inputs, jitter: regularisation }.into(),
        )
    }
}

/// Leaves in `trial` the longest step along `update` that gains enough on `before`, the nominal's
/// expected cost, and returns whether there is one.
fn line_search(
    problem: &Problem,
    steps: &mut dyn Steps,
    update: &Update,
    nominal: &Trajectory,
    before: f64,
    policy: &mut Policy,
    trial: &mut Trajectory,
) -> Result<bool, Error> {
    policy.beliefs.clone_from(&nominal.beliefs);
    policy.gains.clone_from(&update.gains);
    for halving in 0..=HALVINGS {
        let length = 0.5_f64.powi(halving);
        for ((control, old), change) in
            policy.controls.iter_mut().zip(&nominal.controls).zip(&update.changes)
        {
            *control = old + length * change;
        }
        steps.roll(policy, trial)?;
        if trial.check(problem).is_ok()
            && before - update.expected_cost(problem, trial) > SUFFICIENT * update.promised(length)
        {
            return Ok(true);
        }
    }
    Ok(false)
}
