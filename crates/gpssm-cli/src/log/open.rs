//! Any kind of log, as text.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use super::table::Table;
use super::{Fault, Format, is_standard_input, matlab, workbook};

/// The most bytes that a compressed file may expand to.
pub(super) const LARGEST: u64 = 512 << 20;

pub(super) fn too_large() -> String {
    format!(
        "it expands to over {} MiB, the limit for a compressed file; save it as CSV text",
        LARGEST >> 20
    )
}

/// Fails if `source` holds more than `room`, from which its size is taken. None of it is kept.
pub(super) fn measure(source: impl Read, room: &mut u64) -> Result<(), String> {
    let size = io::copy(&mut source.take(*room + 1), &mut io::sink())
        .map_err(|error| format!("it is damaged or cut short: {error}"))?;
    *room = room.checked_sub(size).ok_or_else(too_large)?;
    Ok(())
}

/// What `read` gives, unless it panics, as a format's library may on a damaged file.
pub(super) fn guarded<T>(read: impl FnOnce() -> T + std::panic::UnwindSafe) -> Option<T> {
    thread_local!(static IS_QUIET: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !IS_QUIET.get() {
                usual(panic);
            }
        }));
    });
    IS_QUIET.set(true);
    let result = std::panic::catch_unwind(read).ok();
    IS_QUIET.set(false);
    result
}

fn unreadable(error: io::Error) -> Fault {
    Fault::whole(format!("cannot read it: {error}"))
}

impl Table {
    /// Opens a file, or standard input for `-`.
    pub(crate) fn at(path: &Path, format: &Format) -> Result<Self, Fault> {
        if is_standard_input(path) {
            return Self::of(io::stdin(), format);
        }
        Self::of(File::open(path).map_err(unreadable)?, format)
    }

    /// Its first bytes say what it is, whatever its name.
    pub(super) fn of(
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
