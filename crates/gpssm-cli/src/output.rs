//! Standard output, standard error, and the files of an output folder.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub(crate) use gpssm_core::text::brief;
use indicatif::{ProgressBar, ProgressStyle};

use crate::failure::Failure;

const MODEL_FILE: &str = "model.json";
const BAR_STEPS: u64 = 1000;
/// Where standard error is no terminal, a line stands in for the bar this often.
const SECONDS_PER_LINE: u64 = 10;

/// A line on standard error. If that is closed there is no one left to tell.
pub(crate) fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub(crate) fn warn(message: impl Display) {
    say(format_args!("warning: {message}"));
}

/// Writes to standard output.
pub(crate) fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    out.write_all(bytes.as_ref()).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::Closed,
        _ => Failure::Other(format!("cannot write to standard output: {error}")),
    })
}

pub(crate) fn print_json(value: &serde_json::Value) -> Result<(), Failure> {
    print(format!("{value:#}\n"))
}

/// Replaces a file atomically.
pub(crate) fn write(path: &Path, bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    gpssm_model::write_atomically(path, bytes.as_ref())
        .map_err(|error| Failure::Other(format!("{}: cannot write it: {error}", path.display())))
}

/// The model file of an output folder. Fails now, before any work, if it could never be written.
pub(crate) fn model_in(folder: &Path) -> Result<PathBuf, Failure> {
    match folder.ancestors().find(|path| path.exists()).filter(|path| !path.is_dir()) {
        Some(file) => {
            Err(Failure::Input(format!("--out needs a folder, but {} is a file", file.display())))
        }
        None => Ok(folder.join(MODEL_FILE)),
    }
}

/// The model file that a `MODEL` argument names.
pub(crate) fn model_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(MODEL_FILE) } else { path.to_owned() }
}

/// Fails now, before any work, unless these files of a folder can be written. It makes the folder.
pub(crate) fn check_writable(folder: &Path, names: &[&str]) -> Result<(), Failure> {
    let failed = |path: &Path, error: io::Error| {
        Failure::Input(format!("--out: {} cannot be written: {error}", path.display()))
    };
    let trial = folder.join(format!(".gpssm-{}", std::process::id()));
    std::fs::create_dir_all(folder)
        .and_then(|()| std::fs::write(&trial, "\n"))
        .and(std::fs::remove_file(&trial))
        .map_err(|error| failed(folder, error))?;
    names.iter().map(|name| folder.join(name)).filter(|path| path.exists()).try_for_each(|path| {
        std::fs::File::options()
            .append(true)
            .open(&path)
            .map(drop)
            .map_err(|error| failed(&path, error))
    })
}

/// A column's name for a CSV file. A spreadsheet would run one that starts like a formula.
pub(crate) fn as_text(name: impl AsRef<str>) -> String {
    let is_formula = name.as_ref().starts_with(['=', '+', '-', '@', '\t', '\r']);
    format!("{}{}", if is_formula { "'" } else { "" }, name.as_ref())
}

/// A table as CSV, in which a missing value is an empty cell.
pub(crate) fn csv(
    header: &[String],
    rows: impl Iterator<Item = Vec<Option<f64>>>,
) -> Result<Vec<u8>, Failure> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let failed = |error: csv::Error| Failure::Other(format!("cannot write CSV: {error}"));
    writer.write_record(header.iter().map(as_text)).map_err(failed)?;
    for row in rows {
        writer.serialize(row).map_err(failed)?;
    }
    writer.into_inner().map_err(|error| failed(error.into_error().into()))
}

/// A bar on standard error, drawn only on a terminal and cleared when dropped.
pub(crate) struct Bar {
    bar: ProgressBar,
    /// The lines that have stood in for it.
    lines: AtomicU64,
}

impl Bar {
    pub(crate) fn new(activity: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed}");
        let bar = ProgressBar::new(BAR_STEPS)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(activity)
            .with_finish(indicatif::ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(500));
        }
        Self { bar, lines: AtomicU64::new(0) }
    }

    pub(crate) fn set(&self, fraction: f64) {
        let position = (fraction * BAR_STEPS as f64) as u64;
        if position <= self.bar.position() {
            return;
        }
        self.bar.set_position(position);
        let seconds = self.bar.elapsed().as_secs();
        let due = seconds / SECONDS_PER_LINE;
        if self.bar.is_hidden() && self.lines.fetch_max(due, Ordering::Relaxed) < due {
            say(format_args!("{}: {:.0}% after {seconds} s", self.bar.message(), 100.0 * fraction));
        }
    }
}
