//! Predicting each row of a recording from the rows before it.

use std::ops::Range;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Gaussian, Series};

use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::Estimate;
use crate::fitted::particles::Sampler;
use crate::fitted::steps::{Sensitivity, Step};
use crate::{Error, SetAside};

/// The filter bridges shorter gaps in the measurements as well as particles would.
const SHORTEST_FREE_RUN: usize = 5;
/// The filter takes this many rows at once, which bounds its memory.
const ROWS_PER_PASS: usize = 2048;
/// The uncertainty of what was learned adds at most this many of an output's sizes to its band.
const WIDEST: f64 = 3.0;
/// A band takes on its calibrated widening over about this many rows without a measurement.
const WIDENING_ROWS: f64 = 10.0;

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

/// Each output at each row, predicted before that row's measurement was used.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Forecast {
    /// `rows × outputs`
    pub mean: DMatrix<f64>,
    /// `rows × outputs`, measurement noise included.
    pub sd: DMatrix<f64>,
    /// The readings that were not believed, and so did not set the state.
    pub set_aside: Vec<SetAside>,
}

impl Forecast {
    /// In the model's units, and before any widening. The first rows may have `early` dynamics of
    /// their own.
    pub(crate) fn new(
        dynamics: &ScaledDynamics,
        early: Option<(&ScaledDynamics, usize)>,
        prior: &Gaussian,
        series: &Series,
        propagation: Propagation,
    ) -> Result<Self, Error> {
        let empty = DMatrix::zeros(series.len(), series.output_count());
        let mut forecast = Self { mean: empty.clone(), sd: empty, set_aside: Vec::new() };
        let (mut belief, mut row) = (prior.clone(), 0);
        let mut free_runs =
            if propagation == Propagation::Samples { gaps(series) } else { Vec::new() };
        if let Some((early, rows)) = early {
            row = rows.min(series.len());
            belief = forecast.filter(early, &belief, series, 0..row)?;
            free_runs.iter_mut().for_each(|gap| gap.start = gap.start.max(row));
        }
        free_runs.retain(|gap| gap.len() >= SHORTEST_FREE_RUN);
        let sampler = (!free_runs.is_empty()).then(|| Sampler::new(dynamics)).transpose()?;
        for run in free_runs.into_iter().chain(std::iter::once(series.len()..series.len())) {
            for first in (row..run.start).step_by(ROWS_PER_PASS) {
                belief = forecast.filter(
                    dynamics,
                    &belief,
                    series,
                    first..run.start.min(first + ROWS_PER_PASS),
                )?;
            }
            if let Some(sampler) = sampler.as_ref().filter(|_| !run.is_empty()) {
                belief = sampler.run(&belief, series, run.clone(), &mut forecast)?;
            }
            row = run.end;
        }
        Ok(forecast)
    }

    fn filter(
        &mut self,
        dynamics: &ScaledDynamics,
        belief: &Gaussian,
        series: &Series,
        rows: Range<usize>,
    ) -> Result<Gaussian, Error> {
        let filtered =
            dynamics.filter(belief, &series.slice(rows.clone())).map_err(|error| match error {
                gpssm_control::Error::Diverged { row } => Error::Forecast { row: rows.start + row },
                other => other.into(),
            })?;
        for (row, output) in rows.zip(&filtered.outputs) {
            self.mean.set_row(row, &output.mean.transpose());
            self.sd.set_row(row, &output.covariance.diagonal().map(f64::sqrt).transpose());
        }
        Ok(filtered.next)
    }

    /// Adds d Σ dᵀ to each variance, where Σ is the covariance of θ and W, and d the slope by them of
    /// the prediction along the mean's path. It is a linearisation, so it stops growing at many times
    /// the output's size, and stays there from any row where the path is lost.
    pub(crate) fn add_uncertainty(
        &mut self,
        dynamics: &ScaledDynamics,
        estimate: &Estimate,
        series: &Series,
    ) {
        let Some(covariance) = &estimate.covariance else { return };
        let (mut slopes, mut belief) =
            (Sensitivity::new(dynamics, covariance.nrows()), estimate.initial.clone());
        let mut variances =
            DMatrix::from_element(series.len(), series.output_count(), f64::INFINITY);
        for first in (0..series.len()).step_by(ROWS_PER_PASS) {
            let rows = series.slice(first..first + ROWS_PER_PASS);
            let Ok(filtered) = dynamics.filter(&belief, &rows) else { break };
            for (row, step) in
                Step::along(dynamics, &filtered, &rows).map_while(Result::ok).enumerate()
            {
                let seen = slopes.advance(&step, &filtered, &rows, row).transpose();
                let pulled = covariance.times(&seen);
                for output in 0..seen.ncols() {
                    variances[(first + row, output)] =
                        seen.column(output).dot(&pulled.column(output)).abs();
                }
            }
            belief = filtered.next;
        }
        let sizes = &estimate.noise.sizes[belief.mean.len()..];
        for (k, (sd, variance)) in self.sd.iter_mut().zip(&variances).enumerate() {
            let most = WIDEST * sizes[k / series.len()]
                + (self.mean[k] - self.mean[k - k % series.len()]).abs();
            *sd = sd.hypot(variance.sqrt().min(most));
        }
    }

    /// Multiplies each band by its factor, phased in as the last measurement recedes.
    pub(crate) fn widen(&mut self, series: &Series, factors: &[f64]) {
        let mut gap = 0.0;
        for (row, (_, outputs)) in series.iter().enumerate() {
            for (output, factor) in factors.iter().enumerate() {
                self.sd[(row, output)] *= factor + (1.0 - factor) * (-gap / WIDENING_ROWS).exp();
            }
            gap = if outputs.iter().any(Option::is_some) { 0.0 } else { gap + 1.0 };
        }
    }
}

/// The stretches of rows that have no measurement: one, often empty, before each measured row and
/// after the last.
pub(crate) fn gaps(series: &Series) -> Vec<Range<usize>> {
    let measured = (0..series.len()).filter(|&row| series.output(row).iter().any(Option::is_some));
    let mut start = 0;
    measured.chain([series.len()]).map(|row| std::mem::replace(&mut start, row + 1)..row).collect()
}
