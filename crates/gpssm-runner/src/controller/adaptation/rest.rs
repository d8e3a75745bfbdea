//! Stops the clock of forgetting while the plant is at rest.
//!
//! Rows at a steady set-point say nothing of the dynamics, and a learner that forgets would trade all
//! that it knows for them. So they are kept from it.

use std::collections::VecDeque;

/// The weight of the latest row in an output's recent mean and variance.
const RECENT: f64 = 1.0 / 30.0;
/// An output is still if its recent spread is below this share of its range, or is mostly noise.
const STILL: f64 = 0.02;
/// The still rows after which rest begins, and those before its end that are learned from after all.
const PATIENCE: usize = 60;
const LEAD: usize = 60;

pub(crate) type Row = (Vec<f64>, Vec<Option<f64>>);

#[derive(Clone, Copy, Default)]
struct Level {
    last: Option<f64>,
    range: (f64, f64),
    mean: f64,
    variance: f64,
    noise: f64,
}

impl Level {
    fn is_still(&mut self, value: f64) -> bool {
        let Some(last) = self.last.replace(value) else {
            (self.range, self.mean) = ((value, value), value);
            return false;
        };
        self.range = (self.range.0.min(value), self.range.1.max(value));
        self.mean += RECENT * (value - self.mean);
        self.variance += RECENT * ((value - self.mean).powi(2) - self.variance);
        self.noise += RECENT * (0.5 * (value - last).powi(2) - self.noise);
        let slight = (STILL * (self.range.1 - self.range.0)).powi(2);
        self.variance <= slight.max((3.0 * self.noise).min(25.0 * slight))
    }
}

pub(crate) struct Rest {
    levels: Vec<Level>,
    still_for: usize,
    held: VecDeque<Row>,
}

impl Rest {
    pub(crate) fn new(outputs: usize) -> Self {
        Self { levels: vec![Level::default(); outputs], still_for: 0, held: VecDeque::new() }
    }

    pub(crate) fn is_resting(&self) -> bool {
        !self.held.is_empty()
    }

    pub(crate) fn restart(&mut self) {
        (self.still_for, self.held) = Default::default();
    }

    /// The rows to learn from now. `None` among them starts a recording.
    pub(crate) fn take(&mut self, row: Row) -> Vec<Option<Row>> {
        let read = self.levels.iter_mut().zip(&row.1);
        let moving = read
            .filter_map(|(level, value)| Some(level.is_still((*value)?)))
            .filter(|still| !still);
        self.still_for = if moving.count() > 0 { 0 } else { self.still_for + 1 };
        self.held.push_back(row);
        let has_gap = self.held.len() > LEAD;
        if self.still_for > PATIENCE {
            self.held.drain(..usize::from(has_gap));
            return Vec::new();
        }
        has_gap.then_some(None).into_iter().chain(self.held.drain(..).map(Some)).collect()
    }
}
