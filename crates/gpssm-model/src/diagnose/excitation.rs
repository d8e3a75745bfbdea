//! Whether the log could show what the plant does.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Series, dense};
use rand::RngExt;

use super::{Concern, Warning};
use crate::spec::scaling::{applied, moments};
use crate::{Forecast, Model, Propagation, random};

/// An input that changes fewer times than this has been given a step test and no more.
const FEWEST_MOVES: usize = 3;
/// An input is one sine, or moves with the others, if they leave less than this share of its variance.
const LEFT: f64 = 0.01;
/// The rows of a trial with random steps. The inputs were too poor if the weights' uncertainty there is
/// above this share of the response.
const PROBE_ROWS: usize = 400;
const PROBE_LEAD: usize = 200;
const UNSURE: f64 = 0.15;
/// A log should last this many of its slowest time constant.
const TIME_CONSTANTS: f64 = 2.5;

/// Whether u\[t + k\] + u\[t − k\] is a linear function of u\[t\] at several k, as for one sine or a ramp.
fn is_one_sine(values: &[f64]) -> bool {
    let variance = moments(values.iter().copied()).1.powi(2);
    [37, 17, 7].into_iter().map(|parts| 1 + values.len() / parts).all(|k| {
        let pairs = || values.windows(2 * k + 1).map(|span| (span[k], span[0] + span[2 * k]));
        let ((middle, a), (outer, b)) =
            (moments(pairs().map(|pair| pair.0)), moments(pairs().map(|pair| pair.1)));
        let both = moments(pairs().map(|pair| (pair.0 - middle) * (pair.1 - outer))).0;
        b * b - (both / a).powi(2) < LEFT * variance
    })
}

fn poor_inputs(model: &Model, data: &[Series]) -> Vec<Warning> {
    let check = |(input, name): (usize, &String)| {
        let values: Vec<f64> = applied(data, input).collect();
        let what = match values.windows(2).filter(|pair| pair[0] != pair[1]).count() {
            0 => format!("is always {}, so the model cannot know what it does; move it, or leave it out", values.first()?),
            1..FEWEST_MOVES => "has too little excitation: it makes a single step or pulse, which cannot show whether the plant answers other sizes alike; add steps of other sizes, both ways".into(),
            _ if values.len() > 30 && is_one_sine(&values) => "has too little excitation: it is a single sine or ramp, which shows the plant at one speed only; add steps, or sines of other periods".into(),
            _ => return None,
        };
        Some(Warning::new(Concern::Excitation, format!("the input `{name}` {what}")))
    };
    model.setup().inputs.iter().enumerate().filter_map(check).collect()
}

fn collinear(model: &Model, data: &[Series]) -> Option<Warning> {
    let spreads =
        (0..model.setup().inputs.len()).map(|input| (input, moments(applied(data, input))));
    let moving: Vec<_> = spreads.filter(|(_, (_, sd))| *sd > 0.0).collect();
    let column = |k: usize| {
        let (input, (mean, sd)) = moving[k];
        applied(data, input).map(move |value| (value - mean) / sd)
    };
    let correlation =
        |a, b| moments(column(a).zip(column(b)).map(|(a, b)| a * b)).0 + 1e-9 * f64::from(a == b);
    let inverse = dense::invert(&DMatrix::from_fn(moving.len(), moving.len(), correlation)).ok()?;
    let tied = (0..moving.len()).filter(|&k| inverse[(k, k)] * 2.0 * LEFT > 1.0);
    let names: Vec<String> =
        tied.map(|k| format!("`{}`", model.setup().inputs[moving[k].0])).collect();
    let message = format!(
        "the inputs {} move together, so the model cannot tell their effects apart; move each on its own, or keep only one",
        names.join(" and ")
    );
    (!names.is_empty()).then(|| Warning::new(Concern::Collinear, message))
}

/// Tries the model on random steps within the inputs' ranges, and asks how sure it is of the answer.
fn unsure(model: &Model) -> Option<Warning> {
    let (ranges, outputs) = (&model.seen.input_ranges, model.setup().outputs.len());
    let (mut probe, mut generator) = (Series::new(ranges.len(), outputs), random::stream(0, 0));
    let mut input = vec![0.0; ranges.len()];
    for row in 0..PROBE_LEAD + PROBE_ROWS {
        for (value, (least, most)) in input.iter_mut().zip(ranges) {
            if row == 0 || generator.random::<f64>() < 0.05 {
                *value = least + (most - least) * generator.random_range(0.15..0.85);
            }
        }
        probe.push(&input, &vec![None; outputs]).ok()?;
    }
    let (probe, dynamics) = (model.scale(&probe).ok()?, model.dynamics());
    let mut forecast =
        Forecast::new(dynamics, &model.estimate.initial, &probe, Propagation::Mean).ok()?;
    // Its own first outputs set the state, whose basis is no part of what it knows.
    let mut led = probe.slice(0..0);
    for (row, (input, _)) in probe.iter().enumerate() {
        let own: Vec<_> =
            forecast.mean.row(row).iter().map(|&mean| (row < PROBE_LEAD).then_some(mean)).collect();
        led.push(input, &own).ok()?;
    }
    forecast.sd.fill(0.0);
    forecast.add_uncertainty(dynamics, &model.estimate, &led);
    let sizes = &model.estimate.noise.sizes[model.context.compiled.states()..];
    let share = |output: usize| {
        let response = moments(forecast.mean.column(output).iter().copied()).1.max(sizes[output]);
        forecast.sd.column(output).rows(PROBE_LEAD, PROBE_ROWS).norm()
            / (PROBE_ROWS as f64).sqrt()
            / response
    };
    let (output, share) =
        (0..outputs).map(|output| (output, share(output))).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let message = format!(
        "the log has too little excitation: the response of `{}` to steps is uncertain by {:.0}%; record for longer, or with larger and more varied moves",
        model.setup().outputs[output],
        100.0 * share
    );
    (share > UNSURE && !ranges.is_empty()).then(|| Warning::new(Concern::Excitation, message))
}

fn too_short(model: &Model, data: &[Series]) -> Option<Warning> {
    let (slowest, rows) = (model.slowest_mode()?, data.iter().map(Series::len).max()?);
    let lasts = if slowest.is_finite() {
        format!("lasts about {slowest:.0} rows")
    } else {
        "does not die away".into()
    };
    let message = format!(
        "the log is too short for its slowest mode, which {lasts} where the log has {rows}, so the final value is a guess; record until the plant settles, or name an output that never does in model.integrators"
    );
    (TIME_CONSTANTS * slowest > rows as f64 && !model.setup().inputs.is_empty())
        .then(|| Warning::new(Concern::ShortLog, message))
}

pub(super) fn warnings(model: &Model, data: &[Series]) -> Vec<Warning> {
    let mut warnings = poor_inputs(model, data);
    warnings.extend(collinear(model, data));
    // Both of these linearise the model, and a GP's slopes at one place say little of it.
    if !model.estimate.parameters.has_signal() {
        if warnings.is_empty() && !model.context.compiled.form.growing {
            warnings.extend(unsure(model));
        }
        warnings.extend(too_short(model, data));
    }
    warnings
}
