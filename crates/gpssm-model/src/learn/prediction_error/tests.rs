//! The sensitivities against finite differences, and the posterior against least squares.

use std::sync::Arc;

use gpssm_core::nalgebra::{DMatrix, DVector, dmatrix};
use gpssm_core::{Gaussian, Series};
use rand::RngExt;
use serde_json::json;

use super::pass::Sweep;
use super::predictor::{Mean, Predictor};
use super::*;
use crate::learn::data::record::Record;
use crate::random::stream;
use crate::spec::compiled::CompiledSetup;
use crate::{KernelKind, Setup};

const ROWS: usize = 70;

fn uniform(seed: u64, rows: usize, columns: usize, size: f64) -> DMatrix<f64> {
    let mut generator = stream(seed, 0);
    DMatrix::from_fn(rows, columns, |_, _| generator.random_range(-size..size))
}

/// One input and two outputs, of which the first is sometimes missing.
fn record() -> Record {
    let mut rows = Series::new(1, 2);
    for (row, values) in uniform(1, 3, ROWS, 1.0).column_iter().enumerate() {
        rows.push(&[values[0]], &[(row % 4 != 1).then_some(values[1]), Some(values[2])]).unwrap();
    }
    Record::new(rows, std::iter::once(0..ROWS).collect())
}

fn shape(states: usize, outputs: usize) -> Shape {
    Shape::new(states, 1, outputs)
}

fn gp(kind: KernelKind, span: Span, inputs: usize, features: usize) -> Option<Gp> {
    let gp = Gp::new(kind, span, uniform(2, inputs, features, 0.8), uniform(3, 3, 2, 0.2));
    gp.with_points(uniform(4, 5, inputs, 1.5), uniform(5, 5, 2, 1.0))
}

fn predictors() -> Vec<Predictor> {
    let mut setup = Setup::new(&["u"], &["y", "z"]);
    let model = json!({
        "dt": 0.1,
        "states": ["a", "b", "c"],
        "constants": { "k": { "value": 1.0, "learn": true } },
        "rates": { "a": "b", "b": "-k*sin(a) - b + u" },
        "measure": { "y": "k*cos(a) + c" },
        "gp_inputs": ["sin(a)", "b*u"],
    });
    setup.model = serde_json::from_value(model).unwrap();
    let compiled = Arc::new(CompiledSetup::unscaled(&setup).unwrap());
    let linear = |gp, gain| Predictor {
        mean: Mean::Linear(shape(3, 2)),
        constants: uniform(6, 15, 1, 0.4).data.into(),
        gp,
        gain,
    };
    let table = uniform(7, 8, ROWS, 0.1).map_with_location(|i, _, value| value + f64::from(i >= 6));
    vec![
        linear(None, Gain::Learned(uniform(8, 3, 2, 0.2))),
        linear(gp(KernelKind::SquaredExponential, Span::Directions, 2, 4), Gain::None),
        linear(
            gp(KernelKind::Matern52, Span::Directions, 1, 4),
            Gain::Fixed(uniform(9, 3, 2, 0.2)),
        ),
        Predictor {
            constants: uniform(10, compiled.constants, 1, 0.1).data.into(),
            mean: Mean::Compiled(compiled),
            gp: gp(KernelKind::SquaredExponential, Span::Held, 2, 2),
            gain: Gain::Filtered(Arc::new(table.data.into())),
        },
        linear(
            Gp::new(
                KernelKind::Matern32,
                Span::Directions,
                uniform(2, 1, 4, 0.8),
                uniform(3, 3, 1, 0.2),
            )
            .with_points(uniform(4, 11, 1, 1.5), uniform(5, 11, 1, 1.0)),
            Gain::Learned(uniform(8, 3, 2, 0.2)),
        ),
    ]
    .into_iter()
    .chain([2, 4, 5, 6, 7, 8, 9].map(|states| Predictor {
        mean: Mean::Linear(shape(states, 2)),
        constants: uniform(6, states * (states + 2), 1, 0.3).data.into(),
        gp: None,
        gain: Gain::Fixed(uniform(9, states, 2, 0.1)),
    }))
    .collect()
}

fn fit(predictor: Predictor) -> Fit {
    let mean = uniform(11, predictor.states(), 1, 0.3);
    let prior = Gaussian::diagonal(mean.as_slice(), &vec![1.0; mean.len()]).unwrap();
    Fit::new(predictor, record(), prior, vec![1.0; 2])
}

fn errors(fit: &Fit) -> DVector<f64> {
    DVector::from_vec(fit.errors().unwrap().concat())
}

#[test]
fn the_gauss_newton_matrix_matches_finite_differences() {
    for predictor in predictors() {
        let (fit, count) = (fit(predictor.clone()), predictor.priors().len());
        let slope = |k: usize| {
            let moved = |by: f64| {
                let mut fit = fit.clone();
                let value = fit.predictor.values_mut().chain(fit.starts[0].iter_mut()).nth(k);
                *value.unwrap() += by;
                errors(&fit)
            };
            (moved(-1e-6) - moved(1e-6)) / 2e-6
        };
        // All the values, then scattered ones, then none. W is free or held as a whole.
        let first = predictor.constants.len();
        let weights = first..first + predictor.gp.as_ref().map_or(0, |gp| gp.weights.len());
        for every in [1, 3, count] {
            let free: Vec<usize> = (0..count)
                .filter(|k| (k % every == 0 || weights.contains(k)) && every < count)
                .collect();
            let columns = free.iter().copied().chain(count..count + predictor.states()).map(slope);
            let columns = DMatrix::from_columns(&columns.chain([errors(&fit)]).collect::<Vec<_>>());
            let expected = columns.tr_mul(&columns);
            let found = Sweep::new(&predictor, &fit.record.rows, &free, &[1.0; 2])
                .gram(0..ROWS, fit.starts[0].as_slice());
            assert!(
                (&found - &expected).amax() < 1e-6 * expected.amax(),
                "{}",
                (found - expected).amax()
            );
        }
    }
}

#[test]
fn a_change_of_basis_changes_no_error() {
    for predictor in predictors().into_iter().take(3) {
        let before = fit(predictor);
        let map = dmatrix![1.0, 0.0, 0.0; 0.0, 1.0, 0.0; 0.4, -1.0, 2.5];
        let after = before.rebased(&map, &DVector::from_vec(vec![0.0, 0.0, 0.7])).unwrap();
        assert!((errors(&before) - errors(&after)).amax() < 1e-12);
    }
}

#[test]
fn on_a_regression_the_posterior_is_that_of_least_squares() {
    // With K = A the predictor is the regression of y on the row before. Here A is held at one by
    // making the output an integrator, so the regression is of its steps on the input.
    let (inputs, noise) = (uniform(1, 2000, 1, 1.0), uniform(2, 2000, 1, 0.1));
    let (mut rows, mut level) = (Series::new(1, 1), 0.0);
    for (input, noise) in inputs.iter().zip(&noise) {
        rows.push(&[*input], &[Some(level)]).unwrap();
        level += 0.3 * input + noise;
    }
    let design = inputs.rows(0, 1999).into_owned().insert_column(1, 1.0);
    let steps = inputs.rows(0, 1999) * 0.3 + noise.rows(0, 1999);
    let inverse = design.tr_mul(&design).try_inverse().unwrap();
    let weights = &inverse * design.tr_mul(&steps);
    let variance = (steps - design * &weights).norm_squared() / 2000.0;

    let record = Record::new(rows, std::iter::once(0..2000).collect());
    let start = Fit::linear(
        Shape { integrators: vec![0], ..shape(1, 1) },
        &dmatrix![1.0, 0.0, 0.0],
        record,
    )
    .unwrap();
    let mut fit = start.with_gain(Gain::Fixed(dmatrix![1.0])).descend(20).unwrap();
    assert!((fit.predictor.constants[1] - weights[0]).abs() < 1e-5);
    let covariance = fit.posterior(3).unwrap().0;
    assert_eq!(covariance[(0, 0)], 0.0);
    assert!((covariance[(1, 1)] / (variance * inverse[(0, 0)]) - 1.0).abs() < 0.01);
}
