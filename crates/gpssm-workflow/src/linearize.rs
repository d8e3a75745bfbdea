//! A linear model at an operating point, in the form that other tools load.

use gpssm_core::nalgebra::DMatrix;
use gpssm_model::{Learner, Model};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::listener::Listener;

/// The matrices as lists of rows, with the operating point, the poles, the gains and the dead times.
pub fn linearize(
    learner: &Learner,
    model: &Model,
    at: &[(&str, f64)],
    listener: &dyn Listener,
) -> Result<Value, Failure> {
    let mut linear = model.linearize(at)?;
    linear.dt = crate::stored::period(learner).unwrap_or(linear.dt);
    let warnings: Vec<&String> = linear.warnings.iter().map(|warning| &warning.message).collect();
    warnings.iter().for_each(|text| listener.warn(text));
    let rows = |matrix: &DMatrix<f64>| {
        matrix.row_iter().map(|row| row.iter().copied().collect()).collect::<Vec<Vec<f64>>>()
    };
    // python-control cannot load matrices that have no columns.
    let inputs = linear.b.ncols().max(1);
    let [b, d] =
        [&linear.b, &linear.d].map(|matrix| matrix.clone().resize_horizontally(inputs, 0.0));
    Ok(json!({
        "A": rows(&linear.a),
        "B": rows(&b),
        "C": rows(&linear.c),
        "D": rows(&d),
        "dt": linear.dt,
        "x": linear.x,
        "u": linear.u,
        "y": linear.y,
        "states": linear.states,
        "inputs": model.setup().inputs,
        "outputs": model.setup().outputs,
        "poles": linear.poles(),
        "time_constants": linear.time_constants(),
        "gains": linear.gains(),
        "dead_times": linear.dead_times(),
        "warnings": warnings,
    }))
}
