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
use crate::fitted::score::Score;
use crate::learn::data::folds::{HeldOut, Placed};
use crate::learn::data::record::Record;
use crate::learn::init::guess::visited;

/// The steps that take a fit from all the rows to those outside a block, and those for a linear fit
/// to up to this many rows, which has further to go and costs little.
const REFIT_STEPS: usize = 6;
const SHORT_REFIT: (usize, usize) = (20, 1000);

/// What a model is for, and so what it is scored on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Focus {
    /// Free runs.
    Simulation,
    /// Forecasts of a row or a few. Under feedback a free run is no fair test, since the inputs carry
    /// the noise.
    Prediction,
}

/// A model's scores on some rows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Validation {
    pub(crate) simulation: Score,
    pub(crate) prediction: Score,
}

impl Validation {
    pub(crate) fn score(&self, focus: Focus) -> &Score {
        match focus {
            Focus::Simulation => &self.simulation,
            Focus::Prediction => &self.prediction,
        }
    }

    /// Multiplies its errors by `factor`.
    pub(crate) fn inflate(&mut self, factor: f64) {
        self.simulation.inflate(factor);
        self.prediction.inflate(factor);
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            simulation: self.simulation.and(&other.simulation),
            prediction: self.prediction.and(&other.prediction),
        }
    }
}

/// What a fit's forecasts are made on.
#[derive(Clone, Copy)]
pub(crate) struct Exam<'a> {
    /// All the rows, and the longest of their inputs' delays.
    pub(crate) record: &'a Record,
    pub(crate) delay: usize,
    /// The rows ahead of a prediction.
    pub(crate) reach: usize,
}

impl Fit {
    /// A p(x₀) that covers its states.
    pub(crate) fn visited(&self) -> Option<Gaussian> {
        visited(self.states()?).ok()
    }

    /// The fit to the rows outside `fold`. It is restrained only at the end: one that is held at a
    /// limit could hardly move, and would keep what it has learned from the fold.
    fn refitted(&self, fold: &HeldOut) -> Option<Self> {
        let loose = Self {
            is_restrained: self.predictor.gp.is_some(),
            ..self.moved_to(self.record.without(&fold.stretches))
        };
        let is_short = self.predictor.gp.is_none() && self.record.len() <= SHORT_REFIT.1;
        let mut fit = loose.refit(if is_short { SHORT_REFIT.0 } else { REFIT_STEPS })?;
        fit.restrain().then_some(fit)
    }

    /// The scores on each fold, of the fit to the others.
    pub(crate) fn cross_validate(&self, exam: Exam, folds: &[HeldOut]) -> Option<Validation> {
        let prior = self.visited()?;
        let score = |fold: &HeldOut| Some(self.refitted(fold)?.scores(exam, &prior, fold));
        let scores: Vec<Validation> = folds.par_iter().map(score).collect::<Option<_>>()?;
        scores.into_iter().reduce(Validation::and)
    }

    /// Its scores on rows that it was not fitted to.
    pub(crate) fn validate(&self, exam: Exam, held: &HeldOut) -> Option<Validation> {
        Some(self.scores(exam, &self.visited()?, held))
    }

    fn scores(&self, exam: Exam, prior: &Gaussian, held: &HeldOut) -> Validation {
        let (mut scores, rows) = (Validation::default(), &*exam.record.rows);
        for Placed { lead, scored } in held.runs(exam.record, exam.delay) {
            let start = settle(&self.predictor, &self.variances, prior, rows, lead);
            self.forecast(rows, &start, scored.clone(), None, &mut |row, output, error| {
                scores.simulation.add(held.segment(row), output, error * error);
            });
            self.forecast(rows, &start, scored, Some(exam.reach), &mut |row, output, error| {
                // Past one row the loss is the error's size, in which a rare change of load counts for less.
                let loss = if exam.reach > 1 { error.abs() } else { error * error };
                scores.prediction.add(held.segment(row), output, loss);
            });
        }
        scores
    }

    /// Tells each reading's row, output and error in that output's size: in a free run from `start`, or
    /// with the filter's state taken up each `reach` rows.
    fn forecast(
        &self,
        rows: &Series,
        start: &DVector<f64>,
        scored: Range<usize>,
        reach: Option<usize>,
        tell: &mut dyn FnMut(usize, usize, f64),
    ) {
        let [mut free, mut filter] = [(); 2].map(|()| Stepper::new(&self.predictor, Order::Values));
        filter.state.copy_from_slice(start.as_slice());
        // One row ahead, the filter's own errors are the forecast's.
        let length = reach.filter(|&rows| rows > 1).unwrap_or(scored.len());
        for first in scored.clone().step_by(length) {
            free.state.copy_from_slice(&filter.state);
            for block in blocks(first..scored.end.min(first + length)) {
                free.run(rows, block.clone(), reach == Some(1));
                for (t, row) in block.clone().enumerate() {
                    let errors = &free.points.row(t)[free.errors.clone()];
                    for o in (0..errors.len()).filter(|&o| rows.output(row)[o].is_some()) {
                        tell(row, o, errors[o] / self.sizes[o]);
                    }
                }
                if first + length < scored.end {
                    filter.run(rows, block, true);
                }
            }
        }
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
