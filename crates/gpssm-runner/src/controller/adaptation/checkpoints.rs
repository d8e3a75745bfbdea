//! Saves that never hold up a plan.

use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gpssm_model::{Error, Learner};

/// The time between two saves.
const SAVE_EVERY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Checkpoints {
    pub(crate) path: Option<PathBuf>,
    /// Why a save failed, if any has.
    pub(crate) failure: Option<String>,
    last: Option<Instant>,
    saving: Option<JoinHandle<Result<(), Error>>>,
}

impl Checkpoints {
    /// Starts a save if one is due. Until there is a file, each is waited for.
    pub(super) fn save(&mut self, learner: &Learner) {
        let is_due = self.last.is_none_or(|last| last.elapsed() >= SAVE_EVERY)
            && self.saving.as_ref().is_none_or(JoinHandle::is_finished);
        let Some(path) = self.path.as_ref().filter(|_| is_due).cloned() else { return };
        self.finish();
        let learner = learner.clone();
        self.saving = Some(std::thread::spawn(move || learner.save(&path).map(drop)));
        if self.last.is_some() || self.finish() {
            self.last = Some(Instant::now());
        }
    }

    /// Waits for a save that is under way, which could overwrite a later one. Returns whether there was a model to save.
    pub(crate) fn finish(&mut self) -> bool {
        match self.saving.take().and_then(|thread| thread.join().ok()?.err()) {
            Some(Error::TooFewRows { .. }) => return false,
            Some(error) => self.failure = Some(error.to_string()),
            None => {}
        }
        true
    }
}
