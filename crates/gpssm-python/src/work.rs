//! Running the library so that Python stays responsive, and sees only its own kinds of error.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use gpssm_core::Compute;
use gpssm_workflow::{Failure, Listener};
use pyo3::prelude::*;

/// How often a caller that waits looks for Ctrl-C, and tells the progress.
const POLL: Duration = Duration::from_millis(50);
/// That of a process's main thread, on which the command runs the same code.
const STACK: usize = 8 << 20;

pyo3::import_exception!(gpssm._errors, Error);
pyo3::import_exception!(gpssm._errors, InputError);

/// The command's default device.
pub(crate) fn compute() -> Compute {
    #[allow(deprecated)]
    Compute::new(burn::tensor::Device::ndarray())
}

pub(crate) fn raised(failure: impl Into<Failure>) -> PyErr {
    let failure = failure.into();
    let message = failure.to_string();
    if failure.is_bad_input() { InputError::new_err(message) } else { Error::new_err(message) }
}

pub(crate) fn bad_input(message: impl Into<String>) -> PyErr {
    InputError::new_err(message.into())
}

/// What `work` gives, with a panic as a failure.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause is known");
        Err(Failure::Other(format!("gpssm failed on a fault of its own: {cause}")))
    })
}

/// Holds what the library tells until the caller's thread passes it on.
#[derive(Default)]
pub(crate) struct Relay {
    /// The name of the listener's method, and its text.
    messages: Mutex<Vec<(&'static str, String)>>,
    /// The bits of the share that is done.
    fraction: AtomicU64,
    pub(crate) is_abandoned: AtomicBool,
}

impl Relay {
    fn add(&self, kind: &'static str, text: &str) {
        self.messages.lock().unwrap_or_else(PoisonError::into_inner).push((kind, text.into()));
    }

    fn pass_on(&self, listener: &Bound<'_, PyAny>) -> PyResult<()> {
        let messages =
            std::mem::take(&mut *self.messages.lock().unwrap_or_else(PoisonError::into_inner));
        for (kind, text) in messages {
            listener.call_method1(kind, (text,))?;
        }
        listener
            .call_method1("progress", (f64::from_bits(self.fraction.load(Ordering::Relaxed)),))?;
        Ok(())
    }
}

impl Listener for Relay {
    fn note(&self, text: &str) {
        self.add("note", text);
    }

    fn warn(&self, text: &str) {
        self.add("warn", text);
    }

    fn progress(&self, fraction: f64) {
        // Work that no one waits for ends here. Unwinding so calls no panic hook, and prints nothing.
        if self.is_abandoned.load(Ordering::Relaxed) {
            resume_unwind(Box::new(()));
        }
        self.fraction.fetch_max(fraction.to_bits(), Ordering::Relaxed);
    }
}

pub(crate) fn own_pool() -> PyResult<rayon::ThreadPool> {
    let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK).build();
    pool.map_err(|error| Error::new_err(format!("no thread could be started: {error}")))
}

/// Does `work` on other threads, and waits for it without the GIL. On Ctrl-C it returns at once.
///
/// The threads are its own, since a pool that outlives the call would hang a child of `multiprocessing`.
pub(crate) fn detached<T: Send + 'static>(
    listener: &Bound<'_, PyAny>,
    work: impl FnOnce(&Relay) -> Result<T, Failure> + Send + 'static,
) -> PyResult<T> {
    let pool = own_pool()?;
    let (relay, (sender, mut receiver)) = (Arc::new(Relay::default()), mpsc::channel());
    let own = relay.clone();
    let running = std::thread::Builder::new()
        .spawn(move || drop(sender.send(pool.install(|| guarded(|| work(&own))))));
    running.map_err(|error| Error::new_err(format!("no thread could be started: {error}")))?;
    loop {
        let waiting = &mut receiver;
        let result = listener.py().detach(move || waiting.recv_timeout(POLL));
        if let Err(error) = listener.py().check_signals().and_then(|()| relay.pass_on(listener)) {
            relay.is_abandoned.store(true, Ordering::Relaxed);
            return Err(error);
        }
        match result {
            Ok(result) => return result.map_err(raised),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new_err("the work ended with no result"));
            }
        }
    }
}
