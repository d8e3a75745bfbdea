//! The backward sweep: from the derivatives along a trajectory to a better feedback law.

use gpssm_core::dense::symmetrize;
use gpssm_core::simd::{View, copy};

use super::Steps;
use super::belief::Adjoint;
use super::box_qp::BoxQp;
use super::problem::{Local, Problem, Trajectory, part, part_mut};
use crate::small::{Sizes, add_scaled, convexify};

pub(super) enum Failure {
    /// Q_uu needs more regularisation.
    Indefinite,
    NotFinite {
        step: usize,
    },
}

/// What a sweep does to find a way down where the exact curvature shows none.
#[derive(Clone, Copy, Default)]
pub(super) struct Caution {
    /// Whether the cost's negative curvature is left out.
    pub(super) is_convex: bool,
    /// The share by which Q_uu's diagonal is raised.
    pub(super) regularisation: f64,
}

/// δu = α k + K δμ at each step.
pub(super) struct Update {
    /// k.
    pub(super) changes: Vec<f64>,
    /// K, row by row.
    pub(super) gains: Vec<f64>,
    /// After each step, the value's curvature S in the uncertain states' mean.
    curvatures: Vec<f64>,
    /// Σ kᵀ Q_u and Σ kᵀ Q_uu k.
    slope: f64,
    bend: f64,
}

impl Update {
    /// What the quadratic model says that a step of length α gains.
    pub(super) fn promised(&self, length: f64) -> f64 {
        -length * (self.slope + 0.5 * length * self.bend)
    }

    /// A trajectory's cost plus Σ ½ tr(S W Wᵀ), with this sweep's S. Its gradient is the one that the
    /// sweep descends, so the line search compares it.
    pub(super) fn expected_cost(&self, problem: &Problem, trajectory: &Trajectory) -> f64 {
        let surprise = gpssm_core::vectorized!(simd => {
            gpssm_core::simd::dot(simd, &self.curvatures, &trajectory.spreads)
        });
        trajectory.cost(problem) + 0.5 * surprise
    }
}

/// The sweep's memory. The value is s₀ + sᵀ δμ + ½ δμᵀ S δμ + tr(T δP).
pub(super) struct Sweep {
    pub(super) update: Update,
    /// \[S s\].
    value: Vec<f64>,
    adjoint: Adjoint,
    /// Jᵀ = \[A B\]ᵀ, and \[S J  s\].
    transposed: Vec<f64>,
    weighted: Vec<f64>,
    /// \[Q″ Q′\], in (μ, u).
    q: Vec<f64>,
    /// ℓ″, and working memory of its size.
    hessians: [Vec<f64>; 2],
    regularised: Vec<f64>,
    bounds: Vec<(f64, f64)>,
    residual: Vec<f64>,
    qp: BoxQp,
}

impl Sweep {
    pub(super) fn new(problem: &Problem) -> Self {
        let (states, inputs, width) = (problem.states, problem.inputs, problem.width());
        Self {
            update: Update {
                changes: vec![0.0; problem.horizon * inputs],
                gains: vec![0.0; problem.horizon * inputs * states],
                curvatures: vec![0.0; problem.horizon * problem.square()],
                slope: 0.0,
                bend: 0.0,
            },
            value: vec![0.0; states * (states + 1)],
            adjoint: Adjoint::new(problem),
            transposed: vec![0.0; width * states],
            weighted: vec![0.0; states * (width + 1)],
            q: vec![0.0; width * (width + 1)],
            hessians: [(); 2].map(|()| vec![0.0; width * width]),
            regularised: vec![0.0; inputs * inputs],
            bounds: problem.limits.clone(),
            residual: vec![0.0; states],
            qp: BoxQp::new(inputs),
        }
    }

    pub(super) fn run(
        &mut self,
        problem: &Problem,
        steps: &mut dyn Steps,
        nominal: &Trajectory,
        caution: Caution,
    ) -> Result<(), Failure> {
        let end = steps.end(nominal);
        copy(&mut self.value, end.hessian.as_slice());
        copy(&mut self.value[end.hessian.len()..], end.gradient.as_slice());
        if caution.is_convex {
            let size = end.hessian.len();
            convexify(&mut self.value[..size], &mut self.hessians[1][..size], problem.states);
        }
        self.adjoint.start(problem);
        (self.update.slope, self.update.bend) = (0.0, 0.0);
        for step in (0..problem.horizon).rev() {
            let (at, local) = ((problem, nominal, step), steps.local(nominal, step));
            if caution.is_convex {
                let [hessian, spare] = &mut self.hessians;
                hessian.copy_from_slice(local.cost.hessian.as_slice());
                convexify(hessian, spare, problem.width());
            }
            self.start_slope(at, local);
            let local = steps.priced(step, &self.adjoint.by_transition);
            Sizes::fixed(
                problem.states,
                problem.inputs,
                #[inline(always)]
                |sizes| {
                    self.pull_back(sizes, (nominal, step), (local, caution.is_convex));
                    self.minimise(sizes, at, caution.regularisation)
                },
            )?;
        }
        Ok(())
    }

    /// Starts Q′ as ℓ′, and takes the covariance's slope a step back. What the sensor adds goes to s.
    fn start_slope(&mut self, at: (&Problem, &Trajectory, usize), local: &Local) {
        let (problem, nominal, step) = at;
        let (states, width) = (problem.states, problem.width());
        copy(&mut self.q[width * width..], local.cost.gradient.as_slice());
        if problem.uncertain == 0 {
            return;
        }
        let (curvature, slope) = self.value.split_at_mut(states * states);
        let kept = part_mut(&mut self.update.curvatures, step, problem.square());
        let jacobian = View::new(part(&nominal.slopes, step, states * width), states, width);
        Sizes::fixed(
            problem.uncertain,
            problem.outputs,
            #[inline(always)]
            |sizes| {
                let n = sizes.states;
                (0..n).for_each(|j| {
                    part_mut(kept, j, n).copy_from_slice(&curvature[j * states..][..n])
                });
                self.adjoint.through_sensor(sizes, (nominal, step), local, kept, slope);
                self.adjoint.through_transition(sizes, at, jacobian.t());
            },
        );
    }

    /// Adds Jᵀ s to Q′, and finds Q″ = ℓ″ + Jᵀ S J, where J = \[A B\].
    #[inline(always)]
    fn pull_back(
        &mut self,
        sizes: Sizes,
        (nominal, step): (&Trajectory, usize),
        (local, is_convex): (&Local, bool),
    ) {
        let (states, width) = (sizes.states, sizes.states + sizes.others);
        let (curvature, slope) = self.value.split_at(states * states);
        let jacobian = View::new(part(&nominal.slopes, step, states * width), states, width);
        jacobian.t().copy_to(&mut self.transposed);
        sizes.product(&mut self.weighted, View::new(curvature, states, states), jacobian);
        self.weighted[states * width..][..states].copy_from_slice(&slope[..states]);
        let hessian = if is_convex { &self.hessians[0] } else { local.cost.hessian.as_slice() };
        self.q[..width * width].copy_from_slice(&hessian[..width * width]);
        add_scaled(&mut self.q[width * width..][..local.doubt.len()], 1.0, &local.doubt);
        let (transposed, weighted) = (
            View::new(&self.transposed, width, states),
            View::new(&self.weighted, states, width + 1),
        );
        sizes.add_product(&mut self.q, 1.0, transposed, weighted);
    }

    /// k minimises Q within the limits, and K = −Q_uu⁻¹ Q_uμ among the controls that are off them. Then
    /// s = Q_μ + Kᵀ (Q_uu k + Q_u) + Q_uμᵀ k, and S = Q_μμ + Kᵀ (Q_uu K + 2 Q_uμ), made symmetric.
    #[inline(always)]
    fn minimise(
        &mut self,
        sizes: Sizes,
        (problem, nominal, step): (&Problem, &Trajectory, usize),
        regularisation: f64,
    ) -> Result<(), Failure> {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let (of_states, rest) = self.q[..width * (width + 1)].split_at(states * width);
        let q_ux = |input: usize| &rest[input * width..][..states];
        let q_uu = |i: usize, j: usize| rest[i.min(j) * width + states + i.max(j)];
        let (q_x, q_u) = rest[inputs * width..][..width].split_at(states);
        if !rest.iter().fold(true, |all, entry| all & entry.is_finite()) {
            return Err(Failure::NotFinite { step });
        }
        let (mean, controls) = (nominal.mean(problem, step), part(&nominal.controls, step, inputs));
        for (i, control) in controls.iter().enumerate() {
            let (least, most) = problem.bounds(step, i, mean);
            (0..inputs).for_each(|j| self.regularised[i + j * inputs] = q_uu(i, j));
            // A control that costs nothing and does nothing, as the last may, needs some curvature too.
            self.regularised[i * (inputs + 1)] +=
                if q_uu(i, i) == 0.0 { 1.0 } else { regularisation * q_uu(i, i).abs() };
            self.bounds[i] = ((least - control).min(0.0), (most - control).max(0.0));
        }
        if !self.qp.solve(&self.regularised, &q_u[..inputs], &self.bounds) {
            return Err(Failure::Indefinite);
        }
        let (change, inverse) =
            (&self.qp.solution[..inputs], &self.qp.free_inverse[..inputs * inputs]);
        let gains = part_mut(&mut self.update.gains, step, inputs * states);
        part_mut(&mut self.update.changes, step, inputs).copy_from_slice(change);
        for i in 0..inputs {
            for (state, gain) in part_mut(gains, i, states).iter_mut().enumerate() {
                *gain = -(0..inputs).map(|j| inverse[i * inputs + j] * q_ux(j)[state]).sum::<f64>();
            }
        }
        // A control that is held by the size of its move follows the state that it moves from.
        for (i, &(least, most)) in problem.limits.iter().enumerate() {
            let Some((state, distance)) = problem.moves[i] else { continue };
            let bound = mean[state] + distance.copysign(controls[i] + change[i] - mean[state]);
            if self.qp.held[i] && problem.known(step, i).is_none() && least < bound && bound < most
            {
                for j in 0..inputs {
                    let pull: f64 = (0..inputs).map(|k| inverse[j * inputs + k] * q_uu(k, i)).sum();
                    gains[j * states + state] += f64::from(j == i) - pull;
                }
            }
        }

        let (curvature, slope) = self.value[..states * (states + 1)].split_at_mut(states * states);
        (0..states).for_each(|j| copy(part_mut(curvature, j, states), &of_states[j * width..]));
        copy(slope, q_x);
        for i in 0..inputs {
            let (gain, pushed) =
                (part(gains, i, states), (0..inputs).map(|j| q_uu(i, j) * change[j]).sum::<f64>());
            self.update.slope += change[i] * q_u[i];
            self.update.bend += change[i] * pushed;
            for (state, (slope, residual)) in
                slope.iter_mut().zip(&mut self.residual[..states]).enumerate()
            {
                let closed: f64 = (0..inputs).map(|j| q_uu(i, j) * gains[j * states + state]).sum();
                *slope += (pushed + q_u[i]) * gain[state] + change[i] * q_ux(i)[state];
                *residual = closed + 2.0 * q_ux(i)[state];
            }
            let residual = View::new(&self.residual, 1, states);
            sizes.add_product(curvature, 1.0, View::new(gain, states, 1), residual);
        }
        symmetrize(curvature, states);
        Ok(())
    }
}
