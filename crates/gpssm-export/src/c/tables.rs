//! The sizes and the constants that the filter's text reads.

use gpssm_core::nalgebra::DMatrix;
use gpssm_model::KernelKind;
use gpssm_model::internal::{Gp, Parts};

use super::functions;
use super::text::{integers, number, table};

fn define(name: &str, value: impl std::fmt::Display) -> String {
    format!("#define {name} {value}\n")
}

/// A matrix, row by row.
fn by_rows(name: &str, matrix: &DMatrix<f64>) -> String {
    table(name, matrix.transpose().iter().copied())
}

/// The lower triangle of a matrix, row by row.
fn triangle(name: &str, matrix: &DMatrix<f64>) -> String {
    table(name, (0..matrix.nrows()).flat_map(|i| (0..=i).map(move |j| matrix[(i, j)])))
}

/// The lower-triangular L with L Lᵀ = G Gᵀ, which exists even if that is singular. G has at least as many columns as rows.
fn square_root(factor: &DMatrix<f64>) -> DMatrix<f64> {
    let mut root = factor.transpose().qr().r().transpose();
    for at in 0..root.ncols() {
        if root[(at, at)] < 0.0 {
            root.column_mut(at).neg_mut();
        }
    }
    root
}

pub(super) fn all(parts: &Parts) -> String {
    let longest = parts.delays.iter().copied().max().unwrap_or(0).max(0);
    let has_angles = parts.outputs.iter().any(|output| output.period.is_some());
    let mut text = [
        integers("const int model_delays", parts.delays.iter().copied()),
        define("FEEDTHROUGH", u8::from(parts.delays.contains(&-1))),
        define("EARLY_ROWS", parts.early_noise.as_ref().map_or(0, |_| longest)),
        define("CURVED_SENSOR", u8::from(has_angles || !functions::has_linear_sensor(parts))),
        define("POINTS", parts.gp.as_ref().map_or(0, |gp| gp.points.ncols())),
        define("SCREENED", u8::from(!parts.screens.is_empty())),
        define("INPUTS_SCREENED", u8::from(!parts.input_ranges.is_empty())),
    ]
    .concat();
    text.extend(parts.thresholds.iter().map(|(name, value)| define(name, value)));
    let variables = || parts.states.iter().chain(&parts.inputs).chain(&parts.outputs);
    text += &[
        "\n/* Of the states, the inputs and the outputs: a value is centre + scale * the one inside. */\n".into(),
        table("CENTRE", variables().map(|variable| variable.centre)),
        table("SCALE", variables().map(|variable| variable.scale)),
        table("TURN", parts.outputs.iter().map(|output| output.period.unwrap_or(0.0))),
        table("USUAL", parts.usual_inputs.iter().copied()),
        table("WIDENING", parts.widening.iter().copied()),
        table("SENSOR_SD", parts.measurement_sd.iter().copied()),
        table("PRIOR_MEAN", parts.initial.0.iter().copied()),
        "/* Each root is the lower triangle of L, where L L' is a covariance. */\n".into(),
        triangle("PRIOR_ROOT", &parts.initial.1),
        triangle("NOISE_ROOT", &square_root(&parts.noise)),
    ]
    .concat();
    text.extend(parts.early_noise.iter().map(|noise| triangle("EARLY_ROOT", &square_root(noise))));
    text += &format!("#if CURVED_SENSOR\n{}#endif\n", table("STARTS", parts.starts));
    if !(parts.screens.is_empty() && parts.input_ranges.is_empty()) {
        text += &(define("CODES", parts.codes.len()) + &table("CODE", parts.codes.iter().copied()));
    }
    if !parts.input_ranges.is_empty() {
        text += &table(
            "INPUT_RANGE",
            parts.input_ranges.iter().flat_map(|&(least, most)| [least, most]),
        );
    }
    text + &screens(parts) + &blend(parts) + &parts.gp.as_ref().map_or(String::new(), gp)
}

fn screens(parts: &Parts) -> String {
    let screens = &parts.screens;
    let Some(most) = screens.iter().map(|screen| screen.sentinels.len().max(1)).max() else {
        return String::new();
    };
    let ranges =
        screens.iter().map(|screen| screen.range.unwrap_or((f64::INFINITY, f64::NEG_INFINITY)));
    let sentinels = screens.iter().flat_map(|screen| {
        (0..most).map(|at| screen.sentinels.get(at).copied().unwrap_or(f64::NAN))
    });
    [
        define("SENTINELS", most),
        table("RANGE", ranges.flat_map(|(least, most)| [least, most])),
        table("SENTINEL", sentinels),
        table("PACE", screens.iter().flat_map(|screen| screen.pace.unwrap_or([f64::INFINITY; 2]))),
        integers("static const int REPEATS", screens.iter().map(|screen| screen.repeats.into())),
    ]
    .concat()
}

fn blend(parts: &Parts) -> String {
    let Some(blend) = parts.blend else { return define("LAGS", 0) };
    [
        "\n/* The ARX model that mends short forecasts, and what is known of it at each horizon. */\n".into(),
        define("LAGS", blend.lags(parts.inputs.len())),
        define("HORIZONS", blend.sd.ncols()),
        by_rows("ARX", &blend.weights.transpose()),
        by_rows("ADVANTAGE", &blend.advantage),
        by_rows("ARX_SD", &blend.sd),
        table("LEAST_VARIANCE", (0..parts.outputs.len()).map(|output| blend.least_variance(output))),
        table("USUAL_LEAD", blend.usual_lead.iter().copied()),
    ]
    .concat()
}

fn gp(gp: &Gp) -> String {
    let order = match gp.kernel {
        KernelKind::Matern32 => 3,
        KernelKind::Matern52 => 5,
        _ => 0,
    };
    [
        "\n/* The Gaussian process. MATERN is twice that kernel's order, or 0 for the squared exponential. */\n".into(),
        define("MATERN", order),
        define("FEATURES", gp.scales.len()),
        define("GP_OUTPUTS", gp.weights.ncols()),
        define("JITTER", number(gp.jitter)),
        define("LEAST_SQUARE", number(gp.least_square)),
        table("PER_LENGTH", gp.scales.iter().copied()),
        by_rows("PLACES", &gp.points.transpose()),
        by_rows("WEIGHTS", &gp.weights),
        by_rows("PLACEMENT", &gp.placement),
        by_rows("SIGNAL", &gp.signal),
        triangle("WHITEN", gp.whiten),
        triangle("SPREAD", &gp.spread),
    ]
    .concat()
}
