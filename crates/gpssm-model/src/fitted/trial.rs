//! Free runs that score any model as it will be used: the filter sets its state, and it forecasts.

use gpssm_core::{HostLinearization, HostMap, Series, wrap};
use rayon::prelude::*;

use super::context::Context;
use super::estimate::Estimate;
use super::score::Score;
use crate::spec::scaling::moments;
use crate::{Forecast, Propagation};

/// The most rows of all runs together.
const MOST_ROWS: usize = 3000;
/// The runs that a way of setting the state is judged on.
const STARTS: usize = 6;
/// The segments of each of those runs.
const SEGMENTS: usize = 3;
/// A band is scaled by no less and no more than this.
const WIDENING: (f64, f64) = (0.05, 20.0);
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
    /// Each with the segment of each of its hidden rows.
    runs: Vec<(Run, Vec<usize>)>,
    propagation: Propagation,
}

/// The rows of a recording that come before the held-out ones. A tail with no measurements does not count.
pub(crate) fn kept(series: &Series, hold_out: f64) -> usize {
    let is_measured = |&row: &usize| series.output(row).iter().any(Option::is_some);
    let rows = (0..series.len()).rfind(is_measured).map_or(series.len(), |last| last + 1);
    rows - (rows as f64 * hold_out) as usize
}

impl Trial {
    /// It samples its rollouts, as a forecast does by default.
    pub(crate) fn new(runs: Vec<(Run, Vec<usize>)>) -> Self {
        Self { runs, propagation: Propagation::Samples }
    }

    /// Overlapping runs along the mean, from starts spread over the recordings, each after a short lead.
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
        Self::along_the_mean(runs.take(2 * STARTS))
    }

    /// Runs along the mean, of at most `horizon` rows each after a short lead, from end to end of the recordings.
    pub(crate) fn in_windows(data: &[Series], horizon: usize) -> Self {
        let runs = data.iter().flat_map(|series| {
            let lead = (series.len() / 4).min(LEAD / 2);
            let starts = (0..series.len() - lead).step_by(horizon.max(lead));
            starts.map(move |start| Run {
                rows: series.slice(start..start + lead + horizon),
                from: lead,
            })
        });
        Self::along_the_mean(runs)
    }

    fn along_the_mean(runs: impl Iterator<Item = Run>) -> Self {
        let segmented = |(index, run): (usize, Run)| {
            let rows = run.rows.len() - run.from;
            (run, (0..rows).map(|row| index * SEGMENTS + row * SEGMENTS / rows).collect())
        };
        Self { runs: runs.enumerate().map(segmented).collect(), propagation: Propagation::Mean }
    }

    pub(crate) fn with_propagation(self, propagation: Propagation) -> Self {
        Self { propagation, ..self }
    }

    /// Each run's forecast, unless it diverges. Its band has the uncertainty of θ if it is `whole`.
    fn forecasts(
        &self,
        context: &Context,
        estimate: &Estimate,
        whole: bool,
    ) -> Vec<Option<Forecast>> {
        let dynamics = context.dynamics(estimate).ok();
        let is_exact = context.compiled.layout.is_linear() && !estimate.parameters.has_signal();
        let propagation = if is_exact { Propagation::Mean } else { self.propagation };
        let forecast = |(run, _): &(Run, _)| {
            let (dynamics, hidden) = (dynamics.as_ref()?, run.rows.hide_outputs_from(run.from));
            let mut forecast =
                Forecast::new(dynamics, &estimate.initial, &hidden, propagation).ok()?;
            if whole {
                forecast.add_uncertainty(dynamics, estimate, &hidden);
            }
            Some(forecast)
        };
        self.runs.par_iter().map(forecast).collect()
    }

    /// Its errors, each in its output's size.
    pub(crate) fn score(&self, context: &Context, estimate: &Estimate) -> Score {
        self.score_in(context, estimate, &estimate.noise.sizes[context.compiled.states()..])
    }

    /// Its errors, in these `sizes`.
    pub(crate) fn score_in(&self, context: &Context, estimate: &Estimate, sizes: &[f64]) -> Score {
        let mut score = Score::default();
        for ((run, segments), forecast) in
            self.runs.iter().zip(self.forecasts(context, estimate, false))
        {
            for (row, &segment) in (run.from..).zip(segments) {
                for (output, reading) in run.rows.output(row).iter().enumerate() {
                    let Some(reading) = reading else { continue };
                    let guess = forecast.as_ref().map_or(f64::NAN, |all| all.mean[(row, output)]);
                    let error = wrap(reading - guess, context.compiled.periods[output]);
                    score.add(segment, output, (error / sizes[output]).powi(2));
                }
            }
        }
        score
    }

    /// The sizes of its errors in forecasts from the filter's state: of one row, and of `reach` rows.
    pub(crate) fn score_ahead(
        &self,
        context: &Context,
        estimate: &Estimate,
        reach: usize,
    ) -> [Score; 2] {
        let (compiled, mut scores) = (&context.compiled, <[Score; 2]>::default());
        let (states, dynamics) = (compiled.states(), context.dynamics(estimate).ok());
        let mut next = HostLinearization::new(compiled.width(), states);
        let mut seen = HostLinearization::new(states, compiled.outputs());
        for (Run { rows, from }, segments) in &self.runs {
            let filtered =
                dynamics.as_ref().and_then(|own| own.filter(&estimate.initial, rows).ok());
            let mut point = Vec::new();
            for (row, &segment) in (*from..).zip(segments) {
                seen.mean.fill(f64::NAN);
                if let Some((dynamics, filtered)) = dynamics.as_ref().zip(filtered.as_ref()) {
                    let is_first = (row - from).is_multiple_of(reach);
                    point.clear();
                    point.extend(if is_first { &filtered.predicted[row].mean } else { &next.mean });
                    dynamics.sensor.slope_into(&point, &mut seen);
                    point.extend(rows.input(row));
                    dynamics.slope_into(&point, &mut next);
                }
                for (o, reading) in rows.output(row).iter().enumerate() {
                    let Some(reading) = reading else { continue };
                    let next = filtered.as_ref().map_or(f64::NAN, |own| own.outputs[row].mean[o]);
                    for (score, guess) in scores.iter_mut().zip([next, seen.mean[o]]) {
                        let error = wrap(reading - guess, compiled.periods[o]);
                        score.add(segment, o, error.abs() / estimate.noise.sizes[states + o]);
                    }
                }
            }
        }
        scores
    }

    /// The factor on each output's band that makes it, over these runs, as wide as its error in
    /// `scores`. Where those differ, the greatest counts.
    pub(crate) fn widening(
        &self,
        context: &Context,
        estimate: &Estimate,
        scores: &[&Score],
    ) -> Vec<f64> {
        let forecasts = self.forecasts(context, estimate, true);
        let factor = |(output, size): (usize, &f64)| {
            let runs = self.runs.iter().zip(&forecasts);
            let errors: Vec<(f64, f64)> = runs
                .filter_map(|((run, _), forecast)| {
                    Some(run.errors(forecast.as_ref()?, output, None))
                })
                .flatten()
                .collect();
            let band = moments(errors.iter().map(|(_, sd)| sd * sd)).0.sqrt() / size;
            let error = scores.iter().filter_map(|score| score.error_of(output)).reduce(f64::max);
            error
                .filter(|_| band > 0.0)
                .map_or(1.0, |error| error / band)
                .clamp(WIDENING.0, WIDENING.1)
        };
        estimate.noise.sizes[context.compiled.states()..].iter().enumerate().map(factor).collect()
    }
}
