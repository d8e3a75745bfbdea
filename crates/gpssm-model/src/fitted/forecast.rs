//! Predicting each row of a recording from the rows before it.

use std::ops::Range;
use std::sync::OnceLock;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series};
use rayon::prelude::*;

use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::particles::{SHARES, Sampler};
use crate::{Error, SetAside};

/// The filter bridges shorter gaps in the measurements as well as particles would.
const SHORTEST_FREE_RUN: usize = 5;
/// The filter takes this many rows at once, which bounds its memory.
pub(crate) const ROWS_PER_PASS: usize = 2048;

/// How a forecast crosses rows that have no measurements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Propagation {
    /// By sampling rollouts, whose spread gives the band.
    #[default]
    Samples,
    /// By following the mean alone, with a band from the linearised model.
    Mean,
}

/// What [`Model::predict_with`](crate::Model::predict_with) is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prediction {
    pub(crate) propagation: Propagation,
    pub(crate) ahead: usize,
    pub(crate) has_states: bool,
}

impl Default for Prediction {
    fn default() -> Self {
        Self::new()
    }
}

impl Prediction {
    /// The outputs one row ahead, by sampling.
    pub fn new() -> Self {
        Self { propagation: Propagation::Samples, ahead: 1, has_states: false }
    }

    /// Sets how rows with no measurements are crossed.
    #[must_use]
    pub fn with_propagation(self, propagation: Propagation) -> Self {
        Self { propagation, ..self }
    }

    /// Predicts row t from the outputs up to row t − `rows`, which must be at least 1.
    #[must_use]
    pub fn with_ahead(self, rows: usize) -> Self {
        Self { ahead: rows, ..self }
    }

    /// Also predicts the states.
    #[must_use]
    pub fn with_states(self, has_states: bool) -> Self {
        Self { has_states, ..self }
    }
}

/// Each output at each row, predicted before that row's measurement was used.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Forecast {
    /// `rows × outputs`
    pub mean: DMatrix<f64>,
    /// `rows × outputs`, measurement noise included.
    pub sd: DMatrix<f64>,
    /// `rows × states`, from the same readings. It has no columns unless the states were asked for.
    pub state_mean: DMatrix<f64>,
    /// The same size.
    pub state_sd: DMatrix<f64>,
    /// The readings that were not believed, and so did not set the state.
    pub set_aside: Vec<SetAside>,
}

impl Forecast {
    pub(super) fn empty(rows: usize, columns: usize) -> Self {
        let [(mean, sd), (state_mean, state_sd)] = [columns, 0]
            .map(|columns| (DMatrix::zeros(rows, columns), DMatrix::zeros(rows, columns)));
        Self { mean, sd, state_mean, state_sd, set_aside: Vec::new() }
    }

    /// One row ahead, in the model's units, and before any widening. A quarter of the usual particles
    /// is enough to compare models by.
    pub(crate) fn new(
        dynamics: &ScaledDynamics,
        prior: &Gaussian,
        series: &Series,
        propagation: Propagation,
    ) -> Result<Self, Error> {
        let usual =
            Forecaster::new(dynamics, None, Prediction::new().with_propagation(propagation));
        Forecaster { shares: SHARES / 4, ..usual }.forecast(prior, series, &|_| ())
    }
}

/// The rows that are predicted so far ahead from the readings before `start` and no others.
pub(super) fn reach(series: &Series, start: usize, ahead: usize) -> Range<usize> {
    let next = (start..series.len()).find(|&row| is_measured(series, row)).unwrap_or(series.len());
    let first = if start == 0 { 0 } else { (start - 1).saturating_add(ahead) };
    first.min(series.len())..next.saturating_add(ahead).min(series.len())
}

pub(super) fn is_measured(series: &Series, row: usize) -> bool {
    series.output(row).iter().any(Option::is_some)
}

/// Is told the row after each measured one, with the belief there.
type Visitor<'a> = dyn FnMut(Vec<(usize, &Gaussian)>) -> Result<(), Error> + 'a;

/// It works in the model's units. Any states follow the outputs, as further columns.
pub(super) struct Forecaster<'a> {
    dynamics: &'a ScaledDynamics,
    /// The dynamics of so many first rows, if they have their own.
    early: Option<(&'a ScaledDynamics, usize)>,
    wanted: Prediction,
    shares: usize,
    sampler: OnceLock<Sampler<'a>>,
}

impl<'a> Forecaster<'a> {
    pub(super) fn new(
        dynamics: &'a ScaledDynamics,
        early: Option<(&'a ScaledDynamics, usize)>,
        wanted: Prediction,
    ) -> Self {
        Self { dynamics, early, wanted, shares: SHARES, sampler: OnceLock::new() }
    }

    fn columns(&self) -> usize {
        let compiled = &self.dynamics.host.compiled;
        compiled.outputs() + if self.wanted.has_states { compiled.states() } else { 0 }
    }

    fn early_rows(&self) -> usize {
        self.early.map_or(0, |(_, rows)| rows)
    }

    /// `progress` is told the rows that are done.
    pub(super) fn forecast(
        &self,
        prior: &Gaussian,
        series: &Series,
        progress: &dyn Fn(usize),
    ) -> Result<Forecast, Error> {
        if self.wanted.ahead == 1 {
            return self.run(prior, series, 0, &mut |starts| {
                starts.last().into_iter().for_each(|(row, _)| progress(*row));
                Ok(())
            });
        }
        let mut forecast = Forecast::empty(series.len(), self.columns());
        let mut branch = |starts: Vec<(usize, &Gaussian)>| {
            starts.chunks(64).try_for_each(|starts| {
                let runs =
                    starts.par_iter().map(|&(start, belief)| self.free_run(belief, series, start));
                for (rows, run) in
                    runs.collect::<Vec<_>>().into_iter().collect::<Result<Vec<_>, _>>()?
                {
                    forecast.mean.rows_range_mut(rows.clone()).copy_from(&run.0);
                    forecast.sd.rows_range_mut(rows).copy_from(&run.1);
                }
                progress(starts[0].0);
                Ok(())
            })
        };
        branch(vec![(0, prior)])?;
        // Later readings set no state that a forecast starts from.
        let used = series.slice(0..series.len().saturating_sub(self.wanted.ahead));
        self.run(prior, &used, 0, &mut branch)?;
        Ok(forecast)
    }

    /// The means and the deviations of the [`reach`] of `start`, as if every reading from there on were hidden.
    #[allow(clippy::type_complexity)]
    fn free_run(
        &self,
        belief: &Gaussian,
        series: &Series,
        start: usize,
    ) -> Result<(Range<usize>, (DMatrix<f64>, DMatrix<f64>)), Error> {
        let rows = reach(series, start, self.wanted.ahead);
        let end = rows.end.max(start.max(self.early_rows()) + SHORTEST_FREE_RUN);
        let run =
            self.run(belief, &series.slice(start..end).hide_outputs_from(0), start, &mut |_| {
                Ok(())
            })?;
        let [mean, sd] =
            [run.mean, run.sd].map(|all| all.rows(rows.start - start, rows.len()).into_owned());
        Ok((rows, (mean, sd)))
    }

    /// One row ahead, along `series`, which starts at the row `origin` of its recording.
    fn run(
        &self,
        prior: &Gaussian,
        series: &Series,
        origin: usize,
        visit: &mut Visitor,
    ) -> Result<Forecast, Error> {
        let (mut forecast, mut belief) =
            (Forecast::empty(series.len(), self.columns()), prior.clone());
        let mut row = self.early_rows().saturating_sub(origin).min(series.len());
        let placed = |error| match error {
            Error::Forecast { row } => Error::Forecast { row: origin + row },
            other => other,
        };
        if let Some((early, _)) = self.early.filter(|_| row > 0) {
            belief =
                filter(early, &belief, series, 0..row, &mut forecast, visit).map_err(placed)?;
        }
        // The filter is exact for a linear model.
        let samples =
            self.wanted.propagation == Propagation::Samples && !self.dynamics.host.is_linear();
        let free_runs = if samples { gaps(series) } else { Vec::new() };
        let free_runs = free_runs
            .into_iter()
            .map(move |gap| gap.start.max(row)..gap.end)
            .filter(|gap| gap.len() >= SHORTEST_FREE_RUN);
        for run in free_runs.chain(std::iter::once(series.len()..series.len())) {
            for first in (row..run.start).step_by(ROWS_PER_PASS) {
                let rows = first..run.start.min(first + ROWS_PER_PASS);
                belief = filter(self.dynamics, &belief, series, rows, &mut forecast, visit)
                    .map_err(placed)?;
            }
            if !run.is_empty() {
                belief = self
                    .sampler()?
                    .run(&belief, series, (origin, run.clone()), &mut forecast)
                    .map_err(placed)?;
            }
            row = run.end;
        }
        Ok(forecast)
    }

    fn sampler(&self) -> Result<&Sampler<'a>, Error> {
        if let Some(sampler) = self.sampler.get() {
            return Ok(sampler);
        }
        let sampler = Sampler::new(self.dynamics, self.shares)?;
        Ok(self.sampler.get_or_init(|| sampler))
    }
}

/// Fills these rows of `forecast`, and returns the belief after them.
fn filter(
    dynamics: &ScaledDynamics,
    belief: &Gaussian,
    series: &Series,
    rows: Range<usize>,
    forecast: &mut Forecast,
    visit: &mut Visitor,
) -> Result<Gaussian, Error> {
    let filtered =
        dynamics.filter(belief, &series.slice(rows.clone())).map_err(|error| match error {
            gpssm_control::Error::Diverged { row } => Error::Forecast { row: rows.start + row },
            other => other.into(),
        })?;
    for ((row, output), state) in rows.clone().zip(&filtered.outputs).zip(&filtered.predicted) {
        let entries = [output, state].into_iter().flat_map(|belief| {
            (0..belief.mean.len()).map(|i| (belief.mean[i], belief.covariance[(i, i)]))
        });
        for (column, (mean, variance)) in entries.take(forecast.mean.ncols()).enumerate() {
            (forecast.mean[(row, column)], forecast.sd[(row, column)]) =
                (mean, variance.max(0.0).sqrt());
        }
    }
    let afters = rows.zip(filtered.predicted.iter().skip(1).chain([&filtered.next]));
    visit(
        afters
            .filter(|(row, _)| is_measured(series, *row))
            .map(|(row, belief)| (row + 1, belief))
            .collect(),
    )?;
    Ok(filtered.next)
}

/// The stretches of rows that have no measurement: one, often empty, before each measured row and
/// after the last.
pub(crate) fn gaps(series: &Series) -> Vec<Range<usize>> {
    let measured = (0..series.len()).filter(|&row| is_measured(series, row));
    let mut start = 0;
    measured.chain([series.len()]).map(|row| std::mem::replace(&mut start, row + 1)..row).collect()
}
