//! Logs as people and loggers save them.

mod binary;
mod periods;
mod tags;
mod text;
mod time;

use std::io::Cursor;

use crate::grid::Grid;
use crate::reader::Reader;
use crate::{Clock, Format, Log, Purpose, Source};

fn format(input: &str, output: &str) -> Format {
    Format { inputs: vec![input.into()], outputs: vec![output.into()], ..Format::default() }
}

/// The log in `bytes`, and the clock after it.
fn read_after(
    bytes: impl AsRef<[u8]>,
    format: &Format,
    clock: Clock,
) -> Result<(Log, Clock), String> {
    let (source, habits) = (Source::file("log"), clock.habits.clone());
    let mut grid = Grid::new(format, clock, Purpose::Learn);
    let log = crate::file::detect(Box::new(Cursor::new(bytes.as_ref().to_vec())), true)
        .and_then(|contents| Reader::of(contents, format, &habits, false))
        .and_then(|reader| Log::collect(reader, &mut grid, false))
        .map_err(|fault| fault.in_log(&source).to_string())?;
    let (repairs, timing) = (grid.repairs.summary(&source), grid.repairs.period_in_words(&source));
    Ok((Log { repairs, timing, ..log }, grid.clock))
}

fn read(bytes: impl AsRef<[u8]>, format: &Format) -> Result<Log, String> {
    Ok(read_after(bytes, format, Clock::default())?.0)
}

/// The first input and the first output of each row.
type Values = Vec<(f64, Option<f64>)>;

fn recordings(log: &Log) -> Vec<Values> {
    log.recordings
        .iter()
        .map(|one| one.series.iter().map(|(u, y)| (u[0], y[0])).collect())
        .collect()
}

fn values(bytes: impl AsRef<[u8]>, format: &Format) -> Result<Values, String> {
    Ok(recordings(&read(bytes, format)?).concat())
}
