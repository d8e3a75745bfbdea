//! Reads plant logs as loggers and people save them, and puts their rows on an even grid.
//!
//! ```
//! use gpssm_log::{Cells, Clock, Format, Log, Purpose, Source};
//!
//! let column = |name: &str, values: &[f64]| (name.to_owned(), Cells::Numbers(values.to_vec()));
//! let table = vec![column("time (ms)", &[0.0, 20.0, 40.0]), column("level", &[1.0, 1.5, 1.7])];
//! let source = Source::table("tank", table)?; // or Source::file("tank.csv")
//!
//! let (mut format, mut clock) = (Format::default(), Clock::default());
//! (format.outputs, format.time) = (vec!["level".into()], Some("time (ms)".into()));
//! let log = Log::read(&source, &format, &mut clock, Purpose::Learn)?;
//! assert_eq!((log.recordings[0].series.len(), clock.period), (3, Some(0.02)));
//! # Ok::<(), gpssm_log::Error>(())
//! ```

// A log goes through these in turn: file, text or signals, reader, grid, log.
mod columns;
mod error;
mod file;
mod format;
mod grid;
mod habits;
mod inputs;
mod join;
mod log;
mod names;
mod note;
mod reader;
mod repairs;
mod row;
mod signals;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod time;

pub use columns::{Column, columns};
pub use error::Error;
pub use format::{Decimal, Format};
pub use grid::Purpose;
pub use log::{Log, Recording};
pub use source::{Cells, Source};
pub use time::clock::Clock;
pub use time::unit::TimeUnit;

/// What `gpssm-workflow` shares with this crate, to follow a stream. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::Fault;
    pub use crate::grid::Grid;
    pub use crate::names::named;
    pub use crate::note::Note;
    pub use crate::reader::Reader;
    pub use crate::repairs::Repairs;
    pub use crate::row::Row;
}
