//! The parts of a report that show how the model answers its inputs.

use std::f64::consts::TAU;

use gpssm_core::text::brief;
use gpssm_model::{Curve, Error, LinearModel, Model, Pole, Response, Setup};

use crate::chart::{Chart, Mark};
use crate::{HALF, Report, TimeUnit, caption};

/// The most pairs of an input and an output that get plots.
const MOST_PAIRS: usize = 18;
/// A Bode plot's standard deviations are drawn no wider than this, in decibels and in degrees.
const WIDEST: (f64, f64) = (10.0, 60.0);

pub(crate) fn dynamics(
    report: &mut Report,
    model: &Model,
    setup: &Setup,
    time: TimeUnit,
) -> Result<(), Error> {
    let mut linear = match model.linearize(&[]) {
        Ok(linear) => linear,
        Err(_) => {
            report.section("Dynamics", "The model has no steady state at the inputs' means. `gpssm linearize --at` can try another point.");
            return Ok(());
        }
    };
    linear.dt = time.row;
    let values = setup.inputs.iter().zip(&linear.u).chain(setup.outputs.iter().zip(&linear.y));
    let point: Vec<String> =
        values.map(|(name, &value)| format!("{name} = {}", brief(value))).collect();
    let mut responses = model.responses(&linear)?;
    let at = if responses.is_empty() { "" } else { " for the inputs' means" };
    let has_bands = responses.iter().flat_map(|one| &one.step).any(|point| point.2 > 0.0);
    let bands = caption(&[(
        has_bands,
        " Each band is the 95% interval from the uncertainty of what was learned.",
    )]);
    report.section("Dynamics", &format!("At the steady state{at}: {}.{bands}", point.join(", ")));
    linear
        .warnings
        .iter()
        .for_each(|warning| report.paragraph(&format!("Here {}.", warning.message)));
    if !responses.is_empty() {
        gains(report, setup, &linear, time);
        if responses.len() > MOST_PAIRS {
            report.paragraph(&format!(
                "Only the first {MOST_PAIRS} pairs are plotted. `gpssm linearize` gives them all."
            ));
        }
        responses.truncate(MOST_PAIRS);
        plots(report, setup, &linear, &responses, time);
    }
    poles(report, &linear.poles(), time);
    Ok(())
}

fn gains(report: &mut Report, setup: &Setup, linear: &LinearModel, time: TimeUnit) {
    let (gains, dead_times) = (linear.gains(), linear.dead_times());
    let of_outputs: Vec<String> =
        setup.outputs.iter().map(|name| format!("gain to {name}")).collect();
    let row = |(input, name): (usize, &String)| {
        let gains = gains.iter().map(|gains| gains[input].map_or("integrates".into(), brief));
        [name.clone(), brief(dead_times[input])].into_iter().chain(gains).collect()
    };
    let dead_time = time.axis("dead time");
    let header: Vec<&str> =
        ["input", &dead_time].into_iter().chain(of_outputs.iter().map(String::as_str)).collect();
    report.table(&header, setup.inputs.iter().enumerate().map(row));
}

fn plots(
    report: &mut Report,
    setup: &Setup,
    linear: &LinearModel,
    responses: &[Response],
    time: TimeUnit,
) {
    let blank = |response: &Response, x: &str, y: &str| {
        Chart::new(
            &format!("{} → {}", setup.inputs[response.input], setup.outputs[response.output]),
            x,
            y,
        )
        .sized(HALF.0, HALF.1)
    };
    let name = |kind: &str, response: &Response| {
        format!("{kind}-{}-{}", response.input + 1, response.output + 1)
    };

    report.section(
        "Step responses",
        "The output's change per unit of a small step in the input at time 0.",
    );
    for response in responses {
        let chart = blank(response, &time.axis("time"), "change").with_band(0, "", &response.step);
        report.plot(
            name("step", response),
            &if responses.len() == 1 { chart.sized(940, 320) } else { chart },
        );
    }

    let is_wide = |curve: &Curve, most: f64| curve.iter().any(|point| point.2 > most);
    let notes = [
        (true, "The gain and the phase."),
        (
            responses
                .iter()
                .any(|one| is_wide(&one.magnitude, WIDEST.0) || is_wide(&one.phase, WIDEST.1)),
            " A band is cut off at ±20 dB and ±120°.",
        ),
        (
            responses.iter().any(|one| linear.dead_times()[one.input] > 0.0),
            " The phase includes the dead time, for up to two turns of it.",
        ),
    ];
    report.section("Bode plots", &caption(&notes));
    let frequency = format!("frequency, rad/{}", if time.name == "s" { "s" } else { "row" });
    for response in responses {
        let cut = |curve: &Curve, most: f64| {
            curve.iter().map(|&(x, y, sd)| (x, y, sd.min(most))).collect::<Curve>()
        };
        let mut phase = cut(&response.phase, WIDEST.1);
        phase.retain(|point| point.0 * linear.dead_times()[response.input] < 2.0 * TAU);
        let span =
            response.phase.last().map(|last| (last.0, phase.first().map_or(0.0, |first| first.1)));
        for (kind, unit, curve) in [
            ("gain", "gain, dB", cut(&response.magnitude, WIDEST.0)),
            ("phase", "phase, degrees", phase),
        ] {
            // One unseen point gives the two plots the same frequencies.
            let chart = blank(response, &frequency, unit).logarithmic().with(
                Mark::Area,
                0,
                "",
                span.filter(|_| kind == "phase"),
            );
            report.plot(name(kind, response), &chart.with_band(0, "", &curve));
        }
    }

    let resting: Vec<&Response> =
        responses.iter().filter(|response| !response.steady.is_empty()).collect();
    if !resting.is_empty() {
        let notes = [
            (
                true,
                "Where each output comes to rest against each input, over its range in training. A curve shows a gain that changes.",
            ),
            (setup.inputs.len() > 1, " The other inputs are at their means."),
        ];
        report.section("Steady states", &caption(&notes));
    }
    for response in resting {
        let chart = blank(response, &setup.inputs[response.input], &setup.outputs[response.output])
            .with_band(0, "", &response.steady);
        report.plot(
            name("steady", response),
            &chart.with(
                Mark::Crosses,
                1,
                "operating point",
                [(linear.u[response.input], linear.y[response.output])],
            ),
        );
    }
}

fn poles(report: &mut Report, poles: &[Pole], time: TimeUnit) {
    report.section("Poles", "The slowest first, without those that dead time adds. A mode inside the unit circle dies away. A fast one may only be shaping the noise.");
    let row = |pole: &Pole| {
        let place = if pole.imaginary > 0.0 {
            format!("{:.4} ± {:.4}i", pole.real, pole.imaginary)
        } else {
            format!("{:.4}", pole.real)
        };
        let lasting =
            if pole.damping.is_some_and(|damping| damping < 0.0) { "grows" } else { "never dies" };
        let swing = (pole.imaginary > 0.0 || pole.real < 0.0)
            .then(|| TAU * time.row / pole.imaginary.atan2(pole.real).abs());
        let [damping, period] = [pole.damping, swing].map(|value| value.map_or("–".into(), brief));
        vec![place, pole.time_constant.map_or(lasting.into(), brief), damping, period]
    };
    report.table(
        &["pole", &time.axis("time constant"), "damping", &time.axis("period")],
        poles.iter().filter(|pole| pole.imaginary >= 0.0).map(row),
    );
    let circle =
        (0..=120).map(|k| TAU * f64::from(k) / 120.0).map(|angle| (angle.cos(), angle.sin()));
    let chart = Chart::new("Poles", "real", "imaginary").sized(465, 447).equal_axes(true).with(
        Mark::Line,
        5,
        "",
        circle,
    );
    report.plot(
        "poles".into(),
        &chart.with(Mark::Crosses, 1, "", poles.iter().map(|pole| (pole.real, pole.imaginary))),
    );
}
