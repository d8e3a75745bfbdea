//! The backward sweep: from the derivatives along a trajectory to a quadratic model, and its best step within each
//! step's polytope.

use gpssm_core::simd::{View, copy};

use super::Steps;
use super::belief::Adjoint;
use super::problem::{Problem, part, part_mut};
use super::riccati::Riccati;
use super::rows::Rows;
use super::trajectory::{Local, Trajectory};
use crate::polytope::Projector;
use crate::small::{Sizes, add_scaled, convexify, dot};

/// A cost with no curvature is given so little that a step would cross the control's range this many times.
const FLAT: f64 = 1e6;

pub(super) enum Failure {
    /// Q_uu needs more regularisation.
    Indefinite,
    NotFinite {
        step: usize,
    },
}

/// What a sweep does to find a way down where the exact curvature shows none.
#[derive(Clone, Copy, Default)]
pub(super) struct Regularisation {
    /// Whether negative curvature is left out.
    pub(super) is_convex: bool,
    /// The share by which Q_uu's diagonal is raised.
    pub(super) damping: f64,
}

/// What the model says that the cost changes by in a step of length α: α `slope` + ½ α² `bend`.
#[derive(Clone, Copy, Default)]
pub(super) struct Promise {
    pub(super) slope: f64,
    pub(super) bend: f64,
}

impl Promise {
    pub(super) fn gain(&self, length: f64) -> f64 {
        -length * (self.slope + 0.5 * length * self.bend)
    }
}

/// The problem near a trajectory. It is kept only where some inequality involves the state.
pub(super) struct Model {
    /// Step by step, the cost's derivatives. The end has a step's width too.
    pub(super) hessians: Vec<f64>,
    pub(super) gradients: Vec<f64>,
    pub(super) rows: Rows,
    /// About how much the cost changes over the controls' ranges.
    pub(super) range: f64,
}

/// The sweep's memory. The value has the further term tr(T δP).
pub(super) struct Sweep {
    pub(super) riccati: Riccati,
    pub(super) model: Model,
    pub(super) promise: Promise,
    /// Whether some step's k is on a limit. Each has then been chosen without regard to how the earlier ones move it.
    pub(super) is_saturated: bool,
    /// After each step, the value's curvature S in the uncertain states' mean.
    curvatures: Vec<f64>,
    adjoint: Adjoint,
    spare: Vec<f64>,
    projector: Projector,
    bounds: Vec<(f64, f64)>,
}

impl Sweep {
    pub(super) fn new(problem: &Problem) -> Self {
        let (width, kept) =
            (problem.width(), (problem.horizon + 1) * usize::from(problem.has_rows));
        let (hessians, gradients) = (vec![0.0; kept * width * width], vec![0.0; kept * width]);
        Self {
            riccati: Riccati::new(problem),
            model: Model { hessians, gradients, rows: Rows::new(problem), range: 0.0 },
            promise: Promise::default(),
            is_saturated: false,
            curvatures: vec![0.0; problem.horizon * problem.square()],
            adjoint: Adjoint::new(problem),
            spare: vec![0.0; width * width],
            projector: Projector::new(problem.inputs),
            bounds: vec![(0.0, 0.0); problem.inputs],
        }
    }

    /// A trajectory's cost plus Σ ½ tr(S W Wᵀ), with this sweep's S. Its gradient is the one that the
    /// sweep descends, so the line search compares it.
    pub(super) fn expected_cost(&self, problem: &Problem, trajectory: &Trajectory) -> f64 {
        let surprise = gpssm_core::vectorized!(simd => {
            gpssm_core::simd::dot(simd, &self.curvatures, &trajectory.spreads)
        });
        trajectory.cost(problem) + 0.5 * surprise
    }

    /// The constraints' curvature is weighed by their `multipliers`.
    pub(super) fn run(
        &mut self,
        problem: &Problem,
        steps: &mut dyn Steps,
        (nominal, multipliers): (&Trajectory, &[f64]),
        regularisation: Regularisation,
    ) -> Result<(), Failure> {
        let (states, width, horizon) = (problem.states, problem.width(), problem.horizon);
        let local = steps.local(nominal, horizon, problem.of_constraints(multipliers, horizon));
        (self.promise, self.is_saturated, self.model.range) = Default::default();
        self.model.rows.clear();
        self.take(local, states, regularisation);
        self.keep((problem, nominal, horizon), local, states);
        copy(&mut self.riccati.value, &self.riccati.q[..states * (states + 1)]);
        self.adjoint.start(problem);
        for step in (0..horizon).rev() {
            let at = (problem, nominal, step);
            self.carry_covariance(
                at,
                steps.local(nominal, step, problem.of_constraints(multipliers, step)),
            );
            let local = steps.priced(step, &self.adjoint.by_transition);
            Sizes::fixed(
                states,
                problem.inputs,
                #[inline(always)]
                |sizes| {
                    self.take(local, sizes.states + sizes.others, regularisation);
                    self.keep(at, local, width);
                    self.riccati.pull_back(sizes, part(&nominal.slopes, step, states * width));
                    self.minimise(sizes, at, regularisation.damping)
                },
            )?;
        }
        Ok(())
    }

    /// Starts \[Q″ Q′\] as the Lagrangian's curvature and the cost's slope, on so many numbers.
    #[inline(always)]
    fn take(&mut self, local: &Local, size: usize, regularisation: Regularisation) {
        let (hessian, gradient) = self.riccati.q[..size * (size + 1)].split_at_mut(size * size);
        hessian.copy_from_slice(local.cost.hessian.as_slice());
        gradient.copy_from_slice(local.cost.gradient.as_slice());
        add_scaled(gradient, 1.0, &local.doubt);
        if !local.constraints.values.is_empty() {
            add_scaled(hessian, 1.0, local.constraints.hessian.as_slice());
        }
        if regularisation.is_convex {
            convexify(hessian, &mut self.spare[..size * size], size);
        }
    }

    /// Puts that in the model, with the step's inequalities.
    #[inline(always)]
    fn keep(&mut self, at: (&Problem, &Trajectory, usize), local: &Local, size: usize) {
        let ((problem, nominal, step), width) = (at, at.0.width());
        if problem.has_rows {
            let (hessian, gradient) = self.riccati.q[..size * (size + 1)].split_at(size * size);
            let kept = part_mut(&mut self.model.hessians, step, width * width);
            for (column, own) in kept.chunks_exact_mut(width).zip(hessian.chunks_exact(size)) {
                column[..size].copy_from_slice(own);
            }
            part_mut(&mut self.model.gradients, step, width)[..size].copy_from_slice(gradient);
            self.model.rows.add(problem, nominal, step, local);
        }
    }

    /// Takes the covariance's slope a step back. What the sensor adds goes to the slope in the next mean.
    fn carry_covariance(&mut self, at: (&Problem, &Trajectory, usize), local: &Local) {
        let (problem, nominal, step) = at;
        let (states, width) = (problem.states, problem.width());
        if problem.uncertain == 0 {
            return;
        }
        let (curvature, slope) = self.riccati.value.split_at_mut(states * states);
        let (kept, added) =
            (part_mut(&mut self.curvatures, step, problem.square()), &mut self.spare[..states]);
        let jacobian = View::new(part(&nominal.slopes, step, states * width), states, width);
        added.fill(0.0);
        Sizes::fixed(
            problem.uncertain,
            problem.outputs,
            #[inline(always)]
            |sizes| {
                let n = sizes.states;
                (0..n).for_each(|j| {
                    part_mut(kept, j, n).copy_from_slice(&curvature[j * states..][..n])
                });
                self.adjoint.through_sensor(sizes, (nominal, step), local, kept, added);
                self.adjoint.through_transition(sizes, at, jacobian.t());
            },
        );
        add_scaled(slope, 1.0, added);
        add_scaled(
            self.model.gradients.get_mut((step + 1) * width..).unwrap_or_default(),
            1.0,
            added,
        );
    }

    /// k minimises Q within the polytope, and K stays on the sides that k reaches.
    #[inline(always)]
    fn minimise(
        &mut self,
        sizes: Sizes,
        (problem, nominal, step): (&Problem, &Trajectory, usize),
        damping: f64,
    ) -> Result<(), Failure> {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let (q, is_free) = (&mut self.riccati.q[..width * (width + 1)], problem.free(step));
        if !q[states * width..].iter().fold(true, |all, entry| all & entry.is_finite()) {
            return Err(Failure::NotFinite { step });
        }
        for (i, size) in
            problem.constants.sizes[..inputs].iter().enumerate().filter(|it| is_free[it.0])
        {
            let diagonal = (states + i) * (width + 1);
            let (bend, pull) = (q[diagonal].abs(), q[width * width + states + i].abs() / size);
            let raise = damping * (bend + pull) + (pull / FLAT - bend).max(0.0);
            q[diagonal] += raise;
            if problem.has_rows {
                self.model.hessians[step * width * width + diagonal] += raise;
                self.model.range += (bend + pull) * size * size;
            }
        }
        if !self.riccati.factor(sizes, step, is_free) {
            return Err(Failure::Indefinite);
        }
        if problem.is_limited {
            let (control, polytope) =
                (part(&nominal.controls, step, inputs), problem.polytope(step));
            let (whitener, change) = self.riccati.choice(step, inputs);
            let (wanted, bounds) = (&mut self.spare[..inputs], &mut self.bounds[..inputs]);
            for i in 0..inputs {
                wanted[i] = control[i] + change[i];
                bounds[i] = if is_free[i] {
                    polytope.bounds[i]
                } else {
                    (f64::NEG_INFINITY, f64::INFINITY)
                };
            }
            let is_inside = self.projector.solve(whitener, wanted, bounds, &polytope.sums);
            (0..inputs)
                .for_each(|i| change[i] = if is_inside { wanted[i] - control[i] } else { 0.0 });
            self.is_saturated |= self.projector.is_active();
            for column in self.riccati.whitened.chunks_exact_mut(inputs).take(states) {
                self.projector.keep_active(column);
            }
        }
        let (q, change) = (&self.riccati.q, part(&self.riccati.changes, step, inputs));
        self.promise.slope += dot(change, &q[width * width + states..]);
        for (i, own) in change.iter().enumerate() {
            self.promise.bend += own * dot(change, &q[(states + i) * width + states..]);
        }
        self.riccati.close(sizes, step);
        Ok(())
    }
}
