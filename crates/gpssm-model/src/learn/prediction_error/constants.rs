//! A search for the config's constants from many starts, with no GP to cover for wrong ones.
//!
//! A guess may be out by orders of magnitude, so the starts and the steps are on a logarithmic scale.

use gpssm_core::nalgebra::DMatrix;
use rand::RngExt;
use rayon::prelude::*;

use super::descent::Fit;
use super::likelihood::advantage;
use super::predictor::{Gain, Mean, Predictor};
use crate::fitted::context::Context;
use crate::learn::data::record::Record;
use crate::learn::init::guess::rough_estimate;
use crate::spec::layout::Unknown;
use crate::{Error, random};

/// The starts, of which the first is the config's, and the decades that they reach on either side of it.
const STARTS: usize = 12;
const DECADES: f64 = 2.0;
/// The most rows, and the most in a piece. A long free run from a poor start is lost.
const ROWS: usize = 1500;
const PIECE: usize = 150;
/// The rounds in which a start shows its worth, those that the best few then get, and their steps.
const ROUNDS: (usize, usize) = (4, 12);
const BEST_FEW: usize = 3;
const STEPS: usize = 3;
/// What twice the log-likelihood must gain on the config's own start, which otherwise stands.
const CLEARLY: f64 = 10.0;

/// Whether its order of magnitude is in doubt.
fn is_open(unknown: &Unknown) -> bool {
    !unknown.is_vouched && unknown.guess != 0.0
}

/// Each round's prior is centred on where it starts, so that what the rows do not see stays where it is.
fn descend(mut fit: Fit, rounds: usize) -> Option<Fit> {
    for _ in 0..rounds {
        let (mut priors, before) = (fit.predictor.priors(), fit.log_error());
        for (k, prior) in
            priors.iter_mut().enumerate().filter(|(k, _)| fit.in_logs.get(*k) == Some(&true))
        {
            *prior = (fit.predictor.constants[k], 3.0 * fit.predictor.constants[k].abs());
        }
        fit = fit.descend_under(priors, STEPS)?;
        if before - fit.log_error() < 1e-3 {
            break;
        }
    }
    Some(fit)
}

/// The constants whose free runs fit `record` best, unless those are near the config's guesses.
pub(crate) fn search(context: &Context, record: &Record) -> Result<Option<Vec<f64>>, Error> {
    let unknowns = &context.compiled.layout.unknowns;
    if !unknowns.iter().any(is_open) {
        return Ok(None);
    }
    // Some starts are sure to be stiff.
    let compiled = context.reformed(context.compiled.form.clone().stiffened())?.compiled;
    let pieces = record.cut(PIECE).pieces;
    let record = record.with_pieces(pieces.into_iter().step_by(record.len().div_ceil(ROWS)));
    let estimate = rough_estimate(&compiled, &record.recordings())?;
    let (mut prior, states) = (estimate.initial.clone(), compiled.states());
    // Nothing tells a hidden state's size yet.
    let size =
        prior.mean.amax().powi(2) + prior.covariance.amax() + estimate.noise.sizes[0].powi(2);
    prior.covariance += DMatrix::identity(states, states) * (1e4 * size);

    let start = |index: usize| {
        let mut constants = estimate.parameters.constants.as_slice().to_vec();
        let mut generator = random::stream(compiled.setup.seed, 2000 + index as u64);
        for (value, unknown) in
            constants.iter_mut().zip(unknowns).filter(|(_, own)| index > 0 && is_open(own))
        {
            let ends = [-DECADES, DECADES].map(|decades| {
                (unknown.guess * 10_f64.powf(decades)).clamp(unknown.limits.0, unknown.limits.1)
            });
            *value = ends[0] * (ends[1] / ends[0]).powf(generator.random());
        }
        let predictor = Predictor {
            mean: Mean::Compiled(compiled.clone()),
            constants,
            gp: None,
            gain: Gain::None,
        };
        let mut fit = Fit::new(
            predictor,
            record.clone(),
            prior.clone(),
            estimate.noise.sizes[states..].to_vec(),
        );
        fit.in_logs = unknowns.iter().map(is_open).collect();
        for (start, piece) in fit.starts.iter_mut().zip(&record.pieces) {
            for (&state, reading) in
                compiled.layout.observed.iter().zip(record.rows.output(piece.start))
            {
                start[state] = reading.unwrap_or(start[state]);
            }
        }
        Some((index, descend(fit.settled()?, ROUNDS.0)?))
    };
    let mut fits: Vec<(usize, Fit)> = (0..STARTS).into_par_iter().filter_map(start).collect();
    fits.sort_by(|a, b| {
        (a.0 > 0).cmp(&(b.0 > 0)).then(a.1.log_error().total_cmp(&b.1.log_error()))
    });
    fits.truncate(1 + BEST_FEW);
    let fits: Vec<Fit> =
        fits.into_par_iter().filter_map(|(_, fit)| descend(fit, ROUNDS.1)).collect();
    let best =
        fits.into_iter().reduce(|old, new| if advantage(&new, &old) > CLEARLY { new } else { old });
    let found = best.map(|best| best.predictor.constants[..unknowns.len()].to_vec());
    let is_far = |(value, unknown): (&f64, &Unknown)| {
        is_open(unknown) && !(0.5..2.0).contains(&(value / unknown.guess))
    };
    let kept =
        |(value, unknown): (&f64, &Unknown)| if is_open(unknown) { *value } else { unknown.guess };
    Ok(found
        .filter(|found| found.iter().zip(unknowns).any(is_far))
        .map(|found| found.iter().zip(unknowns).map(kept).collect()))
}
