//! What a forecast's band has beyond the filter's own: the doubt in what was learned, and its calibration.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Gaussian, Series};
use rayon::prelude::*;

use super::dynamics::ScaledDynamics;
use super::estimate::Estimate;
use super::forecast::{ROWS_PER_PASS, is_measured, reach};
use super::steps::{Sensitivity, Step};
use crate::Forecast;

/// The uncertainty of what was learned adds at most this many of an output's sizes to its band.
const WIDEST: f64 = 3.0;
/// A band takes on its calibrated widening over about this many rows without a measurement.
pub(crate) const WIDENING_ROWS: f64 = 10.0;

/// The mean's path at one row, with its slopes by θ and W.
#[derive(Clone)]
struct Path<'a> {
    dynamics: &'a ScaledDynamics,
    covariance: &'a DMatrix<f64>,
    belief: Gaussian,
    slopes: Sensitivity<'a>,
}

impl<'a> Path<'a> {
    /// Goes through `series`, and returns d Σ dᵀ for so many `columns` of the rows from `first` on. It is
    /// infinite from where the path is lost. `visit` is told each row that follows a measured one.
    fn follow(
        mut self,
        series: &Series,
        first: usize,
        columns: usize,
        visit: &mut dyn FnMut(usize, &Gaussian, &Sensitivity<'a>),
    ) -> DMatrix<f64> {
        let mut variances = DMatrix::from_element(series.len() - first, columns, f64::INFINITY);
        for start in (0..series.len()).step_by(ROWS_PER_PASS) {
            let rows = series.slice(start..start + ROWS_PER_PASS);
            let Ok(filtered) = self.dynamics.filter(&self.belief, &rows) else { break };
            for (row, step) in
                Step::along(self.dynamics, &filtered, &rows).map_while(Result::ok).enumerate()
            {
                let place = (start + row).checked_sub(first);
                let states = (place.is_some() && columns > series.output_count())
                    .then(|| self.slopes.state.clone());
                let outputs = self.slopes.advance(&step, &filtered, &rows, row);
                if let Some(place) = place {
                    for (slopes, offset) in [(outputs, 0)]
                        .into_iter()
                        .chain(states.map(|states| (states, series.output_count())))
                    {
                        let slopes = slopes.transpose();
                        let pulled = self.covariance.times(&slopes);
                        for k in 0..slopes.ncols() {
                            variances[(place, offset + k)] =
                                slopes.column(k).dot(&pulled.column(k)).abs();
                        }
                    }
                }
                if is_measured(&rows, row) {
                    visit(
                        start + row + 1,
                        filtered.predicted.get(row + 1).unwrap_or(&filtered.next),
                        &self.slopes,
                    );
                }
            }
            self.belief = filtered.next;
        }
        variances
    }

    /// The same for each row as predicted so far `ahead`, by a free run from every measured row.
    fn branch(
        self,
        series: &Series,
        ahead: usize,
        columns: usize,
        progress: &dyn Fn(usize),
    ) -> DMatrix<f64> {
        let mut variances = DMatrix::from_element(series.len(), columns, f64::INFINITY);
        let mut finish = |paths: Vec<(usize, Self)>| {
            paths.last().into_iter().for_each(|(row, _)| progress(*row));
            let run = |(start, path): (usize, Self)| {
                let rows = reach(series, start, ahead);
                let hidden = series.slice(start..rows.end).hide_outputs_from(0);
                (path.follow(&hidden, rows.start - start, columns, &mut |_, _, _| ()), rows)
            };
            for (found, rows) in paths.into_par_iter().map(run).collect::<Vec<_>>() {
                variances.rows_range_mut(rows).copy_from(&found);
            }
        };
        let (mut paths, dynamics, covariance) =
            (vec![(0, self.clone())], self.dynamics, self.covariance);
        let used = series.slice(0..series.len().saturating_sub(ahead));
        self.follow(&used, used.len(), columns, &mut |row, belief, slopes| {
            paths.push((
                row,
                Self { dynamics, covariance, belief: belief.clone(), slopes: slopes.clone() },
            ));
            if paths.len() >= 64 {
                finish(std::mem::take(&mut paths));
            }
        });
        finish(paths);
        variances
    }
}

impl Forecast {
    /// Adds d Σ dᵀ to each variance, where Σ is the covariance of θ and W, and d the slope by them of
    /// the prediction along the mean's path. It is a linearisation, so it stops growing at many times
    /// the output's size, and stays there from any row where the path is lost.
    pub(crate) fn add_uncertainty(
        &mut self,
        dynamics: &ScaledDynamics,
        estimate: &Estimate,
        series: &Series,
    ) {
        self.add_uncertainty_ahead(dynamics, estimate, series, 1, &|_| ());
    }

    pub(super) fn add_uncertainty_ahead(
        &mut self,
        dynamics: &ScaledDynamics,
        estimate: &Estimate,
        series: &Series,
        ahead: usize,
        progress: &dyn Fn(usize),
    ) {
        let Some(covariance) = &estimate.covariance else { return };
        let (compiled, columns) = (&dynamics.host.compiled, self.mean.ncols());
        let path = Path {
            dynamics,
            covariance,
            belief: estimate.initial.clone(),
            slopes: Sensitivity::new(dynamics, covariance.nrows()),
        };
        let variances = match ahead {
            1 => path.follow(series, 0, columns, &mut |row, _, _| progress(row)),
            _ => path.branch(series, ahead, columns, progress),
        };
        let (of_states, of_outputs) = estimate.noise.sizes.split_at(compiled.states());
        // Any basis would do for states that nothing names, and Σ has that freedom in it.
        let is_named = |state: usize| {
            compiled.setup.model.has_equations() || compiled.layout.observed.contains(&state)
        };
        for (column, size) in of_outputs.iter().chain(of_states).enumerate().take(columns) {
            for row in (0..series.len())
                .filter(|_| column.checked_sub(of_outputs.len()).is_none_or(is_named))
            {
                let most =
                    WIDEST * size + (self.mean[(row, column)] - self.mean[(0, column)]).abs();
                self.sd[(row, column)] =
                    self.sd[(row, column)].hypot(variances[(row, column)].sqrt().min(most));
            }
        }
    }

    /// Multiplies each output's band by its factor, phased in as the last measurement that was used recedes.
    pub(super) fn widen(&mut self, series: &Series, factors: &[f64], ahead: usize) {
        let mut start = 0;
        for row in 0..series.len() {
            start = row
                .checked_sub(ahead)
                .filter(|&used| is_measured(series, used))
                .map_or(start, |used| used + 1);
            let fresh = (-((row - start) as f64) / WIDENING_ROWS).exp();
            for (output, factor) in factors.iter().enumerate() {
                self.sd[(row, output)] *= factor + (1.0 - factor) * fresh;
            }
        }
    }
}
