//! Telling what kind of file a log is, and opening it as text or as signals.

mod limits;
mod matlab;
mod table;
mod ulog;
mod variables;
pub(crate) mod workbook;

use std::fs::File;
use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;
use limits::{LARGEST, measure};
use workbook::Workbook;

use crate::error::Fault;
use crate::format::Format;
use crate::signals::Signals;
use crate::source::Source;
use crate::text::lines::Lines;

pub(crate) enum Contents {
    Text(Lines),
    Workbook(Workbook),
    Signals(Box<Signals>),
}

fn unreadable(error: io::Error) -> Fault {
    Fault::whole(format!("cannot read it: {error}"))
}

pub(crate) fn open(source: &Source, format: &Format) -> Result<Contents, Fault> {
    match &source.table {
        Some(columns) => {
            let mut lines = Lines::new(Cursor::new(table::as_text(columns, format)))?;
            lines.is_headed = true;
            Ok(Contents::Text(lines))
        }
        None if source.is_standard_input() => detect(Box::new(io::stdin()), true),
        None => detect(Box::new(File::open(&source.path).map_err(unreadable)?), true),
    }
}

/// Its first bytes say what it is, whatever its name.
pub(crate) fn detect(
    mut source: Box<dyn Read + Send>,
    may_be_packed: bool,
) -> Result<Contents, Fault> {
    // As much of a `.mat` header as has arrived, so that a stream of text is not waited for.
    let mut bytes = vec![0; matlab::HEADER];
    let size = source.read(&mut bytes).map_err(unreadable)?;
    bytes.truncate(size);
    source
        .by_ref()
        .take(4_u64.saturating_sub(size as u64))
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    let is_packed = may_be_packed && bytes.starts_with(&[0x1F, 0x8B]);
    let is_binary =
        bytes.starts_with(b"PK\x03\x04") || ulog::is_one(&bytes) || matlab::may_start(&bytes);
    if !(is_packed || is_binary) {
        return Lines::new(Cursor::new(bytes).chain(source)).map(Contents::Text);
    }
    source.read_to_end(&mut bytes).map_err(unreadable)?;
    if is_packed {
        measure(MultiGzDecoder::new(&bytes[..]), &mut { LARGEST }).map_err(Fault::whole)?;
        detect(Box::new(MultiGzDecoder::new(Cursor::new(bytes))), false)
    } else if bytes.starts_with(b"PK\x03\x04") {
        Workbook::open(bytes).map(Contents::Workbook)
    } else if ulog::is_one(&bytes) {
        ulog::read(bytes).map(Box::new).map(Contents::Signals).map_err(Fault::whole)
    } else if let Some(found) = matlab::read(&bytes).map_err(Fault::whole)? {
        Ok(Contents::Signals(Box::new(variables::signals(found))))
    } else {
        Lines::new(Cursor::new(bytes)).map(Contents::Text)
    }
}
