//! The latest rows of an episode, and which inputs act when.

use std::collections::VecDeque;

use crate::signals::Outlook;

/// Enough for the longest dead time, and for a filter to settle.
const KEPT: usize = 2400;

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    first: usize,
    /// The controls as sent and the disturbances, then the readings that were believed.
    rows: VecDeque<(Vec<f64>, Vec<Option<f64>>)>,
    /// The controls that are taken to have come before the first row, until there is one.
    before: Vec<f64>,
}

impl History {
    pub(crate) fn new(before: Vec<f64>) -> Self {
        Self { before, ..Self::default() }
    }

    /// The rows that it holds.
    pub(crate) fn rows(&self) -> std::ops::Range<usize> {
        self.first..self.first + self.rows.len()
    }

    pub(crate) fn push(&mut self, input: Vec<f64>, output: Vec<Option<f64>>) {
        self.rows.push_back((input, output));
        if self.rows.len() > KEPT {
            self.rows.pop_front();
            self.first += 1;
        }
    }

    /// Adds a row that is only foreseen, and that is to be [dropped](Self::truncate) again.
    pub(crate) fn foresee(&mut self, input: Vec<f64>) {
        self.rows.push_back((input, Vec::new()));
    }

    /// Takes `controls` to be those that really acted in the last row, which were sent `latency` rows before it.
    pub(crate) fn amend(&mut self, controls: &[f64], latency: usize) {
        let sent = self.rows.len().checked_sub(1 + latency);
        match sent.and_then(|row| self.rows.get_mut(row)) {
            Some((input, _)) => input[..controls.len()].copy_from_slice(controls),
            None => self.before.copy_from_slice(controls),
        }
    }

    /// Drops the rows from `end` on.
    pub(crate) fn truncate(&mut self, end: usize) {
        self.rows.truncate(end.saturating_sub(self.first));
    }

    pub(crate) fn output(&self, row: usize) -> &[Option<f64>] {
        &self.rows[row - self.first].1
    }

    pub(crate) fn controls(&self, row: usize) -> &[f64] {
        &self.rows[row - self.first].0[..self.before.len()]
    }

    /// The controls of the last row.
    pub(crate) fn last_controls(&self) -> Option<&[f64]> {
        self.rows.back().map(|row| &row.0[..self.before.len()])
    }

    /// Those, or the ones that came before the first row.
    pub(crate) fn held(&self) -> &[f64] {
        self.last_controls().unwrap_or(&self.before)
    }

    /// The value of an input that acts at `row` after this `delay`, unless it is still to be chosen.
    pub(crate) fn acting(
        &self,
        outlook: &Outlook,
        row: usize,
        input: usize,
        delay: usize,
    ) -> Option<f64> {
        let sent = row.saturating_sub(delay);
        match (self.rows.get(sent.saturating_sub(self.first)), input.checked_sub(self.before.len()))
        {
            (Some(kept), _) => Some(kept.0[input]),
            (None, Some(disturbance)) => Some(outlook.disturbance(disturbance, sent)),
            (None, None) => (row < delay).then(|| self.before[input]),
        }
    }

    /// All the inputs that act at `row`. A control that is still to be chosen is the last one, held.
    pub(crate) fn all_acting(&self, outlook: &Outlook, row: usize, delays: &[usize]) -> Vec<f64> {
        let held = self.held();
        let one = |(input, &delay)| {
            self.acting(outlook, row, input, delay).unwrap_or_else(|| held[input])
        };
        delays.iter().enumerate().map(one).collect()
    }
}
