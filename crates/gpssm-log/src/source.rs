//! Where a log is, and how a message names a place in it.

use std::path::{Path, PathBuf};

/// A log to read.
#[derive(Clone, Debug)]
pub struct Source(pub(crate) PathBuf);

impl Source {
    /// A file of any kind that is read, or standard input for `-`.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// Whether it can be read only once, and may go on for ever, as a pipe may.
    pub fn is_live(&self) -> bool {
        !self.0.is_file()
    }

    pub(crate) fn is_standard_input(&self) -> bool {
        self.0 == Path::new("-")
    }

    /// What its lines are called.
    pub(crate) fn unit(&self) -> &'static str {
        let has_rows = self
            .0
            .extension()
            .is_some_and(|kind| ["mat", "xlsx"].iter().any(|own| kind.eq_ignore_ascii_case(own)));
        if has_rows { "row" } else { "line" }
    }

    /// The log, and a line in it, as a message names them.
    pub fn place(&self, line: Option<usize>) -> String {
        let name = if self.is_standard_input() {
            "standard input".into()
        } else {
            self.0.display().to_string()
        };
        line.map_or(name.clone(), |line| format!("{name}, {} {line}", self.unit()))
    }
}
