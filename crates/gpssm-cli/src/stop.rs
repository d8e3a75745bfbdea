//! Ctrl-C as a request to save and exit.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub(crate) static REQUESTED: AtomicBool = AtomicBool::new(false);
/// The number of [`Hold`]s.
static HOLDS: (Mutex<usize>, Condvar) = (Mutex::new(0), Condvar::new());

/// While one lives, no signal ends the process. A plant keeps one until it has its parting control.
#[derive(Debug)]
pub(crate) struct Hold(());

impl Hold {
    pub(crate) fn new() -> Self {
        *HOLDS.0.lock().unwrap_or_else(PoisonError::into_inner) += 1;
        Self(())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        *HOLDS.0.lock().unwrap_or_else(PoisonError::into_inner) -= 1;
        HOLDS.1.notify_all();
    }
}

/// From now on a signal that would end the process only sets a flag. Another exits as soon as no [`Hold`] is
/// left, unless it comes with the first, as a shell's hang-up does with its terminal's.
pub(crate) fn listen() {
    let mut first = None;
    let handler = move || {
        REQUESTED.store(true, Ordering::Relaxed);
        if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(200) {
            let _none = HOLDS.0.lock().map(|holds| HOLDS.1.wait_while(holds, |count| *count > 0));
            std::process::exit(1);
        }
    };
    if let Err(error) = on_signal(handler) {
        crate::output::warn(format_args!("Ctrl-C will not save the model: {error}"));
    }
}

#[cfg(unix)]
fn on_signal(mut handler: impl FnMut() + Send + 'static) -> std::io::Result<()> {
    use signal_hook::consts::signal::*;

    // Safe code cannot ask whether a signal is ignored, but a child inherits that, and then survives it.
    let child = std::process::Command::new("/bin/sh").args(["-c", "kill -HUP $$"]).output();
    // Under `nohup` it stays ignored, and so is for the plant too.
    let hang_up = (!child.is_ok_and(|child| child.status.success())).then_some(SIGHUP);
    let others = [SIGINT, SIGTERM, SIGQUIT, SIGALRM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ];
    let mut signals = signal_hook::iterator::Signals::new(others.into_iter().chain(hang_up))?;
    // A write past the limit on a file's size then fails, as one to a full disk does.
    let listen =
        move || signals.forever().filter(|&signal| signal != SIGXFSZ).for_each(|_| handler());
    std::thread::Builder::new().spawn(listen).map(drop)
}

#[cfg(not(unix))]
fn on_signal(handler: impl FnMut() + Send + 'static) -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(handler)
}

pub(crate) fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
