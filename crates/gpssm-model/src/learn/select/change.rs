//! Whether the plant changed during the log: Chow's test, at the likeliest row.
//!
//! A curved plant that visits two regions, and a load that drifts, also fit better in two parts. So both
//! parts must try the same inputs, and each must be explained down to its noise.

use gpssm_core::nalgebra::{Matrix3, Vector3};

use super::budget;
use super::entry::{Entry, Found};
use super::order::MOST_STEPS;
use super::search::Search;
use crate::learn::data::record::Record;
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::likelihood::{has_noise_model, leaves_noise, unknowns};
use crate::learn::prediction_error::starts::observed;
use crate::learn::prediction_error::{Fit, Gain};
use crate::spec::scaling::moments;

/// The fewest rows of a part, and the fewest moves of its inputs.
const FEWEST_ROWS: usize = 80;
const FEWEST_MOVES: usize = 4;
/// The rows on either side of a change that the test leaves out, since its row is not exact.
const NEAR: usize = 15;
/// The orders that a change is looked for under.
const ORDERS: usize = 3;
/// A change matters if it explains this share of the free run's squared errors.
const EXPLAINED: f64 = 0.4;

/// The least squares that regressions of the errors on (ŷ, Δŷ, 1) leave, over the first k rows for each k.
/// Those three take up a change of gain, of speed and of offset.
fn left_over(rows: impl Iterator<Item = (Vector3<f64>, f64)>) -> Vec<f64> {
    let (mut gram, mut cross, mut squares) = (Matrix3::identity() * 1e-6, Vector3::zeros(), 0.0);
    let add = |(regressors, error): (Vector3<f64>, f64)| {
        gram += regressors * regressors.transpose();
        (cross, squares) = (cross + regressors * error, squares + error * error);
        squares - gram.try_inverse().map_or(0.0, |inverse| cross.dot(&(inverse * cross)))
    };
    std::iter::once(0.0).chain(rows.map(add)).collect()
}

/// The row that best parts the errors of a free run, if that explains enough of them.
fn likeliest_row(fit: &Fit) -> Option<usize> {
    let (states, rows): (_, Vec<usize>) = (fit.states()?, fit.record.each().collect());
    let (mut parted, mut whole) = (vec![0.0; rows.len()], 0.0);
    for output in 0..fit.sizes.len() {
        let term = |k: usize| {
            let (now, before) = (states[(output, k)], states[(output, k.saturating_sub(1))]);
            let reading = fit.record.rows.output(rows[k])[output];
            reading.map_or((Vector3::zeros(), 0.0), |y| {
                (Vector3::new(now, now - before, 1.0), y - now)
            })
        };
        let (early, late) =
            (left_over((0..rows.len()).map(term)), left_over((0..rows.len()).rev().map(term)));
        parted.iter_mut().enumerate().for_each(|(k, sum)| *sum += early[k] + late[rows.len() - k]);
        whole += early[rows.len()];
    }
    let best = (FEWEST_ROWS..rows.len().checked_sub(FEWEST_ROWS)?)
        .min_by(|&a, &b| parted[a].total_cmp(&parted[b]))?;
    (parted[best] < (1.0 - EXPLAINED) * whole).then(|| rows[best])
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
        // A further state can pass a change off as a slow mode, so the orders below are tried too.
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
        entries.into_iter().rev().take(ORDERS).find_map(|entry| self.change_under(entry, rows))
    }

    fn change_under(&self, entry: &Entry, rows: usize) -> Option<usize> {
        let record = self.survey.record(&entry.delays, Rows::All)?;
        let fit = entry.fit.moved_to(record.clone()).with_gain(Gain::None).settled()?;
        let row = likeliest_row(&fit)?;
        let parts = [row - NEAR..usize::MAX, 0..row + NEAR]
            .map(|others| record.without(std::slice::from_ref(&others)));
        let record = record.with_pieces(parts.iter().flat_map(|part| part.pieces.clone()));
        are_alike(&parts).then_some(())?;
        if self.work(fit.predictor.states(), 0) > budget::ORDER_STEP * self.budget {
            return None;
        }
        let refitted = |rows: &Record| {
            observed(fit.moved_to(rows.clone()).descend(MOST_STEPS)?, 1e-4)?.descend(MOST_STEPS)
        };
        let [whole, early, late] = [&record, &parts[0], &parts[1]].map(refitted);
        let (whole, early, late) = (whole?, early?, late?);
        let gain = criterion(&whole, rows) - criterion(&early, rows) - criterion(&late, rows);
        // The best of so many rows wins something by luck.
        (gain > 4.0 * (rows as f64).ln() && leaves_noise(&early) && leaves_noise(&late))
            .then_some(row)
    }
}
