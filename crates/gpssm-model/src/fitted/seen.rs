//! The extent of the data that a model has seen.

use serde::{Deserialize, Serialize};

/// What has been seen of the data itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) rows: u64,
    /// The least and the greatest value of each input, once there is a row.
    pub(crate) input_ranges: Vec<(f64, f64)>,
}

impl Seen {
    pub(crate) fn add(&mut self, input: &[f64]) {
        self.rows += 1;
        if self.input_ranges.is_empty() {
            self.input_ranges.extend(input.iter().map(|&value| (value, value)));
        }
        for (range, &value) in self.input_ranges.iter_mut().zip(input) {
            *range = (range.0.min(value), range.1.max(value));
        }
    }
}
