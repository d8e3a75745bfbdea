//! Cross-validation: forecasts of each block of rows by the fit to all the others.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, Series};
use rayon::prelude::*;

use super::descent::Fit;
use super::predictor::{Gain, Predictor};
use super::record::Record;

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

/// The `index`th of `count` equal blocks of a record's rows.
pub(crate) fn held_block(record: &Record, index: usize, count: usize) -> Range<usize> {
    let end = record.pieces.last().map_or(0, |piece| piece.end);
    let edge = |index: usize| record.each().nth(index * record.len() / count).unwrap_or(end);
    edge(index)..edge(index + 1)
}

impl Fit {
    /// The mean and the covariance of its states, the second widened to serve as p(x₀).
    pub(crate) fn visited(&self) -> Option<Gaussian> {
        let mut states = self.states()?;
        let mean = states.column_mean();
        states.column_iter_mut().for_each(|mut state| state -= &mean);
        let mut covariance = &states * states.transpose() * (4.0 / states.ncols() as f64);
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
            let [mut work, mut filter] = [(); 2].map(|()| predictor.work(start.as_slice()));
            for row in from..end {
                predictor.measure::<false>(&mut work, rows.output(row), |_, _, _| ());
                for (o, (sum, count)) in sums.iter_mut().enumerate() {
                    *sum += (work.errors[o] / self.sizes[o]).abs().powi(power);
                    *count += f64::from(rows.output(row)[o].is_some());
                }
                predictor.step::<false>(&mut work, rows.input(row), &[], |_, _, _| ());
                let Some(reach) = reach else { continue };
                predictor.measure::<false>(&mut filter, rows.output(row), |_, _, _| ());
                predictor.step::<false>(
                    &mut filter,
                    rows.input(row),
                    predictor.gain_at(row).0,
                    |_, _, _| (),
                );
                if (row + 1 - from).is_multiple_of(reach) {
                    work.point.copy_from_slice(&filter.point);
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
    let (mut work, mut covariance) =
        (predictor.work(prior.mean.as_slice()), prior.covariance.clone());
    let states = prior.mean.len();
    for row in lead {
        let (output, (gain, scales)) = (rows.output(row), predictor.gain_at(row));
        for o in (0..output.len()).filter(|&o| output[o].is_some()) {
            predictor.measure::<true>(&mut work, output, |_, _, _| ());
            let noise = variances[o] / scales.get(o).map_or(1.0, |scale| scale * scale);
            let cross = &covariance * work.c.row(o).transpose();
            let spread = work.c.row(o).tr_dot(&cross).max(0.0) + noise;
            (0..states).for_each(|i| work.point[i] += cross[i] * work.errors[o] / spread);
            covariance.ger(-1.0 / spread, &cross, &cross, 1.0);
        }
        predictor.measure::<true>(&mut work, output, |_, _, _| ());
        predictor.step::<true>(&mut work, rows.input(row), gain, |_, _, _| ());
        if !matches!(predictor.gain, Gain::None) {
            let measured = |i: usize, o: usize| output[o].map_or(0.0, |_| gain[i + o * states]);
            work.a -= DMatrix::from_fn(states, output.len(), measured) * &work.c;
        }
        covariance = &work.a * covariance * work.a.transpose();
    }
    DVector::from_column_slice(&work.point[..states])
}
