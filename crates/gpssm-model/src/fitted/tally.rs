//! How many values of each signal were not believed, and why.

use std::collections::BTreeMap;

use super::seen::Fault;

/// What was set aside of one signal.
#[derive(Clone, Debug)]
pub(crate) struct Count {
    pub(crate) faults: BTreeMap<Fault, usize>,
    /// The first such row, and the value of the greatest size.
    pub(crate) row: usize,
    pub(crate) wildest: f64,
}

/// The counts of some signals, by their places.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally(pub(crate) BTreeMap<usize, Count>);

impl Tally {
    pub(crate) fn add(&mut self, signal: usize, row: usize, value: f64, fault: Fault) {
        let first = Count { faults: BTreeMap::new(), row, wildest: value };
        let count = self.0.entry(signal).or_insert(first);
        *count.faults.entry(fault).or_default() += 1;
        count.row = count.row.min(row);
        if value.abs() > count.wildest.abs() {
            count.wildest = value;
        }
    }

    pub(crate) fn total(&self) -> usize {
        self.0.values().flat_map(|count| count.faults.values()).sum()
    }
}
