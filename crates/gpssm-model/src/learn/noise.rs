//! The noise that the filter and the forecasts of a model with no equations use.

use gpssm_core::Series;

use super::calibrate::{fit_noise, fit_shared_noise, learned};
use super::data::record::Record;
use crate::Propagation;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::score::choose;
use crate::fitted::trial::Trial;

/// The rows that the noise is fitted to, and the rounds that it takes.
const ROWS: usize = 2000;
const ROUNDS: usize = 12;
/// The factors on the process noise's standard deviation that are tried.
const QUIETER: [f64; 2] = [0.1, 0.003];

/// The longest pieces, the longest first.
fn longest(record: &Record, count: usize) -> Vec<Series> {
    let mut pieces = record.pieces.clone();
    pieces.sort_by_key(|piece| std::cmp::Reverse(piece.len()));
    pieces.into_iter().take(count).map(|piece| record.rows.slice(piece)).collect()
}

/// About [`ROWS`] rows, from the starts of the longest pieces.
fn excerpts(record: &Record) -> Vec<Series> {
    let (share, mut left) = (ROWS.div_ceil(record.pieces.len().clamp(1, 4)), ROWS);
    let excerpt = |piece: Series| {
        let rows = (left > 0).then(|| piece.slice(0..share))?;
        left = left.saturating_sub(rows.len());
        Some(rows)
    };
    longest(record, ROWS).into_iter().map_while(excerpt).collect()
}

/// Fits the noise to the filter's likelihood. If that fails, it stays as it is.
pub(super) fn fit(context: &Context, estimate: &mut Estimate, record: &Record) {
    let (rows, mut fitted) = (excerpts(record), estimate.clone());
    let (data, sensors) = (rows.iter().collect::<Vec<_>>(), learned(&context.compiled)[1]);
    if fit_shared_noise(context, &mut fitted, &data, sensors, ROUNDS).is_ok() {
        *estimate = fitted;
    }
}

/// Turns the process noise down if free runs gain by it. A filter that follows what the model misses
/// hands a forecast a state that explains the last rows, and not the coming ones. The sensor's noise then
/// starts from the `errors` of the fit's own runs, if it made any.
pub(super) fn quieten(
    context: &Context,
    estimate: &mut Estimate,
    record: &Record,
    errors: Option<&[f64]>,
) {
    let (rows, sensors) = (excerpts(record), learned(&context.compiled)[1]);
    let quieter = |factor: f64| {
        let mut quiet = estimate.clone();
        quiet.noise.process.iter_mut().for_each(|sd| *sd *= factor);
        quiet.noise.shared.iter_mut().for_each(|shared| *shared *= factor);
        if let Some(errors) = errors.filter(|_| sensors) {
            quiet.noise.measurement = errors.to_vec();
        }
        let data: Vec<&Series> = rows.iter().collect();
        fit_noise(context, &mut quiet, &data, [false, sensors], 3).ok().map(|()| quiet)
    };
    let mut tried = vec![estimate.clone()];
    tried.extend(QUIETER.into_iter().filter_map(quieter));
    let trial = Trial::from_many_starts(&longest(record, 8)).with_propagation(Propagation::Samples);
    let scores: Vec<_> = tried.iter().map(|estimate| trial.score(context, estimate)).collect();
    *estimate = tried.swap_remove(choose(&Vec::from_iter(&scores)).unwrap_or(0));
}
