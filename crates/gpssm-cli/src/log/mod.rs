//! Reading logs as people save them.

mod cells;
mod header;
mod lines;
mod table;
#[cfg(test)]
mod tests;
mod time;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(crate) use cells::Decimal;
use gpssm_core::Series;
use gpssm_model::Learner;
use serde::{Deserialize, Serialize};
pub(crate) use table::Row;
use table::Table;
pub(crate) use time::Clock;

use crate::failure::Failure;
use crate::output::warn;

/// The first rows of a file, from which its period is measured.
const PERIOD_ROWS: usize = 1000;

/// Which columns to read, and how.
#[derive(Clone, Debug, Default)]
pub(crate) struct Format {
    pub(crate) inputs: Vec<String>,
    pub(crate) outputs: Vec<String>,
    pub(crate) time: Option<String>,
    pub(crate) time_format: Option<String>,
    pub(crate) decimal: Option<Decimal>,
}

/// What a model file keeps of the time column.
#[derive(Default, Serialize, Deserialize)]
struct TimeNote {
    column: Option<String>,
    format: Option<String>,
    clock: Clock,
}

impl Format {
    /// Keeps the time column and `clock` with the model.
    pub(crate) fn store(&self, clock: &Clock, learner: &mut Learner) {
        let note = TimeNote {
            column: self.time.clone(),
            format: self.time_format.clone(),
            clock: clock.clone(),
        };
        if let (Some(_), Ok(text)) = (&self.time, serde_json::to_string(&note)) {
            learner.set_note("time", text);
        }
    }

    /// Takes the time column from a model, unless one is named here, and returns the model's clock.
    /// An empty name means none.
    pub(crate) fn restore(&mut self, learner: &Learner) -> Clock {
        let note: TimeNote = learner
            .note("time")
            .and_then(|text| serde_json::from_str(text).ok())
            .unwrap_or_default();
        self.time = self.time.take().or(note.column).filter(|name| !name.is_empty());
        self.time_format = self.time_format.take().or(note.format);
        note.clock
    }
}

/// What is wrong with a log, and on which line.
#[derive(Debug)]
pub(crate) struct Fault {
    line: Option<usize>,
    cause: String,
}

impl Fault {
    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }

    fn whole(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    pub(crate) fn in_log(self, path: &Path) -> Failure {
        Failure::Input(self.cause).at(place(path, self.line))
    }
}

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// A log, and a line in it, as a message names them.
pub(crate) fn place(path: &Path, line: Option<usize>) -> String {
    let name =
        if is_standard_input(path) { "standard input".into() } else { path.display().to_string() };
    line.map_or(name.clone(), |line| format!("{name}, line {line}"))
}

/// Text from a log, fit to quote in a message.
fn shorten(text: &str) -> String {
    let shown: String =
        text.chars().take(40).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(40).is_some() { shown + "…" } else { shown }
}

/// A log's rows, read as they are asked for.
pub(crate) struct Rows {
    table: Table,
    ahead: std::vec::IntoIter<Row>,
}

impl Rows {
    /// Opens a file, or standard input for `-`. Unless the log is `live` and the period known, its
    /// first rows are read at once to set or check `clock`'s period.
    pub(crate) fn open(
        path: &Path,
        format: &Format,
        clock: &mut Clock,
        live: bool,
    ) -> Result<Self, Fault> {
        if is_standard_input(path) {
            return Self::new(std::io::stdin(), format, clock, live);
        }
        Self::new(
            File::open(path).map_err(|error| Fault::whole(format!("cannot read it: {error}")))?,
            format,
            clock,
            live,
        )
    }

    fn new(
        source: impl Read + Send + 'static,
        format: &Format,
        clock: &mut Clock,
        live: bool,
    ) -> Result<Self, Fault> {
        let mut rows = Self { table: Table::open(source, format)?, ahead: Vec::new().into_iter() };
        if format.time.is_some() && !(live && clock.period.is_some()) {
            let ahead: Vec<Row> = rows
                .by_ref()
                .take(if live { 20 } else { PERIOD_ROWS })
                .collect::<Result<_, _>>()?;
            clock.measure(&ahead)?;
            rows.ahead = ahead.into_iter();
        }
        Ok(rows)
    }
}

impl Iterator for Rows {
    type Item = Result<Row, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        self.ahead.next().map(Ok).or_else(|| self.table.next_row().transpose())
    }
}

/// An unbroken stretch of a log.
pub(crate) struct Recording {
    pub(crate) series: Series,
    /// Each row's line; `None` for a row that only bridges a gap.
    pub(crate) lines: Vec<Option<usize>>,
}

/// A whole log, cut at its long gaps in time.
pub(crate) fn read(
    path: &Path,
    format: &Format,
    clock: &mut Clock,
) -> Result<Vec<Recording>, Failure> {
    clock.begin_log(false);
    let recordings = Rows::open(path, format, clock, false)
        .and_then(|rows| collect(rows, clock))
        .map_err(|fault| fault.in_log(path))?;
    let bridged = recordings
        .iter()
        .flat_map(|recording| &recording.lines)
        .filter(|line| line.is_none())
        .count();
    if bridged > 0 {
        warn(format_args!(
            "{}: {bridged} rows are missing from short gaps in time; the input is held across them",
            place(path, None)
        ));
    }
    if let [_, second, later @ ..] = &recordings[..] {
        let more = if later.is_empty() {
            String::new()
        } else {
            format!(", and at {} later gaps", later.len())
        };
        warn(format_args!(
            "{}: a gap in time; a new recording starts here{more}",
            place(path, second.lines[0])
        ));
    }
    Ok(recordings)
}

fn collect(rows: Rows, clock: &mut Clock) -> Result<Vec<Recording>, Fault> {
    let mut recordings: Vec<Recording> = Vec::new();
    for row in rows {
        let mut row = row?;
        let bridge = clock.admit(&mut row)?;
        let fresh = || Recording {
            series: Series::new(row.input.len(), row.output.len()),
            lines: Vec::new(),
        };
        let mut recording = recordings.pop_if(|_| !row.restarts).unwrap_or_else(fresh);
        for row in bridge.iter().chain([&row]) {
            recording
                .series
                .push(&row.input, &row.output)
                .map_err(|error| Fault { line: row.line, cause: error.to_string() })?;
            recording.lines.push(row.line);
        }
        recordings.push(recording);
    }
    Ok(recordings)
}
