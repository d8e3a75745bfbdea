//! When is the model updated, replaced or saved?

pub(crate) mod rest;
pub(crate) mod validation;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gpssm_model::{Error, Learner};

use self::rest::{Rest, Row};
use crate::controller::threads::{politely, urgently};

/// The time between two saves.
const SAVE_EVERY: Duration = Duration::from_secs(3);

/// A revision waits until some input has moved by this share of its range, and so many rows have shown the answer.
/// Quiet rows teach a search nothing, and cannot show that its result is bad.
const MOVED: (f64, usize) = (0.1, 30);
const EMPTY: (f64, f64) = (f64::INFINITY, f64::NEG_INFINITY);

/// Saves that never hold up a plan.
struct Checkpoints {
    path: PathBuf,
    last: Option<Instant>,
    saving: Option<JoinHandle<Result<(), Error>>>,
}

/// A revision on its own thread, and the rows that have come since it began. `None` among them starts
/// a recording.
type Revising = (JoinHandle<Option<Learner>>, Vec<Option<Row>>);

pub(crate) struct Adaptation {
    pub(crate) learner: Learner,
    /// It changes whenever the states may have changed their meaning.
    pub(crate) edition: u64,
    revising: Option<Revising>,
    /// Whether each revision is waited for, so that a run does not depend on timing.
    pub(crate) waits: bool,
    /// Once this is set, none is waited for any longer.
    pub(crate) stop: Option<&'static AtomicBool>,
    /// Each input's range: over all rows, and since the last revision.
    ranges: Vec<[(f64, f64); 2]>,
    /// The rows since one of them moved.
    answered: usize,
    rest: Option<Rest>,
    checkpoints: Option<Checkpoints>,
    /// The updates and the saves that have failed since these were last taken.
    pub(crate) failed_updates: Vec<Error>,
    pub(crate) failed_saves: Vec<Error>,
}

fn give(learner: &mut Learner, row: &Option<Row>) -> Result<(), Error> {
    match row {
        Some((input, output)) => learner.push(input, output),
        None => learner.restart(),
    }
}

impl Adaptation {
    pub(crate) fn new(learner: Learner) -> Self {
        let rest =
            learner.setup().learn.forgetting_time.map(|_| Rest::new(learner.setup().outputs.len()));
        let (revising, checkpoints, failed_updates, failed_saves) = Default::default();
        Self {
            learner,
            edition: 0,
            revising,
            waits: true,
            stop: None,
            ranges: Vec::new(),
            answered: 0,
            rest,
            checkpoints,
            failed_updates,
            failed_saves,
        }
    }

    pub(crate) fn save_to(&mut self, path: PathBuf) {
        self.checkpoints = Some(Checkpoints { path, last: None, saving: None });
    }

    /// Whether the learner has not been given the latest rows.
    pub(crate) fn is_resting(&self) -> bool {
        self.rest.as_ref().is_some_and(Rest::is_resting)
    }

    /// The next row starts a recording.
    pub(crate) fn restart(&mut self) {
        self.rest.iter_mut().for_each(Rest::restart);
        self.give(None);
    }

    pub(crate) fn take(&mut self, row: Row) {
        self.ranges.resize(row.0.len(), [EMPTY; 2]);
        for (ranges, &value) in self.ranges.iter_mut().zip(&row.0) {
            *ranges = ranges.map(|(least, most)| (least.min(value), most.max(value)));
        }
        let has_moved = |[all, new]: &[(f64, f64); 2]| new.1 - new.0 > MOVED.0 * (all.1 - all.0);
        self.answered += usize::from(self.ranges.iter().any(has_moved));
        match self.rest.as_mut().filter(|_| !self.learner.is_warming_up()) {
            Some(rest) => rest.take(row).into_iter().for_each(|row| self.give(row)),
            None => self.give(Some(row)),
        }
    }

    fn give(&mut self, row: Option<Row>) {
        // Each trial of a warm-up starts afresh.
        self.edition += u64::from(self.learner.is_warming_up());
        self.failed_updates.extend(give(&mut self.learner, &row).err());
        if let Some((_, since)) = &mut self.revising {
            since.push(row);
        }
    }

    /// Starts the revision that is due, and takes up one that has ended if it `is_better`. A model that
    /// is not trusted is revised however little the inputs have moved.
    pub(crate) fn revise(
        &mut self,
        is_trusted: bool,
        is_better: impl FnOnce([&Learner; 2]) -> bool,
    ) {
        if self.revising.is_none()
            && (!is_trusted || self.answered >= MOVED.1)
            && let Some(revision) = self.learner.revision()
        {
            self.ranges.iter_mut().for_each(|ranges| ranges[1] = EMPTY);
            self.answered = 0;
            let (waits, fit) = (self.waits, move || revision.fit());
            let fit = move || if waits { urgently(fit) } else { politely(fit) };
            self.revising = Some((std::thread::spawn(fit), Vec::new()));
        }
        let is_awaited = |(thread, _): &Revising| {
            self.waits
                && !thread.is_finished()
                && !self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
        };
        while self.revising.as_ref().is_some_and(is_awaited) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if let Some((thread, since)) = self.revising.take_if(|(thread, _)| thread.is_finished())
            && let Ok(Some(mut revised)) = thread.join()
            && since.iter().all(|row| give(&mut revised, row).is_ok())
            && is_better([&self.learner, &revised])
        {
            (self.learner, self.edition) = (revised, self.edition + 1);
        }
    }

    /// Starts a save if one is due. Until there is a file, each is waited for.
    pub(crate) fn save(&mut self) {
        let Some(checkpoints) = &mut self.checkpoints else { return };
        if checkpoints.last.is_some_and(|last| last.elapsed() < SAVE_EVERY)
            || checkpoints.saving.as_ref().is_some_and(|thread| !thread.is_finished())
        {
            return;
        }
        let (learner, path) = (self.learner.clone(), checkpoints.path.clone());
        let save = move || learner.save(&path).map(drop);
        let result = match checkpoints.last {
            None => Some(save()),
            Some(_) => checkpoints
                .saving
                .replace(std::thread::spawn(save))
                .and_then(|done| done.join().ok()),
        };
        if !matches!(result, Some(Err(Error::TooFewRows { .. }))) {
            checkpoints.last = Some(Instant::now());
            self.failed_saves.extend(result.and_then(Result::err));
        }
    }

    /// Waits for a save that is under way, which could otherwise overwrite a later one.
    pub(crate) fn finish_saving(&mut self) {
        let thread = self.checkpoints.as_mut().and_then(|checkpoints| checkpoints.saving.take());
        self.failed_saves.extend(thread.and_then(|thread| thread.join().ok()?.err()));
    }
}
