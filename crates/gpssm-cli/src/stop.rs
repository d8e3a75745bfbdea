//! Ctrl-C as a request to save and exit.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub(crate) static REQUESTED: AtomicBool = AtomicBool::new(false);

/// Keeps a hang-up harmless under `nohup`, which [`listen`] would undo. It must come before any thread
/// is started.
///
/// Safe code cannot ask whether a signal is ignored, but a child inherits that, and then survives it.
pub(crate) fn respect_nohup() {
    #[cfg(unix)]
    {
        let child = std::process::Command::new("/bin/sh").args(["-c", "kill -HUP $$"]).output();
        if child.is_ok_and(|child| child.status.success()) {
            let _ = nix::sys::signal::SigSet::from(nix::sys::signal::SIGHUP).thread_block();
        }
    }
}

/// From now on Ctrl-C, a hang-up or a termination signal only sets a flag. Another exits at once, unless
/// it comes with the first, as a shell's hang-up does with its terminal's.
pub(crate) fn listen() {
    let mut first = None;
    let handler = move || {
        REQUESTED.store(true, Ordering::Relaxed);
        if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(200) {
            std::process::exit(1);
        }
    };
    if let Err(error) = ctrlc::set_handler(handler) {
        crate::output::warn(format_args!("Ctrl-C will not save the model: {error}"));
    }
}

pub(crate) fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
