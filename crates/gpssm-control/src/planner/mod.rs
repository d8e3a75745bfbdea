//! Belief-space iLQG, with control limits (Tassa, Mansard and Todorov, 2014).
//!
//! The belief is the state's mean and its covariance. It moves as the filter does with no innovation,
//! and the next measurement spreads the mean by W = K chol(S). The value is quadratic in the mean and
//! linear in the covariance (van den Berg, Patil and Alterovitz, AAAI 2012), so the gradient is exact
//! and a step costs the cube of the states, and not their sixth power.
//!
//! A small QP at each step keeps the controls within their polytope. Where that step would break an inequality that
//! involves the state, a QP over the whole horizon takes its place, as in sequential quadratic programming.
//!
//! Rolling out and linearising have a tensor form and a fused form. The backward sweep and the QPs branch on
//! the limits at every step, so they run on the host.

mod backward;
mod belief;
mod host;
mod interior;
mod line_search;
mod plan;
mod problem;
mod riccati;
mod rows;
mod solve;
mod subproblem;
mod tensor;
#[cfg(test)]
mod tests;
mod trajectory;

use std::sync::atomic::AtomicBool;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, Constraints, Cost, Gaussian, Measurement, Transition};
use host::{Fused, Hosts, Room};
pub use plan::{Plan, Start, Stop};
use problem::{Constants, Problem, Shape};
use solve::Solver;
use trajectory::{Local, Policy, Trajectory};

use crate::{Error, Polytope};

/// The planner's inner steps, on the host or on a device.
trait Steps {
    /// The beliefs, controls and costs that `policy` gives from the start. Once the costs pass `budget`
    /// it may stop, and leave an infinite one.
    fn roll(&mut self, policy: &Policy, budget: f64, out: &mut Trajectory) -> Result<(), Error>;
    /// Gets ready to be asked about `trajectory`, under these `multipliers` of all its inequalities.
    fn prepare(&mut self, _trajectory: &Trajectory, _multipliers: &[f64]) -> Result<(), Error> {
        Ok(())
    }
    /// The derivatives at a step, or at the end. `multipliers` are those of its constraints.
    fn local(&mut self, trajectory: &Trajectory, step: usize, multipliers: &[f64]) -> &Local;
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
    polytopes: Vec<Polytope>,
    constraints: Option<&'a dyn Constraints>,
    feasibility: f64,
    softness: f64,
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
    /// and all its parts have a host form.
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
            polytopes: vec![Polytope::boxed(limits)],
            constraints: None,
            feasibility: 1e-8,
            softness: 0.01,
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
        self.with_polytopes(vec![Polytope::boxed(limits)])
    }

    /// Sets hard limits that may couple the controls, step by step. The last holds from then on. Every trajectory that
    /// the planner tries is within them.
    #[must_use]
    pub fn with_polytopes(self, polytopes: Vec<Polytope>) -> Self {
        Self { polytopes, ..self }
    }

    /// Keeps the beliefs' means to `constraints`, whatever that costs. Where they cannot all hold, Σ g + 5 g² over the breaches
    /// is made least for each priority in turn, and the plan's [`stop`](Plan::stop) says so. At the first step, those that no
    /// control can change are left out.
    #[must_use]
    pub fn with_constraints(self, constraints: &'a dyn Constraints) -> Self {
        Self { constraints: Some(constraints).filter(|all| all.count() > 0), ..self }
    }

    /// A constraint holds if it is no more than this. The default is 1e-8.
    #[must_use]
    pub fn with_feasibility(self, feasibility: f64) -> Self {
        Self { feasibility, ..self }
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

    /// Plans from `belief`, which already holds the measurement of `row`.
    pub fn plan(&self, belief: &Gaussian, row: usize, start: Start) -> Result<Plan, Error> {
        let mut workspace = Workspace::default();
        let plan = self.plan_in(&mut workspace, belief, row, start)?;
        Ok(std::mem::replace(plan, Plan::blank()))
    }

    /// The same, in memory that is kept from one plan to the next. Once that has held a plan of the same sizes, the fused
    /// path allocates nothing. To start the next plan from this one, swap it with an older one of your own.
    pub fn plan_in<'w>(
        &self,
        workspace: &'w mut Workspace,
        belief: &Gaussian,
        row: usize,
        start: Start,
    ) -> Result<&'w mut Plan, Error> {
        let states = self.transition.states();
        let uncertain = match states.saturating_sub(self.certain) {
            some if some > 0 && Hosts::of(self).is_none() => states,
            count => count,
        };
        let ([first, second], planned) =
            (&mut workspace.0, if self.mean_only { 0 } else { uncertain });
        let solver =
            self.within(first, (belief, row, planned), &mut |solver, problem, steps| {
                solver.start(problem, steps, start)?;
                solver.run(problem, steps)
            })?;
        if planned < uncertain {
            let along =
                self.within(second, (belief, row, uncertain), &mut |own, problem, steps| {
                    own.start(problem, steps, Start::Warm(&solver.plan))
                })?;
            solver.plan.take_covariances(uncertain, &along.nominal);
        }
        Ok(&mut solver.plan)
    }

    /// Does a `task` on the problem over the covariance of so many of the first states.
    fn within<'w>(
        &self,
        memory: &'w mut Memory,
        (belief, row, uncertain): (&Gaussian, usize, usize),
        task: &mut Task,
    ) -> Result<&'w mut Solver, Error> {
        let shape = Shape::new(self, belief, uncertain)?;
        memory.constants.fill(self, shape, belief, row);
        let problem =
            Problem { shape, planner: self, constants: &memory.constants, first_row: row };
        memory.parts.take_if(|parts| parts.0 != shape);
        let (_, solver, room) =
            memory.parts.get_or_insert_with(|| (shape, Solver::new(&problem), Room::new(&problem)));
        match Hosts::of(self) {
            Some(hosts) => task(solver, &problem, &mut Fused { problem: &problem, hosts, room }),
            None => task(solver, &problem, &mut tensor::OnDevice::new(&problem)),
        }?;
        Ok(solver)
    }
}

type Task<'t> = dyn FnMut(&mut Solver, &Problem, &mut dyn Steps) -> Result<(), Error> + 't;

/// The memory that [`Planner::plan_in`] works in. No plan depends on what it holds.
#[derive(Default)]
pub struct Workspace([Memory; 2]);

#[derive(Default)]
struct Memory {
    constants: Constants,
    parts: Option<(Shape, Solver, Room)>,
}
