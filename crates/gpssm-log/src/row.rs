//! One row of a log, as numbers.

use crate::time::stamp::Stamp;

/// A row as it was read, or as it lies on the grid.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// The line of the log; `None` for a row that only bridges a gap in time.
    pub line: Option<usize>,
    /// The lines of other rows that fell on the same step.
    pub(crate) merged: Vec<usize>,
    /// Whether this row starts a new recording.
    pub restarts: bool,
    pub(crate) stamp: Option<Stamp>,
    /// Its time as the log wrote it, if that is to be kept.
    pub(crate) time_text: Option<Box<str>>,
    /// Whether it was put together from readings that each have their own time.
    pub(crate) is_joined: bool,
    /// Of its values as they were read, to tell it from another row with the same time.
    pub(crate) sum: f64,
    /// NaN where one is missing, until a grid has filled it in.
    pub input: Vec<f64>,
    /// `None` where one was not measured.
    pub output: Vec<Option<f64>>,
}

impl Row {
    /// The first `inputs` of the `values` are the inputs, and the rest the outputs.
    pub(crate) fn new(line: usize, mut values: Vec<Option<f64>>, inputs: usize) -> Self {
        let sum = values.iter().flatten().fold(0.0, |sum, value| sum + value);
        let input = values.drain(..inputs).map(|value| value.unwrap_or(f64::NAN)).collect();
        Self { line: Some(line), sum, input, output: values, ..Self::default() }
    }

    pub(crate) fn time(&self) -> f64 {
        self.stamp.map_or(0.0, |stamp| stamp.seconds)
    }

    /// Takes what a `later` row of the same step has.
    pub(crate) fn merge(&mut self, later: &Self) {
        self.merged.extend(later.line);
        (self.stamp, self.sum, self.restarts) =
            (later.stamp, later.sum, self.restarts || later.restarts);
        self.input.clone_from(&later.input);
        self.output.iter_mut().zip(&later.output).for_each(|(own, later)| *own = later.or(*own));
    }
}
