//! The noise that a linear mean's filter and forecasts use.

use gpssm_core::Series;

use super::descent::Fit;
use super::predictor::Gain;
use crate::Error;
use crate::Propagation;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::trial::Trial;
use crate::learn::calibrate::{fit_noise, fit_shared_noise, learned};

/// The rows that the noise is fitted to, and the rounds that it takes.
const ROWS: usize = 2000;
const ROUNDS: usize = 12;
/// The factors on the process noise's standard deviation that are tried.
const QUIETER: [f64; 2] = [0.1, 0.003];
/// Quieter noise is taken if its forecasts' mean square error is below this share of the last's.
const MARGIN: f64 = 0.95;

/// Fits the noise to the filter's likelihood. If the model is `judged` by its free runs, the process
/// noise is then turned down for as long as they gain: a filter that follows what the model misses
/// hands a forecast a state that explains the last rows, and not the coming ones.
pub(crate) fn fit(
    context: &Context,
    estimate: &mut Estimate,
    fit: &Fit,
    judged: bool,
) -> Result<(), Error> {
    if matches!(fit.predictor.gain, Gain::None) && fit.memory.iter().all(|&memory| memory < 1.2) {
        return Ok(());
    }
    let share = ROWS.div_ceil(fit.record.pieces.len().min(4));
    let excerpt = |piece: &std::ops::Range<usize>| {
        fit.record.rows.slice(piece.start..piece.end.min(piece.start + share))
    };
    let mut pieces = fit.record.pieces.clone();
    pieces.sort_by_key(|piece| std::cmp::Reverse(piece.len()));
    let count = pieces
        .iter()
        .scan(0, |rows, piece| Some(std::mem::replace(rows, *rows + piece.len().min(share))));
    let rows: Vec<Series> =
        pieces.iter().take(count.take_while(|&rows| rows < ROWS).count()).map(excerpt).collect();
    let (data, sensors) = (rows.iter().collect::<Vec<_>>(), learned(&context.compiled)[1]);
    let first = estimate.clone();
    if fit_shared_noise(context, estimate, &data, sensors, ROUNDS).is_err() {
        *estimate = first;
    }
    if !judged {
        return Ok(());
    }
    let whole: Vec<Series> =
        pieces.iter().take(8).map(|piece| fit.record.rows.slice(piece.clone())).collect();
    let sampled = if fit.predictor.gp.is_some() { Propagation::Samples } else { Propagation::Mean };
    let trial = Trial::from_many_starts(&whole).with_propagation(sampled);
    let (loud, mut least) = (estimate.clone(), trial.score(context, estimate));
    for factor in QUIETER {
        let mut quiet = loud.clone();
        quiet.noise.process.iter_mut().for_each(|sd| *sd *= factor);
        quiet.noise.shared.iter_mut().for_each(|shared| *shared *= factor);
        if sensors && matches!(fit.predictor.gain, Gain::None) {
            quiet.noise.measurement =
                fit.variances.iter().map(|variance| variance.sqrt()).collect();
        }
        let fitted = fit_noise(context, &mut quiet, &data, [false, sensors], 3);
        let score = fitted.map_or(f64::INFINITY, |()| trial.score(context, &quiet));
        if score < MARGIN * least {
            (*estimate, least) = (quiet, score);
        }
    }
    Ok(())
}
