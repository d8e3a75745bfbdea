//! The covariance's part of the backward sweep.
//!
//! The value is linear in the covariance, tr(T P), so its slope is one matrix, and a step back is
//! the adjoint of the filter's step: a few products of the state's size, and none of the belief's.

use gpssm_core::dense::symmetrize;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{View, copy};

use super::problem::{Problem, part};
use super::trajectory::{Local, Trajectory, add_bends};
use crate::small::{Sizes, add_scaled};

pub(super) struct Adjoint {
    /// T, and between the two halves of a step G, the slope by P̄.
    slope: Vec<f64>,
    /// D, then G A.
    square: Vec<f64>,
    /// D K.
    tall: Vec<f64>,
    /// The slopes by a map's Jacobian and by its noise, laid out as those are.
    by_sensor: [Vec<f64>; 2],
    pub(super) by_transition: [DMatrix<f64>; 2],
}

impl Adjoint {
    pub(super) fn new(problem: &Problem) -> Self {
        let zeros = |size: usize| vec![0.0; size];
        Self {
            slope: zeros(problem.square()),
            square: zeros(problem.square()),
            tall: zeros(problem.tall()),
            by_sensor: [problem.tall(), problem.outputs.pow(2)].map(zeros),
            by_transition: [problem.width(), problem.states]
                .map(|size| DMatrix::zeros(problem.states, size)),
        }
    }

    pub(super) fn start(&mut self, problem: &Problem) {
        copy(&mut self.slope, problem.uncertainty(problem.horizon));
    }

    /// Back through the measurement. The mean's spread P̄ − P′ costs ½ tr(S (P̄ − P′)), where S is the
    /// value's `curvature` in the mean. With D = T − ½ S and M = I − K H, the slopes are
    /// G = Mᵀ D M + ½ S by P̄, −2 Kᵀ D P′ by H, and Kᵀ D K by R. The last two go to the `gradient` in μ′.
    #[inline(always)]
    pub(super) fn through_sensor(
        &mut self,
        sizes: Sizes,
        (nominal, step): (&Trajectory, usize),
        local: &Local,
        curvature: &[f64],
        gradient: &mut [f64],
    ) {
        let (n, o) = (sizes.states, sizes.others);
        let gain = View::new(part(&nominal.filter_gains, step, n * o), n, o);
        let h = View::new(part(&nominal.sensor_slopes, step, n * o), o, n);
        let updated = View::new(part(&nominal.covariances, step + 1, n * n), n, n);
        self.square[..n * n].copy_from_slice(&self.slope[..n * n]);
        add_scaled(&mut self.square[..n * n], -0.5, &curvature[..n * n]);
        sizes.product(&mut self.tall, View::new(&self.square, n, n), gain);

        let [by_h, by_r] = &mut self.by_sensor;
        let pulled = View::new(&self.tall, n, o).t();
        sizes.product(by_r, pulled, gain);
        let bends = [&local.sensor.jacobian, &local.sensor.noise];
        if bends
            .iter()
            .any(|bend| bend.as_slice().iter().fold(false, |any, &entry| any | (entry != 0.0)))
        {
            by_h.fill(0.0);
            sizes.add_product(by_h, -2.0, pulled, updated);
            add_bends(gradient, &local.sensor, [&self.by_sensor[0], &self.by_sensor[1]]);
        }

        // G = T + (Hᵀ Kᵀ D K − 2 D K) H, once that is made symmetric.
        sizes.add_product(&mut self.tall, -0.5, h.t(), View::new(&self.by_sensor[1], o, o));
        sizes.add_product(&mut self.slope, -2.0, View::new(&self.tall, n, o), h);
        symmetrize(&mut self.slope, n);
    }

    /// Back through P̄ = A P Aᵀ + Q: T = Aᵀ G A plus the cost's own weight. It leaves the slopes 2 G A P
    /// by A and G by Q. `transposed` is \[A B\]ᵀ.
    #[inline(always)]
    pub(super) fn through_transition(
        &mut self,
        sizes: Sizes,
        (problem, nominal, step): (&Problem, &Trajectory, usize),
        transposed: View,
    ) {
        let (n, states) = (sizes.states, problem.states);
        let covariance = part(&nominal.covariances, step, n * n);
        let a_t = transposed.exactly(n, n);
        sizes.product(&mut self.square, View::new(&self.slope, n, n), a_t.t());
        let pushed = View::new(&self.square, n, n);
        let [by_a, by_q] = self.by_transition.each_mut().map(DMatrix::as_mut_slice);
        for j in 0..n {
            let column = View::new(&covariance[j * n..], n, 1);
            by_a[j * states..][..n].fill(0.0);
            sizes.add_product(&mut by_a[j * states..], 2.0, pushed, column);
            by_q[j * states..][..n].copy_from_slice(part(&self.slope, j, n));
        }
        self.slope[..n * n].copy_from_slice(&problem.uncertainty(step)[..n * n]);
        sizes.add_product(&mut self.slope, 1.0, a_t, pushed);
    }
}
