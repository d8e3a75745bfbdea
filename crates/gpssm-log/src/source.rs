//! Where a log is, and how a message names a place in it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::Error;

/// One column of a table that is held in memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Cells {
    /// NaN is a missing value.
    Numbers(Vec<f64>),
    /// Each is read as a cell of a CSV file would be.
    Text(Vec<String>),
}

impl Cells {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Numbers(values) => values.len(),
            Self::Text(cells) => cells.len(),
        }
    }
}

/// A log to read.
#[derive(Clone, Debug)]
pub struct Source {
    /// A table's is only its name.
    pub(crate) path: PathBuf,
    pub(crate) table: Option<Arc<[(String, Cells)]>>,
}

impl Source {
    /// A file of any kind that is read, or standard input for `-`.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), table: None }
    }

    /// Named columns of one length. Messages call it `name`, and count its rows from 0.
    pub fn table(name: &str, columns: Vec<(String, Cells)>) -> Result<Self, Error> {
        let size = |(name, cells): &(String, Cells)| format!("`{name}` has {} values", cells.len());
        if let Some(pair) = columns.windows(2).find(|pair| pair[0].1.len() != pair[1].1.len()) {
            return Err(Error(format!("{name}: {}, but {}", size(&pair[0]), size(&pair[1]))));
        }
        Ok(Self { path: name.into(), table: Some(columns.into()) })
    }

    /// Whether it can be read only once, and may go on for ever, as a pipe may.
    pub fn is_live(&self) -> bool {
        self.table.is_none() && !self.path.is_file()
    }

    pub(crate) fn is_standard_input(&self) -> bool {
        self.path == Path::new("-")
    }

    /// What a message calls this line.
    pub(crate) fn line(&self, line: usize) -> String {
        let is =
            |own: &&str| self.path.extension().is_some_and(|kind| kind.eq_ignore_ascii_case(own));
        match self.table {
            // It is read as text, under a header.
            Some(_) => format!("row {}", line.saturating_sub(2)),
            None if ["mat", "xlsx", "ulg"].iter().any(is) => format!("row {line}"),
            None => format!("line {line}"),
        }
    }

    /// The log, and a line in it, as a message names them.
    pub fn place(&self, line: Option<usize>) -> String {
        let name = if self.is_standard_input() {
            "standard input".into()
        } else {
            self.path.display().to_string()
        };
        line.map_or(name.clone(), |line| format!("{name}, {}", self.line(line)))
    }
}
