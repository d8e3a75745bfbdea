//! What a plant's logs have shown of their form.

use serde::{Deserialize, Serialize};

use crate::time::counts::Scale;

/// A later log is read by these where it says nothing else itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Habits {
    /// What plain numbers in the time column count.
    pub(crate) scale: Option<Scale>,
    /// The unit in the cells of each input and output, which may be empty.
    pub(crate) units: Vec<String>,
    /// The columns of the tag, the value and the time, in a log with one row for each reading.
    pub(crate) long: Option<[String; 3]>,
    /// The column that tells recordings apart.
    pub(crate) recording: Option<String>,
}
