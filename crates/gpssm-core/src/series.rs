//! A recording of a plant's inputs and outputs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Error;

/// Consecutive rows of inputs and outputs, in which an output may be missing.
///
/// A row's input acts after its output is measured: x\[t+1\] = f(x\[t\], u\[t\]) and
/// y\[t\] = g(x\[t\]). Every stored number is finite.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Series {
    input_count: usize,
    output_count: usize,
    rows: usize,
    inputs: Vec<f64>,
    outputs: Vec<Option<f64>>,
}

impl Series {
    /// An empty series with this many columns of each kind.
    pub fn new(input_count: usize, output_count: usize) -> Self {
        Self { input_count, output_count, rows: 0, inputs: Vec::new(), outputs: Vec::new() }
    }

    /// Appends a row, or leaves the series as it was if the row's sizes or numbers are bad.
    pub fn push(&mut self, input: &[f64], output: &[Option<f64>]) -> Result<(), Error> {
        Error::check_size("a row's input", self.input_count, input.len())?;
        Error::check_size("a row's output", self.output_count, output.len())?;
        Error::check_finite("an input", input)?;
        if output.iter().flatten().any(|value| !value.is_finite()) {
            return Err(Error::NotFinite { what: "an output" });
        }
        self.inputs.extend_from_slice(input);
        self.outputs.extend_from_slice(output);
        self.rows += 1;
        Ok(())
    }

    /// Checks that it has these columns, and a value for each in every row. A series that was
    /// deserialised may not.
    pub fn check(&self, input_count: usize, output_count: usize) -> Result<(), Error> {
        Error::check_size("a row's input", input_count, self.input_count)?;
        Error::check_size("a row's output", output_count, self.output_count)?;
        Error::check_size(
            "the list of inputs",
            self.rows.saturating_mul(input_count),
            self.inputs.len(),
        )?;
        Error::check_size(
            "the list of outputs",
            self.rows.saturating_mul(output_count),
            self.outputs.len(),
        )
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    /// The number of input columns.
    pub fn input_count(&self) -> usize {
        self.input_count
    }

    /// The number of output columns.
    pub fn output_count(&self) -> usize {
        self.output_count
    }

    /// The inputs of a row. Panics if there is no such row.
    #[inline]
    pub fn input(&self, row: usize) -> &[f64] {
        &self.inputs[row * self.input_count..][..self.input_count]
    }

    /// The outputs of a row. Panics if there is no such row.
    #[inline]
    pub fn output(&self, row: usize) -> &[Option<f64>] {
        &self.outputs[row * self.output_count..][..self.output_count]
    }

    /// Each row's inputs and outputs.
    pub fn iter(&self) -> impl Iterator<Item = (&[f64], &[Option<f64>])> {
        (0..self.rows).map(|row| (self.input(row), self.output(row)))
    }

    /// A copy of those of `rows` that exist.
    #[must_use]
    pub fn slice(&self, rows: Range<usize>) -> Self {
        let end = rows.end.min(self.rows);
        let start = rows.start.min(end);
        Self {
            rows: end - start,
            inputs: self.inputs[start * self.input_count..end * self.input_count].to_vec(),
            outputs: self.outputs[start * self.output_count..end * self.output_count].to_vec(),
            ..*self
        }
    }

    /// A copy with no outputs from `row` on, from which a forecast runs free.
    #[must_use]
    pub fn hide_outputs_from(&self, row: usize) -> Self {
        let mut hidden = self.clone();
        hidden.outputs[row.min(self.rows) * self.output_count..].fill(None);
        hidden
    }
}
