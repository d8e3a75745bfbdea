//! Cross-validation: forecasts of each block of rows by the fit to all the others.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View, add_product, product};
use gpssm_core::{Gaussian, Series};
use gpssm_expr::Order;
use rayon::prelude::*;

use super::descent::Fit;
use super::predictor::Predictor;
use super::slopes::{Slopes, sensor_slopes};
use super::stepper::{Stepper, blocks};
use crate::learn::data::record::Record;

/// The rows that come before a forecast. The first of them only fill the dead time, as in a new log,
/// so that a delay does not gain inputs that other models are not shown. The rest set the state.
const LEAD: usize = 100;
/// The steps that take a fit from all the rows to those outside a block, and those for a linear fit
/// to up to this many rows, which has further to go and costs little.
const REFIT_STEPS: usize = 6;
const SHORT_REFIT: (usize, usize) = (20, 1000);
/// A forecast that is this many times its output's size out has failed, and by how much is no matter.
const WORST: f64 = 10.0;

/// For each block, the mean over the outputs of the RMS error in the output's size.
#[derive(Clone, Debug, Default)]
pub(crate) struct Validation {
    /// In a free run.
    pub(crate) free: Vec<f64>,
    /// One row ahead, or a few.
    pub(crate) ahead: Vec<f64>,
}

impl Fit {
    /// The mean and the covariance of its states, the second widened to serve as p(x₀).
    pub(crate) fn visited(&self) -> Option<Gaussian> {
        let mut states = self.states()?;
        let mean = states.column_mean();
        states.column_iter_mut().for_each(|mut state| state -= &mean);
        let mut covariance = states.squared() * (4.0 / states.ncols() as f64);
        covariance.set_diagonal(&covariance.diagonal().map(|variance| variance * 1.0001 + 1e-10));
        Gaussian::new(mean, covariance).ok()
    }

    /// The fit to the rows outside `block`. It is restrained only at the end: one that is held at a
    /// limit could hardly move, and would keep what it has learned from the block.
    fn refitted(&self, block: &Range<usize>) -> Option<Self> {
        let loose = Self {
            is_restrained: self.predictor.gp.is_some(),
            ..self.moved_to(self.record.without(block))
        };
        let is_short = self.predictor.gp.is_none() && self.record.len() <= SHORT_REFIT.1;
        let mut fit = loose.descend(if is_short { SHORT_REFIT.0 } else { REFIT_STEPS })?;
        fit.restrain().then_some(fit)
    }

    /// The errors on each block of `record`, which may have rows that it was not fitted to. Those
    /// that are not of a free run are of forecasts that `reach` this many rows.
    pub(crate) fn validate(
        &self,
        record: &Record,
        (delay, reach): (usize, usize),
        blocks: &[Range<usize>],
    ) -> Option<Validation> {
        let prior = self.visited()?;
        let score = |block: &Range<usize>| {
            let fit = self.refitted(block)?;
            Some(
                [None, Some(reach)]
                    .map(|reach| fit.forecast_error(record, &prior, block, delay, reach)),
            )
        };
        let scores: Vec<[f64; 2]> = blocks.par_iter().map(score).collect::<Option<_>>()?;
        let column = |k: usize| scores.iter().map(|score| score[k]).collect();
        Some(Validation { free: column(0), ahead: column(1) })
    }

    /// Its error on the rows of `record` in `block`, in a free run or with the filter's state taken up
    /// each `reach` rows. Past one row it is the mean error's size, in which a rare change of load
    /// counts for less.
    pub(crate) fn forecast_error(
        &self,
        record: &Record,
        prior: &Gaussian,
        block: &Range<usize>,
        delay: usize,
        reach: Option<usize>,
    ) -> f64 {
        let power = if reach.is_some_and(|rows| rows > 1) { 1 } else { 2 };
        let (predictor, rows) = (&self.predictor, &*record.rows);
        let mut sums = vec![(0.0, 0.0); self.sizes.len()];
        let [mut free, mut filter] = [(); 2].map(|()| Stepper::new(predictor, Order::Values));
        for piece in &record.pieces {
            let end = piece.end.min(block.end);
            let first = LEAD.min((end + delay).saturating_sub(piece.start) / 2);
            let from = block.start.max(piece.start + first.saturating_sub(delay).max(first / 4));
            if from >= end {
                continue;
            }
            let lead = from
                .saturating_sub(LEAD.saturating_sub(delay).max(LEAD / 4))
                .max(piece.start)..from;
            let start = settle(predictor, &self.variances, prior, rows, lead);
            filter.state.copy_from_slice(start.as_slice());
            // One row ahead, the filter's own errors are the forecast's.
            let length = reach.filter(|&rows| rows > 1).unwrap_or(end - from);
            for first in (from..end).step_by(length) {
                free.state.copy_from_slice(&filter.state);
                for block in blocks(first..end.min(first + length)) {
                    free.run(rows, block.clone(), reach == Some(1));
                    for (t, row) in block.clone().enumerate() {
                        for (o, (sum, count)) in sums.iter_mut().enumerate() {
                            let error =
                                (free.points.row(t)[free.errors.start + o] / self.sizes[o]).abs();
                            *sum += if power == 1 { error } else { error * error };
                            *count += f64::from(rows.output(row)[o].is_some());
                        }
                    }
                    if first + length < end {
                        filter.run(rows, block, true);
                    }
                }
            }
        }
        let mean = |(sum, count): &(f64, f64)| (sum / count.max(1.0)).powf(1.0 / f64::from(power));
        let errors = sums.iter().map(|sums| mean(sums).min(WORST));
        errors.sum::<f64>() / sums.len() as f64 + 1e-6
    }
}

/// The state after `lead`, by a Kalman filter for the predictor's own first state. What it leaves of
/// each error goes through K.
fn settle(
    predictor: &Predictor,
    variances: &[f64],
    prior: &Gaussian,
    rows: &Series,
    lead: Range<usize>,
) -> DVector<f64> {
    let (mut stepper, mut covariance) =
        (Stepper::new(predictor, Order::First), prior.covariance.clone());
    let (mut slopes, mut state) = (Slopes::new(predictor), prior.mean.clone());
    let (states, mut sensor) = (state.len(), DMatrix::zeros(variances.len(), state.len()));
    let (mut cross, mut half) = (vec![0.0; states], covariance.clone());
    for row in lead {
        let (output, scales) = (rows.output(row), predictor.gain_at(row).1);
        for o in (0..output.len()).filter(|&o| output[o].is_some()) {
            stepper.state.copy_from_slice(state.as_slice());
            stepper.run(rows, row..row + 1, false);
            sensor_slopes(&stepper, 0, &mut sensor);
            let noise = variances[o] / scales.get(o).map_or(1.0, |scale| scale * scale);
            product(
                &mut cross,
                View::from(&covariance),
                sensor.flipped().skip(0, o).first(states, 1),
            );
            let spread =
                cross.iter().enumerate().map(|(j, c)| c * sensor[(o, j)]).sum::<f64>().max(0.0)
                    + noise;
            let (pull, column) = (
                stepper.points.row(0)[stepper.errors.start + o] / spread,
                View::new(&cross, states, 1),
            );
            state.as_mut_slice().iter_mut().zip(&cross).for_each(|(x, c)| *x += c * pull);
            add_product(covariance.as_mut_slice(), -1.0 / spread, column, column.t());
        }
        stepper.state.copy_from_slice(state.as_slice());
        stepper.run(rows, row..row + 1, true);
        slopes.find(&stepper, rows, row..row + 1);
        state.copy_from_slice(&stepper.state);
        product(half.as_mut_slice(), slopes.at(0), View::from(&covariance));
        product(covariance.as_mut_slice(), View::from(&half), slopes.at(0).t());
    }
    state
}
