//! Judging a fit by its forecasts of rows that it was not fitted to.

use gpssm_core::{Series, wrap};

use super::context::Context;
use crate::fitted::estimate::Estimate;
use crate::spec::scaling::moments;
use crate::{Error, Forecast, Propagation};

/// With fewer held-out rows than this, a choice would be noise, and none are held out.
const FEWEST: usize = 20;
/// The longest free run, and the most rows of all runs together.
const LONGEST_RUN: usize = 1000;
const MOST_ROWS: usize = 3000;
/// The runs that a way of setting the state is judged on.
const STARTS: usize = 6;
/// The measured rows that set the state before a run.
pub(crate) const LEAD: usize = 100;

/// Rows whose outputs are hidden from `from` on.
#[derive(Clone)]
pub(crate) struct Run {
    pub(crate) rows: Series,
    pub(crate) from: usize,
}

impl Run {
    /// An output's errors on the hidden rows, each with the standard deviation that was forecast.
    pub(crate) fn errors(
        &self,
        forecast: &Forecast,
        output: usize,
        period: Option<f64>,
    ) -> Vec<(f64, f64)> {
        let error = |row: usize| {
            let error = self.rows.output(row)[output]? - forecast.mean[(row, output)];
            Some((wrap(error, period), forecast.sd[(row, output)]))
        };
        (self.from..self.rows.len()).filter_map(error).collect()
    }
}

/// Free runs to score a fit on.
#[derive(Clone)]
pub(crate) struct Trial {
    runs: Vec<Run>,
    propagation: Propagation,
}

/// The rows of a recording that come before the held-out ones. A tail with no measurements does not count.
pub(crate) fn kept(series: &Series, hold_out: f64) -> usize {
    let is_measured = |&row: &usize| series.output(row).iter().any(Option::is_some);
    let rows = (0..series.len()).rfind(is_measured).map_or(series.len(), |last| last + 1);
    rows - (rows as f64 * hold_out) as usize
}

impl Trial {
    /// Runs over each recording from its `first` row on, given the recording's number.
    pub(crate) fn new(data: &[Series], first: impl Fn(usize, &Series) -> usize) -> Self {
        let spans = || {
            data.iter()
                .enumerate()
                .map(|(index, series)| (series, first(index, series)..series.len()))
        };
        let starts = spans()
            .flat_map(|(series, rows)| rows.step_by(LONGEST_RUN).map(move |start| (series, start)));
        let rows: usize = spans().map(|(_, rows)| rows.len()).sum();
        let run = |(series, start): (&Series, usize)| Run {
            rows: series.slice(start.saturating_sub(LEAD)..start + LONGEST_RUN),
            from: start.min(LEAD),
        };
        let runs = starts.step_by(rows.div_ceil(MOST_ROWS).max(1)).map(run).collect();
        Self { runs, propagation: Propagation::Samples }
    }

    /// Runs over what each recording has beyond its `kept` rows; `None` if that is too little.
    pub(crate) fn after(data: &[Series], kept: &[Series]) -> Option<Self> {
        let trial = Self::new(data, |index, _| kept[index].len());
        let measured = |run: &Run| {
            run.rows.iter().skip(run.from).filter(|(_, y)| y.iter().any(Option::is_some)).count()
        };
        (trial.runs.iter().map(measured).sum::<usize>() >= FEWEST).then_some(trial)
    }

    /// Overlapping runs from starts spread over the recordings, each after a short lead.
    pub(crate) fn from_many_starts(data: &[Series]) -> Self {
        let rows: usize = data.iter().map(Series::len).sum();
        let runs = data.iter().flat_map(|series| {
            let (lead, length) =
                ((series.len() / 4).min(LEAD / 2), (series.len() / 3).min(MOST_ROWS / STARTS));
            let starts =
                (0..series.len() - lead - length / 2).step_by(rows.div_ceil(STARTS).max(1));
            starts.map(move |start| Run {
                rows: series.slice(start..start + lead + length),
                from: lead,
            })
        });
        Self { runs: runs.take(2 * STARTS).collect(), propagation: Propagation::Mean }
    }

    pub(crate) fn with_propagation(self, propagation: Propagation) -> Self {
        Self { propagation, ..self }
    }

    /// The mean over the outputs of the bands' RMS standard deviation, in each output's size.
    pub(crate) fn spread(&self, context: &Context, estimate: &Estimate) -> Result<f64, Error> {
        let sizes = &estimate.noise.sizes[context.compiled.states()..];
        let spread = |(errors, size): (Vec<(f64, f64)>, &f64)| {
            moments(errors.iter().map(|(_, sd)| sd * sd)).0.sqrt() / size
        };
        Ok(self.errors(context, estimate, true)?.into_iter().zip(sizes).map(spread).sum::<f64>()
            / sizes.len() as f64)
    }

    /// Each output's free-run errors, with the standard deviation that was forecast for each. It
    /// includes the uncertainty of θ if it is `whole`.
    fn errors(
        &self,
        context: &Context,
        estimate: &Estimate,
        whole: bool,
    ) -> Result<Vec<Vec<(f64, f64)>>, Error> {
        let dynamics = context.dynamics(estimate)?;
        let mut errors = vec![Vec::new(); context.compiled.outputs()];
        for run in &self.runs {
            let hidden = run.rows.hide_outputs_from(run.from);
            let mut forecast =
                Forecast::new(&dynamics, &estimate.initial, &hidden, self.propagation)?;
            if whole {
                forecast.add_uncertainty(&dynamics, estimate, &hidden);
            }
            for (output, errors) in errors.iter_mut().enumerate() {
                errors.extend(run.errors(&forecast, output, context.compiled.periods[output]));
            }
        }
        Ok(errors)
    }

    /// The mean square of the errors, each in its output's size; infinite for a fit that diverges.
    pub(crate) fn score(&self, context: &Context, estimate: &Estimate) -> f64 {
        let Ok(errors) = self.errors(context, estimate, false) else { return f64::INFINITY };
        let sizes = &estimate.noise.sizes[context.compiled.states()..];
        let squares = errors
            .iter()
            .zip(sizes)
            .flat_map(|(errors, size)| errors.iter().map(move |(error, _)| (error / size).powi(2)));
        moments(squares).0
    }

    /// The factor on each output's band that makes its errors one standard deviation on average.
    pub(crate) fn widening(
        &self,
        context: &Context,
        estimate: &Estimate,
    ) -> Result<Vec<f64>, Error> {
        let factor = |errors: &Vec<(f64, f64)>| {
            let squares = errors.iter().map(|(error, sd)| (error / sd).powi(2));
            moments(squares).0.sqrt().clamp(1.0, 10.0)
        };
        Ok(self.errors(context, estimate, true)?.iter().map(factor).collect())
    }
}
