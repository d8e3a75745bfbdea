//! Belief-space iLQG, with control limits (Tassa, Mansard and Todorov, 2014).
//!
//! The belief is the state's mean and its covariance. It moves as the filter does with no innovation,
//! and the next measurement spreads the mean by W = K chol(S). The value is quadratic in the mean and
//! linear in the covariance (van den Berg, Patil and Alterovitz, AAAI 2012), so the gradient is exact
//! and a step costs the cube of the states, and not their sixth power.
//!
//! Rolling out and linearising have a tensor form and a fused form. The backward sweep branches on
//! the limits at every step, so it runs on the host.

mod backward;
mod belief;
mod box_qp;
mod host;
mod line_search;
mod plan;
mod problem;
mod tensor;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, Ordering};

use backward::{Caution, Failure, Sweep};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, Cost, Error as CoreError, Gaussian, HostCost, HostMap, HostQuadratic, Measurement,
    Transition,
};
use line_search::LineSearch;
pub use plan::{Plan, Start, Stop};
use problem::{Local, Policy, Problem, Trajectory};

use crate::Error;

/// The regularisation's first value above zero and its limit, relative to the size of Q_uu.
const REGULARISATION: (f64, f64) = (1e-4, 1e6);

/// The planner's inner steps, on the host or on a device.
trait Steps {
    /// The beliefs, controls and costs that `policy` gives from the start. Once the costs pass `budget`
    /// it may stop, and leave an infinite one.
    fn roll(&mut self, policy: &Policy, budget: f64, out: &mut Trajectory) -> Result<(), Error>;
    /// Gets ready to be asked about `trajectory`.
    fn prepare(&mut self, _trajectory: &Trajectory) -> Result<(), Error> {
        Ok(())
    }
    /// The terminal cost's derivatives.
    fn end(&mut self, trajectory: &Trajectory) -> &HostQuadratic;
    /// The running cost's derivatives at a step, and the sensor's curvature.
    fn local(&mut self, trajectory: &Trajectory, step: usize) -> &Local;
    /// The step that it was last asked about, with the slope of what the transition's Jacobian and noise
    /// cost at these `prices`.
    fn priced(&mut self, step: usize, prices: &[DMatrix<f64>; 2]) -> &Local;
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
    stop: Option<&'a AtomicBool>,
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
            stop: None,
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

    /// With `true`, ignores uncertainty, as plain iLQR does. One pass of the filter along the finished
    /// plan gives its beliefs their covariances, unless all the states are
    /// [certain](Self::with_certain_states).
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

    /// Once `stop` is set, a plan ends at its next iteration, as at the limit.
    #[must_use]
    pub fn stopped_by(self, stop: &'a AtomicBool) -> Self {
        Self { stop: Some(stop), ..self }
    }

    /// The three parts' host forms, if the fused path is taken.
    fn hosts(&self) -> Option<(&'a dyn HostMap, &'a dyn HostMap, &'a dyn HostCost)> {
        let hosts = (self.transition.host()?, self.measurement.host()?, self.cost.host()?);
        self.compute.is_fused().then_some(hosts)
    }

    /// Plans from `belief`, which already holds the measurement of `row`.
    pub fn plan(&self, belief: &Gaussian, row: usize, start: Start) -> Result<Plan, Error> {
        let states = self.transition.states();
        let uncertain = match states.saturating_sub(self.certain) {
            some if some > 0 && self.hosts().is_none() => states,
            count => count,
        };
        let problem = Problem::new(self, belief, row, if self.mean_only { 0 } else { uncertain })?;
        let plan = self.solve(&problem, &mut *self.steps(&problem), start.policy(&problem)?)?;
        if problem.uncertain == uncertain {
            return Ok(plan);
        }
        let whole = Problem::new(self, belief, row, uncertain)?;
        let mut along = Trajectory::new(&whole);
        self.steps(&whole).roll(&Start::Warm(&plan).policy(&whole)?, f64::INFINITY, &mut along)?;
        along.check(&whole)?;
        Ok(plan.with_covariances(&whole, along))
    }

    fn steps<'s>(&'s self, problem: &'s Problem) -> Box<dyn Steps + 's> {
        match self.hosts() {
            Some((transition, measurement, cost)) => {
                Box::new(host::Fused::new(problem, transition, measurement, cost))
            }
            None => Box::new(tensor::OnDevice::new(self, problem)),
        }
    }

    fn solve(
        &self,
        problem: &Problem,
        steps: &mut dyn Steps,
        policy: Policy,
    ) -> Result<Plan, Error> {
        let (mut nominal, trial) = (Trajectory::new(problem), Trajectory::new(problem));
        let (mut sweep, mut best) = (Sweep::new(problem), Plan::new(problem));
        steps.roll(&policy, f64::INFINITY, &mut nominal)?;
        nominal.check(problem)?;
        let (mut caution, mut iterations, mut moved) = (Caution::default(), 0, true);
        let raise = |regularisation: f64| (10.0 * regularisation).max(REGULARISATION.0);
        let mut search = LineSearch { policy, trial, halvings: 0 };
        let stop = loop {
            if std::mem::take(&mut moved) {
                steps.prepare(&nominal)?;
            }
            let regularisation = caution.regularisation;
            if regularisation > REGULARISATION.1 {
                break Stop::NoProgress;
            }
            let update = match sweep.run(problem, steps, &nominal, caution) {
                Ok(()) => &sweep.update,
                Err(Failure::Indefinite) => {
                    if std::mem::replace(&mut caution.is_convex, true) {
                        caution.regularisation = raise(regularisation);
                    }
                    continue;
                }
                Err(Failure::NotFinite { step }) => {
                    return best
                        .stopped(Stop::NoProgress, iterations)
                        .ok_or(Error::Undefined { step });
                }
            };
            let expected = update.expected_cost(problem, &nominal);
            best.set(problem, &nominal, update, expected);
            if update.promised(1.0) <= self.tolerance * expected.abs() + f64::MIN_POSITIVE {
                break if regularisation < 1.0 { Stop::Converged } else { Stop::NoProgress };
            }
            if iterations == self.iterations
                || self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
            {
                break Stop::IterationLimit;
            }
            iterations += 1;
            moved = search.run(problem, steps, update, (&mut nominal, expected))?;
            caution.regularisation = match moved {
                true if regularisation > REGULARISATION.0 => regularisation / 10.0,
                true => 0.0,
                false => raise(10.0 * regularisation).max(0.1),
            };
        };
        let failure =
            CoreError::NotPositiveDefinite { size: problem.inputs, jitter: caution.regularisation };
        best.stopped(stop, iterations).ok_or(failure.into())
    }
}
