//! An even sample of a run's rows, for its report.

use gpssm_runner::{Action, Entry};

const MOST_POINTS: usize = 6000;

pub(super) struct Point {
    /// The row, with the episodes one after another.
    pub(super) row: usize,
    pub(super) outputs: Vec<Option<f64>>,
    /// The controls that acted, and then the disturbances.
    pub(super) inputs: Vec<f64>,
    pub(super) action: Action,
}

#[derive(Default)]
pub(crate) struct Trace {
    pub(super) points: Vec<Point>,
    rows: usize,
    /// The times that the sample has been halved.
    halvings: u32,
}

impl Trace {
    pub(crate) fn add(&mut self, entry: &Entry) {
        if self.rows.is_multiple_of(1 << self.halvings) {
            let disturbances =
                entry.observation.disturbances.iter().filter_map(|values| values.first());
            self.points.push(Point {
                row: self.rows,
                outputs: entry.observation.outputs.clone(),
                inputs: entry.applied.iter().chain(disturbances).copied().collect(),
                action: entry.action.clone(),
            });
        }
        self.rows += 1;
        if self.points.len() > MOST_POINTS {
            self.halvings += 1;
            self.points.retain(|point| point.row.is_multiple_of(1 << self.halvings));
        }
    }
}
