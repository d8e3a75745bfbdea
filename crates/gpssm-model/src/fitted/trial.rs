//! Judging a fit by its forecasts of rows that it was not fitted to.

use gpssm_core::{Series, wrap};

use super::context::Context;
use crate::fitted::estimate::Estimate;
use crate::{Error, Forecast, Propagation};

/// With fewer held-out rows than this, a choice would be noise, and none are held out.
const FEWEST: usize = 20;
/// The longest free run, and the most rows of all runs together.
const LONGEST_RUN: usize = 1000;
const MOST_ROWS: usize = 3000;
/// The measured rows that set the state before a run.
const LEAD: usize = 100;

/// Rows whose outputs are hidden from `from` on.
struct Run {
    rows: Series,
    from: usize,
}

/// Free runs to score a fit on.
pub(crate) struct Trial {
    runs: Vec<Run>,
}

/// The rows of a recording that come before the held-out ones. A tail with no measurements does not count.
pub(crate) fn kept(series: &Series, hold_out: f64) -> usize {
    let is_measured = |&row: &usize| series.output(row).iter().any(Option::is_some);
    let rows = (0..series.len()).rfind(is_measured).map_or(series.len(), |last| last + 1);
    rows - (rows as f64 * hold_out) as usize
}

/// The rows to fit, and a trial on the rest; `None` if the data is too short to spare any.
pub(crate) fn split(data: &[Series], hold_out: f64) -> Option<(Vec<Series>, Trial)> {
    let kept = |series: &Series| kept(series, hold_out);

    let trial = Trial::new(data, kept);
    let measured = |run: &Run| {
        run.rows.iter().skip(run.from).filter(|(_, y)| y.iter().any(Option::is_some)).count()
    };
    let enough = trial.runs.iter().map(measured).sum::<usize>() >= FEWEST;
    enough.then(|| (data.iter().map(|series| series.slice(0..kept(series))).collect(), trial))
}

impl Trial {
    /// Runs over each recording from its `first` row on.
    pub(crate) fn new(data: &[Series], first: impl Fn(&Series) -> usize) -> Self {
        let starts = data.iter().flat_map(|series| {
            (first(series)..series.len()).step_by(LONGEST_RUN).map(move |start| (series, start))
        });
        let rows: usize =
            data.iter().map(|series| series.len().saturating_sub(first(series))).sum();
        let run = |(series, start): (&Series, usize)| Run {
            rows: series.slice(start.saturating_sub(LEAD)..start + LONGEST_RUN),
            from: start.min(LEAD),
        };
        Self { runs: starts.step_by(rows.div_ceil(MOST_ROWS).max(1)).map(run).collect() }
    }

    /// Each output's free-run errors, with the standard deviation that was forecast for each.
    fn errors(
        &self,
        context: &Context,
        estimate: &Estimate,
    ) -> Result<Vec<Vec<(f64, f64)>>, Error> {
        let dynamics = context.dynamics(estimate)?;
        let mut errors = vec![Vec::new(); context.compiled.outputs()];
        for Run { rows, from } in &self.runs {
            let forecast = Forecast::new(
                &dynamics,
                &estimate.initial,
                &rows.hide_outputs_from(*from),
                Propagation::Samples,
            )?;
            for (output, errors) in errors.iter_mut().enumerate() {
                errors.extend((*from..rows.len()).filter_map(|row| {
                    let error = rows.output(row)[output]? - forecast.mean[(row, output)];
                    Some((
                        wrap(error, context.compiled.periods[output]),
                        forecast.sd[(row, output)],
                    ))
                }));
            }
        }
        Ok(errors)
    }

    /// The mean square of the errors, each in its output's size; infinite for a fit that diverges.
    pub(crate) fn score(&self, context: &Context, estimate: &Estimate) -> f64 {
        let Ok(errors) = self.errors(context, estimate) else { return f64::INFINITY };
        let sizes = &estimate.noise.sizes[context.compiled.states()..];
        let squares = errors
            .iter()
            .zip(sizes)
            .flat_map(|(errors, size)| errors.iter().map(move |(error, _)| (error / size).powi(2)));
        crate::spec::scaling::moments(squares).0
    }

    /// The factor on each output's band that makes its errors one standard deviation on average.
    pub(crate) fn widening(
        &self,
        context: &Context,
        estimate: &Estimate,
    ) -> Result<Vec<f64>, Error> {
        let factor = |errors: &Vec<(f64, f64)>| {
            let squares = errors.iter().map(|(error, sd)| (error / sd).powi(2));
            crate::spec::scaling::moments(squares).0.sqrt().clamp(1.0, 10.0)
        };
        Ok(self.errors(context, estimate)?.iter().map(factor).collect())
    }
}
