//! A whole log, cut into recordings.

use gpssm_core::Series;

use crate::clock::Clock;
use crate::error::{Error, Fault};
use crate::format::Format;
use crate::grid::{Grid, Purpose};
use crate::source::Source;
use crate::table::Table;

/// An unbroken stretch of a log.
#[non_exhaustive]
pub struct Recording {
    /// Its rows, evenly spaced.
    pub series: Series,
    /// Each row's line; `None` for a row that only bridges a gap.
    pub lines: Vec<Option<usize>>,
    /// The other lines that fell on a row, each with that row.
    pub(crate) merged: Vec<(usize, usize)>,
}

/// What a log holds.
#[non_exhaustive]
pub struct Log {
    /// It is cut at its long gaps in time.
    pub recordings: Vec<Recording>,
    /// What was mended, in one line.
    pub repairs: Option<String>,
}

impl Log {
    /// Reads it all. `clock` is that of the plant's earlier logs, and takes this one in.
    pub fn read(
        source: &Source,
        format: &Format,
        clock: &mut Clock,
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let mut grid = Grid::new(format, clock.clone(), purpose);
        let recordings = Table::at(source, format)
            .and_then(|table| collect(table, &mut grid))
            .map_err(|fault| fault.in_log(source))?;
        *clock = grid.clock;
        Ok(Self { recordings, repairs: grid.repairs.summary(source) })
    }

    /// For each line in the log's own order, the recording and the row that it fell on.
    pub fn places(&self) -> Vec<(usize, usize)> {
        let mut lines = Vec::new();
        for (index, recording) in self.recordings.iter().enumerate() {
            let own =
                recording.lines.iter().enumerate().filter_map(|(row, line)| Some(((*line)?, row)));
            lines.extend(
                own.chain(recording.merged.iter().copied()).map(|(line, row)| (line, index, row)),
            );
        }
        lines.sort_unstable();
        lines.into_iter().map(|(_, index, row)| (index, row)).collect()
    }
}

pub(crate) fn collect(mut table: Table, grid: &mut Grid) -> Result<Vec<Recording>, Fault> {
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
