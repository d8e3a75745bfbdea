//! The report of a fit.

use gpssm_core::Series;
use gpssm_core::text::brief;
use gpssm_model::{
    Concern, Description, Diagnosis, Error, Method, Model, Setup, Standing, States, Training,
};
use serde_json::json;

use crate::chart::{Chart, Mark};
use crate::verdict::Verdict;
use crate::{MOST_PLOTS, Report, Subject, TimeUnit, dynamics, errors, percent};

/// Of the `model` that `training` on `data` gave.
pub fn training(model: &Model, training: &Training, data: &[Series], subject: &Subject) -> Report {
    let (mut report, setup, time) = (
        Report::new("gpssm training", &subject.logs),
        &subject.setup,
        TimeUnit::new(subject.period),
    );
    let mut fill = || -> Result<(), Error> {
        let (description, diagnosis) = (model.describe()?, Diagnosis::new(model, training, data)?);
        let rows = match training.holdout.as_ref().map(|holdout| holdout.standing) {
            None => "rows that it was fitted to",
            Some(Standing::Chose) => {
                "rows that were kept out of the fit but helped to choose its structure"
            }
            Some(Standing::Forerunner) => {
                "the last rows, which were so new that the structure was then chosen again"
            }
            Some(_) => "rows kept out of the fit",
        };
        // Where nothing was learned there is no fit to judge, though the log may still have faults.
        let is_fit = setup.learn.method != Method::None;
        report.verdict = is_fit
            .then(|| Verdict::new(model, setup, rows, &diagnosis.outputs, &diagnosis.warnings));
        let warnings = diagnosis
            .warnings
            .iter()
            .filter(|warning| is_fit || warning.concern != Concern::HeldOut);
        report.warnings.extend(warnings.map(|warning| warning.message.clone()));
        forecast(&mut report, setup, &description, &diagnosis);
        errors::free_runs(&mut report, setup, &diagnosis.outputs, time);
        dynamics::dynamics(&mut report, model, setup, time)?;
        errors::short_runs(
            &mut report,
            setup,
            &diagnosis.outputs,
            time,
            "the last rows that the model was fitted to",
        );
        structure(&mut report, &description);
        set_aside(&mut report, setup, training, data);
        function(&mut report, model, &description)?;
        loss(&mut report, setup, training);
        Ok(())
    };
    if let Err(error) = fill() {
        report.warnings.push(format!("a check of the model failed: {error}"));
    }
    report
}

/// Of a model whose logs are not at hand.
pub fn saved(model: &Model, subject: &Subject) -> Result<Report, Error> {
    let (mut report, description) = (Report::new("gpssm model", &subject.logs), model.describe()?);
    dynamics::dynamics(&mut report, model, &subject.setup, TimeUnit::new(subject.period))?;
    structure(&mut report, &description);
    function(&mut report, model, &description)?;
    Ok(report)
}

fn forecast(report: &mut Report, setup: &Setup, description: &Description, diagnosis: &Diagnosis) {
    if diagnosis.is_held_out {
        let text = "A free run, from the inputs alone, by the model as fitted without these rows. The saved model has learned from them too.";
        report.section("Forecast of rows kept out of the fit", text);
    } else if setup.learn.method == Method::None {
        report.section("Forecast by the prior mean", "Nothing was learned. This is a free run, from the inputs alone, over the log's last rows.");
    } else {
        report.section(
            "Forecast of fitted rows",
            "A free run, from the inputs alone, over the last rows that the model was fitted to.",
        );
    }
    let mut table = Vec::new();
    for (name, check) in setup.outputs.iter().zip(&diagnosis.outputs) {
        let Some(score) = &check.score else { continue };
        let ([linear, ..], widening) = (
            errors::cells(check.linear.as_ref()),
            format!("× {:.2}", description.band_widening[name]),
        );
        table.push(
            [
                &[name.clone(), brief(score.spread)][..],
                &errors::cells(Some(score)),
                &[linear, widening],
            ]
            .concat(),
        );
        if diagnosis.is_held_out {
            let linear = check.linear.as_ref().map(|linear| linear.rmse);
            report.figures.insert(name.clone(), json!({ "rmse": score.rmse, "spread": score.spread, "fit_percent": score.fit_percent, "covered": score.covered, "linear_rmse": linear }));
        }
    }
    let mut header = vec![
        "output",
        "sd of these rows",
        "RMSE",
        "fit",
        "in 95% band",
        "linear RMSE",
        "band widened by",
    ];
    if diagnosis.outputs.iter().all(|check| check.linear.is_none()) {
        header.remove(5);
        table.iter_mut().for_each(|row| drop(row.remove(5)));
    }
    report.table(&header, table);
}

fn structure(report: &mut Report, description: &Description) {
    report.section("Structure", "What the config set, or the rows showed.");
    report.table(
        &["part", "value"],
        crate::structure(description).into_iter().map(|(label, text)| vec![label.into(), text]),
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

/// What the GP adds to the user's equations. Against a state that nobody named, that would say nothing.
fn function(report: &mut Report, model: &Model, description: &Description) -> Result<(), Error> {
    let (points, config) = (model.inducing_points(), &model.setup().model);
    if !description.uses_gp || config.next.is_empty() && config.rates.is_empty() {
        return Ok(());
    }
    let is_named = |name: &String| {
        let is_written = config.next.contains_key(name) || config.rates.contains_key(name);
        is_written
            || !description.states.contains(name)
            || matches!(config.states, Some(States::Names(_)))
    };
    let text = "What the GP adds to each state's prior mean in one row, with its 95% band. One input moves in each plot, and the others stay at the centre of the inducing points.";
    report.section("Learned function", text);
    for (input, (name, lengthscale)) in description
        .lengthscales
        .iter()
        .enumerate()
        .filter(|(_, (name, _))| is_named(name))
        .take(MOST_PLOTS)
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
