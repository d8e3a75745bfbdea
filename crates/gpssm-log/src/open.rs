//! Any kind of log, as text.

use std::fs::File;
use std::io::{self, Cursor, Read};

use crate::error::Fault;
use crate::format::Format;
use crate::limits::{LARGEST, measure};
use crate::matlab;
use crate::source::Source;
use crate::table::Table;
use crate::workbook;

fn unreadable(error: io::Error) -> Fault {
    Fault::whole(format!("cannot read it: {error}"))
}

impl Table {
    /// Opens a file, or standard input for `-`.
    pub fn at(source: &Source, format: &Format) -> Result<Self, Fault> {
        if source.is_standard_input() {
            return Self::of(io::stdin(), format);
        }
        Self::of(File::open(&source.0).map_err(unreadable)?, format)
    }

    /// Its first bytes say what it is, whatever its name.
    pub(crate) fn of(
        mut source: impl Read + Send + 'static,
        format: &Format,
    ) -> Result<Self, Fault> {
        let mut bytes = Vec::new();
        source.by_ref().take(4).read_to_end(&mut bytes).map_err(unreadable)?;
        if !(matches!(&bytes[..], b"PK\x03\x04" | [0x1F, 0x8B, ..]) || matlab::may_start(&bytes)) {
            return Self::new(Cursor::new(bytes).chain(source), format);
        }
        source.read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.starts_with(b"PK") {
            workbook::open(&bytes, format)
        } else if bytes.starts_with(&[0x1F, 0x8B]) {
            measure(flate2::read::MultiGzDecoder::new(&bytes[..]), &mut { LARGEST })
                .map_err(Fault::whole)?;
            Self::new(flate2::read::MultiGzDecoder::new(Cursor::new(bytes)), format)
        } else if let Some(text) = matlab::as_text(&bytes, format).map_err(Fault::whole)? {
            Self::bare(text, format)
        } else {
            Self::new(Cursor::new(bytes), format)
        }
    }
}
