//! The worker, on the caller's thread or on its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::worker::{Job, Reply, Worker};
use crate::controller::threads::politely;

/// The worker looks for a job after an eighth of the time that it has waited, within these limits.
const NAP: (Duration, Duration) = (Duration::from_micros(50), Duration::from_millis(2));

type Outcome = Result<Reply, String>;

pub(crate) struct Dispatcher<'a> {
    worker: Arc<Mutex<Worker<'a>>>,
    /// The lock is only there to keep a runner `Sync`.
    line: Option<(Sender<Job>, Mutex<Receiver<Outcome>>)>,
    /// Whether a thread has a job, and the reply that has come.
    is_working: bool,
    ready: Option<Reply>,
    /// What the worker panicked with. It is given no more work then.
    pub(crate) breakdown: Option<String>,
}

fn lock<'g, 'a>(worker: &'g Mutex<Worker<'a>>) -> MutexGuard<'g, Worker<'a>> {
    worker.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A panic must not keep the parting control from the plant.
fn work(worker: &Mutex<Worker>, job: Job) -> Outcome {
    catch_unwind(AssertUnwindSafe(|| lock(worker).work(job))).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(ToString::to_string);
        text.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default()
    })
}

/// The next job, unless the line is closed. Waking a thread would take the sender as long as all the
/// rest of its step, so the worker wakes itself.
fn next_job(jobs: &Receiver<Job>) -> Option<Job> {
    let began = Instant::now();
    loop {
        match jobs.try_recv() {
            Err(TryRecvError::Empty) => {
                std::thread::sleep((began.elapsed() / 8).clamp(NAP.0, NAP.1))
            }
            result => return result.ok(),
        }
    }
}

impl<'a> Dispatcher<'a> {
    pub(crate) fn new(worker: Worker<'a>) -> Self {
        let worker = Arc::new(Mutex::new(worker));
        Self { worker, line: None, is_working: false, ready: None, breakdown: None }
    }

    /// It waits for a job that is under way.
    pub(crate) fn worker(&self) -> MutexGuard<'_, Worker<'a>> {
        lock(&self.worker)
    }

    pub(crate) fn is_detached(&self) -> bool {
        self.line.is_some()
    }

    /// What another thread must run, from now until [`attach`](Self::attach) or this is dropped.
    pub(crate) fn detach(&mut self) -> impl FnOnce() + Send + use<'a> {
        let ((jobs, job_queue), (reply_queue, replies)) = (mpsc::channel(), mpsc::channel());
        self.attach();
        self.worker().adaptation.waits = false;
        self.line = Some((jobs, Mutex::new(replies)));
        let worker = self.worker.clone();
        move || {
            let mut jobs = std::iter::from_fn(move || next_job(&job_queue));
            politely(|| jobs.all(|job| reply_queue.send(work(&worker, job)).is_ok()));
        }
    }

    pub(crate) fn attach(&mut self) {
        self.reply(true);
        self.line = None;
    }

    pub(crate) fn send(&mut self, job: Job) {
        match &self.line {
            Some((jobs, _)) => self.is_working = jobs.send(job).is_ok(),
            None => self.receive(work(&self.worker, job)),
        }
    }

    fn receive(&mut self, result: Outcome) {
        self.ready = result.map_err(|message| self.breakdown = Some(message)).ok();
    }

    /// The reply, if there is one, by luck or after a `wait`.
    pub(crate) fn reply(&mut self, wait: bool) -> Option<&mut Reply> {
        if let Some((_, replies)) = self.line.as_mut().filter(|_| self.is_working) {
            let replies = replies.get_mut().unwrap_or_else(PoisonError::into_inner);
            let result = if wait { replies.recv().ok() } else { replies.try_recv().ok() };
            self.is_working = result.is_none() && !wait;
            result.into_iter().for_each(|result| self.receive(result));
        }
        self.ready.as_mut()
    }

    pub(crate) fn take(&mut self) -> Option<Reply> {
        self.ready.take()
    }
}
