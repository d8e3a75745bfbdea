//! The report of a fit.

use gpssm_core::{Compute, Series, wrap};
use gpssm_model::{
    Description, Error, Forecast, Learner, Method, Model, Propagation, Setup, Training,
};
use serde_json::json;

use super::chart::{Chart, Mark};
use super::{MOST_PLOTS, Report};
use crate::output::brief;

/// The measured rows that set the state before a free run, and the most rows in one.
const LEAD: usize = 100;
const LONGEST_RUN: usize = 1500;
/// The most recordings that are scored.
const MOST_RUNS: usize = 5;
/// The most rows that residuals are taken from, and that a linear model is fitted to.
const RESIDUAL_ROWS: usize = 2000;
const LAGS: usize = 30;
/// A value this many standard deviations from its column's mean dominates the fit.
const GLITCH: f64 = 8.0;

/// The end of a recording, whose outputs are hidden from `from` on.
struct Run {
    rows: Series,
    from: usize,
    /// The place of the first row in its recording.
    offset: usize,
}

/// How well one output is forecast.
struct Score {
    rmse: f64,
    covered: f64,
}

pub(crate) fn training(
    model: &Model,
    training: &Training,
    data: &[Series],
    compute: &Compute,
) -> Report {
    let mut report = Report { title: "gpssm training", ..Report::default() };
    let forecast = forecast(&mut report, model, training, data, compute);
    loss(&mut report, model.setup(), training);
    let outcomes =
        [forecast, residuals(&mut report, model, data), function(&mut report, model, training)];
    report.warnings.extend(
        outcomes
            .into_iter()
            .filter_map(Result::err)
            .map(|error| format!("a check of the model failed: {error}")),
    );
    report
}

/// Each error of an output from row `from` on, with its forecast standard deviation.
fn errors(
    model: &Model,
    rows: &Series,
    forecast: &Forecast,
    output: usize,
    from: usize,
) -> Vec<Option<(f64, f64)>> {
    let period = model.measurement().period(output);
    let error = |row| {
        Some((
            wrap(rows.output(row)[output]? - forecast.mean[(row, output)], period),
            forecast.sd[(row, output)],
        ))
    };
    (from..rows.len()).map(error).collect()
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then(|| sum / count)
}

fn score(model: &Model, runs: &[Run], forecasts: &[Forecast], output: usize) -> Option<Score> {
    let errors: Vec<_> = runs
        .iter()
        .zip(forecasts)
        .flat_map(|(run, forecast)| errors(model, &run.rows, forecast, output, run.from))
        .flatten()
        .collect();
    Some(Score {
        rmse: mean(errors.iter().map(|(error, _)| error * error))?.sqrt(),
        covered: mean(errors.iter().map(|(error, sd)| f64::from(error.abs() <= 1.96 * sd)))?,
    })
}

/// A subspace fit to the last rows before `from`.
fn linear_model(
    setup: &Setup,
    data: &[Series],
    from: &[usize],
    compute: &Compute,
) -> Result<Model, Error> {
    let mut plain = Setup::default();
    (plain.inputs, plain.outputs, plain.learn.method) =
        (setup.inputs.clone(), setup.outputs.clone(), Method::None);
    let outputs = |names: &[String]| {
        names.iter().filter(|name| setup.outputs.contains(name)).cloned().collect()
    };
    (plain.model.angles, plain.model.angles_in_degrees) =
        (outputs(&setup.model.angles), outputs(&setup.model.angles_in_degrees));
    let kept: Vec<Series> = data
        .iter()
        .zip(from)
        .rev()
        .take(MOST_RUNS)
        .map(|(series, &from)| series.slice(from.saturating_sub(RESIDUAL_ROWS)..from))
        .collect();
    plain.learn.warm_up = Some(MOST_RUNS * RESIDUAL_ROWS + 1);
    let mut learner = Learner::new(plain, compute)?;
    learner.train(&kept, &|_| ())?;
    learner.model()
}

fn forecast(
    report: &mut Report,
    model: &Model,
    training: &Training,
    data: &[Series],
    compute: &Compute,
) -> Result<(), Error> {
    let (setup, description, holdout) =
        (model.setup(), model.describe()?, training.holdout.as_ref());
    for (name, (value, _)) in
        description.input_ranges.iter().filter(|(_, (least, most))| least == most)
    {
        report.warnings.push(format!(
            "the input `{name}` is always {value}, so the model cannot know what it does"
        ));
    }
    if holdout.is_some() {
        let text = "A free run, from the inputs alone, by the model as it was before it saw these rows. The saved model has learned from them too.";
        report.section("Forecast of rows kept out of the fit", text);
    } else {
        report.warnings.push("no rows were kept out of the fit, so its errors on new data will be larger than the report shows".into());
        report.section(
            "Forecast of fitted rows",
            "A free run, from the inputs alone, over the last rows that the model was fitted to.",
        );
    }
    let from = holdout.map_or_else(
        || data.iter().map(|series| series.len() / 2).collect(),
        |holdout| holdout.from.clone(),
    );
    let run = |(series, &from): (&Series, &usize)| {
        let offset = from.saturating_sub(LEAD);
        (from < series.len()).then(|| Run {
            rows: series.slice(offset..from + LONGEST_RUN),
            from: from - offset,
            offset,
        })
    };
    let runs: Vec<Run> = data.iter().zip(&from).rev().filter_map(run).take(MOST_RUNS).collect();
    let predict = |model: &Model| {
        runs.iter()
            .map(|run| model.predict(&run.rows.hide_outputs_from(run.from), Propagation::Samples))
            .collect::<Result<Vec<_>, _>>()
    };
    let forecasts = predict(holdout.map_or(model, |holdout| &holdout.model))?;
    let linear = holdout
        .and_then(|holdout| holdout.linear.clone())
        .or_else(|| linear_model(setup, data, &from, compute).ok());
    let linear = linear.and_then(|linear| predict(&linear).ok()).unwrap_or_default();

    let mut table = Vec::new();
    for (output, name) in setup.outputs.iter().enumerate() {
        let Some(ours) = score(model, &runs, &forecasts, output) else { continue };
        let theirs = score(model, &runs, &linear, output);
        let values =
            || data.iter().flat_map(Series::iter).filter_map(|(_, outputs)| outputs[output]);
        let centre = mean(values()).unwrap_or_default();
        let spread =
            mean(values().map(|value| (value - centre).powi(2))).unwrap_or_default().sqrt();
        if let Some(value) = values().find(|value| (value - centre).abs() > GLITCH * spread) {
            report.warnings.push(format!("`{name}` reaches {value}, far from its usual values; if that is a glitch, empty its cell"));
        }
        report.warnings.extend(doubts(name, &ours, theirs.as_ref(), spread, &description));
        let cells = |score: Option<&Score>| {
            score.map_or(["–".into(), "–".into()], |s| {
                [brief(s.rmse), format!("{:.0}%", 100.0 * s.covered)]
            })
        };
        let widening = format!("× {:.2}", description.band_widening[name]);
        table.push(
            [
                &[name.clone(), brief(spread)][..],
                &cells(Some(&ours)),
                &cells(theirs.as_ref()),
                &[widening],
            ]
            .concat(),
        );
        if holdout.is_some() {
            report.figures.insert(name.clone(), json!({ "rmse": ours.rmse, "covered": ours.covered, "linear_rmse": theirs.map(|s| s.rmse) }));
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
    for (output, name) in setup.outputs.iter().enumerate().take(MOST_PLOTS) {
        let Some(run) = runs.first() else { break };
        let path = |forecast: &Forecast| {
            (run.from..run.rows.len())
                .map(|row| {
                    (
                        (run.offset + row) as f64,
                        forecast.mean[(row, output)],
                        forecast.sd[(row, output)],
                    )
                })
                .collect::<Vec<_>>()
        };
        let measured = (0..run.rows.len())
            .filter_map(|row| Some(((run.offset + row) as f64, run.rows.output(row)[output]?)));
        let baseline = linear
            .first()
            .map(path)
            .unwrap_or_default()
            .into_iter()
            .map(|(row, mean, _)| (row, mean));
        let chart = Chart::new(name, "row", "")
            .with(Mark::Line, 1, "linear model", baseline)
            .with_band(0, "forecast and 95% band", &path(&forecasts[0]));
        report.plot(
            format!("forecast-{}", output + 1),
            &chart.with(Mark::Dots, Chart::BLACK, "measured", measured),
        );
    }
    Ok(())
}

fn doubts(
    name: &str,
    ours: &Score,
    linear: Option<&Score>,
    spread: f64,
    description: &Description,
) -> Vec<String> {
    let is_calibrated = description.band_widening[name] > 1.0;
    let doubts = [
        (spread == 0.0, "never changes, so there is nothing to learn from it".into()),
        (spread > 0.0 && ours.rmse > 0.8 * spread, "is forecast hardly better than by its average; do not trust long forecasts of it".into()),
        (linear.is_some_and(|linear| ours.rmse > 1.25 * linear.rmse), "is forecast better by a linear model".into()),
        (ours.covered < 0.8 && !is_calibrated, format!("is inside its 95% band in only {:.0}% of rows, so the band is too narrow", 100.0 * ours.covered)),
        (description.band_widening[name] > 2.0, "is forecast much worse on new rows than the fit expected; its band was widened to match".into()),
    ];
    doubts
        .into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, what): (_, String)| format!("`{name}` {what}"))
        .collect()
}

fn loss(report: &mut Report, setup: &Setup, training: &Training) {
    let (unit, text) = match setup.learn.method {
        _ if training.losses.is_empty() => return,
        Method::Batch => (
            "optimiser step",
            "The negative bound per row of the chosen fit. It jumps where the rows that were kept out join in.",
        ),
        Method::Online => ("update", "The negative online bound per row, after each update."),
        _ => ("row", "Each row's negative log-density, before the model learned from it."),
    };
    report.section("Loss", text);
    let bin = training.losses.len().div_ceil(200);
    let points = training
        .losses
        .chunks(bin)
        .enumerate()
        .filter_map(|(i, losses)| Some(((i * bin + 1) as f64, mean(losses.iter().copied())?)));
    report.plot(
        "loss".into(),
        &Chart::new("Loss", unit, "").sized(940, 260).with(Mark::Line, 0, "", points),
    );
}

fn residuals(report: &mut Report, model: &Model, data: &[Series]) -> Result<(), Error> {
    let Some(longest) = data.iter().max_by_key(|series| series.len()) else { return Ok(()) };
    let rows = longest.slice(longest.len().saturating_sub(RESIDUAL_ROWS)..longest.len());
    let forecast = model.predict(&rows, Propagation::Mean)?;
    report.section("Residuals", "The autocorrelation of the errors one row ahead. If the model has caught the dynamics, about 95% of it is in the shaded band.");
    for (output, name) in model.setup().outputs.iter().enumerate().take(MOST_PLOTS) {
        let white: Vec<Option<f64>> = errors(model, &rows, &forecast, output, 0)
            .into_iter()
            .map(|pair| pair.map(|(error, sd)| error / sd))
            .collect();
        let at_lag = |lag: usize| {
            mean(white.iter().zip(white.iter().skip(lag)).filter_map(|(a, b)| Some((*a)? * (*b)?)))
        };
        let points: Vec<(f64, f64)> = (1..=LAGS.min(white.len() / 4))
            .filter_map(|lag| Some((lag as f64, at_lag(lag)? / at_lag(0)?)))
            .collect();
        let chance = 1.96 / (white.iter().flatten().count() as f64).sqrt();
        if let Some((lag, value)) =
            points.iter().find(|(_, value)| value.abs() > 0.5_f64.max(2.0 * chance))
        {
            report.warnings.push(format!("the errors of `{name}` are correlated ({value:.2} at lag {lag}), so the model misses some of its dynamics"));
        }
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
    Ok(())
}

fn function(report: &mut Report, model: &Model, training: &Training) -> Result<(), Error> {
    let (description, points) = (model.describe()?, model.inducing_points());
    if training.linear_only || model.setup().learn.method == Method::None {
        let why = if training.linear_only {
            "The GP did not forecast the rows that were kept out better than the linear mean alone, so it is off."
        } else {
            "The GP is off."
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
