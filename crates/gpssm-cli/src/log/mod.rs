//! Reading logs as people and loggers save them.
//!
//! A [`Table`] gives rows of numbers from any kind of file, and a [`Grid`] spaces them evenly.

mod cells;
mod clock;
mod grid;
mod header;
mod inputs;
mod lines;
mod matlab;
mod open;
mod order;
mod repairs;
mod resample;
mod spacing;
mod stamp;
mod table;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod time_tests;
mod workbook;

use std::path::Path;

pub(crate) use cells::Decimal;
pub(crate) use clock::Clock;
use gpssm_core::Series;
use gpssm_model::Learner;
pub(crate) use grid::{Grid, Purpose};
pub(crate) use repairs::Repairs;
use serde::{Deserialize, Serialize};
pub(crate) use table::Table;

use crate::failure::Failure;

/// Which columns to read, and how.
#[derive(Clone, Debug, Default)]
pub(crate) struct Format {
    pub(crate) inputs: Vec<String>,
    pub(crate) outputs: Vec<String>,
    pub(crate) time: Option<String>,
    pub(crate) time_format: Option<String>,
    pub(crate) period: Option<f64>,
    pub(crate) decimal: Option<Decimal>,
    /// Further words for a missing value.
    pub(crate) missing: Vec<String>,
    pub(crate) sheet: Option<String>,
}

/// What a model file keeps of the time column.
#[derive(Default, Serialize, Deserialize)]
struct TimeNote {
    column: Option<String>,
    format: Option<String>,
    clock: Clock,
    /// Whether the period was asked for, so that later logs are resampled to it too.
    #[serde(default)]
    is_asked: bool,
}

impl TimeNote {
    fn of(learner: &Learner) -> Self {
        let note: Self = learner
            .note("time")
            .and_then(|text| serde_json::from_str(text).ok())
            .unwrap_or_default();
        Self { clock: note.clock.migrated(), ..note }
    }
}

/// The time between a model's rows, if its config or its logs gave one.
pub(crate) fn period(learner: &Learner) -> Option<f64> {
    learner.setup().model.dt.or(TimeNote::of(learner).clock.period)
}

/// A logger's clock is not exact, so a period that was found may be a little off one that was given.
pub(crate) fn is_same_period(given: f64, found: f64) -> bool {
    (found / given - 1.0).abs() <= 0.05
}

impl Format {
    /// The inputs, the outputs, then the time.
    fn names(&self) -> Vec<String> {
        self.inputs.iter().chain(&self.outputs).chain(&self.time).cloned().collect()
    }

    /// Keeps the time column and `clock` with the model.
    pub(crate) fn store(&self, clock: &Clock, learner: &mut Learner) {
        let note = TimeNote {
            column: self.time.clone(),
            format: self.time_format.clone(),
            clock: clock.clone(),
            is_asked: self.period.is_some(),
        };
        let is_news =
            self.time.is_some() || self.period.is_some() && learner.note("time").is_none();
        if let (true, Ok(text)) = (is_news, serde_json::to_string(&note)) {
            learner.set_note("time", text);
        }
    }

    /// Takes the time column from a model, unless one is named here, and returns the model's clock.
    /// An empty name means none.
    pub(crate) fn restore(&mut self, learner: &Learner) -> Result<Clock, Failure> {
        let note = TimeNote::of(learner);
        self.time = self.time.take().or(note.column).filter(|name| !name.is_empty());
        self.time_format = self.time_format.take().or(note.format);
        if let Some((_, own)) = self
            .period
            .zip(note.clock.period)
            .filter(|(asked, own)| (asked / own - 1.0).abs() > 0.01)
        {
            return Err(Failure::Input(format!(
                "data.period: the model's rows are {own} s apart, and that cannot change"
            )));
        }
        self.period = self.period.or(note.clock.period.filter(|_| note.is_asked));
        Ok(note.clock)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Row {
    /// The line of the log; `None` for a row that only bridges a gap in time.
    pub(crate) line: Option<usize>,
    /// The lines of other rows that fell on the same step.
    merged: Vec<usize>,
    /// Whether this row starts a new recording.
    pub(crate) restarts: bool,
    stamp: Option<stamp::Stamp>,
    /// Of its values as they were read, to tell it from another row with the same time.
    sum: f64,
    /// NaN where one is missing, until a [`Grid`] has filled it in.
    pub(crate) input: Vec<f64>,
    pub(crate) output: Vec<Option<f64>>,
}

impl Row {
    fn time(&self) -> f64 {
        self.stamp.map_or(0.0, |stamp| stamp.seconds)
    }

    /// Takes what a `later` row of the same step has.
    fn merge(&mut self, later: &Self) {
        self.merged.extend(later.line);
        (self.stamp, self.sum, self.restarts) =
            (later.stamp, later.sum, self.restarts || later.restarts);
        self.input.clone_from(&later.input);
        self.output.iter_mut().zip(&later.output).for_each(|(own, later)| *own = later.or(*own));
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

/// What the lines of a log are called.
fn unit(path: &Path) -> &'static str {
    let has_rows = path
        .extension()
        .is_some_and(|kind| ["mat", "xlsx"].iter().any(|own| kind.eq_ignore_ascii_case(own)));
    if has_rows { "row" } else { "line" }
}

/// A log, and a line in it, as a message names them.
pub(crate) fn place(path: &Path, line: Option<usize>) -> String {
    let name =
        if is_standard_input(path) { "standard input".into() } else { path.display().to_string() };
    line.map_or(name.clone(), |line| format!("{name}, {} {line}", unit(path)))
}

/// Text from a log, fit to quote in a message.
fn shorten(text: &str) -> String {
    let shown: String =
        text.chars().take(40).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(40).is_some() { shown + "…" } else { shown }
}

/// An unbroken stretch of a log.
pub(crate) struct Recording {
    pub(crate) series: Series,
    /// Each row's line; `None` for a row that only bridges a gap.
    pub(crate) lines: Vec<Option<usize>>,
    /// The other lines that fell on a row, each with that row.
    pub(crate) merged: Vec<(usize, usize)>,
}

/// A whole log, cut at its long gaps in time, and what was mended in it.
pub(crate) fn read(
    path: &Path,
    format: &Format,
    clock: &mut Clock,
    purpose: Purpose,
) -> Result<(Vec<Recording>, Option<String>), Failure> {
    let mut grid = Grid::new(format, clock.clone(), purpose);
    let recordings = Table::at(path, format)
        .and_then(|table| collect(table, &mut grid))
        .map_err(|fault| fault.in_log(path))?;
    *clock = grid.clock;
    Ok((recordings, grid.repairs.summary(path)))
}

fn collect(mut table: Table, grid: &mut Grid) -> Result<Vec<Recording>, Fault> {
    let mut recordings: Vec<Recording> = Vec::new();
    while let Some(block) = table.next_block()? {
        let rows = grid.take(block)?;
        if let Some(last) = recordings.last_mut() {
            last.merged.extend(grid.strays.drain(..).map(|line| (line, last.lines.len() - 1)));
        }
        for row in rows {
            let fresh = || Recording {
                series: Series::new(row.input.len(), row.output.len()),
                lines: Vec::new(),
                merged: Vec::new(),
            };
            let mut recording = recordings.pop_if(|_| !row.restarts).unwrap_or_else(fresh);
            recording
                .series
                .push(&row.input, &row.output)
                .map_err(|error| Fault { line: row.line, cause: error.to_string() })?;
            recording.merged.extend(row.merged.iter().map(|&line| (line, recording.lines.len())));
            recording.lines.push(row.line);
            recordings.push(recording);
            grid.clock.record(&row);
        }
    }
    grid.repairs.join(table.finish());
    Ok(recordings)
}
