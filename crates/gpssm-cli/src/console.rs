//! Standard error during long work. Another thread writes to it, so that a paused terminal holds up nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gpssm_workflow::Listener;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::say;

const BAR_STEPS: u64 = 1000;
const REDRAW_EVERY: Duration = Duration::from_millis(100);
/// Where standard error is no terminal, a line stands in for the bar this often.
const SECONDS_PER_LINE: u64 = 10;

/// Its bar is drawn only on a terminal. Dropping it clears the bar, and waits until all is written.
pub(crate) struct Console {
    writer: Option<(Sender<String>, JoinHandle<()>)>,
    position: Arc<AtomicU64>,
}

impl Console {
    pub(crate) fn new(activity: &'static str) -> Self {
        let ((sender, lines), position) = (mpsc::channel(), Arc::new(AtomicU64::new(0)));
        let shared = position.clone();
        let thread = std::thread::spawn(move || write(activity, &lines, &shared));
        Self { writer: Some((sender, thread)), position }
    }
}

fn new_bar(activity: &'static str, elapsed: Duration) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed}");
    ProgressBar::new(BAR_STEPS)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(activity)
        .with_elapsed(elapsed)
        .with_finish(ProgressFinish::AndClear)
}

/// Writes the `lines` until there can be no more. The bar appears when the first progress is made.
fn write(activity: &'static str, lines: &Receiver<String>, position: &AtomicU64) {
    let (began, mut bar, mut told) = (Instant::now(), None::<ProgressBar>, 0);
    loop {
        match (lines.recv_timeout(REDRAW_EVERY), &bar) {
            (Ok(line), Some(bar)) => bar.suspend(|| say(line)),
            (Ok(line), None) => say(line),
            (Err(RecvTimeoutError::Timeout), _) => {}
            (Err(RecvTimeoutError::Disconnected), _) => return,
        }
        let (done, seconds) = (position.load(Ordering::Relaxed), began.elapsed().as_secs());
        if done == 0 {
            continue;
        }
        let bar = bar.get_or_insert_with(|| new_bar(activity, began.elapsed()));
        bar.set_position(done);
        if bar.is_hidden() && seconds / SECONDS_PER_LINE > told {
            told = seconds / SECONDS_PER_LINE;
            say(format_args!("{activity}: {}% after {seconds} s", 100 * done / BAR_STEPS));
        }
    }
}

impl Listener for Console {
    fn note(&self, text: &str) {
        self.writer.iter().for_each(|(lines, _)| drop(lines.send(text.into())));
    }

    fn warn(&self, text: &str) {
        self.note(&format!("warning: {text}"));
    }

    fn progress(&self, fraction: f64) {
        self.position.fetch_max((fraction * BAR_STEPS as f64) as u64, Ordering::Relaxed);
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        if let Some((lines, thread)) = self.writer.take() {
            drop(lines);
            let _ = thread.join();
        }
    }
}
