//! The arrays that a plan's steps fill, and the feedback law that leads to them.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{copy, dot};
use gpssm_core::{HostCurvature, HostInequalities, HostQuadratic, Stage, vectorized, wrap};

use super::problem::{Problem, part};
use crate::Error;
use crate::polytope::{Projector, clamp};

/// u = ū + K (μ − μ̄) at each step, before any limit.
pub(super) struct Policy {
    pub(super) controls: Vec<f64>,
    pub(super) means: Vec<f64>,
    /// Row by row.
    pub(super) gains: Vec<f64>,
}

impl Policy {
    pub(super) fn new(problem: &Problem) -> Self {
        let (states, count) = (problem.states, problem.horizon * problem.inputs);
        let means = vec![0.0; (problem.horizon + 1) * states];
        Self { controls: vec![0.0; count], means, gains: vec![0.0; count * states] }
    }

    #[inline(always)]
    pub(super) fn control(&self, problem: &Problem, step: usize, mean: &[f64], out: &mut [f64]) {
        let nominal = part(&self.means, step, problem.states);
        for (input, control) in out.iter_mut().enumerate() {
            let gains = part(&self.gains, step * problem.inputs + input, problem.states);
            let terms = gains.iter().zip(mean).zip(nominal).zip(&problem.constants.periods);
            let pull = terms.map(|(((gain, now), was), &period)| gain * wrap(now - was, period));
            *control = self.controls[step * problem.inputs + input] + pull.sum::<f64>();
        }
    }
}

/// Keeps a rollout's controls to the hard limits.
pub(super) struct Saturation {
    projector: Projector,
    bounds: Vec<(f64, f64)>,
}

impl Saturation {
    pub(super) fn new(inputs: usize) -> Self {
        Self { projector: Projector::new(inputs), bounds: vec![(0.0, 0.0); inputs] }
    }

    /// Takes `control` to the nearest within the step's polytope, and as far as that allows within a move of the `mean`.
    #[inline(always)]
    pub(super) fn apply(
        &mut self,
        problem: &Problem,
        step: usize,
        mean: &[f64],
        control: &mut [f64],
    ) {
        let whole = part(&problem.constants.bounds, step, problem.inputs);
        for (i, (bounds, &(least, most))) in self.bounds.iter_mut().zip(whole).enumerate() {
            let within = |value: f64| value.max(least).min(most);
            let near = |(state, distance): (usize, f64)| {
                (within(mean[state] - distance), within(mean[state] + distance))
            };
            *bounds = problem.moves(i).map_or((least, most), near);
        }
        clamp(control, &self.bounds);
        let (sums, sizes) = (&problem.polytope(step).sums, &problem.constants.sizes);
        if sums.iter().any(|sum| sum.excess(control) > 0.0) {
            if !self.projector.project(control, &self.bounds, sums, sizes) {
                self.projector.project(control, whole, sums, sizes);
            }
            clamp(control, whole);
        }
    }
}

/// Step after step, with each matrix column by column.
#[derive(Clone)]
pub(super) struct Trajectory {
    /// μ and P. There is one more of each than there are steps.
    pub(super) means: Vec<f64>,
    pub(super) covariances: Vec<f64>,
    pub(super) controls: Vec<f64>,
    /// \[A B\], H and K.
    pub(super) slopes: Vec<f64>,
    pub(super) sensor_slopes: Vec<f64>,
    pub(super) filter_gains: Vec<f64>,
    /// W Wᵀ, the covariance that the measurement gives the next mean.
    pub(super) spreads: Vec<f64>,
    /// c and g, at each step and at the end.
    pub(super) costs: Vec<f64>,
    pub(super) excesses: Vec<f64>,
}

impl Trajectory {
    pub(super) fn new(problem: &Problem) -> Self {
        let each = |size: usize| vec![0.0; problem.horizon * size];
        Self {
            means: vec![0.0; (problem.horizon + 1) * problem.states],
            covariances: vec![0.0; (problem.horizon + 1) * problem.square()],
            controls: each(problem.inputs),
            slopes: each(problem.states * problem.width()),
            sensor_slopes: each(problem.tall()),
            filter_gains: each(problem.tall()),
            spreads: each(problem.square()),
            costs: vec![0.0; problem.horizon + 1],
            excesses: vec![0.0; (problem.horizon + 1) * problem.constraints],
        }
    }

    /// Puts it at the problem's first belief.
    pub(super) fn start(&mut self, problem: &Problem) {
        copy(&mut self.means, &problem.constants.mean);
        copy(&mut self.covariances, &problem.constants.covariance);
    }

    #[inline(always)]
    pub(super) fn mean(&self, problem: &Problem, step: usize) -> &[f64] {
        part(&self.means, step, problem.states)
    }

    pub(super) fn check(&self, problem: &Problem) -> Result<(), Error> {
        let first_undefined = |(values, size): (&Vec<f64>, usize)| {
            let is_sound = values.iter().fold(true, |all, value| all & value.is_finite());
            values
                .iter()
                .take_while(|_| !is_sound)
                .position(|value| !value.is_finite())
                .map(|at| at / size)
        };
        let parts = [
            (&self.means, problem.states),
            (&self.covariances, problem.square()),
            (&self.costs, 1),
        ];
        let broken =
            self.excesses.iter().position(|&value| value.is_nan() || value == f64::INFINITY);
        let broken = broken.map(|at| at / problem.constraints);
        let step = parts.into_iter().filter_map(first_undefined).chain(broken).min();
        step.map_or(Ok(()), |step| Err(Error::Undefined { step }))
    }

    /// Σ c + tr(Q P).
    pub(super) fn cost(&self, problem: &Problem) -> f64 {
        self.costs.iter().sum::<f64>()
            + vectorized!(simd => dot(simd, &problem.constants.uncertainty, &self.covariances))
    }
}

/// What the sweep needs of a step or of the end, beyond the trajectory. The curvatures are empty at the end, and if no state is
/// uncertain.
#[derive(Clone)]
pub(super) struct Local {
    pub(super) cost: HostQuadratic,
    pub(super) constraints: HostInequalities,
    pub(super) corners: HostInequalities,
    pub(super) transition: HostCurvature,
    pub(super) sensor: HostCurvature,
    /// What the transition's curvature adds to the cost's slope.
    pub(super) doubt: Vec<f64>,
}

/// Adds to each entry of `gradient` what its change of a map's Jacobian and noise is `worth`.
pub(super) fn add_bends(gradient: &mut [f64], curvature: &HostCurvature, worth: [&[f64]; 2]) {
    vectorized!(simd => {
        for (bends, worth) in [&curvature.jacobian, &curvature.noise].into_iter().zip(worth) {
            for (k, entry) in gradient.iter_mut().enumerate() {
                *entry += dot(simd, worth, &bends.as_slice()[k * bends.nrows()..]);
            }
        }
    });
}

impl Local {
    pub(super) fn new(problem: &Problem, stage: Stage) -> Self {
        let size = if stage == Stage::Running { problem.width() } else { problem.states };
        let needed = usize::from(problem.uncertain > 0 && stage == Stage::Running);
        Self {
            cost: HostQuadratic::new(size),
            constraints: HostInequalities::new(problem.constraints, size),
            corners: HostInequalities::new(problem.corners, size),
            transition: HostCurvature::new(needed * problem.width(), problem.states),
            sensor: HostCurvature::new(needed * problem.states, problem.outputs),
            doubt: vec![0.0; needed * problem.width()],
        }
    }

    /// Finds the `doubt` from the transition's curvature. Only the `uncertain` states' columns have `prices`.
    pub(super) fn price(&mut self, prices: &[DMatrix<f64>; 2], uncertain: usize) {
        let worth = prices.each_ref().map(|all| &all.as_slice()[..all.nrows() * uncertain]);
        self.doubt.fill(0.0);
        add_bends(&mut self.doubt, &self.transition, worth);
    }
}
