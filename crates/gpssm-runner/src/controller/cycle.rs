//! When the worker is asked for a plan, and what becomes of its reply.

use super::Controller;
use super::worker::{Job, Retired};
use crate::Error;
use crate::signals::Outlook;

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

#[derive(Default)]
pub(super) struct Schedule {
    awaited: Option<Awaited>,
    /// The row at which the next job is due, and what the last one was told.
    next: usize,
    outlook: Option<Outlook>,
    /// The rows that the last reply took.
    lead: usize,
    /// The plans that have failed since one worked.
    pub(super) failures: usize,
    /// The rows for which trust has been lost, and that number when the learner last started over.
    doubted: (usize, usize),
    retired: Retired,
}

impl Controller<'_> {
    /// Takes up the reply that is due, if it has come.
    pub(super) fn collect(&mut self, outlook: &Outlook, wait: bool) -> Result<(), Error> {
        let (row, execute) = (self.history.rows().end, self.settings.control.execute);
        let Some(awaited) = &mut self.schedule.awaited else { return Ok(()) };
        let is_current = self.backstage.reply(wait).is_some_and(|reply| {
            let Some(Ok(observer)) = &mut reply.observer else { return true };
            let from = reply.row.max(self.history.rows().start);
            reply.row = if wait { row } else { row.min(from + CATCH_UP) };
            if let Err(error) =
                observer.catch_up(&self.history, outlook, from..reply.row, &self.settings.compute)
            {
                reply.observer = Some(Err(error));
            }
            reply.row == row
        });
        if !is_current {
            let is_late = row > awaited.row && (row - awaited.row).is_multiple_of(execute);
            self.record.late_plans += usize::from(is_late && self.course.is_some());
            return Ok(());
        }
        if !std::mem::replace(&mut awaited.is_answered, true) {
            self.schedule.lead = row - awaited.row;
        }
        if row < awaited.due && !wait {
            return Ok(());
        }
        self.schedule.awaited = None;
        let Some(reply) = self.backstage.take() else { return Ok(()) };
        self.record.add_cycle(reply.cycle);
        self.record.add_failed_updates(reply.failed_updates);
        self.watch.failed_save =
            reply.failed_saves.first().map(ToString::to_string).or(self.watch.failed_save.take());
        let is_wanted = reply.course.is_some();
        match reply.course {
            Some(Ok(course)) => {
                self.first_plan.get_or_insert(reply.cycle.planning);
                self.schedule.retired.1 = self.course.replace(course);
                (self.schedule.failures, self.has_planned) = (0, true);
            }
            Some(Err(error)) => self.fail(error, row)?,
            None => self.course = None,
        }
        // A plan that goes on needs the filter that it was made for.
        let fits = |edition| {
            !is_wanted || self.course.as_ref().is_none_or(|course| course.frame.edition == edition)
        };
        if let Some(observer) =
            reply.observer.filter(|new| new.as_ref().map_or(true, |new| fits(new.frame.edition)))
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
    pub(super) fn request(
        &mut self,
        output: &[Option<f64>],
        outlook: &Outlook,
    ) -> Result<bool, Error> {
        let (row, control) = (self.history.rows().end, &self.settings.control);
        let (execute, feedback, is_guarded) =
            (control.execute, control.feedback, self.settings.fallback.is_some());
        let is_doubted =
            is_guarded && !self.trust.is_earned && (self.trust.losses > 0 || self.is_inherited);
        self.schedule.doubted = if is_doubted {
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
        let waits = row == 0 && !is_guarded || feedback && !self.backstage.is_detached();
        let lead = if feedback { self.schedule.lead.clamp(1, execute) } else { execute };
        self.send(output, outlook, if waits { row } else { row + lead });
        if waits {
            self.collect(outlook, true)?;
        }
        if waits && !feedback {
            self.send(output, outlook, row + execute);
        }
        Ok(waits)
    }

    fn send(&mut self, output: &[Option<f64>], outlook: &Outlook, due: usize) {
        let (row, (doubted, told)) = (self.history.rows().end, &mut self.schedule.doubted);
        let changed = (*doubted >= CHANGED.max(2 * *told)).then_some(*doubted);
        *told = changed.unwrap_or(*told);
        self.backstage.send(Job {
            rows: std::mem::take(&mut self.unsent),
            output: output.to_vec(),
            outlook: outlook.clone(),
            course: self.course.clone(),
            is_executing: self.planned_rows > 0 || self.settings.fallback.is_none(),
            due: (self.trust.is_earned || self.settings.fallback.is_none()).then_some(due),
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
            && self.backstage.reply(true).is_some()
            && let Some(reply) = self.backstage.take()
        {
            self.record.add_cycle(reply.cycle);
            self.record.add_failed_updates(reply.failed_updates);
        }
        let mut worker = self.backstage.worker();
        worker.learn(std::mem::take(&mut self.unsent), &outlook);
        worker.teacher.finish_saving();
        self.record.add_failed_updates(std::mem::take(&mut worker.teacher.failed_updates));
    }
}
