//! The ARX model of short forecasts, and its blend with a fitted model's filter.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Series, dense};
use rayon::prelude::*;

use super::calibrate::learned;
use super::data::record::Record;
use super::data::survey::{Rows, Survey};
use crate::fitted::ahead;
use crate::fitted::blend::{Blend, Regressors, lead};
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;

/// The rows that it may read, the ridges on their changes, and the most weights of an output.
const LAGS: [usize; 7] = [1, 2, 3, 5, 9, 17, 33];
const RIDGES: [f64; 4] = [1e-10, 1e-6, 1e-3, 1e-1];
const MOST_WEIGHTS: usize = 400;
/// The most rows that it is fitted to, that forecasts start from, and the folds of those.
const MOST_ROWS: usize = 10_000;
const STARTS: usize = 600;
const FOLDS: usize = 4;
/// The rows ahead that choose it, and the most that it forecasts.
const HORIZONS: (usize, usize) = (10, 32);
/// The most rows that the filter is given to settle.
const SETTLING: usize = 30;
/// Errors below this share of an output's size are rounding.
const LEAST_ERROR: f64 = 1e-7;

/// The rows of `record` that end at least so many rows with every output read, within a piece.
fn complete(record: &Record, least: usize) -> Vec<usize> {
    let ends = |piece: &std::ops::Range<usize>| {
        let mut run = 0;
        piece.clone().filter(move |&row| {
            run = if record.rows.output(row).contains(&None) { 0 } else { run + 1 };
            run >= least
        })
    };
    record.pieces.iter().flat_map(ends).collect()
}

fn thinned(rows: Vec<usize>, most: usize) -> Vec<usize> {
    let count = rows.len().min(most);
    (0..count).map(|k| rows[k * rows.len() / count]).collect()
}

/// The regression of a row's change on a one, the last row, and the changes before it. A ridge then draws
/// towards holding the last reading, and smooth signals are not collinear.
struct Regression {
    signals: usize,
    /// Those of each fold's rows.
    grams: Vec<DMatrix<f64>>,
    crosses: Vec<DMatrix<f64>>,
}

/// The rows that are read, the ridge, and whether the level counts.
type Choice = (usize, f64, bool);

impl Regression {
    fn new(rows: &Series, folds: &[&[usize]], lags: usize) -> Self {
        let (outputs, signals) = (rows.output_count(), rows.output_count() + rows.input_count());
        let value = |row: usize, k: usize| match k.checked_sub(outputs) {
            None => rows.output(row)[k].unwrap_or(0.0),
            Some(input) => rows.input(row)[input],
        };
        let change = |row: usize, k: usize| value(row, k) - value(row - 1, k);
        let sums = |fold: &&[usize]| {
            let design =
                DMatrix::from_fn(1 + lags * signals, fold.len(), |k, at| match k.checked_sub(1) {
                    None => 1.0,
                    Some(k) if k < signals => value(fold[at] - 1, k),
                    Some(k) => change(fold[at] - k / signals, k % signals),
                });
            let targets = DMatrix::from_fn(fold.len(), outputs, |at, o| change(fold[at], o));
            (design.squared(), design.times(&targets))
        };
        let (grams, crosses) = folds.par_iter().map(sums).unzip();
        Self { signals, grams, crosses }
    }

    /// The weights on the rows themselves, fitted without one fold if it is given.
    fn weights(
        &self,
        (lags, ridge, has_level): Choice,
        without: Option<usize>,
    ) -> Option<DMatrix<f64>> {
        let (signals, outputs) = (self.signals, self.crosses[0].ncols());
        let (size, first) = (1 + lags * signals, if has_level { 0 } else { 1 + signals });
        let (count, mut changes) = (size - first, DMatrix::zeros(size + signals, outputs));
        let (mut gram, mut cross) = (DMatrix::zeros(count, count), DMatrix::zeros(count, outputs));
        for fold in (0..self.grams.len()).filter(|&fold| Some(fold) != without) {
            gram += self.grams[fold].view((first, first), (count, count));
            cross += self.crosses[fold].rows(first, count);
        }
        gram.set_diagonal(&gram.diagonal().map(|entry| entry * (1.0 + ridge) + 1e-12));
        let factor = dense::exact_cholesky(gram)?;
        let solved = factor.tr_solve_lower_triangular(&factor.solve_lower_triangular(&cross)?)?;
        changes.rows_mut(first, count).copy_from(&solved);
        Some(DMatrix::from_fn(size, outputs, |k, o| match k {
            0 => changes[(0, o)],
            _ if k <= signals => {
                changes[(k, o)] + changes[(k + signals, o)] + f64::from(k == o + 1)
            }
            _ => changes[(k + signals, o)] - changes[(k, o)],
        }))
    }
}

/// `outputs × horizon`, from `start` on.
fn forecast(weights: &DMatrix<f64>, rows: &Series, start: usize, horizon: usize) -> DMatrix<f64> {
    let mut regressors = Regressors::before(rows, start, weights.nrows());
    let step = |row: usize| {
        let expected = regressors.expected(weights);
        regressors.push(&expected, rows.input(row));
        expected
    };
    DMatrix::from_vec(weights.ncols(), horizon, (start..start + horizon).flat_map(step).collect())
}

/// `outputs × horizon`: the mean, over the starts and where there is a reading, of a `loss` of that reading and its place.
fn mean_loss(
    rows: &Series,
    (starts, horizon): (&[usize], usize),
    loss: impl Fn(f64, usize, (usize, usize)) -> f64,
) -> DMatrix<f64> {
    DMatrix::from_fn(rows.output_count(), horizon, |o, ahead| {
        let each =
            |(k, start): (usize, &usize)| Some(loss(rows.output(start + ahead)[o]?, k, (o, ahead)));
        let (sum, count) = starts
            .iter()
            .enumerate()
            .filter_map(each)
            .fold((0.0, 0.0), |all, one| (all.0 + one, all.1 + 1.0));
        sum / count
    })
}

fn mean_square(rows: &Series, starts: &[usize], paths: &[DMatrix<f64>]) -> DMatrix<f64> {
    mean_loss(rows, (starts, paths[0].ncols()), |y, k, at| (y - paths[k][at]).powi(2))
        .add_scalar(LEAST_ERROR.powi(2))
}

/// The blend for an `estimate` that has none, from the rows of `survey` outside its tail. There is none for angles, where the config gives
/// the sensors' noise, or where too few rows follow one another with every output read.
pub(super) fn blend(context: &Context, estimate: &Estimate, survey: &Survey) -> Option<Blend> {
    let compiled = &*context.compiled;
    (learned(compiled)[1] && compiled.periods.iter().all(Option::is_none)).then_some(())?;
    let [kept, sample] =
        [Rows::Kept, Rows::Sample].map(|rows| survey.record(&compiled.form.delays, rows));
    let ((kept, sample), signals) = (kept.zip(sample)?, compiled.inputs() + compiled.outputs());
    let (rows, horizon) = (&*kept.rows, HORIZONS.1.min(sample.longest() / 4));
    let has_rows = |lags: &usize| {
        let (size, found) = (1 + lags * signals, complete(&kept, lags + 1).len());
        size <= MOST_WEIGHTS && 3 * size < found && 2 * found > complete(&kept, 1).len()
    };
    let most = LAGS.into_iter().take_while(has_rows).last()?;

    // A piece's first rows settle the filter, and its last are there to be forecast.
    let settling = SETTLING.min(sample.longest() / 10);
    let is_inside = |row: &usize| {
        let piece = &sample.pieces[sample.pieces.partition_point(|piece| piece.end <= *row)];
        piece.start + settling <= *row && row + horizon <= piece.end
    };
    let starts =
        thinned(complete(&sample, most + 1).into_iter().filter(is_inside).collect(), STARTS);
    (starts.len() >= 5 * FOLDS && horizon > 1).then_some(())?;
    let targets = thinned(complete(&kept, most + 1), MOST_ROWS);
    let folds: Vec<&[usize]> = targets.chunks(targets.len().div_ceil(FOLDS)).collect();
    let regression = Regression::new(rows, &folds, most);
    let held_out = |choice: Choice, horizon: usize| -> Option<Vec<DMatrix<f64>>> {
        let weights = |fold| regression.weights(choice, Some(fold));
        let weights: Vec<_> = (0..folds.len()).map(weights).collect::<Option<_>>()?;
        let fold = |start: usize| folds.partition_point(|fold| fold[0] <= start).max(1) - 1;
        Some(
            starts
                .iter()
                .map(|&start| forecast(&weights[fold(start)], rows, start, horizon))
                .collect(),
        )
    };
    // The rows ahead count as on a logarithmic axis.
    let scored = |choice: Choice| {
        let squares = mean_square(rows, &starts, &held_out(choice, horizon.min(HORIZONS.0))?);
        let errors = squares.map(f64::sqrt).row_sum();
        let score: f64 =
            (1..).zip(&errors).map(|(ahead, error)| error.ln() / f64::from(ahead)).sum();
        score.is_finite().then_some((score, choice))
    };
    let with = |lags| {
        RIDGES.into_iter().flat_map(move |ridge| [false, true].map(|level| (lags, ridge, level)))
    };
    let choices: Vec<Choice> =
        LAGS.into_iter().filter(|&lags| lags <= most).flat_map(with).collect();
    let scores: Vec<_> = choices.into_par_iter().filter_map(scored).collect();
    let choice = scores.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?.1;

    let (own, dynamics) = (held_out(choice, horizon)?, context.dynamics(estimate).ok()?);
    let mut filters = Vec::new();
    for piece in &sample.pieces {
        let within = starts.iter().filter(|row| piece.contains(row)).map(|row| row - piece.start);
        let wanted = (&Vec::from_iter(within)[..], horizon);
        filters.extend(
            ahead::forecasts(&dynamics, estimate, &rows.slice(piece.clone()), wanted).ok()?,
        );
    }
    let variances = mean_square(rows, &starts, &own);
    let mut blend = Blend {
        weights: regression.weights(choice, None)?,
        advantage: mean_square(rows, &starts, &filters).component_div(&variances).map(f64::ln),
        sd: variances.map(f64::sqrt),
        usual_lead: Vec::new(),
    };
    let lead = |y, k: usize, at: (usize, usize)| {
        lead([y - own[k][at], y - filters[k][at]], blend.least_variance(at.0))
    };
    blend.usual_lead = mean_loss(rows, (&starts, 1), lead).data.into();
    blend.advantage.iter().all(|value| value.is_finite()).then_some(blend)
}
