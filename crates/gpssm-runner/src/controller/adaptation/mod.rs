//! Which rows does the learner get, and when is its model replaced, brought back or saved?

mod checkpoints;
mod validation;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use gpssm_model::{Error, Learner};

use self::checkpoints::Checkpoints;
use self::validation::Validation;
use super::action::Reason;
use super::estimator::history::History;
use super::settings::Settings;
use super::threads::{politely, urgently};

/// An input has moved once it has changed by this share of its range, and so many rows later the plant has answered.
/// Quiet rows teach a search nothing, and cannot show that a model is bad.
const MOVED: f64 = 0.1;
const ANSWERED: usize = 30;
/// The rows of doubt after which earlier models are tried, and after which a model is fitted to those rows alone.
/// Both are done again each time that the rows double.
const DOUBTED: (usize, usize) = (15, 120);

/// The monitor's word on the model in use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Review {
    Open,
    /// Plans have done well under it, up to now.
    Passed,
    /// It lost the plant at this row.
    Failed(usize, Reason),
}

/// A learner, and how far it has got.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) learner: Learner,
    /// It changes whenever the states may have changed their meaning.
    pub(crate) edition: u64,
    /// The row after the last that it was given, and the rows since a gap in them, if there was one.
    next: usize,
    unbroken: Option<usize>,
}

impl Version {
    fn give(&mut self, row: usize, input: &[f64], output: &[Option<f64>]) -> Result<(), Error> {
        let is_gap = std::mem::replace(&mut self.next, row + 1) != row;
        self.unbroken = if is_gap { Some(1) } else { self.unbroken.map(|rows| rows + 1) };
        let restarted = if is_gap { self.learner.restart() } else { Ok(()) };
        self.learner.push(input, output).and(restarted)
    }
}

pub(crate) struct Adaptation {
    pub(crate) current: Version,
    editions: u64,
    /// The next row to look at.
    looked: usize,
    /// A copy that is on trial, and the row at which it was made.
    candidate: Option<(Version, usize)>,
    /// The last copy that passed, and the last that did before the plant changed.
    good: [Option<Version>; 2],
    /// The row at which trust was last lost, until a model has passed again, and the rows of doubt that were acted on.
    doubt: Option<(usize, usize)>,
    /// A revision on its own thread, and whether an episode has ended since it began.
    revising: Option<(JoinHandle<Option<Version>>, bool)>,
    /// Whether each revision is waited for, so that a run does not depend on timing.
    pub(crate) waits: bool,
    /// Once this is set, none is waited for any longer.
    pub(crate) stop: Option<&'static AtomicBool>,
    /// The least and the greatest value of each input and output, and that at its last move.
    signals: Vec<[f64; 3]>,
    /// The last row at which any moved, the last at which an input did, and the rows since the first such after a revision.
    stirred: usize,
    moved: usize,
    answered: usize,
    validation: Validation,
    pub(crate) checkpoints: Checkpoints,
    /// The updates that have failed since these were last taken.
    pub(crate) failed_updates: Vec<Error>,
}

impl Adaptation {
    pub(crate) fn new(learner: Learner) -> Self {
        Self {
            current: Version { learner, edition: 0, next: 0, unbroken: None },
            editions: 0,
            looked: 0,
            candidate: None,
            good: [None, None],
            doubt: None,
            revising: None,
            waits: true,
            stop: None,
            signals: Vec::new(),
            stirred: 0,
            moved: 0,
            answered: 0,
            validation: Validation::default(),
            checkpoints: Checkpoints::default(),
            failed_updates: Vec::new(),
        }
    }

    /// Whether the learner has had the latest rows, and if so whether for long enough to know the state.
    pub(crate) fn is_following(&self, dead_time: usize) -> [bool; 2] {
        let is_current = self.current.next == self.looked;
        let is_settled = self.current.unbroken.is_none_or(|rows| rows > dead_time + ANSWERED);
        [is_current, is_current && is_settled]
    }

    /// The next row starts an episode, after one with this `history`.
    pub(crate) fn restart(&mut self, history: History) {
        self.validation.end_episode(history);
        self.failed_updates.extend(self.current.learner.restart().err());
        (self.current.next, self.current.unbroken) = (0, None);
        (self.looked, self.stirred, self.moved, self.candidate, self.doubt) = Default::default();
        self.good.iter_mut().flatten().for_each(|version| version.next = usize::MAX);
        self.revising.iter_mut().for_each(|(_, is_stale)| *is_stale = true);
    }

    /// Gives the learner the rows that it has not been offered, if they teach. One that forgets gets none while the
    /// plant rests, since it would trade all that it knows for them.
    pub(crate) fn learn(&mut self, history: &History) {
        let inputs = 0..self.current.learner.setup().inputs.len();
        let lags = &Vec::from_iter(inputs.map(|input| history.lag(input)));
        let forgets = self.current.learner.setup().learn.forgetting_time.is_some();
        for row in self.looked.max(history.rows().start)..history.rows().end {
            let (input, sample) = (history.all_acting(row, lags), history.sample(row));
            let mut has_moved = false;
            let values = input.iter().copied().map(Some).chain(sample.output.iter().copied());
            self.signals.resize(values.clone().count(), [f64::MAX, f64::MIN, f64::INFINITY]);
            for (k, ([least, most, last], value)) in self.signals.iter_mut().zip(values).enumerate()
            {
                let Some(value) = value else { continue };
                (*least, *most) = (least.min(value), most.max(value));
                if (value - *last).abs() > MOVED * (*most - *least) {
                    (*last, self.stirred, has_moved) = (value, row, has_moved || k < input.len());
                }
            }
            self.moved = if has_moved { row } else { self.moved };
            let is_warming_up = self.current.learner.is_warming_up();
            if sample.teaches && !(forgets && !is_warming_up && row > self.stirred + 2 * ANSWERED) {
                self.answered += usize::from(has_moved || self.answered > 0);
                // Each trial of a warm-up starts afresh.
                if is_warming_up {
                    self.current.edition = self.new_edition();
                }
                self.failed_updates.extend(self.current.give(row, &input, &sample.output).err());
            }
        }
        self.looked = history.rows().end;
    }

    fn new_edition(&mut self) -> u64 {
        self.editions += 1;
        self.editions
    }

    /// Goes on from `version`, which is to be offered the rows from `row` on, or else those of this episode that it lacks.
    fn resume(&mut self, version: Version, row: Option<usize>) {
        let row = row.or(Some(version.next).filter(|&row| row <= self.looked)).unwrap_or(0);
        (self.current, self.looked, self.candidate, self.revising) = (version, row, None, None);
    }

    /// Goes back to the last good model, to learn from the rows that still teach: all that it lacks, or those from a `row` on.
    pub(crate) fn roll_back(&mut self, row: Option<usize>) {
        if let Some(good) = self.good[0].clone() {
            self.resume(good, row);
        }
    }

    /// Acts on the monitor's `review`. A model that is in doubt gives way to an earlier one that has done better since.
    pub(crate) fn review(&mut self, review: Review, settings: &Settings, history: &History) {
        let row = self.looked;
        let (since, why) = match review {
            Review::Open => return,
            Review::Passed => return self.promote(row, settings.control.horizon),
            Review::Failed(since, why) => (since, why),
        };
        let acted = self.doubt.filter(|doubt| doubt.0 == since).map(|doubt| doubt.1);
        let is_on_trial =
            self.good[0].as_ref().is_some_and(|good| good.edition != self.current.edition);
        if acted.is_none() && why == Reason::Outdone && is_on_trial {
            self.roll_back(None);
            self.learn(history);
            // The revision that failed is not made again.
            self.current.learner.revision();
        }
        let (acted, doubted) = (acted.unwrap_or(0), row.saturating_sub(since));
        let is_due = doubted >= DOUBTED.0.max(2 * acted);
        (self.candidate, self.doubt) = (None, Some((since, if is_due { doubted } else { acted })));
        if !is_due {
            return;
        }
        let beats = |good: &&Version| {
            self.validation.prefers(
                [&self.current.learner, &good.learner],
                (settings, history),
                Some(since),
            )
        };
        if let Some(good) = self.good.iter().flatten().find(beats).cloned() {
            self.resume(good, Some(since));
            self.learn(history);
            self.current.learner.revision();
        }
        if doubted >= DOUBTED.1 {
            self.current.learner.start_over(doubted);
            self.validation.start_over(since);
        }
    }

    /// A copy has passed once the plant has been moved, and two horizons have shown nothing against it.
    fn promote(&mut self, row: usize, horizon: usize) {
        let has_passed = |(_, made): &mut (Version, usize)| {
            self.good[0].is_none() || self.moved > *made && row > *made + 2 * horizon
        };
        if let Some((version, _)) = self.candidate.take_if(has_passed) {
            let is_other = |old: &Version| old.edition != version.edition;
            if self.doubt.take().is_some() && self.good[0].as_ref().is_some_and(is_other) {
                self.good.swap(0, 1);
            }
            self.good[0] = Some(version);
        }
        self.candidate.get_or_insert_with(|| (self.current.clone(), row));
    }

    /// Starts the save and the revision that are due, and takes up one that has ended if it is better. A model that
    /// is not trusted is revised however little the inputs have moved.
    pub(crate) fn revise(&mut self, is_trusted: bool, settings: &Settings, history: &History) {
        self.checkpoints.save(&self.current.learner);
        if self.revising.is_none()
            && (!is_trusted || self.answered >= ANSWERED)
            && let Some(revision) = self.current.learner.revision()
        {
            self.answered = 0;
            let (edition, next, unbroken) =
                (self.new_edition(), self.current.next, self.current.unbroken);
            let fit = move || Some(Version { learner: revision.fit()?, edition, next, unbroken });
            let waits = self.waits;
            let fit = move || if waits { urgently(fit) } else { politely(fit) };
            self.revising = Some((std::thread::spawn(fit), false));
        }
        let is_stopped = || self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed));
        let is_running = |it: &(JoinHandle<_>, _)| !it.0.is_finished();
        while self.waits && self.revising.iter().any(is_running) && !is_stopped() {
            std::thread::sleep(Duration::from_millis(1));
        }
        if let Some((thread, is_stale)) = self.revising.take_if(|it| it.0.is_finished())
            && let Ok(Some(mut revised)) = thread.join()
            && self.validation.prefers(
                [&self.current.learner, &revised.learner],
                (settings, history),
                None,
            )
        {
            revised.next = if is_stale { usize::MAX } else { revised.next };
            self.resume(revised, None);
            self.learn(history);
        }
    }
}
