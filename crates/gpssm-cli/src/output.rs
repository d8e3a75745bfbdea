//! Standard output and standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub(crate) use gpssm_core::text::brief;
use gpssm_report::Report;
use gpssm_workflow::{Failure, Listener};
use indicatif::{ProgressBar, ProgressStyle};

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

/// Standard error, with a bar that is drawn only on a terminal, and cleared when this is dropped.
pub(crate) struct Console {
    activity: &'static str,
    /// It appears when the first progress is made.
    bar: OnceLock<ProgressBar>,
    /// The lines that have stood in for it.
    lines: AtomicU64,
    began: Instant,
}

impl Console {
    pub(crate) fn new(activity: &'static str) -> Self {
        Self { activity, bar: OnceLock::new(), lines: AtomicU64::new(0), began: Instant::now() }
    }

    fn new_bar(&self) -> ProgressBar {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed}");
        let bar = ProgressBar::new(BAR_STEPS)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(self.activity)
            .with_elapsed(self.began.elapsed())
            .with_finish(indicatif::ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(500));
        }
        bar
    }
}

impl Listener for Console {
    fn note(&self, text: &str) {
        self.bar.get().map_or_else(|| say(text), |bar| bar.suspend(|| say(text)));
    }

    fn warn(&self, text: &str) {
        self.note(&format!("warning: {text}"));
    }

    fn progress(&self, fraction: f64) {
        let (bar, position) =
            (self.bar.get_or_init(|| self.new_bar()), (fraction * BAR_STEPS as f64) as u64);
        if position <= bar.position() {
            return;
        }
        bar.set_position(position);
        let seconds = bar.elapsed().as_secs();
        let due = seconds / SECONDS_PER_LINE;
        if bar.is_hidden() && self.lines.fetch_max(due, Ordering::Relaxed) < due {
            say(format_args!("{}: {:.0}% after {seconds} s", self.activity, 100.0 * fraction));
        }
    }
}
