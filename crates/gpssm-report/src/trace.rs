//! An even sample of a run's rows, for its report.

use gpssm_runner::{Action, Entry, Status};

const MOST_POINTS: usize = 6000;

pub(crate) struct Point {
    /// The row, with the episodes one after another.
    pub(crate) row: usize,
    /// The readings, without those that were wild.
    pub(crate) outputs: Vec<Option<f64>>,
    /// The controls that acted, and then the disturbances as they were believed.
    pub(crate) inputs: Vec<f64>,
    pub(crate) action: Action,
}

/// It is thinned as it grows.
#[derive(Default)]
pub struct Trace {
    pub(crate) points: Vec<Point>,
    rows: usize,
    /// The times that the sample has been halved.
    halvings: u32,
}

impl Trace {
    /// Takes the next row.
    pub fn add(&mut self, entry: &Entry) {
        if self.rows.is_multiple_of(1 << self.halvings) {
            let readings = entry.observation.outputs.iter().zip(&entry.action.statuses);
            self.points.push(Point {
                row: self.rows,
                outputs: readings
                    .map(|(y, status)| y.filter(|_| *status != Status::Wild))
                    .collect(),
                inputs: entry.inputs.to_vec(),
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
