//! On which thread, and by when? It asks the worker for filters and plans, and holds the latest.

mod dispatch;
pub(crate) mod worker;

use std::sync::Arc;
use std::time::Duration;

use self::dispatch::Dispatcher;
use self::worker::{Job, Reported, Retired, Worker};
use super::estimator::history::History;
use super::estimator::observer::Observer;
use super::mpc::active::ActivePlan;
use super::settings::Settings;
use super::supervisor::allowance::Allowance;
use super::supervisor::trust::Trust;
use crate::signals::Outlook;
use crate::{Error, Record};

/// The plans that may fail in a row before the last that worked is given up.
const FAILURES: usize = 2;
/// With no fallback, a run ends when this many plans have failed and none has worked.
const HOPELESS: usize = 10;
/// The rows of lost trust after which the model is fitted to those rows alone. It is again each time
/// that they double.
const CHANGED: usize = 150;
/// The most rows that a late reply's filter takes in one step, which bounds the time of a step.
const CATCH_UP: usize = 4;

/// A job that has not been answered, or whose plan is not yet due.
#[derive(Clone, Copy)]
struct Awaited {
    row: usize,
    due: usize,
    is_answered: bool,
}

/// The rows so far, the readings of the next, what is known to come, and how far a plan may go.
#[derive(Clone, Copy)]
pub(crate) struct Present<'p> {
    pub(crate) history: &'p History,
    pub(crate) output: &'p [Option<f64>],
    pub(crate) outlook: &'p Outlook,
    pub(crate) allowance: &'p Allowance,
    pub(crate) trust: &'p Trust,
}

/// What the supervisor needs of the worker.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    pub(crate) wants_plan: bool,
    /// Whether the latest plan, or else the random start, is in control.
    pub(crate) is_executing: bool,
    /// Whether a model that once held, or that came with rows, is not trusted.
    pub(crate) is_doubted: bool,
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
    /// The rows for which trust has been lost, and that number when the learner last started over.
    doubted: (usize, usize),
    retired: Retired,
}

pub(crate) struct Executor<'a> {
    settings: Arc<Settings<'a>>,
    pub(crate) dispatcher: Dispatcher<'a>,
    schedule: Schedule,
    /// The rows that the worker has not been given.
    pub(crate) unsent: Vec<Reported>,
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
        let (schedule, unsent, observer, active, first_plan, last_failure, failed_save, record) =
            Default::default();
        Self {
            settings,
            dispatcher: Dispatcher::new(worker),
            has_planned: false,
            schedule,
            unsent,
            observer,
            active,
            first_plan,
            last_failure,
            failed_save,
            record,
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

    /// Why the last plan failed, if none has ever worked.
    pub(crate) fn take_hopeless(&mut self) -> Option<Error> {
        self.last_failure.take().filter(|_| !self.has_planned)
    }

    /// Takes up the reply that is due, if it has come.
    pub(crate) fn collect(
        &mut self,
        history: &History,
        outlook: &Outlook,
        wait: bool,
    ) -> Result<(), Error> {
        let (row, execute) = (history.rows().end, self.settings.control.execute);
        let Some(awaited) = &mut self.schedule.awaited else { return Ok(()) };
        let is_current = self.dispatcher.reply(wait).is_some_and(|reply| {
            let Some(Ok(observer)) = &mut reply.observer else { return true };
            let from = reply.row.max(history.rows().start);
            reply.row = if wait { row } else { row.min(from + CATCH_UP) };
            if let Err(error) =
                observer.catch_up(history, outlook, from..reply.row, &self.settings.compute)
            {
                reply.observer = Some(Err(error));
            }
            reply.row == row
        });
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
        self.failed_save =
            reply.failed_saves.first().map(ToString::to_string).or(self.failed_save.take());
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
        let fits = |edition| {
            !is_wanted
                || self.active.as_ref().is_none_or(|active| active.augmented.edition == edition)
        };
        if let Some(observer) = reply
            .observer
            .filter(|new| new.as_ref().map_or(true, |new| fits(new.augmented.edition)))
        {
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
    pub(crate) fn request(&mut self, now: Present, demand: Demand) -> Result<bool, Error> {
        let Present { history, outlook, .. } = now;
        let (row, control) = (history.rows().end, &self.settings.control);
        let (execute, feedback, is_guarded) =
            (control.execute, control.feedback, self.settings.fallback.is_some());
        self.schedule.doubted = if demand.is_doubted {
            (self.schedule.doubted.0 + 1, self.schedule.doubted.1)
        } else {
            (0, 0)
        };
        let is_news = feedback
            && self
                .schedule
                .outlook
                .as_ref()
                .is_some_and(|old| old.references(row).ne(outlook.references(row)));
        if self.schedule.awaited.is_some() || row < self.schedule.next && !is_news {
            return Ok(false);
        }
        // With nothing else to drive the plant, an episode's first plan is waited for even in real time.
        let waits = row == 0 && !is_guarded || feedback && !self.dispatcher.is_detached();
        let lead = if feedback { self.schedule.lead.clamp(1, execute) } else { execute };
        self.send(now, demand, if waits { row } else { row + lead });
        if waits {
            self.collect(history, outlook, true)?;
        }
        if waits && !feedback {
            self.send(now, demand, row + execute);
        }
        Ok(waits)
    }

    fn send(&mut self, now: Present, demand: Demand, due: usize) {
        let Present { history, output, outlook, allowance, trust } = now;
        let (row, (doubted, told)) = (history.rows().end, &mut self.schedule.doubted);
        let changed = (*doubted >= CHANGED.max(2 * *told)).then_some(*doubted);
        *told = changed.unwrap_or(*told);
        self.dispatcher.send(Job {
            rows: std::mem::take(&mut self.unsent),
            output: output.to_vec(),
            outlook: outlook.clone(),
            active: self.active.clone(),
            is_executing: demand.is_executing,
            has_held: trust.holds(),
            misjudged: trust.misjudged(),
            allowance: allowance.clone(),
            due: demand.wants_plan.then_some(due),
            changed,
            retired: std::mem::take(&mut self.schedule.retired),
        });
        self.schedule.awaited = Some(Awaited { row, due, is_answered: false });
        (self.schedule.next, self.schedule.outlook) =
            (row + self.settings.control.execute, Some(outlook.clone()));
    }

    /// Waits for the worker, and gives it the rows that it has not seen.
    pub(crate) fn settle(&mut self) {
        let outlook = self.schedule.outlook.clone().unwrap_or_default();
        // A plan for after the end is of no use, and so is its failure.
        if self.schedule.awaited.take().is_some()
            && self.dispatcher.reply(true).is_some()
            && let Some(reply) = self.dispatcher.take()
        {
            self.record.add_cycle(reply.cycle);
            self.record.add_failed_updates(reply.failed_updates);
        }
        let mut worker = self.dispatcher.worker();
        worker.learn(std::mem::take(&mut self.unsent), &outlook);
        worker.adaptation.finish_saving();
        self.record.add_failed_updates(std::mem::take(&mut worker.adaptation.failed_updates));
    }
}
