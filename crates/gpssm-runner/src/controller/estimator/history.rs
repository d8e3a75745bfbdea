//! The latest rows of an episode, what is known to come, and which inputs act when.

use std::collections::VecDeque;

use crate::signals::Outlook;

/// Enough for the longest dead time, and for a filter to settle.
const KEPT: usize = 2400;

#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    /// The controls as sent and the disturbances.
    pub(crate) input: Vec<f64>,
    /// The readings that were believed.
    pub(crate) output: Vec<Option<f64>>,
    /// Whether it says anything of the model.
    pub(crate) teaches: bool,
}

/// The rows from `from` on have turned out to teach nothing, and the readings of these `outputs` there to mislead.
#[derive(Clone, Debug)]
pub(crate) struct Retraction {
    pub(crate) from: usize,
    pub(crate) outputs: std::ops::Range<usize>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    first: usize,
    rows: VecDeque<Sample>,
    /// The controls that are taken to have come before the first row, until there is one.
    before: Vec<f64>,
    /// The disturbances and the references from the next row on.
    pub(crate) outlook: Outlook,
    /// The rows between a reading and the first at which the control that answers it can act.
    pub(crate) latency: usize,
}

impl History {
    pub(crate) fn new(before: Vec<f64>) -> Self {
        Self { before, ..Self::default() }
    }

    /// For a new episode.
    pub(crate) fn restart(&mut self) {
        (self.before, self.first, self.rows) = (self.held().to_vec(), 0, VecDeque::new());
    }

    /// The rows that it holds.
    pub(crate) fn rows(&self) -> std::ops::Range<usize> {
        self.first..self.first + self.rows.len()
    }

    pub(crate) fn push(&mut self, sample: Sample) {
        self.rows.push_back(sample);
        if self.rows.len() > KEPT {
            self.rows.pop_front();
            self.first += 1;
        }
    }

    /// Adds a row with these controls that is only foreseen, and that is to be [dropped](Self::truncate) again.
    pub(crate) fn foresee(&mut self, mut input: Vec<f64>) {
        input.extend(self.outlook.disturbances(self.rows().end));
        self.rows.push_back(Sample { input, ..Sample::default() });
    }

    /// Returns whether any of the rows was thought to teach.
    pub(crate) fn retract(&mut self, Retraction { from, outputs }: &Retraction) -> bool {
        let mut has_taught = false;
        for sample in self.rows.iter_mut().skip(from.saturating_sub(self.first)) {
            has_taught |= std::mem::take(&mut sample.teaches);
            sample.output[outputs.clone()].fill(None);
        }
        has_taught
    }

    /// Takes `controls` to be those that really acted in the last row.
    pub(crate) fn amend(&mut self, controls: &[f64]) {
        let sent = self.rows.len().checked_sub(1 + self.latency);
        match sent.and_then(|row| self.rows.get_mut(row)) {
            Some(Sample { input, .. }) => input[..controls.len()].copy_from_slice(controls),
            None => self.before.copy_from_slice(controls),
        }
    }

    /// Drops the rows from `end` on.
    pub(crate) fn truncate(&mut self, end: usize) {
        self.rows.truncate(end.saturating_sub(self.first));
    }

    pub(crate) fn sample(&self, row: usize) -> &Sample {
        &self.rows[row - self.first]
    }

    pub(crate) fn controls(&self, row: usize) -> &[f64] {
        &self.rows[row - self.first].input[..self.before.len()]
    }

    /// The controls of the last row.
    pub(crate) fn last_controls(&self) -> Option<&[f64]> {
        self.rows.back().map(|row| &row.input[..self.before.len()])
    }

    /// Those, or the ones that came before the first row.
    pub(crate) fn held(&self) -> &[f64] {
        self.last_controls().unwrap_or(&self.before)
    }

    /// The value of an input that acts at `row` after this `delay`, unless it is still to be chosen.
    pub(crate) fn acting(&self, row: usize, input: usize, delay: usize) -> Option<f64> {
        let sent = row.saturating_sub(delay);
        match (self.rows.get(sent.saturating_sub(self.first)), input.checked_sub(self.before.len()))
        {
            (Some(kept), _) => Some(kept.input[input]),
            (None, Some(disturbance)) => Some(self.outlook.disturbance(disturbance, sent)),
            (None, None) => (row < delay).then(|| self.before[input]),
        }
    }

    /// The controls that were sent to act in the last row.
    pub(crate) fn last_sent(&self) -> &[f64] {
        self.rows().nth_back(self.latency).map_or(&self.before, |row| self.controls(row))
    }

    /// The references and the disturbances of the next row.
    pub(crate) fn given(&self) -> impl Iterator<Item = f64> {
        let row = self.rows().end;
        self.outlook.references(row).chain(self.outlook.disturbances(row))
    }

    /// The rows by which an `input` acts later than a learner would think.
    pub(crate) fn lag(&self, input: usize) -> usize {
        if input < self.before.len() { self.latency } else { 0 }
    }

    /// All the inputs that acted in the last row.
    pub(crate) fn last_acted(&self, delays: &[usize]) -> Vec<f64> {
        self.all_acting(self.rows().end.saturating_sub(1), delays)
    }

    /// All the inputs that act at `row`. A control that is still to be chosen is the last one, held.
    pub(crate) fn all_acting(&self, row: usize, delays: &[usize]) -> Vec<f64> {
        let held = self.held();
        let one = |(i, &delay)| self.acting(row, i, delay).unwrap_or_else(|| held[i]);
        delays.iter().enumerate().map(one).collect()
    }
}
