//! The EKF, against the Kalman filter's textbook equations.

use std::f64::consts::{PI, TAU};

use burn::tensor::{DType, Tensor};
use gpssm_control::{Ekf, Error, ekf};
use gpssm_core::{Compute, Gaussian, GaussianBatch, Linearization, Series, Transition, to_values};
use nalgebra::{DMatrix, DVector, dmatrix};

use crate::support::{assert_close, both_paths, cpu, noisy, normals};

/// Two outputs, each subset of which is missing in turn.
fn log(rows: usize) -> Series {
    let (mut log, mut draw) = (Series::new(1, 2), normals(1));
    for row in 0..rows {
        log.push(&[draw()], &[(row % 2 == 0).then(&mut draw), (row % 4 < 2).then(&mut draw)])
            .unwrap();
    }
    log
}

#[test]
fn on_a_linear_system_it_is_the_kalman_filter() {
    let (a, b, c) =
        (dmatrix![0.9, 0.2; -0.1, 0.7], dmatrix![0.0; 0.5], dmatrix![1.0, 0.0; 0.3, -2.0]);
    let (q, r) = (dmatrix![0.1, 0.02; 0.02, 0.2], dmatrix![0.5, 0.1; 0.1, 0.3]);
    let transition = noisy("p v u", &["0.9*p + 0.2*v", "-0.1*p + 0.7*v + 0.5*u"], q.clone());
    let sensor = noisy("p v", &["p", "0.3*p - 2*v"], r.clone());
    let (prior, log) = (Gaussian::diagonal(&[1.0, -1.0], &[2.0, 3.0]).unwrap(), log(24));
    for compute in both_paths() {
        let filtered = Ekf::new(&transition, &sensor, &compute).filter(&prior, &log).unwrap();
        let (mut mean, mut covariance, mut log_likelihood) =
            (prior.mean.clone(), prior.covariance.clone(), 0.0);
        for (row, (input, output)) in log.iter().enumerate() {
            assert_close(filtered.predicted[row].mean.as_slice(), mean.as_slice(), 1e-12);
            assert_close(
                filtered.outputs[row].covariance.as_slice(),
                (&c * &covariance * c.transpose() + &r).as_slice(),
                1e-12,
            );
            let seen: Vec<usize> = (0..2).filter(|&i| output[i].is_some()).collect();
            if !seen.is_empty() {
                let h = c.select_rows(&seen);
                let s =
                    &h * &covariance * h.transpose() + r.select_rows(&seen).select_columns(&seen);
                let error = DVector::from_iterator(seen.len(), output.iter().flatten().copied())
                    - &h * &mean;
                let precision = s.clone().try_inverse().unwrap();
                log_likelihood -=
                    0.5 * (error.dot(&(&precision * &error)) + (s * TAU).determinant().ln());
                let gain = &covariance * h.transpose() * precision;
                mean += &gain * error;
                covariance -= gain * h * covariance.clone();
            }
            assert_close(filtered.updated[row].covariance.as_slice(), covariance.as_slice(), 1e-12);
            mean = &a * mean + &b * DVector::from_column_slice(input);
            covariance = &a * covariance * a.transpose() + &q;
        }
        assert_close(filtered.next.mean.as_slice(), mean.as_slice(), 1e-12);
        assert_close(&[filtered.log_likelihood], &[log_likelihood], 1e-12);
    }
}

/// A pendulum with no host form, differentiated by autograd.
struct Pendulum;

impl Transition for Pendulum {
    fn states(&self) -> usize {
        2
    }

    fn inputs(&self) -> usize {
        1
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        Linearization::of(points, &(DMatrix::identity(2, 2) * 0.01), |points| {
            let [p, v, u] = [0, 1, 2].map(|i| points.clone().narrow(1, i, 1));
            Tensor::cat(vec![p.clone() + v.clone() * 0.1, v - p.sin() + u], 1)
        })
    }
}

#[test]
fn a_users_tensor_transition_equals_the_fused_equations() {
    let equations =
        noisy("p v u", &["p + 0.1*v", "v - sin(p) + u"], DMatrix::identity(2, 2) * 0.01);
    let sensor = noisy("p v", &["cos(p)", "p*v"], DMatrix::identity(2, 2));
    let prior = Gaussian::diagonal(&[1.0, 0.0], &[1.0, 1.0]).unwrap();
    let run = |transition: &dyn Transition| {
        Ekf::new(transition, &sensor, &cpu()).filter(&prior, &log(20)).unwrap().next
    };
    let (tensor, fused) = (run(&Pendulum), run(&equations));
    assert_close(tensor.mean.as_slice(), fused.mean.as_slice(), 1e-9);
    assert_close(tensor.covariance.as_slice(), fused.covariance.as_slice(), 1e-9);
}

#[test]
fn the_covariance_stays_positive_definite_under_a_very_precise_sensor() {
    let transition = noisy("p v u", &["p + 0.1*v", "v"], DMatrix::identity(2, 2) * 1e-9);
    let sensor =
        noisy("p v", &["p", "p"], DMatrix::from_diagonal(&DVector::from_vec(vec![1e-9, 1.0])));
    let prior = Gaussian::diagonal(&[0.0, 0.0], &[1e3, 1e-3]).unwrap();
    let precisions: [Compute; 2] = [cpu(), cpu().with_fused(false).with_dtype(DType::F32)];
    for compute in precisions {
        let filtered = Ekf::new(&transition, &sensor, &compute).filter(&prior, &log(200)).unwrap();
        assert!(filtered.updated.into_iter().all(|belief| belief.covariance.cholesky().is_some()));
    }
}

#[test]
fn an_angle_is_corrected_the_short_way_round() {
    let transition = noisy("a", &["a"], dmatrix![0.0]);
    let sensor = noisy("a", &["a"], dmatrix![1.0]).with_periods(vec![Some(TAU)]);
    let mut log = Series::new(0, 1);
    log.push(&[], &[Some(0.1 - PI)]).unwrap();
    for compute in both_paths() {
        let filtered = Ekf::new(&transition, &sensor, &compute)
            .filter(&Gaussian::diagonal(&[PI - 0.1], &[1.0]).unwrap(), &log);
        assert_close(filtered.unwrap().next.mean.as_slice(), &[PI], 1e-12);
    }
}

#[test]
fn divergence_is_an_error_with_its_row() {
    let (transition, sensor) =
        (noisy("a", &["sqrt(a) - 1.5"], dmatrix![0.0]), noisy("a", &["a"], dmatrix![1.0]));
    let mut log = Series::new(0, 1);
    (0..5).for_each(|_| log.push(&[], &[None]).unwrap());
    for compute in both_paths() {
        let result = Ekf::new(&transition, &sensor, &compute)
            .filter(&Gaussian::diagonal(&[4.0], &[1.0]).unwrap(), &log);
        assert!(matches!(result, Err(Error::Diverged { row: 2 | 3 })), "{result:?}");
    }
}

#[test]
fn the_two_steps_work_on_a_batch_of_beliefs() {
    let (transition, sensor) =
        (noisy("a u", &["2*a + u"], dmatrix![1.0]), noisy("a", &["a"], dmatrix![5.0]));
    let column = |values: [f64; 2]| cpu().tensor(values.into(), [2, 1]);
    let beliefs = GaussianBatch::new(column([1.0, 2.0]), column([1.0, 1.0]).unsqueeze_dim(2));
    let predicted = ekf::predict(&transition, beliefs, Some(column([0.0, 1.0])));
    let updated = ekf::update(&sensor, predicted, column([4.0, 0.0]), column([1.0, 0.0]));
    assert_close(&to_values(updated.mean).unwrap(), &[3.0, 5.0], 1e-12);
    assert_close(&to_values(updated.covariance).unwrap(), &[2.5, 5.0], 1e-12);
}
