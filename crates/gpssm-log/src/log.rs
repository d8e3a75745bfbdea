//! A whole log, cut into recordings.

use std::collections::HashMap;

use gpssm_core::Series;

use crate::error::{Error, Fault};
use crate::format::Format;
use crate::grid::{Grid, Purpose};
use crate::reader::Reader;
use crate::row::Row;
use crate::source::Source;
use crate::time::clock::Clock;

/// An unbroken stretch of a log.
#[non_exhaustive]
pub struct Recording {
    /// Its rows, evenly spaced.
    pub series: Series,
    /// Each row's line; `None` for a row that only bridges a gap.
    pub lines: Vec<Option<usize>>,
}

/// What a log holds.
#[derive(Default)]
#[non_exhaustive]
pub struct Log {
    /// It is cut at its long gaps in time.
    pub recordings: Vec<Recording>,
    /// What was mended, in one line.
    pub repairs: Option<String>,
    /// The period that was found, and in what unit the times were read, in one line.
    pub timing: Option<String>,
    /// Under [`Purpose::Predict`], the recording and the row that each line fell on, in the log's own order. Where
    /// each signal has its own times, there is one for each step that has any reading.
    pub places: Vec<(usize, usize)>,
    /// The name of the time column, and its cell for each of those places.
    pub times: Option<(String, Vec<String>)>,
}

impl Log {
    /// Reads it all. `clock` is that of the plant's earlier logs, and takes this one in.
    pub fn read(
        source: &Source,
        format: &Format,
        clock: &mut Clock,
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let format = Format { keeps_times: purpose == Purpose::Predict, ..format.clone() };
        let reader = Reader::open(source, &format, clock, false);
        let mut grid = Grid::new(&format, clock.clone(), purpose);
        let log = reader.and_then(|reader| Self::collect(reader, &mut grid, format.keeps_times));
        let log = log.map_err(|fault| fault.in_log(source))?;
        *clock = grid.clock;
        Ok(Self {
            repairs: grid.repairs.summary(source),
            timing: grid.repairs.period_in_words(source),
            ..log
        })
    }

    pub(crate) fn collect(
        mut reader: Reader,
        grid: &mut Grid,
        has_places: bool,
    ) -> Result<Self, Fault> {
        let (mut log, mut lines, mut places) = (Self::default(), Vec::new(), HashMap::new());
        while let Some(mut block) = reader.next_block()? {
            let is_joined = block[0].is_joined;
            if has_places {
                lines.extend(block.iter_mut().map(|row| (row.line, row.time_text.take())));
            }
            grid.absorb(reader.finish());
            let rows = grid.take(block)?;
            let mut note = |log: &Self, lines: &[usize]| {
                let last = log.recordings.last().filter(|_| has_places);
                let place = last.map(|last| (log.recordings.len() - 1, last.lines.len() - 1));
                places.extend(lines.iter().filter_map(|&line| Some((line, place?))));
            };
            let strays = std::mem::take(&mut grid.strays);
            note(&log, if is_joined { &[] } else { &strays });
            for row in rows {
                log.push(&row)?;
                note(&log, row.line.as_slice());
                note(&log, if is_joined { &[] } else { &row.merged });
                grid.clock.record(&row);
            }
        }
        grid.absorb(reader.finish());
        let placed =
            lines.into_iter().filter_map(|(line, time)| Some((*places.get(&line?)?, time)));
        let (places, times): (Vec<_>, Vec<_>) = placed.unzip();
        let times: Option<Vec<String>> =
            times.into_iter().map(|time| time.map(String::from)).collect();
        Ok(Self { places, times: reader.time_column().filter(|_| has_places).zip(times), ..log })
    }

    fn push(&mut self, row: &Row) -> Result<(), Fault> {
        let fresh = || Recording {
            series: Series::new(row.input.len(), row.output.len()),
            lines: Vec::new(),
        };
        let mut recording = self.recordings.pop_if(|_| !row.restarts).unwrap_or_else(fresh);
        recording
            .series
            .push(&row.input, &row.output)
            .map_err(|error| Fault { line: row.line, cause: error.to_string() })?;
        recording.lines.push(row.line);
        self.recordings.push(recording);
        Ok(())
    }
}
