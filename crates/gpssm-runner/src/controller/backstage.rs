//! The worker, on the caller's thread or on its own.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::worker::{Job, Reply, Worker};

pub(super) struct Backstage<'a> {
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

impl<'a> Backstage<'a> {
    pub(super) fn new(worker: Worker<'a>) -> Self {
        Self { worker: Arc::new(Mutex::new(worker)), line: None, is_working: false, ready: None }
    }

    /// It waits for a job that is under way.
    pub(super) fn worker(&self) -> MutexGuard<'_, Worker<'a>> {
        lock(&self.worker)
    }

    pub(super) fn is_detached(&self) -> bool {
        self.line.is_some()
    }

    /// What another thread must run, from now until [`attach`](Self::attach) or this is dropped.
    pub(super) fn detach(&mut self) -> impl FnOnce() + Send + use<'a> {
        let ((jobs, job_queue), (reply_queue, replies)) = (mpsc::channel(), mpsc::channel());
        self.attach();
        self.worker().teacher.waits = false;
        self.line = Some((jobs, Mutex::new(replies)));
        let worker = self.worker.clone();
        move || {
            job_queue.into_iter().all(|job| reply_queue.send(lock(&worker).work(job)).is_ok());
        }
    }

    pub(super) fn attach(&mut self) {
        self.is_ready(true);
        self.line = None;
    }

    pub(super) fn send(&mut self, job: Job) {
        match &self.line {
            Some((jobs, _)) => self.is_working = jobs.send(job).is_ok(),
            None => self.ready = Some(lock(&self.worker).work(job)),
        }
    }

    /// Whether there is a reply, by luck or after a `wait`.
    pub(super) fn is_ready(&mut self, wait: bool) -> bool {
        if let Some((_, replies)) = self.line.as_mut().filter(|_| self.is_working) {
            let replies = replies.get_mut().unwrap_or_else(PoisonError::into_inner);
            self.ready = if wait { replies.recv().ok() } else { replies.try_recv().ok() };
            self.is_working = self.ready.is_none() && !wait;
        }
        self.ready.is_some()
    }

    pub(super) fn take(&mut self) -> Option<Reply> {
        self.ready.take()
    }
}
