//! Standard output and standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

pub(crate) use gpssm_core::text::brief;
use gpssm_report::Report;
use gpssm_workflow::Failure;

/// A line on standard error. If that is closed there is no one left to tell.
pub(crate) fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub(crate) fn warn(message: impl Display) {
    say(format_args!("warning: {message}"));
}

pub(crate) fn say_verdict(report: &Report) {
    report
        .verdict
        .iter()
        .for_each(|verdict| say(format_args!("{} {}", verdict.headline, verdict.text)));
}

/// Rust's own handle takes a write to a descriptor that is not open for it as a success.
#[cfg(unix)]
fn standard_output() -> io::Result<impl Write> {
    Ok(std::fs::File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?))
}

#[cfg(not(unix))]
fn standard_output() -> io::Result<impl Write> {
    Ok(io::stdout())
}

fn write_out(bytes: &[u8]) -> io::Result<()> {
    standard_output().and_then(|mut out| out.write_all(bytes).and_then(|()| out.flush()))
}

/// Writes to standard output, whose reader may stop early, as `head` does.
pub(crate) fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    match write_out(bytes.as_ref()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(unwritable(Path::new("standard output"), error))
        }
        _ => Ok(()),
    }
}

/// A part of a JSON document is of no use, so all of it must be taken.
pub(crate) fn print_json(value: &serde_json::Value) -> Result<(), Failure> {
    write_out(format!("{value:#}\n").as_bytes())
        .map_err(|error| unwritable(Path::new("standard output"), error))
}

pub(crate) fn unwritable(path: &Path, error: impl Display) -> Failure {
    Failure::Other(format!("{}: cannot write it: {error}", path.display()))
}

/// A column's name for a CSV file. A spreadsheet would run one that starts like a formula.
pub(crate) fn as_text(name: impl AsRef<str>) -> String {
    let is_formula = name.as_ref().starts_with(['=', '+', '-', '@', '\t', '\r']);
    format!("{}{}", if is_formula { "'" } else { "" }, name.as_ref())
}

/// A table as CSV, in which a missing value is an empty cell.
pub(crate) fn csv(
    header: &[String],
    rows: impl Iterator<Item = impl serde::Serialize>,
) -> Result<Vec<u8>, Failure> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    let failed = |error: csv::Error| Failure::Other(format!("cannot write CSV: {error}"));
    writer.write_record(header.iter().map(as_text)).map_err(failed)?;
    for row in rows {
        writer.serialize(row).map_err(failed)?;
    }
    writer.into_inner().map_err(|error| failed(error.into_error().into()))
}
