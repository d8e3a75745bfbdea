//! Upsets: rare kicks that move the state, and say nothing of the model.
//!
//! Under noise that is Gaussian but for a few kicks of any size, the likelihood is that of the rows between the kicks,
//! each stretch from a state of its own. So the fit and the search for the kicks take turns.

use std::ops::Range;

use super::budget;
use super::entry::Found;
use super::order::MOST_STEPS;
use super::search::Search;
use crate::learn::data::screen::quantile;
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::likelihood::{has_noise_model, leaves_noise, likeliest};
use crate::learn::prediction_error::{Fit, Gain};

/// A kick's error is this many standard deviations of the usual ones.
const KICK: f64 = 5.0;
/// The rows before and after it that go with it, since it may build up and die down.
const MARGIN: (usize, usize) = (2, 6);
/// The turns, and the greatest share of the rows that may go.
const TURNS: usize = 3;
const RARE: f64 = 0.2;
/// Upsets matter if they make errors this many times as large.
pub(super) const MATTERS: f64 = 2.0;

/// The rows at which some output's error is a kick.
fn kicks(fit: &Fit) -> Option<Vec<usize>> {
    let (record, mut rows) = (&fit.record, Vec::new());
    for (o, errors) in fit.errors()?.into_iter().enumerate() {
        // Four fifths of a Gaussian's values are within 1.28 standard deviations.
        let sd = quantile(errors.iter().map(|error| error.abs()).collect(), 0.8) / 1.28;
        let read = record.each().filter(|&row| record.rows.output(row)[o].is_some());
        rows.extend(
            read.zip(errors).filter(|(_, error)| error.abs() > KICK * sd).map(|(row, _)| row),
        );
    }
    Some(rows)
}

fn stretches(mut rows: Vec<usize>) -> Vec<Range<usize>> {
    rows.sort_unstable();
    let groups = rows.chunk_by(|a, b| b - a <= 2 * (MARGIN.0 + MARGIN.1));
    groups.map(|own| own[0].saturating_sub(MARGIN.0)..own[own.len() - 1] + MARGIN.1).collect()
}

impl Search<'_> {
    /// The stretches of rows that kicks spoil, if they are rare, and a linear model's free run comes near the noise between them.
    pub(super) fn upsets(&self, found: &Found) -> Option<Vec<Range<usize>>> {
        let entries = || found.all().filter(|entry| has_noise_model(&entry.fit));
        let entry = entries().nth(likeliest(entries().map(|entry| &entry.fit))?)?;
        let is_cheap = self.work(entry.fit.predictor.states(), 0) < budget::GP_STEP * self.budget;
        let record = self
            .survey
            .record(&entry.delays, Rows::All)
            .filter(|_| is_cheap && !self.under_control)?;
        let (mut fit, mut rows) = (entry.fit.moved_to(record.clone()).settled()?, Vec::new());
        for _ in 0..TURNS {
            let fresh = kicks(&fit)?;
            if fresh.is_empty() {
                break;
            }
            rows.extend(fresh);
            let calm = record.without(&stretches(rows.clone()));
            (calm.len() as f64 > (1.0 - RARE) * record.len() as f64).then_some(())?;
            fit = fit.moved_to(calm).descend(MOST_STEPS / 2)?;
        }
        (!rows.is_empty() && leaves_noise(&fit)).then_some(())?;
        // A plant that is curved elsewhere too is likelier to have made the kicks itself.
        let free = fit.clone().with_gain(Gain::None).settled()?.descend(MOST_STEPS / 2)?;
        let (error, whole) = (free.log_error().exp(), found.best().validation.simulation.error());
        (error < MATTERS * fit.log_error().exp() && MATTERS * MATTERS * error < whole)
            .then(|| stretches(rows))
    }
}
