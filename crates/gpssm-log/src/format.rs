//! Which columns to read, and how.

use serde::Deserialize;

use crate::time::unit::TimeUnit;

/// The mark before a number's decimals.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub enum Decimal {
    /// As in 1.5
    #[serde(rename = ".")]
    Point,
    /// As in 1,5
    #[serde(rename = ",")]
    Comma,
}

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
    /// What it counts, where it has plain numbers and the log does not say.
    pub time_unit: Option<TimeUnit>,
    /// The seconds between rows, to which the log is resampled.
    pub period: Option<f64>,
    /// The decimal mark, where that cannot be found.
    pub decimal: Option<Decimal>,
    /// Further words for a missing value.
    pub missing: Vec<String>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// A column whose changes of value mark separate recordings.
    pub recording: Option<String>,
    /// In a log with one row for each reading, the column that says what was read.
    pub tag: Option<String>,
    /// In such a log, the column of the readings.
    pub value: Option<String>,
    /// Whether each row keeps its time as the log wrote it.
    pub(crate) keeps_times: bool,
}

impl Format {
    /// The inputs, and then the outputs.
    pub(crate) fn signals(&self) -> Vec<String> {
        [&self.inputs[..], &self.outputs].concat()
    }

    /// Those, then the time and the recording if they are named.
    pub(crate) fn names(&self) -> Vec<String> {
        self.signals().into_iter().chain(self.time.clone()).chain(self.recording.clone()).collect()
    }
}
