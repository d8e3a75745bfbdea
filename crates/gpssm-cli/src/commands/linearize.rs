//! `gpssm linearize`.

use gpssm_core::nalgebra::DMatrix;
use serde_json::json;

use crate::args::Linearize;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::log;
use crate::output::{print_json, warn};

fn setting(text: &str) -> Result<(&str, f64), Failure> {
    let parts = text
        .rsplit_once('=')
        .and_then(|(name, value)| Some((name.trim(), value.trim().parse().ok()?)));
    parts.ok_or_else(|| Failure::Input(format!("--at {text}: expected NAME=VALUE, with a number")))
}

pub(super) fn execute(args: &Linearize, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = super::load(&args.model, &device.compute)?;
    let at: Vec<(&str, f64)> =
        args.at.iter().map(|text| setting(text)).collect::<Result<_, _>>()?;
    let mut linear = model.linearize(&at)?;
    linear.dt = log::period(&learner).unwrap_or(linear.dt);
    let warnings: Vec<&String> = linear.warnings.iter().map(|warning| &warning.message).collect();
    warnings.iter().for_each(warn);
    let rows = |matrix: &DMatrix<f64>| {
        matrix.row_iter().map(|row| row.iter().copied().collect()).collect::<Vec<Vec<f64>>>()
    };
    print_json(&json!({
        "A": rows(&linear.a),
        "B": rows(&linear.b),
        "C": rows(&linear.c),
        "D": rows(&linear.d),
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
