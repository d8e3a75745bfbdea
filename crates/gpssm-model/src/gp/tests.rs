//! The bounds against finite differences and dense algebra, and the two paths against each other.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{
    Compute, Gaussian, HostCurvature, HostLinearization, HostMap, Series, Transition, to_values,
};
use rand::RngExt;
use serde_json::json;

use super::*;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::particles::Sampler;
use crate::gp::parameters::factor;
use crate::random::{Generator, stream};
use crate::spec::form::{Directions, Form};
use crate::spec::scaling::Affine;
use crate::spec::units::InUserUnits;
use crate::{Forecast, KernelKind, Propagation, Setup};

const HISTORY: usize = 3;

fn compute(fused: bool) -> Compute {
    #[allow(deprecated)]
    Compute::new(Device::ndarray()).with_fused(fused).with_autodiff(true)
}

fn compiled(inputs: &[&str], model: serde_json::Value) -> Arc<CompiledSetup> {
    let mut setup = Setup::new(inputs, &["y", "z"]);
    setup.model = serde_json::from_value(model).unwrap();
    Arc::new(CompiledSetup::unscaled(&setup).unwrap())
}

/// Every kernel and every kind of mean, with and without inputs and angles.
fn compiled_setups() -> Vec<Arc<CompiledSetup>> {
    let physics = json!({
        "dt": 0.1,
        "constants": { "k": { "value": 1.0, "learn": true }, "gain": { "value": 1.0, "learn": true }, "c": 0.3 },
        "rates": { "a": "b", "b": "-k*sin(a) - c*b*abs(b) + max(u, v)", "w": "atan2(a, 2 + w^2)" },
        "measure": { "y": "gain*cos(a) + w", "z": "3*a" },
        "gp_inputs": ["sin(a)", "b*u"],
        "gp_outputs": ["w", "b"],
        "angles": ["z"],
    });
    vec![
        compiled(&["u"], json!({ "states": 3 })),
        compiled(&[], json!({ "states": 2, "mean": "zero", "kernel": "matern32" })),
        compiled(&["u", "v"], json!({ "states": 5, "mean": "identity", "kernel": "matern52" })),
        compiled(&["u"], json!({ "states": ["p", "z", "y"], "angles": ["y"] })),
        compiled(&["u", "v"], physics),
    ]
}

/// Those, and one whose projection and recognition weights are learned.
fn trained_setups() -> Vec<Arc<CompiledSetup>> {
    let directions =
        Directions { inputs: DMatrix::identity(2, 4), outputs: DMatrix::identity(3, 3) };
    let form = Form { directions: Some(directions), ..Form::default() };
    let projected = compiled(&["u"], json!({ "states": 3 })).reformed(form).unwrap();
    [compiled_setups(), vec![Arc::new(projected)]].concat()
}

fn uniform(
    generator: &mut Generator,
    rows: usize,
    columns: usize,
    centre: f64,
    spread: f64,
) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns, |_, _| centre + generator.random_range(-spread..spread))
}

fn parameters(compiled: &CompiledSetup, points: usize, seed: u64) -> ModuleParameters {
    let g = &mut stream(seed, 0);
    let (states, features, driven) =
        (compiled.states(), compiled.feature_names.len(), compiled.layout.driven.len());
    let triangle = |g: &mut Generator, size, log_sd| {
        uniform(g, size, size, 0.0, 0.1).lower_triangle() + DMatrix::identity(size, size) * log_sd
    };
    ModuleParameters {
        log_lengthscale: uniform(g, 1, features, 0.0, 0.3),
        inducing: uniform(g, points, features, 0.0, 1.5),
        q_mean: uniform(g, points, driven, 0.0, 1.0),
        q_factor: triangle(g, points, -0.8),
        output_factor: triangle(g, driven, -1.0),
        constants: uniform(g, 1, compiled.constants, 0.1, 0.3),
        log_process_sd: uniform(g, 1, states, -2.0, 0.3),
        log_measurement_sd: uniform(g, 1, 2, -0.5, 0.3),
        start_mean: uniform(g, 2, states, 0.0, 0.5),
        start_log_sd: uniform(g, 2, states, -0.3, 0.3),
        projection: match &compiled.form.directions {
            Some(_) => uniform(g, features, compiled.width(), 0.0, 0.7),
            None => DMatrix::default(),
        },
        recognition: match &compiled.form.directions {
            Some(_) => uniform(g, HISTORY, states, 0.0, 0.3),
            None => DMatrix::default(),
        },
    }
}

/// Windows of unequal lengths and weights, with missing outputs and with and without learned starts.
fn windows(compiled: &CompiledSetup, rows: usize) -> Vec<Window> {
    let g = &mut stream(7, 0);
    let mut window = |rows: usize| {
        let mut series = Series::new(compiled.inputs(), 2);
        for row in 0..rows {
            let outputs = [
                (row % 3 != 1).then(|| g.random_range(-1.0..1.0)),
                Some(g.random_range(-4.0..4.0)),
            ];
            series.push(uniform(g, 1, compiled.inputs(), 0.0, 1.0).as_slice(), &outputs).unwrap();
        }
        let root = uniform(g, compiled.states(), compiled.states(), 0.0, 0.3);
        let mean = uniform(g, compiled.states(), 1, 0.0, 0.5).column(0).into();
        let prior = Gaussian::new(mean, &root * root.transpose()).unwrap();
        let history = (0..HISTORY).map(|k| (rows + k) as f64 / 10.0).collect();
        Window { history, ..Window::new(series, &prior).unwrap() }
    };
    vec![
        window(rows).with_learned_start(1),
        window(1).with_learned_start(0),
        window(rows - 2).with_weight(0.3),
    ]
}

fn old_posterior(compiled: &Arc<CompiledSetup>, parameters: &ModuleParameters) -> OldPosterior {
    GpSsm::new(compiled, parameters, &compute(false)).old_posterior().unwrap()
}

fn number(tensor: Tensor<1>) -> f64 {
    to_values(tensor).unwrap()[0]
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (i, (a, b)) in found.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= tolerance * (1.0 + b.abs()), "entry {i}: {a} against {b}");
    }
}

#[test]
fn every_gradient_matches_finite_differences() {
    for (compiled, is_sampled) in
        trained_setups().into_iter().flat_map(|one| [(one.clone(), true), (one, false)])
    {
        let (start, windows) = (parameters(&compiled, 6, 1), windows(&compiled, 5));
        let old = old_posterior(&compiled, &parameters(&compiled, 4, 2));
        let objective = match is_sampled {
            true => Objective::new(&windows, 3).with_particles(3).with_old_posterior(&old),
            false => Objective::of_the_mean(&windows),
        };
        let anchor = Anchor::new(
            &GpSsm::new(&compiled, &parameters(&compiled, 4, 2), &compute(true)),
            &uniform(&mut stream(5, 0), compiled.constants, 3, 0.0, 1.0).squared(),
            3.0,
        );
        let loss = |module: &Builtin| module.negative_bound(&objective).unwrap();
        let loss = |module: &Builtin| loss(module) + anchor.penalty(module);
        for fused in [false, true] {
            let module = GpSsm::new(&compiled, &start, &compute(fused));
            let (_, gradient) = module.backpropagate(&objective, Some(&anchor)).unwrap();
            assert_is_gradient(&gradient, &compiled, &start, loss);
        }
    }
}

/// Holds every entry of `gradient` to central differences of `loss` on the fused path.
fn assert_is_gradient(
    gradient: &ModuleParameters,
    compiled: &Arc<CompiledSetup>,
    at: &ModuleParameters,
    loss: impl Fn(&Builtin) -> Tensor<1>,
) {
    for (block, found) in gradient.blocks().into_iter().enumerate() {
        let slope = |entry: usize| {
            let [up, down] = [1e-6, -1e-6].map(|step| {
                let mut moved = at.clone();
                moved.blocks_mut()[block][entry] += step;
                number(loss(&GpSsm::new(compiled, &moved, &compute(true).with_autodiff(false))))
            });
            (up - down) / 2e-6
        };
        assert_close(found.as_slice(), &(0..found.len()).map(slope).collect::<Vec<_>>(), 1e-4);
    }
}

#[track_caller]
fn assert_same_gradient(fused: &ModuleParameters, tensor: &ModuleParameters) {
    for (fused, tensor) in fused.blocks().into_iter().zip(tensor.blocks()) {
        assert!(
            (fused - tensor).norm() <= 1e-7 * (1.0 + tensor.norm()),
            "{fused} against {tensor}"
        );
    }
}

/// One of four kinds of loss on the paths, with random weights.
fn random_loss(module: &Builtin, objective: &Objective, seed: u64) -> Tensor<1> {
    let rollout = module.rollout(objective).unwrap();
    let weighed = |values: Tensor<3>| {
        let weights = uniform(&mut stream(seed, 9), values.dims().iter().product(), 1, 0.0, 1.0);
        let weights = module.compute().tensor(weights.data.into(), values.dims());
        (values * weights).sum()
    };
    let (states, rows) = (rollout.states(), objective.longest());
    match seed % 4 {
        0 => weighed(states),
        // The last row alone, which every earlier step reaches only through the adjoint.
        1 => weighed(states.narrow(1, rows - 1, 1).sin()),
        // Rows and particles that are coupled.
        2 => {
            let moves = states.clone().narrow(1, 1, rows - 1) - states.narrow(1, 0, rows - 1);
            weighed((moves.clone() * moves.mean_dim(2)).tanh())
        }
        _ => weighed(rollout.errors().square().log1p() * rollout.weights()),
    }
}

#[test]
fn any_loss_on_the_fused_paths_has_the_tensor_paths_gradient() {
    for compiled in trained_setups() {
        // The larger case is split across threads, and has more groups than there is tape for.
        for (seed, (points, rows, particles)) in
            (0..8).zip([(5, 7, 3), (21, 30, 96), (6, 4, 7)].into_iter().cycle())
        {
            let (start, windows) = (parameters(&compiled, points, seed), windows(&compiled, rows));
            let objective = Objective::new(&windows, seed).with_particles(particles);
            let [fused, tensor] = [true, false].map(|fused| {
                let module = GpSsm::new(&compiled, &start, &compute(fused));
                let loss = random_loss(&module, &objective, seed);
                (number(loss.clone()), module.gradient(loss).unwrap())
            });
            assert_close(&[fused.0], &[tensor.0], 1e-8);
            assert_same_gradient(&fused.1, &tensor.1);
        }
    }
}

#[test]
fn any_loss_on_the_fused_paths_matches_finite_differences() {
    for (compiled, seed) in trained_setups().iter().flat_map(|one| (0..4).map(move |k| (one, k))) {
        let (start, windows) = (parameters(compiled, 5, seed), windows(compiled, 6));
        let objective = Objective::new(&windows, seed).with_particles(7);
        let loss = |module: &Builtin| random_loss(module, &objective, seed);
        let module = GpSsm::new(compiled, &start, &compute(true));
        assert_is_gradient(&module.gradient(loss(&module)).unwrap(), compiled, &start, loss);
    }
}

#[test]
fn paths_too_large_to_hold_are_refused() {
    let compiled = &compiled_setups()[0];
    let module = GpSsm::new(compiled, &parameters(compiled, 4, 1), &compute(true));
    let windows = windows(compiled, 30);
    let refusal = module.rollout(&Objective::new(&windows, 0).with_particles(1 << 20)).unwrap_err();
    assert!(refusal.to_string().contains("learn.particles"), "{refusal}");
}

#[test]
fn the_fused_bound_equals_the_tensor_bound() {
    for compiled in trained_setups() {
        // The larger case is split across threads.
        for (points, rows, particles) in [(1, 3, 1), (7, 9, 5), (21, 30, 96)] {
            let (start, windows) = (parameters(&compiled, points, 4), windows(&compiled, rows));
            let old = old_posterior(&compiled, &parameters(&compiled, 9, 5));
            let objective =
                Objective::new(&windows, 6).with_particles(particles).with_old_posterior(&old);
            let [fused, tensor] = [true, false].map(|fused| {
                GpSsm::new(&compiled, &start, &compute(fused))
                    .backpropagate(&objective, None)
                    .unwrap()
            });
            assert_close(&[fused.0], &[tensor.0], 1e-9);
            assert_same_gradient(&fused.1, &tensor.1);
        }
    }
}

#[test]
fn single_precision_agrees_on_both_paths() {
    let compiled = &compiled_setups()[0];
    let (start, windows) = (parameters(compiled, 10, 1), windows(compiled, 10));
    let old = old_posterior(compiled, &parameters(compiled, 8, 2));
    let objective = Objective::new(&windows, 1).with_old_posterior(&old);
    let run =
        |compute| GpSsm::new(compiled, &start, &compute).backpropagate(&objective, None).unwrap();
    let exact = run(compute(true));
    for fused in [true, false] {
        let rounded = run(compute(fused).with_dtype(DType::F32));
        assert_close(&[rounded.0], &[exact.0], 1e-4);
        assert!((rounded.1.inducing - &exact.1.inducing).norm() < 1e-3 * exact.1.inducing.norm());
    }
}

#[test]
fn fixed_noise_gets_no_gradient() {
    let compiled = compiled(&["u"], json!({ "process_noise": { "variance": 0.1 } }));
    let windows = windows(&compiled, 5);
    let (start, objective) = (parameters(&compiled, 4, 1), Objective::new(&windows, 1));
    let (_, gradient) =
        GpSsm::new(&compiled, &start, &compute(true)).backpropagate(&objective, None).unwrap();
    assert_eq!(gradient.log_process_sd.norm(), 0.0);
    assert!(gradient.log_measurement_sd.norm() > 0.0);
}

/// The squared-exponential kernel from its definition, with the jitter of equal indices.
fn dense_kernel(p: &ModuleParameters, a: &DMatrix<f64>, b: &DMatrix<f64>) -> DMatrix<f64> {
    DMatrix::from_fn(a.nrows(), b.nrows(), |i, j| {
        let distance = (a.row(i) - b.row(j)).component_div(&p.log_lengthscale.map(f64::exp));
        (-0.5 * distance.norm_squared()).exp() + if i == j { JITTER } else { 0.0 }
    })
}

/// A matrix normal's mean, row covariance and column covariance.
type MatrixNormal = (DMatrix<f64>, DMatrix<f64>, DMatrix<f64>);

/// q(z) and p(z), unwhitened.
fn dense_pair(p: &ModuleParameters) -> (MatrixNormal, MatrixNormal) {
    let prior = dense_kernel(p, &p.inducing, &p.inducing);
    let (root, outputs) = (prior.clone().cholesky().unwrap().unpack(), factor(&p.output_factor));
    let (spread, v) = (&root * factor(&p.q_factor), &outputs * outputs.transpose());
    let mean = root * &p.q_mean * outputs.transpose();
    ((mean.clone(), &spread * spread.transpose(), v.clone()), (mean * 0.0, prior, v))
}

/// The KL between the vectorised normals, whose covariances are V ⊗ K.
fn dense_kl(q: &MatrixNormal, p: &MatrixNormal) -> f64 {
    let (from, to) = (q.2.kronecker(&q.1), p.2.kronecker(&p.1));
    let shift = DVector::from_column_slice((&q.0 - &p.0).as_slice());
    let precision = to.clone().try_inverse().unwrap();
    let log_ratio = (to.determinant() / from.determinant()).ln();
    0.5 * ((&precision * &from).trace() + shift.dot(&(precision * &shift)) - shift.len() as f64
        + log_ratio)
}

/// The bound's KL terms for a window that has no learned start.
fn divergence(
    compiled: &Arc<CompiledSetup>,
    p: &ModuleParameters,
    old: Option<&OldPosterior>,
) -> f64 {
    let windows = windows(compiled, 4);
    let objective = Objective { old, ..Objective::new(&windows[2..], 0) };
    number(GpSsm::new(compiled, p, &compute(true)).rollout(&objective).unwrap().divergence())
}

#[test]
fn the_prior_kl_equals_its_kronecker_form() {
    let compiled = &compiled_setups()[0];
    let p = parameters(compiled, 5, 1);
    let (q, prior) = dense_pair(&p);
    assert_close(&[divergence(compiled, &p, None)], &[dense_kl(&q, &prior)], 1e-9);
}

#[test]
fn the_start_kl_equals_its_dense_form() {
    let compiled = &compiled_setups()[0];
    let (p, windows) = (parameters(compiled, 5, 1), windows(compiled, 4));
    let (root, one) = (&windows[0].prior_factor, DMatrix::identity(1, 1));
    let spread = root * DMatrix::from_diagonal(&p.start_log_sd.row(1).transpose().map(f64::exp));
    let q = (root * p.start_mean.rows(1, 1).transpose(), &spread * spread.transpose(), one.clone());
    let expected = dense_kl(&q, &(DMatrix::zeros(3, 1), root * root.transpose(), one));
    let found =
        GpSsm::new(compiled, &p, &compute(false)).start_kl(&Objective::new(&windows[..1], 0));
    assert_close(&[number(found.unwrap())], &[expected], 1e-8);
}

#[test]
fn the_old_posterior_terms_equal_their_kronecker_forms() {
    let compiled = &compiled_setups()[0];
    for (before, after) in [(4, 6), (6, 3), (5, 5)] {
        let (old, new) = (parameters(compiled, before, 1), parameters(compiled, after, 2));
        let ((old_q, old_prior), (q, prior)) = (dense_pair(&old), dense_pair(&new));
        let cross = dense_kernel(&new, &old.inducing, &new.inducing);
        let a = &cross * prior.1.try_inverse().unwrap();
        let s = dense_kernel(&new, &old.inducing, &old.inducing) - &a * cross.transpose()
            + &a * q.1 * a.transpose();
        let at_old = (a * q.0, s, q.2);
        let found = divergence(compiled, &new, Some(&old_posterior(compiled, &old)))
            - divergence(compiled, &new, None);
        assert_close(&[found], &[dense_kl(&at_old, &old_q) - dense_kl(&at_old, &old_prior)], 1e-8);
    }
}

#[test]
fn with_fixed_hyperparameters_the_z_terms_are_the_kl_from_the_old_posterior() {
    let compiled = &compiled_setups()[0];
    let (old, other) = (parameters(compiled, 6, 1), parameters(compiled, 6, 2));
    let new = ModuleParameters { q_mean: other.q_mean, q_factor: other.q_factor, ..old.clone() };
    let found = divergence(compiled, &new, Some(&old_posterior(compiled, &old)));
    assert_close(&[found], &[dense_kl(&dense_pair(&new).0, &dense_pair(&old).0)], 1e-8);
}

#[test]
fn the_misfit_of_a_linear_gaussian_model_has_its_closed_form() {
    let model = json!({ "next": { "y": "0.8*y + u", "z": "0.5*z" } });
    let compiled = compiled(&["u"], model);
    let mut p = parameters(&compiled, 3, 1);
    p.reset_points(p.inducing.clone());
    let window = [Window { start: None, ..windows(&compiled, 6).remove(0) }];
    // With q(z) at its prior, the GP only adds V to the process noise.
    let noise = factor(&p.output_factor) * factor(&p.output_factor).transpose();
    let mut expected = 0.0;
    for (i, pole) in [0.8, 0.5].into_iter().enumerate() {
        let (mut mean, mut variance) =
            (window[0].prior_mean[i], window[0].prior_factor.row(i).norm_squared());
        let sensor = (2.0 * p.log_measurement_sd[i]).exp();
        for (input, output) in window[0].rows.iter() {
            expected += output[i].map_or(0.0, |y| {
                0.5 * (((y - mean).powi(2) + variance) / sensor
                    + (std::f64::consts::TAU * sensor).ln())
            });
            mean = pole * mean + if i == 0 { input[0] } else { 0.0 };
            variance = pole * pole * variance + noise[(i, i)] + (2.0 * p.log_process_sd[i]).exp();
        }
    }
    let found = GpSsm::new(&compiled, &p, &compute(true))
        .rollout(&Objective::new(&window, 1).with_particles(20_000))
        .unwrap()
        .misfit();
    assert_close(&[number(found)], &[expected], 3e-3);
}

#[test]
fn the_kernels_have_their_textbook_values() {
    let at = |kind: KernelKind| kind.profile(-0.5 * 1.5 * 1.5).0;
    let found =
        [KernelKind::SquaredExponential, KernelKind::Matern32, KernelKind::Matern52].map(at);
    assert_close(&found, &[0.324_652_467, 0.267_756_607, 0.283_163_271], 1e-8);
}

#[test]
fn the_host_transition_equals_the_tensor_one() {
    for compiled in compiled_setups() {
        let dynamics =
            ScaledDynamics::new(&compiled, &parameters(&compiled, 7, 1), &compute(true)).unwrap();
        let point = uniform(&mut stream(1, 1), 1, compiled.width(), 0.0, 1.0);
        let tensor = dynamics.linearize(dynamics.compute.matrix(&point));
        let mut host = HostLinearization::new(compiled.width(), compiled.states());
        dynamics.host.linearize_into(point.as_slice(), &mut host);
        assert_close(host.mean.as_slice(), &to_values(tensor.mean).unwrap(), 1e-10);
        assert_close(
            host.jacobian.transpose().as_slice(),
            &to_values(tensor.jacobian).unwrap(),
            1e-10,
        );
        assert_close(host.noise.as_slice(), &to_values(tensor.noise).unwrap(), 1e-10);
    }
}

#[test]
fn the_exact_curvature_matches_finite_differences_in_any_units() {
    for compiled in compiled_setups() {
        let dynamics =
            ScaledDynamics::new(&compiled, &parameters(&compiled, 7, 1), &compute(true)).unwrap();
        let units = |count: usize| {
            (0..count).map(|i| Affine { centre: 0.1, scale: 0.7 + i as f64 }).collect::<Vec<_>>()
        };
        let (width, states) = (compiled.width(), compiled.states());
        let sensor = InUserUnits::new(dynamics.sensor.clone(), units(states), &units(2), &[]);
        let transition = InUserUnits::new(dynamics, units(width), &units(states), &[]);
        for (map, inputs, outputs) in
            [(&transition as &dyn HostMap, width, states), (&sensor, states, 2)]
        {
            let point = uniform(&mut stream(1, 1), 1, inputs, 0.0, 1.0);
            let (mut here, mut curvature) =
                (HostLinearization::new(inputs, outputs), HostCurvature::new(inputs, outputs));
            let is_curved = map.curve_into(point.as_slice(), &mut here, &mut curvature);
            let prices =
                [inputs, outputs].map(|size| uniform(&mut stream(3, 1), outputs, size, 0.0, 1.0));
            let mut total = vec![0.0; inputs];
            let is_priced =
                map.price_into(point.as_slice(), &prices, &mut here.clone(), &mut total);
            // Long equations give their curvature only in reverse mode.
            assert!(is_curved || is_priced && compiled.tape.is_some());
            if is_curved && is_priced {
                let [by_slopes, by_noise] = prices
                    .each_ref()
                    .map(|own| DMatrix::from_row_slice(1, own.len(), own.as_slice()));
                let expected = by_slopes * &curvature.jacobian + by_noise * &curvature.noise;
                assert_close(&total, expected.as_slice(), 1e-9);
            }
            for k in 0..inputs {
                let [up, down] = [1e-5, -1e-5].map(|step| {
                    let (mut moved, mut there) = (point.clone(), here.clone());
                    moved[k] += step;
                    map.linearize_into(moved.as_slice(), &mut there);
                    there
                });
                assert_close(
                    ((up.mean - down.mean) / 2e-5).as_slice(),
                    here.jacobian.column(k).as_slice(),
                    1e-7,
                );
                let bends =
                    [up.jacobian - down.jacobian, up.noise - down.noise].map(|it| it / 2e-5);
                for (bend, exact) in
                    bends.iter().zip([&curvature.jacobian, &curvature.noise]).filter(|_| is_curved)
                {
                    assert_close(bend.as_slice(), exact.column(k).as_slice(), 1e-7);
                }
                if is_priced {
                    assert_close(
                        &[total[k]],
                        &[prices[0].dot(&bends[0]) + prices[1].dot(&bends[1])],
                        1e-7,
                    );
                }
            }
        }
    }
}

#[test]
fn a_sampled_step_has_the_transitions_moments() {
    for compiled in compiled_setups() {
        let dynamics =
            ScaledDynamics::new(&compiled, &parameters(&compiled, 21, 1), &compute(true)).unwrap();
        let (states, point) =
            (compiled.states(), uniform(&mut stream(1, 1), 1, compiled.width(), 0.0, 1.0));
        let dynamics = dynamics.with_shared(Some(&uniform(&mut stream(2, 1), states, 2, 0.0, 0.2)));
        let mut step = HostLinearization::new(compiled.width(), states);
        dynamics.host.linearize_into(point.as_slice(), &mut step);

        let (state, input) = point.as_slice().split_at(states);
        let (belief, mut series) =
            (Gaussian::diagonal(state, &vec![1e-20; states]).unwrap(), Series::new(input.len(), 2));
        (0..100).for_each(|_| series.push(input, &[None; 2]).unwrap());
        let mut forecast = Forecast::new(&dynamics, &belief, &series, Propagation::Mean).unwrap();
        let (sampler, mut covariance) =
            (Sampler::new(&dynamics, 8).unwrap(), DMatrix::zeros(states, states));
        // Each row has draws of its own.
        for row in 0..100 {
            let next = sampler.run(&belief, &series, (0, row..row + 1), &mut forecast).unwrap();
            assert_close(next.mean.as_slice(), step.mean.as_slice(), 1e-9);
            covariance += next.covariance / 100.0;
        }
        assert!((covariance - &step.noise).amax() < 0.05 * step.noise.amax());
    }
}
