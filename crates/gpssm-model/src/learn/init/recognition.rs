//! The state at a row as a linear map of the rows before it, from a subspace fit.
//!
//! A window's rollout starts from it. That costs almost nothing, where a filter would have to be run again
//! whenever the model has moved.

use std::ops::Range;

use gpssm_core::dense;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;

use super::subspace::{Transitions, state_map};
use crate::Error;
use crate::learn::data::record::Record;
use crate::learn::data::survey::Survey;

/// The rows before a state, unless there are too many columns or too many states for that.
const LAGS: usize = 12;
/// The most rows and regressors of the fit.
const MOST_ROWS: usize = 6000;
const MOST_REGRESSORS: usize = 300;
/// The past is whitened as if each column had noise of this variance, so that no weight grows on noise.
const FLOOR: f64 = 1e-3;

#[derive(Clone)]
pub(crate) struct Recognition<'a> {
    /// Each output, with its gaps bridged.
    outputs: &'a [Vec<f64>],
    lags: usize,
    /// From the past to the state, whose first entries are the outputs.
    map: DMatrix<f64>,
    /// From the past to a history of uncorrelated entries, each of this `size`.
    whiten: DMatrix<f64>,
}

impl<'a> Recognition<'a> {
    /// For at most so many `states`, with histories of this `size`. It is `None` if no piece is long enough.
    pub(crate) fn new(
        survey: &'a Survey,
        record: &Record,
        states: usize,
        size: f64,
    ) -> Result<Option<Self>, Error> {
        let (inputs, outputs) = (survey.inputs(), survey.outputs.len());
        let most = MOST_REGRESSORS.min(record.len() / 4) / (2 * inputs + outputs);
        let lags = LAGS.max(2 * states / outputs).min(most).min(record.longest() / 4).max(1);
        let (map, whiten) = Default::default();
        let mut own = Self { outputs: &survey.outputs, lags, map, whiten };
        let rows = own.sample(record);
        if rows.len() < 2 {
            return Ok(None);
        }
        let ahead = |columns: usize, value: &dyn Fn(usize, usize) -> f64| {
            let cell = |i: usize, k: usize| value(rows[k] + i / columns, i % columns);
            DMatrix::from_fn(lags * columns, rows.len(), cell)
        };
        let coming = ahead(inputs, &|row, i| record.rows.input(row)[i]);
        let (past, future) =
            (own.past(record, &rows), ahead(outputs, &|row, o| own.outputs[o][row]));
        let map = state_map(&past, &coming, &future, outputs, 1e-5)?;
        own.map = map.rows(0, states.min(map.nrows())).into_owned();
        let mut covariance = past.squared() / rows.len() as f64;
        covariance.set_diagonal(&covariance.diagonal().add_scalar(FLOOR));
        own.whiten = dense::invert_lower(&dense::cholesky(&covariance)?)? * size;
        Ok(Some(own))
    }

    /// The length of a history, and the number of states.
    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.map.ncols(), self.map.nrows())
    }

    /// The rows of a piece that have a past in it, and as long a future.
    pub(crate) fn usable(&self, piece: &Range<usize>) -> Range<usize> {
        piece.start + self.lags..piece.end.saturating_sub(self.lags)
    }

    fn sample(&self, record: &Record) -> Vec<usize> {
        let rows = record.pieces.iter().flat_map(|piece| self.usable(piece));
        rows.step_by(record.len().div_ceil(MOST_ROWS).max(1)).collect()
    }

    /// For each of `rows` a column: one, then the outputs and the inputs before it.
    fn past(&self, record: &Record, rows: &[usize]) -> DMatrix<f64> {
        let size = 1 + self.lags * (self.outputs.len() + record.rows.input_count());
        let mut values = Vec::with_capacity(size * rows.len());
        for &row in rows {
            values.push(1.0);
            for then in (row - self.lags..row).rev() {
                values.extend(self.outputs.iter().map(|output| output[then]));
                values.extend_from_slice(record.rows.input(then));
            }
        }
        DMatrix::from_vec(size, rows.len(), values)
    }

    /// The subspace fit's state at each of `rows`, and the history there, one row in each column.
    pub(crate) fn at(&self, record: &Record, rows: &[usize]) -> [DMatrix<f64>; 2] {
        let past = self.past(record, rows);
        [self.map.times(&past), self.whiten.times(&past)]
    }

    /// Steps from all through `record`, with states corrected by these `weights` on the history.
    pub(crate) fn transitions(&self, record: &Record, weights: &DMatrix<f64>) -> Transitions {
        let (rows, inputs) = (self.sample(record), record.rows.input_count());
        let map = &self.map + weights.flipped().times(&self.whiten);
        let states = |shift: usize| {
            map.times(&self.past(record, &rows.iter().map(|row| row + shift).collect::<Vec<_>>()))
        };
        let mut points = states(0).resize_vertically(map.nrows() + inputs, 0.0);
        for (mut point, &row) in points.column_iter_mut().zip(&rows) {
            point.rows_mut(map.nrows(), inputs).copy_from_slice(record.rows.input(row));
        }
        Transitions { points, next: states(1) }
    }
}
