//! Whether the plant changed during the log: Chow's test, at the row where a model of its start stops holding.
//!
//! A curved plant that visits two regions, and a load that drifts, also fit better in two parts. So both
//! parts must try the same inputs, each must be explained down to its noise, and no linear model of the whole
//! may come near their free runs.

use std::ops::Range;

use rayon::prelude::*;

use super::budget;
use super::entry::{Entry, Found};
use super::order::MOST_STEPS;
use super::search::Search;
use crate::learn::data::record::Record;
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::likelihood::{has_noise_model, leaves_noise, unknowns};
use crate::learn::prediction_error::starts::{observed, observer};
use crate::learn::prediction_error::{Fit, Gain};
use crate::spec::scaling::moments;

/// The fewest rows of a part, and the fewest moves of its inputs.
const FEWEST_ROWS: usize = 80;
const FEWEST_MOVES: usize = 4;
/// The rows before the change that the test leaves out, since it shows only once it stands out of the noise.
const UNSEEN: usize = 8;
/// The lowest orders that a change is looked for under, beside the best.
const ORDERS: usize = 3;
/// The share of the log, at its end, that first stands for the plant as it is now.
const LATEST: f64 = 0.15;
/// A change matters if it makes errors this many times as large.
const MATTERS: f64 = 2.0;
/// The share of the sensor's noise that a run's observer takes each state's noise to be. It lets a level
/// forget what it summed before the change.
const STEADYING: f64 = 1e-3;

/// The row at which the errors of a model of the rows `own` change their size, if they are much larger on
/// the side of it that lies away from those rows.
fn breaking_point(fit: &Fit, record: &Record, own: Range<usize>) -> Option<usize> {
    let others = [0..own.start, own.end..usize::MAX];
    let part = fit.moved_to(record.without(&others)).descend(MOST_STEPS)?;
    let gain = Gain::Fixed(observer(&part, STEADYING)?);
    let states = part.moved_to(record.clone()).with_gain(gain).settled()?.states()?;
    let rows: Vec<usize> = record.each().collect();
    let add = |sum: &mut f64, (k, &row): (usize, &usize)| {
        let readings = record.rows.output(row).iter().enumerate();
        *sum += readings
            .filter_map(|(o, y)| Some(((*y)? - states[(o, k)]).powi(2) / part.variances[o]))
            .sum::<f64>();
        Some(*sum)
    };
    let sums: Vec<f64> = rows.iter().enumerate().scan(0.0, add).collect();
    let whole = *sums.last()?;
    // The errors' variances before and after a row, and the likeliest row for those to change at.
    let variances =
        |k: usize| [sums[k - 1] / k as f64, (whole - sums[k - 1]) / (rows.len() - k) as f64];
    let misfit =
        |k: usize| k as f64 * variances(k)[0].ln() + (rows.len() - k) as f64 * variances(k)[1].ln();
    let best = (FEWEST_ROWS..rows.len().checked_sub(FEWEST_ROWS)?)
        .min_by(|&a, &b| misfit(a).total_cmp(&misfit(b)))?;
    let [before, after] = variances(best);
    let (near, far) = if own.start == 0 { (before, after) } else { (after, before) };
    (far > MATTERS * MATTERS * near).then(|| rows[best])
}

/// Whether the inputs move in both parts, and about the same levels.
fn are_alike(parts: &[Record; 2]) -> bool {
    let moves = |part: &Record| {
        part.each()
            .filter(|&row| part.rows.input(row) != part.rows.input(row.saturating_sub(1)))
            .count()
    };
    let is_shared = |input: usize| {
        let [(early, a), (late, b)] = parts
            .each_ref()
            .map(|part| moments(part.each().map(|row| part.rows.input(row)[input])));
        (early - late).abs() <= a + b && a.max(b) <= 3.0 * a.min(b)
    };
    parts.iter().all(|part| moves(part) >= FEWEST_MOVES)
        && (0..parts[0].rows.input_count()).all(is_shared)
}

/// Twice the negative log-likelihood of a fit with a noise model, with Schwarz's price on its values.
fn criterion(fit: &Fit, rows: usize) -> f64 {
    let misfit: f64 = fit
        .counts()
        .iter()
        .zip(&fit.variances)
        .map(|(count, variance)| count * variance.ln())
        .sum();
    misfit + unknowns(fit) * (rows as f64).ln()
}

impl Search<'_> {
    /// The first row of the plant as it is now, if it was another before. The log is one recording of so
    /// many `rows`.
    pub(super) fn change(&self, found: &Found, rows: usize) -> Option<usize> {
        if self.under_control || self.survey.plain.rows.len() != rows {
            return None;
        }
        let best = found.all().filter(|entry| !has_noise_model(&entry.fit)).min_by(|a, b| {
            a.validation.simulation.error().total_cmp(&b.validation.simulation.error())
        })?;
        // A further state can pass a change off as a slow mode, so the lowest orders are tried too.
        let mut entries: Vec<&Entry> =
            found.all().filter(|entry| !has_noise_model(&entry.fit)).collect();
        entries.retain(|entry| {
            entry.delays == best.delays
                && entry.fit.predictor.states() <= best.fit.predictor.states()
        });
        entries.sort_by_key(|entry| {
            (entry.fit.predictor.states(), std::cmp::Reverse(entry.values() as usize))
        });
        entries.dedup_by_key(|entry| entry.fit.predictor.states());
        entries.drain(ORDERS.min(entries.len() - 1)..entries.len() - 1);
        let changes = entries.into_par_iter().filter_map(|entry| self.change_under(entry, rows));
        let (row, parted) = changes.min_by(|a, b| a.1.total_cmp(&b.1))?;
        // A GP is no rival here: it can learn a change by heart, as a state that latches.
        let free = found.all().filter(|entry| matches!(entry.fit.predictor.gain, Gain::None));
        let whole = free.min_by(|a, b| a.fit.log_error().total_cmp(&b.fit.log_error()))?;
        (self.on_all_rows(whole)?.log_error() > parted + MATTERS.ln()).then_some(row)
    }

    /// The row of a change under one entry's structure, and the logarithm of the two parts' free-run error.
    fn change_under(&self, entry: &Entry, rows: usize) -> Option<(usize, f64)> {
        if self.work(entry.fit.predictor.states(), 0) > budget::GP_STEP * self.budget {
            return None;
        }
        let record = self.survey.record(&entry.delays, Rows::All)?;
        let fit = entry.fit.moved_to(record.clone()).with_gain(Gain::None).settled()?;
        let first = rows.checked_sub(FEWEST_ROWS.max((LATEST * rows as f64) as usize))?;
        // A model of the end holds once the change has died away, and one of the start until it begins.
        let settled = breaking_point(&fit, &record, first..rows)?;
        let settled = breaking_point(&fit, &record, settled..rows)?;
        let row = breaking_point(&fit, &record, 0..settled * 3 / 4)?;
        let parts = [row - UNSEEN..usize::MAX, 0..row]
            .map(|others| record.without(std::slice::from_ref(&others)));
        let record = record.with_pieces(parts.iter().flat_map(|part| part.pieces.clone()));
        are_alike(&parts).then_some(())?;
        let free = [&record, &parts[0], &parts[1]]
            .map(|rows| fit.moved_to(rows.clone()).descend(MOST_STEPS));
        let [whole, early, late] =
            free.clone().map(|fit| observed(fit?, 1e-4)?.descend(MOST_STEPS));
        let (whole, early, late) = (whole?, early?, late?);
        let gain = criterion(&whole, rows) - criterion(&early, rows) - criterion(&late, rows);
        let share = |fit: &Fit| fit.log_error() * fit.record.len() as f64 / record.len() as f64;
        // The best of so many rows wins something by luck.
        (gain > 4.0 * (rows as f64).ln() && leaves_noise(&early) && leaves_noise(&late))
            .then(|| (row, free[1..].iter().flatten().map(share).sum()))
    }
}
