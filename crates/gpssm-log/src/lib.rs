//! Reads plant logs as loggers and people save them, and puts their rows on an even grid.

mod cells;
mod clock;
mod error;
mod format;
mod grid;
mod header;
mod inputs;
mod limits;
mod lines;
mod log;
mod matlab;
mod note;
mod open;
mod order;
mod repairs;
mod resample;
mod row;
mod source;
mod spacing;
mod stamp;
mod table;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod time_tests;
mod workbook;

pub use cells::Decimal;
pub use clock::Clock;
pub use error::Error;
pub use format::Format;
pub use grid::Purpose;
pub use log::{Log, Recording};
pub use source::Source;

/// What `gpssm-workflow` shares with this crate, to follow a stream. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::Fault;
    pub use crate::grid::Grid;
    pub use crate::note::Note;
    pub use crate::repairs::Repairs;
    pub use crate::row::Row;
    pub use crate::table::Table;
}
