//! Working in a child of `multiprocessing`, which inherits rayon's global pool without its threads.

use std::sync::atomic::{AtomicUsize, Ordering};

use gpssm_workflow::Failure;
use pyo3::prelude::*;
use rayon::ThreadPool;

use crate::work::own_pool;

/// How many forks lie between this process and the one that imported the package.
static FORKS: AtomicUsize = AtomicUsize::new(0);

/// Python calls this in each new child.
#[pyfunction]
pub(crate) fn note_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// Where a controller works: on its caller's thread, which is quickest, unless that is in a forked child.
pub(crate) struct Threads {
    forks: usize,
    pool: Option<ThreadPool>,
}

impl Threads {
    pub(crate) fn new() -> PyResult<Self> {
        let forks = FORKS.load(Ordering::Relaxed);
        Ok(Self { forks, pool: (forks > 0).then(own_pool).transpose()? })
    }

    /// Fails in a child that has inherited these threads.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.forks == FORKS.load(Ordering::Relaxed) {
            return Ok(());
        }
        Err(Failure::Input(
            "this controller was made before the process forked; make one in the child".into(),
        ))
    }

    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}
