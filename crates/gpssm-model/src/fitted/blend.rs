//! Short forecasts: an ARX model of the latest rows, blended with the filter's forecast by horizon.
//!
//! The plant's model is chosen for its free run, and its filter takes what it misses for white noise. An ARX model knows
//! little of the plant, and much of what the last errors say of the next. Each forecast is weighted by the square of its
//! precision, as the fit found that at each horizon, and as the latest rows have changed it. Where both
//! keep missing to one side, the last error is carried on.

use std::f64::consts::FRAC_PI_2;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Error, Series};
use serde::{Deserialize, Serialize};

use crate::Forecast;
use crate::spec::order::permute;

/// The rows over which the two forecasts' errors are remembered.
pub(crate) const BLEND_ROWS: f64 = 50.0;
/// One error counts as at most this many times the variance that was expected.
pub(crate) const WILDEST: f64 = 9.0;
/// A product of two errors that is this share of their variance counts as half its sign.
pub(crate) const SMALL: f64 = 0.1;

/// It is all in the model's units, with each input where it acts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blend {
    /// The ARX model. Each output's column weighs a one, then the last row's outputs and inputs, then those of the row
    /// before, and so on.
    pub weights: DMatrix<f64>,
    /// `outputs × horizons`: the logarithm of the filter's mean square error over the ARX model's.
    pub advantage: DMatrix<f64>,
    /// `outputs × horizons`: the ARX model's RMS error on rows that it was not fitted to.
    pub sd: DMatrix<f64>,
    /// The mean of each output's [`lead`] in the fit.
    pub usual_lead: Vec<f64>,
}

/// The ARX model's share of a forecast, given its `advantage`.
fn share(advantage: f64) -> f64 {
    1.0 / (1.0 + (-2.0 * advantage).exp())
}

/// By how much the ARX model beat the filter at one row. Errors that are far below the usual `variance` are alike.
pub(crate) fn lead([own, filter]: [f64; 2], variance: f64) -> f64 {
    ((filter * filter + variance) / (own * own + variance)).ln()
}

/// The rows that an ARX model reads, the newest first, after a one.
#[derive(Clone, Debug)]
pub(crate) struct Regressors(Vec<f64>);

impl Regressors {
    /// Those for `row`, of this `size`.
    pub(crate) fn before(rows: &Series, row: usize, size: usize) -> Self {
        let values = (0..row).rev().flat_map(|row| {
            let outputs = rows.output(row).iter().map(|reading| reading.unwrap_or(0.0));
            outputs.chain(rows.input(row).iter().copied())
        });
        let zeros = std::iter::repeat(0.0);
        Self([1.0].into_iter().chain(values).chain(zeros).take(size).collect())
    }

    pub(crate) fn expected(&self, weights: &DMatrix<f64>) -> Vec<f64> {
        let dot = |column: &[f64]| column.iter().zip(&self.0).map(|(a, b)| a * b).sum();
        weights.as_slice().chunks_exact(self.0.len()).map(dot).collect()
    }

    pub(crate) fn push(&mut self, outputs: &[f64], input: &[f64]) {
        let rows = &mut self.0[1..];
        rows.rotate_right(outputs.len() + input.len());
        rows.iter_mut().zip(outputs.iter().chain(input)).for_each(|(old, new)| *old = *new);
    }
}

/// How one output's forecasts have done of late.
#[derive(Clone, Copy, Debug)]
struct Recent {
    /// How far the ARX model's lead is above its usual one.
    lead: f64,
    /// The blend's variance over its usual one. It is at least 1, since a plant at rest may move at any row.
    level: f64,
    /// The blend's last error, and the mean of the sign of each error's product with the one before.
    error: f64,
    agreement: f64,
}

impl Recent {
    /// The share of an error that is still there a row later. For Gaussian errors it is their correlation.
    fn persistence(&self) -> f64 {
        (FRAC_PI_2 * self.agreement.max(0.0)).sin()
    }
}

/// A blend on its way along a recording.
#[derive(Clone, Debug)]
pub(crate) struct Tracker<'a> {
    blend: &'a Blend,
    regressors: Regressors,
    /// The rows that it still needs with every output read, one after another.
    wanted: usize,
    /// The rows since the last reading.
    silence: usize,
    recent: Vec<Recent>,
}

impl Blend {
    /// The rows that the ARX model reads.
    pub fn lags(&self, inputs: usize) -> usize {
        (self.weights.nrows() - 1) / (self.weights.ncols() + inputs)
    }

    /// The mean square error of the better forecast, one row ahead.
    pub fn least_variance(&self, output: usize) -> f64 {
        self.sd[(output, 0)].powi(2) * self.advantage[(output, 0)].exp().min(1.0)
    }

    pub(crate) fn tracker(&self, inputs: usize) -> Tracker<'_> {
        let (size, outputs) = self.weights.shape();
        Tracker {
            blend: self,
            regressors: Regressors::before(&Series::new(inputs, outputs), 0, size),
            wanted: self.lags(inputs),
            silence: 0,
            recent: vec![Recent { lead: 0.0, level: 1.0, error: 0.0, agreement: 0.0 }; outputs],
        }
    }

    /// Mends the filter's `forecast` of `rows` so far `ahead`. `next` is its forecast one row ahead.
    pub(crate) fn mend(
        &self,
        forecast: &mut Forecast,
        next: &DMatrix<f64>,
        rows: &Series,
        ahead: usize,
    ) {
        let mut tracker = self.tracker(rows.input_count());
        for (first, row) in (0..).zip(ahead - 1..rows.len()) {
            let mut later = tracker.clone();
            (first..row).for_each(|row| later.skip(rows.input(row)));
            for (output, expected) in later.expected().into_iter().enumerate() {
                let (mean, sd) =
                    (&mut forecast.mean[(row, output)], &mut forecast.sd[(row, output)]);
                (*mean, *sd) = later.blended(output, expected, (*mean, *sd));
            }
            tracker.take(rows.input(first), rows.output(first), |output| next[(first, output)]);
        }
    }

    /// Its input i becomes the one that was at `order[i]`.
    pub(crate) fn permute_inputs(&mut self, order: &[usize]) {
        let (size, outputs) = self.weights.shape();
        for column in self.weights.as_mut_slice().chunks_exact_mut(size) {
            let rows = column[1..].chunks_exact_mut(outputs + order.len());
            rows.for_each(|row| permute(&mut row[outputs..], order));
        }
    }

    /// Checks every size, so that a stored blend cannot cause a panic.
    pub(crate) fn check(&self, inputs: usize, outputs: usize) -> Result<(), Error> {
        let lags = (self.weights.nrows().saturating_sub(1) / (inputs + outputs)).max(1);
        let sizes = [
            (1 + lags * (inputs + outputs), self.weights.nrows()),
            (outputs, self.weights.ncols()),
            (outputs, self.advantage.nrows()),
            (outputs, self.sd.nrows()),
            (outputs, self.usual_lead.len()),
            (self.advantage.ncols().max(1), self.sd.ncols()),
            (self.sd.ncols(), self.advantage.ncols()),
        ];
        sizes
            .into_iter()
            .try_for_each(|(size, found)| Error::check_size("a part of the blend", size, found))
    }
}

impl Tracker<'_> {
    /// The ARX model's forecast of this row. It has none until it has its rows, nor beyond its horizons.
    pub(crate) fn expected(&self) -> Vec<f64> {
        let has_say = self.wanted == 0 && self.silence < self.blend.sd.ncols();
        if has_say { self.regressors.expected(&self.blend.weights) } else { Vec::new() }
    }

    /// The mean and the standard deviation, from the `expected` value and the filter's two. Both fade into the filter's:
    /// the band all along the horizons, since the filter's errors in the fit were on rows that it had seen.
    pub(crate) fn blended(
        &self,
        output: usize,
        expected: f64,
        (mean, sd): (f64, f64),
    ) -> (f64, f64) {
        let (blend, at, recent) = (self.blend, (output, self.silence), self.recent[output]);
        let left = 1.0 - self.silence as f64 / blend.sd.ncols() as f64;
        let (weight, advantage) = (share(blend.advantage[at] + recent.lead), blend.advantage[at]);
        let usual = blend.sd[at] * (weight + (1.0 - weight) * (0.5 * advantage).exp());
        let change = weight * (expected - mean)
            + recent.error * recent.persistence().powi(self.silence as i32 + 1);
        (mean + (2.0 * left).min(1.0) * change, sd + left * (usual * recent.level.sqrt() - sd))
    }

    /// Passes a row with no readings.
    pub(crate) fn skip(&mut self, input: &[f64]) {
        let expected = self.expected();
        if !expected.is_empty() {
            self.regressors.push(&expected, input);
        }
        self.silence += 1;
    }

    /// Takes a row, whose outputs the `filter` forecast.
    pub(crate) fn take(
        &mut self,
        input: &[f64],
        readings: &[Option<f64>],
        filter: impl Fn(usize) -> f64,
    ) {
        let (read, lags): (Vec<f64>, _) =
            (readings.iter().flatten().copied().collect(), self.blend.lags(input.len()));
        if read.is_empty() {
            return self.skip(input);
        }
        if std::mem::take(&mut self.silence) > 0 || read.len() < readings.len() {
            self.wanted = lags;
            self.recent.iter_mut().for_each(|recent| recent.error = 0.0);
        }
        if read.len() < readings.len() {
            return;
        }
        for (output, expected) in self.expected().into_iter().enumerate() {
            let (reading, filter) = (read[output], filter(output));
            let (mean, sd) = self.blended(output, expected, (filter, 0.0));
            let own =
                lead([reading - expected, reading - filter], self.blend.least_variance(output));
            let (size, recent) =
                (((reading - mean) / sd).powi(2).min(WILDEST), &mut self.recent[output]);
            let error = reading - mean + recent.error * recent.persistence();
            let agreement = error * recent.error / ((error * recent.error).abs() + SMALL * sd * sd);
            recent.lead += (own - self.blend.usual_lead[output] - recent.lead) / BLEND_ROWS;
            recent.level = (recent.level * (1.0 + (size - 1.0) / BLEND_ROWS)).max(1.0);
            recent.agreement += (agreement - recent.agreement) / BLEND_ROWS;
            recent.error = error;
        }
        self.regressors.push(&read, input);
        self.wanted = self.wanted.saturating_sub(1);
    }
}
