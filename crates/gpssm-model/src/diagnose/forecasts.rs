//! A model's free runs on its own log.

use gpssm_core::Series;

use super::residuals::{SETTLING, residuals};
use super::{Concern, Horizon, Residuals, Warning};
use crate::fitted::trial::{LEAD, Run};
use crate::spec::scaling::{measured, moments};
use crate::{Error, Forecast, Holdout, Model, Propagation};

/// The most rows in a free run, and the most recordings that are scored.
const LONGEST_RUN: usize = 1500;
const MOST_RUNS: usize = 5;
/// A forecast misses if its error, beyond the sensor's noise, is above this share of the output's spread.
pub(super) const MISS: f64 = 0.3;
/// An error below this share of the output's spread is not worth a warning, whatever was expected.
pub(crate) const SLIGHT: f64 = 0.05;

/// How well an output is forecast.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Score {
    /// In the output's units.
    pub rmse: f64,
    /// The standard deviation of the scored readings.
    pub spread: f64,
    /// 100 (1 − RMSE / spread), if they have any.
    pub fit_percent: Option<f64>,
    /// The share of the rows that are inside the 95% band.
    pub covered: f64,
    /// The last recording's run, as (row, mean, standard deviation).
    pub path: Vec<(usize, f64, f64)>,
}

/// What is known of one output's fit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OutputCheck {
    /// The output's own standard deviation.
    pub spread: f64,
    /// The model's free runs, if the output is measured in them and they stay finite.
    pub score: Option<Score>,
    /// Those of the best linear model of the same rows.
    pub linear: Option<Score>,
    /// The readings around the last recording's run, with their rows.
    pub measured: Vec<(usize, f64)>,
    /// Its errors over short horizons.
    pub residuals: Residuals,
    /// Its error some ten rows ahead, on the rows of the free runs.
    pub short: Option<Horizon>,
}

impl Score {
    /// Of one output, over runs that each have their forecast. The path is the first run's, whose rows
    /// are counted from its `offset`.
    pub(super) fn new(
        model: &Model,
        runs: &[(&Run, &Forecast)],
        offset: usize,
        output: usize,
    ) -> Option<Self> {
        let period = model.measurement().period(output);
        let errors: Vec<(f64, f64)> =
            runs.iter().flat_map(|(run, forecast)| run.errors(forecast, output, period)).collect();
        let (run, forecast) = runs.first().filter(|_| !errors.is_empty())?;
        let readings = runs.iter().flat_map(|(run, _)| {
            (run.from..run.rows.len()).filter_map(|row| run.rows.output(row)[output])
        });
        let (rmse, spread) =
            (moments(errors.iter().map(|(error, _)| error * error)).0.sqrt(), moments(readings).1);
        let point =
            |row: usize| (offset + row, forecast.mean[(row, output)], forecast.sd[(row, output)]);
        Some(Self {
            rmse,
            spread,
            fit_percent: (spread > 0.0).then(|| 100.0 * (1.0 - rmse / spread)),
            covered: moments(errors.iter().map(|(error, sd)| f64::from(error.abs() <= 1.96 * sd)))
                .0,
            path: (run.from..run.rows.len()).map(point).collect(),
        })
    }
}

/// Each run, with the place of its first row in its recording.
type Runs = Vec<(Run, usize)>;

fn scores(model: &Model, runs: &Runs) -> Result<Vec<Option<Score>>, Error> {
    let predict = |(run, _): &(Run, usize)| {
        model.predict(&run.rows.hide_outputs_from(run.from), Propagation::Samples)
    };
    let forecasts: Vec<Forecast> = runs.iter().map(predict).collect::<Result<_, _>>()?;
    let (both, offset): (Vec<_>, _) = (
        runs.iter().map(|run| &run.0).zip(&forecasts).collect(),
        runs.first().map_or(0, |run| run.1),
    );
    Ok((0..model.setup().outputs.len())
        .map(|output| Score::new(model, &both, offset, output))
        .collect())
}

/// The worst that is to be said of an output's free runs.
fn doubt(model: &Model, output: usize, check: &OutputCheck) -> Option<String> {
    if check.spread == 0.0 {
        return Some(
            "never changes, so there is nothing to learn from it; check the column".into(),
        );
    }
    let (score, compiled, spread) = (check.score.as_ref()?, &model.context.compiled, check.spread);
    let noise = model.estimate.noise.measurement[output] * compiled.scaling.outputs[output].scale;
    let excess = (score.rmse.powi(2) - noise * noise).max(0.0).sqrt();
    let matters = score.rmse > SLIGHT * spread;
    Some(if score.rmse > 0.8 * spread {
        "is forecast hardly better than by its average; do not trust long forecasts of it, and look for an input that is missing".into()
    } else if matters && check.linear.as_ref().is_some_and(|linear| score.rmse > 1.25 * linear.rmse)
    {
        let check =
            if compiled.setup.model.has_equations() { "check the equations, or " } else { "" };
        format!("is forecast better by a linear model; {check}try --method batch with no settings")
    } else if excess > MISS * spread {
        format!(
            "is missed on held-out rows by {:.0}% of its spread over the whole log; look for an input that is missing, or record more of that region",
            100.0 * score.rmse / spread
        )
    } else if matters && score.covered < 0.6 {
        format!(
            "is inside its 95% band in only {:.0}% of held-out rows, which are unlike those before them; record more of that region before relying on the band",
            100.0 * score.covered
        )
    } else {
        return None;
    })
}

pub(super) fn check(
    model: &Model,
    holdout: Option<&Holdout>,
    data: &[Series],
    warnings: &mut Vec<Warning>,
) -> Result<Vec<OutputCheck>, Error> {
    let mut warn = |message: String| warnings.push(Warning::new(Concern::HeldOut, message));
    if holdout.is_none() {
        warn("no rows were kept out of the fit, so its errors on new data will be larger than the report shows; try it on another log".into());
    }
    let form = &model.context.compiled.form;
    if form.growing {
        warn("the model has a growing mode, so its free runs diverge; use it only with measurements, or set model.unstable = false if the plant is stable".into());
    }
    let lead = LEAD + crate::spec::delays::longest(&form.delays);
    let run = |(index, series): (usize, &Series)| {
        let from = holdout
            .and_then(|holdout| holdout.from.get(index).copied())
            .unwrap_or(series.len() / 2);
        let offset = from.saturating_sub(lead);
        (from < series.len()).then(|| {
            (Run { rows: series.slice(offset..from + LONGEST_RUN), from: from - offset }, offset)
        })
    };
    let runs: Runs = data.iter().enumerate().rev().filter_map(run).take(MOST_RUNS).collect();
    let own =
        scores(holdout.map_or(model, |holdout| &holdout.model), &runs).unwrap_or_else(|error| {
            if !form.growing {
                warn(format!("on the last rows, {error}; do not trust its free runs"));
            }
            Vec::new()
        });
    let linear = holdout
        .and_then(|holdout| scores(holdout.linear.as_ref()?, &runs).ok())
        .unwrap_or_default();

    let longest = Vec::from_iter(
        runs.iter().map(|(run, _)| run.rows.slice(run.from.saturating_sub(SETTLING)..usize::MAX)),
    );
    let short =
        residuals(holdout.map_or(model, |holdout| &holdout.model), &longest).unwrap_or_default();

    let mut checks = Vec::new();
    for (output, name) in model.setup().outputs.iter().enumerate() {
        let readings = |(run, offset): &(Run, usize)| {
            run.rows
                .iter()
                .enumerate()
                .filter_map(|(row, (_, y))| Some((offset + row, y[output]?)))
                .collect()
        };
        let check = OutputCheck {
            spread: moments(measured(data, output)).1,
            score: own.get(output).cloned().flatten(),
            linear: linear.get(output).cloned().flatten(),
            measured: runs.first().map(readings).unwrap_or_default(),
            residuals: Residuals::default(),
            short: short.get(output).and_then(Residuals::short),
        };
        // Under feedback a free run from the logged inputs adds up noise that the loop had answered.
        let doubt =
            doubt(model, output, &check).filter(|_| !form.under_feedback || check.spread == 0.0);
        doubt.into_iter().for_each(|doubt| warn(format!("`{name}` {doubt}")));
        checks.push(check);
    }
    Ok(checks)
}

/// Gives each check its residuals. Under feedback they are all that can show a fault.
pub(super) fn add_residuals(
    model: &Model,
    data: &[Series],
    checks: &mut [OutputCheck],
    warnings: &mut Vec<Warning>,
) -> Result<(), Error> {
    for ((check, residuals), name) in
        checks.iter_mut().zip(residuals(model, data)?).zip(&model.setup().outputs)
    {
        let is_correlated =
            |(_, value): &(usize, &f64)| value.abs() > 0.5_f64.max(2.0 * residuals.chance);
        let correlated = residuals.autocorrelation.iter().enumerate().find(is_correlated);
        if let Some((lag, value)) =
            correlated.filter(|_| model.context.compiled.form.under_feedback)
        {
            let message = format!(
                "the errors of `{name}` are correlated ({value:.2} at lag {}), so the model misses some of its dynamics; look for an input that is missing",
                lag + 1
            );
            warnings.push(Warning::new(Concern::HeldOut, message));
        }
        check.residuals = residuals;
    }
    Ok(())
}
