//! The worker, on the caller's thread or on its own.

use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::worker::{Job, Reply, Worker};
use crate::controller::threads::politely;

/// The worker looks for a job after an eighth of the time that it has waited, within these limits.
const NAP: (Duration, Duration) = (Duration::from_micros(50), Duration::from_millis(2));

pub(crate) struct Dispatcher<'a> {
    worker: Arc<Mutex<Worker<'a>>>,
    /// The lock is only there to keep a runner `Sync`.
    line: Option<(Sender<Job>, Mutex<Receiver<Reply>>)>,
    /// Whether a thread has a job, and the reply that has come.
    is_working: bool,
    ready: Option<Reply>,
}

fn lock<'g, 'a>(worker: &'g Mutex<Worker<'a>>) -> MutexGuard<'g, Worker<'a>> {
    worker.lock().unwrap_or_else(PoisonError::into_inner)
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
        Self { worker: Arc::new(Mutex::new(worker)), line: None, is_working: false, ready: None }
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
            politely(|| jobs.all(|job| reply_queue.send(lock(&worker).work(job)).is_ok()));
        }
    }

    pub(crate) fn attach(&mut self) {
        self.reply(true);
        self.line = None;
    }

    pub(crate) fn send(&mut self, job: Job) {
        match &self.line {
            Some((jobs, _)) => self.is_working = jobs.send(job).is_ok(),
            None => self.ready = Some(lock(&self.worker).work(job)),
        }
    }

    /// The reply, if there is one, by luck or after a `wait`.
    pub(crate) fn reply(&mut self, wait: bool) -> Option<&mut Reply> {
        if let Some((_, replies)) = self.line.as_mut().filter(|_| self.is_working) {
            let replies = replies.get_mut().unwrap_or_else(PoisonError::into_inner);
            self.ready = if wait { replies.recv().ok() } else { replies.try_recv().ok() };
            self.is_working = self.ready.is_none() && !wait;
        }
        self.ready.as_mut()
    }

    pub(crate) fn take(&mut self) -> Option<Reply> {
        self.ready.take()
    }
}
