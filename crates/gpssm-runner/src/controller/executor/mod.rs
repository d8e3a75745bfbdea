//! On which thread, and by when? It asks the worker for filters and plans, and holds the latest.

mod dispatch;
pub(crate) mod worker;

use std::sync::Arc;
use std::time::Duration;

use self::dispatch::Dispatcher;
use self::worker::{Job, Reported, Request, Retired, Worker};
use super::estimator::history::{History, Retraction};
use super::estimator::observer::Observer;
use super::mpc::active::ActivePlan;
use super::mpc::prospect::Prospect;
use super::settings::Settings;
use crate::signals::Outlook;
use crate::{Error, Record};

/// The plans that may fail in a row before the last that worked is given up.
const FAILURES: usize = 2;
/// With no fallback, a run ends when this many plans have failed and none has worked.
const HOPELESS: usize = 10;
/// The most rows that a late reply's filter takes in one step, which bounds the time of a step.
const CATCH_UP: usize = 4;

/// A job that has not been answered, or whose plan is not yet due.
#[derive(Clone, Copy)]
struct Awaited {
    row: usize,
    due: usize,
    is_answered: bool,
}

#[derive(Default)]
struct Schedule {
    awaited: Option<Awaited>,
    /// The row at which the next job is due, and what the last one was told.
    next: usize,
    outlook: Option<Outlook>,
    /// The rows that the last reply took.
    lead: usize,
    /// The plans that have failed since one worked.
    failures: usize,
    retired: Retired,
}

pub(crate) struct Executor<'a> {
    settings: Arc<Settings<'a>>,
    pub(crate) dispatcher: Dispatcher<'a>,
    schedule: Schedule,
    /// The rows that the worker has not been given, and what it has not been told of earlier ones.
    pub(crate) unsent: Vec<Reported>,
    pub(crate) retractions: Vec<Retraction>,
    pub(crate) observer: Option<Observer>,
    pub(crate) active: Option<Arc<ActivePlan>>,
    /// The time that this episode's first plan took.
    pub(crate) first_plan: Option<Duration>,
    has_planned: bool,
    last_failure: Option<Error>,
    pub(crate) failed_save: Option<String>,
    pub(crate) record: Record,
}

impl<'a> Executor<'a> {
    pub(crate) fn new(settings: Arc<Settings<'a>>, worker: Worker<'a>) -> Self {
        Self {
            settings,
            dispatcher: Dispatcher::new(worker),
            schedule: Schedule::default(),
            unsent: Vec::new(),
            retractions: Vec::new(),
            observer: None,
            active: None,
            first_plan: None,
            has_planned: false,
            last_failure: None,
            failed_save: None,
            record: Record::default(),
        }
    }

    /// Starts an episode.
    pub(crate) fn restart(&mut self, history: History, seed: u64) {
        (self.schedule, self.observer, self.active, self.first_plan) = Default::default();
        self.dispatcher.worker().restart(history, seed);
    }

    /// Whether the latest plan reaches `row`, its filter runs, and plans are not failing.
    pub(crate) fn is_sound(&self, row: usize) -> bool {
        self.observer.is_some()
            && self.schedule.failures < FAILURES
            && self.active.as_ref().is_some_and(|active| active.covers(row))
    }

    pub(crate) fn prospect(&self) -> Option<&Prospect> {
        self.active.as_ref().map(|active| &active.prospect)
    }

    /// Why the last plan failed, if none has ever worked.
    pub(crate) fn take_hopeless(&mut self) -> Option<Error> {
        self.last_failure.take().filter(|_| !self.has_planned)
    }

    /// Takes up the reply that is due, if it has come.
    pub(crate) fn collect(&mut self, history: &History, wait: bool) -> Result<(), Error> {
        let (row, execute) = (history.rows().end, self.settings.control.execute);
        let Some(awaited) = &mut self.schedule.awaited else { return Ok(()) };
        let is_current = self.dispatcher.reply(wait).is_some_and(|reply| {
            let Some(Ok(observer)) = &mut reply.observer else { return true };
            let from = reply.row.max(history.rows().start);
            reply.row = if wait { row } else { row.min(from + CATCH_UP) };
            if let Err(error) = observer.catch_up(history, from..reply.row, &self.settings.compute)
            {
                reply.observer = Some(Err(error));
            }
            reply.row == row
        });
        if let Some(message) = &self.dispatcher.breakdown {
            return Err(Error::Worker(message.clone()));
        }
        if !is_current {
            let is_late = row > awaited.row && (row - awaited.row).is_multiple_of(execute);
            self.record.late_plans += usize::from(is_late && self.active.is_some());
            return Ok(());
        }
        if !std::mem::replace(&mut awaited.is_answered, true) {
            self.schedule.lead = row - awaited.row;
        }
        if row < awaited.due && !wait {
            return Ok(());
        }
        self.schedule.awaited = None;
        let Some(reply) = self.dispatcher.take() else { return Ok(()) };
        self.record.add_cycle(reply.cycle);
        self.record.add_failed_updates(reply.failed_updates);
        self.failed_save = reply.failed_save;
        let is_wanted = reply.active.is_some();
        match reply.active {
            Some(Ok(active)) => {
                self.first_plan.get_or_insert(reply.cycle.planning);
                self.schedule.retired.1 = self.active.replace(active);
                (self.schedule.failures, self.has_planned) = (0, true);
            }
            Some(Err(error)) => self.fail(error, row)?,
            None => self.active = None,
        }
        // A plan that goes on needs the filter that it was made for.
        let kept = self.active.as_ref().filter(|_| is_wanted).map(|it| it.augmented.edition);
        let fits = |new: &Observer| kept.is_none_or(|edition| edition == new.augmented.edition);
        if let Some(observer) = reply.observer.filter(|new| new.iter().all(fits)) {
            self.schedule.retired.0 = std::mem::replace(&mut self.observer, observer.ok());
        }
        Ok(())
    }

    fn fail(&mut self, error: Error, row: usize) -> Result<(), Error> {
        self.record.failed_plans += 1;
        self.schedule.failures += 1;
        let is_hopeless = row == 0 || !self.has_planned && self.record.failed_plans >= HOPELESS;
        if is_hopeless && self.settings.fallback.is_none() {
            return Err(error);
        }
        self.record.add_cause(format!("the plan for row {} failed: {error}", row + 1));
        self.last_failure = Some(error);
        Ok(())
    }

    /// Gives the worker a job if it has none and one is due. Returns whether the filter may have changed.
    ///
    /// With feedback, a plan that is waited for starts at this very row, and any other as many rows on
    /// as the last one took. In open loop it starts a whole cycle on, as in the paper.
    pub(crate) fn request(
        &mut self,
        history: &History,
        request: &dyn Fn() -> Request,
    ) -> Result<bool, Error> {
        let (row, control) = (history.rows().end, &self.settings.control);
        let (execute, feedback, is_guarded) =
            (control.execute, control.feedback, self.settings.fallback.is_some());
        let has_changed = |old: &Outlook| old.references(row).ne(history.outlook.references(row));
        let is_news = feedback
            && (!self.retractions.is_empty() || self.schedule.outlook.iter().any(has_changed));
        if self.schedule.awaited.is_some() || row < self.schedule.next && !is_news {
            return Ok(false);
        }
        // With nothing else to drive the plant, an episode's first plan is waited for even in real time.
        let waits = row == 0 && !is_guarded || feedback && !self.dispatcher.is_detached();
        let lead = if feedback { self.schedule.lead.clamp(1, execute) } else { execute };
        self.send(history, request(), if waits { row } else { row + lead });
        if waits {
            self.collect(history, true)?;
        }
        if waits && !feedback {
            self.send(history, request(), row + execute);
        }
        Ok(waits)
    }

    fn send(&mut self, history: &History, request: Request, due: usize) {
        let (row, schedule) = (history.rows().end, &mut self.schedule);
        self.dispatcher.send(Job {
            rows: std::mem::take(&mut self.unsent),
            retractions: std::mem::take(&mut self.retractions),
            outlook: schedule.outlook.insert(history.outlook.clone()).clone(),
            active: self.active.clone(),
            retired: std::mem::take(&mut schedule.retired),
            request,
            due,
        });
        schedule.awaited = Some(Awaited { row, due, is_answered: false });
        schedule.next = row + self.settings.control.execute;
    }

    /// Waits for the worker, and gives it the rows that it has not seen.
    pub(crate) fn settle(&mut self) {
        // A plan for after the end is of no use, and so is its failure.
        if self.schedule.awaited.take().is_some()
            && self.dispatcher.reply(true).is_some()
            && let Some(reply) = self.dispatcher.take()
        {
            self.record.add_cycle(reply.cycle);
            self.record.add_failed_updates(reply.failed_updates);
        }
        let mut worker = self.dispatcher.worker();
        let (rows, retractions) =
            (std::mem::take(&mut self.unsent), std::mem::take(&mut self.retractions));
        match self.dispatcher.breakdown {
            // The learner may have been left half way through a row.
            Some(_) => worker.adaptation.roll_back(None),
            None => worker.learn(rows, &retractions),
        }
        worker.adaptation.checkpoints.finish();
        self.record.add_failed_updates(std::mem::take(&mut worker.adaptation.failed_updates));
    }
}
