//! Bounds on what a damaged or oversized file can do.

use std::io::{self, Read};

/// The most bytes that a compressed file may expand to.
pub(crate) const LARGEST: u64 = 512 << 20;

pub(crate) fn too_large() -> String {
    format!(
        "it expands to over {} MiB, the limit for a compressed file; save it as CSV text",
        LARGEST >> 20
    )
}

/// Fails if `source` holds more than `room`, from which its size is taken. None of it is kept.
pub(crate) fn measure(source: impl Read, room: &mut u64) -> Result<(), String> {
    let size = io::copy(&mut source.take(*room + 1), &mut io::sink())
        .map_err(|error| format!("it is damaged or cut short: {error}"))?;
    *room = room.checked_sub(size).ok_or_else(too_large)?;
    Ok(())
}

/// What `read` gives, unless it panics, as a format's library may on a damaged file.
pub(crate) fn guarded<T>(read: impl FnOnce() -> T) -> Option<T> {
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
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(read)).ok();
    IS_QUIET.set(false);
    result
}
