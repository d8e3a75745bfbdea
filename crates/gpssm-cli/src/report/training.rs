//! The report of a fit.

use gpssm_core::Series;
use gpssm_model::{Description, Diagnosis, Error, Method, Model, Score, Setup, Training};
use serde_json::json;

use super::chart::{Chart, Mark};
use super::{MOST_PLOTS, Report, percent};
use crate::output::brief;

pub(crate) fn training(model: &Model, training: &Training, data: &[Series]) -> Report {
    let mut report = Report { title: "gpssm training", ..Report::default() };
    let mut fill = || -> Result<(), Error> {
        let (description, diagnosis) = (model.describe()?, Diagnosis::new(model, training, data)?);
        report.warnings.extend(diagnosis.warnings.iter().map(|warning| warning.message.clone()));
        forecast(&mut report, model.setup(), &description, &diagnosis);
        structure(&mut report, &description);
        set_aside(&mut report, model.setup(), training, data);
        loss(&mut report, model.setup(), training);
        residuals(&mut report, model.setup(), &diagnosis);
        function(&mut report, model, &description)
    };
    if let Err(error) = fill() {
        report.warnings.push(format!("a check of the model failed: {error}"));
    }
    report
}

fn forecast(report: &mut Report, setup: &Setup, description: &Description, diagnosis: &Diagnosis) {
    if diagnosis.is_held_out {
        let text = "A free run, from the inputs alone, by the model as fitted without these rows. The saved model has learned from them too.";
        report.section("Forecast of rows kept out of the fit", text);
    } else {
        report.section(
            "Forecast of fitted rows",
            "A free run, from the inputs alone, over the last rows that the model was fitted to.",
        );
    }
    let scored = || {
        setup
            .outputs
            .iter()
            .zip(&diagnosis.outputs)
            .filter_map(|(name, check)| Some((name, check, check.score.as_ref()?)))
    };
    let cells = |score: Option<&Score>| {
        score.map_or(["–".into(), "–".into()], |s| {
            [brief(s.rmse), format!("{:.0}%", 100.0 * s.covered)]
        })
    };
    let mut table = Vec::new();
    for (name, check, score) in scored() {
        let widening = format!("× {:.2}", description.band_widening[name]);
        table.push(
            [
                &[name.clone(), brief(check.spread)][..],
                &cells(Some(score)),
                &cells(check.linear.as_ref()),
                &[widening],
            ]
            .concat(),
        );
        if diagnosis.is_held_out {
            let linear = check.linear.as_ref().map(|linear| linear.rmse);
            report.figures.insert(
                name.clone(),
                json!({ "rmse": score.rmse, "covered": score.covered, "linear_rmse": linear }),
            );
        }
    }
    report.table(
        &[
            "output",
            "its own sd",
            "RMSE",
            "in 95% band",
            "linear RMSE",
            "linear, in band",
            "saved model's band",
        ],
        table,
    );
    for (index, (name, check, score)) in scored().enumerate().take(MOST_PLOTS) {
        let baseline = check
            .linear
            .iter()
            .flat_map(|linear| &linear.path)
            .map(|&(row, mean, _)| (row as f64, mean));
        let path: Vec<_> =
            score.path.iter().map(|&(row, mean, sd)| (row as f64, mean, sd)).collect();
        let chart = Chart::new(name, "row", "")
            .with(Mark::Line, 1, "linear model", baseline)
            .with_band(0, "forecast and 95% band", &path)
            .with(
                Mark::Dots,
                Chart::BLACK,
                "measured",
                check.measured.iter().map(|&(row, y)| (row as f64, y)),
            );
        report.plot(format!("forecast-{}", index + 1), &chart);
    }
}

fn structure(report: &mut Report, description: &Description) {
    report.section("Structure", "What the config set, or the rows showed.");
    report.table(
        &["part", "value"],
        super::structure(description).into_iter().map(|(label, text)| vec![label.into(), text]),
    );
    let candidates = &description.structure.candidates;
    if !candidates.is_empty() {
        let text = "Each error is that of free runs on rows left out of the candidate's fit, over the outputs' spread. A simpler model is chosen unless a richer one is clearly better.";
        report.section("Runners-up", text);
        let row = |(place, one): (usize, &gpssm_model::Alternative)| {
            vec![
                if place == 0 { "chosen" } else { "" }.into(),
                one.description.clone(),
                percent(one.held_out_error),
            ]
        };
        report.table(&["", "candidate", "held-out error"], candidates.iter().enumerate().map(row));
    }
}

fn set_aside(report: &mut Report, setup: &Setup, training: &Training, data: &[Series]) {
    if training.set_aside.is_empty() {
        return;
    }
    report.section("Readings set aside", "The fit took these as missing. One that is off the scale is marked at its edge. Recordings are laid end to end.");
    let first_row = |recording: usize| data[..recording].iter().map(Series::len).sum::<usize>();
    for (output, name) in setup.outputs.iter().enumerate().take(MOST_PLOTS) {
        let doubted = training.set_aside.iter().filter(|reading| reading.output == output);
        let doubted: std::collections::BTreeMap<usize, f64> =
            doubted.map(|one| (first_row(one.recording) + one.row, one.value)).collect();
        let readings = data
            .iter()
            .flat_map(Series::iter)
            .enumerate()
            .filter(|(row, _)| !doubted.contains_key(row));
        let believed: Vec<(f64, f64)> =
            readings.filter_map(|(row, (_, y))| Some((row as f64, y[output]?))).collect();
        let (least, most) =
            believed.iter().fold((f64::MAX, f64::MIN), |(a, b), &(_, y)| (a.min(y), b.max(y)));
        if !doubted.is_empty() && least <= most {
            let margin = 0.15 * (most - least);
            let marks = doubted
                .iter()
                .map(|(&row, y)| (row as f64, y.clamp(least - margin, most + margin)));
            let chart = Chart::new(name, "row", "").with(Mark::Line, 0, "believed", believed).with(
                Mark::Dots,
                1,
                "set aside",
                marks,
            );
            report.plot(format!("set-aside-{}", output + 1), &chart);
        }
    }
}

fn loss(report: &mut Report, setup: &Setup, training: &Training) {
    let (unit, text) = match setup.learn.method {
        _ if training.losses.is_empty() => return,
        Method::Batch => (
            "optimiser step",
            "Of the chosen fit: the negative bound per row, or the logarithm of a second-order fit's RMS error. It jumps where the rows or the kind of error change.",
        ),
        Method::Online => ("update", "The negative online bound per row, after each update."),
        _ => ("row", "Each row's negative log-density, before the model learned from it."),
    };
    report.section("Loss", text);
    let bin = training.losses.len().div_ceil(200);
    let points = training.losses.chunks(bin).enumerate().map(|(i, losses)| {
        ((i * bin + 1) as f64, losses.iter().sum::<f64>() / losses.len() as f64)
    });
    report.plot(
        "loss".into(),
        &Chart::new("Loss", unit, "").sized(940, 260).with(Mark::Line, 0, "", points),
    );
}

fn residuals(report: &mut Report, setup: &Setup, diagnosis: &Diagnosis) {
    report.section("Residuals", "The autocorrelation of the errors one row ahead. If the model has caught the dynamics, about 95% of it is in the shaded band.");
    for (output, (name, check)) in
        setup.outputs.iter().zip(&diagnosis.outputs).enumerate().take(MOST_PLOTS)
    {
        let points: Vec<(f64, f64)> =
            (1..).map(f64::from).zip(check.autocorrelation.iter().copied()).collect();
        let chance = check.chance;
        let end = points.last().map_or(1.0, |point| point.0);
        let chart = Chart::new(name, "lag, rows", "").sized(465, 280).with(
            Mark::Area,
            Chart::BLACK,
            "",
            [(1.0, chance), (end, chance), (end, -chance), (1.0, -chance)],
        );
        report.plot(
            format!("residuals-{}", output + 1),
            &chart.with(Mark::Line, 0, "", points.clone()).with(Mark::Dots, 0, "", points),
        );
    }
}

fn function(report: &mut Report, model: &Model, description: &Description) -> Result<(), Error> {
    let points = model.inducing_points();
    if !description.uses_gp {
        let why = match model.setup().learn.method {
            Method::None => "The GP is off.",
            _ => "The GP did not forecast better than the mean alone, so it is off.",
        };
        report.section("Learned function", why);
        return Ok(());
    }
    let text = "What the GP adds to each state's prior mean in one row, with its 95% band. One input moves in each plot, and the others stay at the centre of the inducing points.";
    report.section("Learned function", text);
    for (input, (name, lengthscale)) in description.lengthscales.iter().enumerate().take(MOST_PLOTS)
    {
        let (least, most) = (points.column(input).min(), points.column(input).max());
        let margin = if most > least { 0.15 * (most - least) } else { *lengthscale };
        let mut at = points.row_mean();
        let mut curves = vec![Vec::new(); description.signal_sd.len().min(4)];
        for step in 0..=60 {
            at[input] = least - margin + (most - least + 2.0 * margin) * f64::from(step) / 60.0;
            let added = model.gp_at(at.as_slice())?;
            curves.iter_mut().enumerate().for_each(|(g, curve)| {
                curve.push((at[input], added.mean[g], added.covariance[(g, g)].sqrt()))
            });
        }
        let layers = description.signal_sd.keys().zip(&curves).enumerate();
        let chart = layers.fold(
            Chart::new(&format!("Along {name}"), name, "").sized(465, 320),
            |chart, (g, (state, curve))| chart.with_band(g, state, curve),
        );
        report.plot(format!("function-{}", input + 1), &chart);
    }
    Ok(())
}
