//! Which columns to read, and how.

use crate::cells::Decimal;

/// Which columns to read, and how. A column goes by its name, or by its number from 1.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Format {
    /// The columns that act on the plant.
    pub inputs: Vec<String>,
    /// The columns that are measured.
    pub outputs: Vec<String>,
    /// The column of times.
    pub time: Option<String>,
    /// Its strftime pattern, where that cannot be found.
    pub time_format: Option<String>,
    /// The seconds between rows, to which the log is resampled.
    pub period: Option<f64>,
    /// The decimal mark, where that cannot be found.
    pub decimal: Option<Decimal>,
    /// Further words for a missing value.
    pub missing: Vec<String>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
}

impl Format {
    /// The inputs, the outputs, then the time.
    pub(crate) fn names(&self) -> Vec<String> {
        self.inputs.iter().chain(&self.outputs).chain(&self.time).cloned().collect()
    }
}
