//! The work of one cycle: learn from the latest rows, predict where the current plan will leave the
//! plant, and plan on from there.

use std::sync::Arc;
use std::time::Instant;

use gpssm_model::{Learner, Model};

use super::audition::Audition;
use super::chance::Chances;
use super::course::Course;
use super::curiosity::Progress;
use super::explore::Explorer;
use super::frame::Frame;
use super::history::History;
use super::observer::Observer;
use super::planning::Planning;
use super::rest::Row;
use super::settings::Settings;
use super::teacher::Teacher;
use crate::signals::Outlook;
use crate::{Cycle, Error};

/// The rows that the filter of a new structure is run over.
const SETTLING: usize = 200;

pub(super) struct Job {
    /// The rows since the last job.
    pub(super) rows: Vec<Row>,
    /// The readings of the row after those, and what is known to come.
    pub(super) output: Vec<Option<f64>>,
    pub(super) outlook: Outlook,
    /// The latest plan, and whether it is in control.
    pub(super) course: Option<Arc<Course>>,
    pub(super) is_executing: bool,
    /// The row at which the new plan takes over, if one is wanted.
    pub(super) due: Option<usize>,
    /// If the plant seems to have changed, the rows since.
    pub(super) changed: Option<usize>,
    /// The filter and the plan that the last reply replaced, for the worker's thread to free.
    pub(super) retired: Retired,
}

pub(super) type Retired = (Option<Observer>, Option<Arc<Course>>);

pub(super) struct Reply {
    /// A row, and the filter as it was before that row's readings. It is `None` during start-up.
    pub(super) row: usize,
    pub(super) observer: Option<Result<Observer, Error>>,
    pub(super) course: Option<Result<Arc<Course>, Error>>,
    pub(super) failed_updates: Vec<gpssm_model::Error>,
    pub(super) failed_saves: Vec<gpssm_model::Error>,
    pub(super) cycle: Cycle,
}

pub(super) struct Worker<'a> {
    settings: Arc<Settings<'a>>,
    pub(super) teacher: Teacher,
    /// The rows that the learner must have seen by the time that the first plan takes over. By default
    /// those of its warm-up.
    pub(super) startup: Option<usize>,
    /// The rows between a reading and the first at which the control that answers it can act.
    pub(super) latency: usize,
    seed: u64,
    history: History,
    audition: Audition,
    observer: Option<Observer>,
    chances: Chances,
    /// The share of a plateau's cost that exploring is worth.
    pub(super) exploration: f64,
    progress: Progress,
}

impl<'a> Worker<'a> {
    pub(super) fn new(settings: Arc<Settings<'a>>, learner: Learner) -> Self {
        let (startup, latency, seed, history, observer, chances, exploration, progress) =
            Default::default();
        Self {
            settings,
            teacher: Teacher::new(learner),
            startup,
            latency,
            seed,
            history,
            audition: Audition::default(),
            observer,
            chances,
            exploration,
            progress,
        }
    }

    /// Starts an episode.
    pub(super) fn restart(&mut self, history: History, seed: u64) {
        self.audition.end_episode(std::mem::replace(&mut self.history, history));
        (self.seed, self.observer, self.chances) = (seed, None, Chances::default());
        self.teacher.restart();
    }

    pub(super) fn learn(&mut self, rows: Vec<Row>, outlook: &Outlook) {
        let mut lags = vec![self.latency; self.settings.controls.len()];
        for (input, output) in rows {
            let row = self.history.rows().end;
            lags.resize(input.len(), 0);
            self.history.push(input, output.clone());
            self.teacher.take((self.history.all_acting(outlook, row, &lags), output));
        }
    }

    pub(super) fn work(&mut self, mut job: Job) -> Reply {
        let (began, from) = (Instant::now(), self.history.rows().end);
        drop(std::mem::take(&mut job.retired));
        self.learn(std::mem::take(&mut job.rows), &job.outlook);
        if let Some(rows) = job.changed {
            self.teacher.learner.start_over(rows);
            self.audition.start_over(self.history.rows().end.saturating_sub(rows));
        }
        self.teacher.save();
        let (settings, history, latency) = (&*self.settings, &self.history, self.latency);
        self.teacher.revise(job.due.is_some(), |learners| {
            let fresh = |learner: &Learner| {
                fresh(settings, learner.undelayed_model()?, (latency, 0), history, &job.outlook)
            };
            self.audition.is_passed(learners.map(fresh), history, &job.outlook, &settings.compute)
        });
        let (row, learner) = (self.history.rows().end, &self.teacher.learner);
        let coming = job.due.unwrap_or(row) - row;
        let is_started = match self.startup {
            Some(rows) => learner.rows() + coming as u64 >= rows as u64,
            None => !learner.is_warming_up() || learner.warm_up() == 0,
        };
        let observer = is_started.then(|| self.observe(from, &job.outlook)).filter(|result| {
            !matches!(result, Err(Error::Model(gpssm_model::Error::TooFewRows { .. })))
        });
        let mut cycle = Cycle {
            learning: began.elapsed(),
            planning: Default::default(),
            iterations: 0,
            stop: None,
        };
        let course = match observer {
            Some(Ok(observer)) => {
                self.observer = Some(observer.clone());
                job.due.map(|due| self.plan(observer, &job, due, &mut cycle).map(Arc::new))
            }
            Some(Err(error)) => Some(Err(error)),
            None => None,
        };
        cycle.planning = began.elapsed() - cycle.learning;
        let Teacher { failed_updates, failed_saves, .. } = &mut self.teacher;
        let (failed_updates, failed_saves) =
            (std::mem::take(failed_updates), std::mem::take(failed_saves));
        Reply {
            row,
            observer: self.observer.clone().map(Ok),
            course,
            failed_updates,
            failed_saves,
            cycle,
        }
    }

    /// The filter under the latest model. The last one had taken the rows before `from`.
    ///
    /// The learner's own belief is the best, since it knows how the state's errors go with the
    /// model's. But it has no loads.
    fn observe(&mut self, from: usize, outlook: &Outlook) -> Result<Observer, Error> {
        let (settings, edition, rows) = (&self.settings, self.teacher.edition, self.history.rows());
        let old =
            self.observer.take().filter(|old| old.frame.edition == edition && from >= rows.start);
        let model = self.teacher.learner.undelayed_model()?;
        let is_own = settings.integrates || self.teacher.is_resting();
        let (mut observer, from) = match old {
            Some(mut old) if is_own => {
                old.change_model(model)?;
                (old, from)
            }
            _ if is_own => {
                let observer =
                    fresh(settings, model, (self.latency, edition), &self.history, outlook)?;
                (observer, rows.end.saturating_sub(SETTLING))
            }
            _ => {
                let belief = model.belief()?;
                let frame = Frame::new(model, settings.controls.len(), self.latency, edition);
                (Observer::new(Arc::new(frame), belief), rows.end)
            }
        };
        observer.catch_up(&self.history, outlook, from..rows.end, &settings.compute)?;
        Ok(observer)
    }

    fn plan(
        &mut self,
        mut observer: Observer,
        job: &Job,
        due: usize,
        cycle: &mut Cycle,
    ) -> Result<Course, Error> {
        let end = self.history.rows().end;
        let planned = self.foresee(&mut observer, job, due).and_then(|()| {
            let (history, outlook, executing) =
                (&self.history, &job.outlook, job.course.as_deref());
            let curiosity = self
                .progress
                .plateau()
                .map(|cost| cost * self.exploration)
                .filter(|weight| *weight > 0.0);
            Planning {
                settings: &self.settings,
                observer: &observer,
                history,
                outlook,
                executing,
                seed: self.seed,
                curiosity,
            }
            .plan(&mut self.chances)
        });
        self.history.truncate(end);
        let (plan, iterations) = planned.inspect_err(|_| self.chances = Chances::default())?;
        self.progress.add(plan.cost() / plan.horizon() as f64);
        (cycle.iterations, cycle.stop) = (iterations, Some(plan.stop()));
        Ok(Course { plan, frame: observer.frame })
    }

    /// Takes the filter and the history to the row where the new plan takes over. With feedback,
    /// readings will arrive on the way, and are taken to be the expected ones. In open loop none is used.
    fn foresee(&mut self, observer: &mut Observer, job: &Job, due: usize) -> Result<(), Error> {
        let (settings, history, mut output) =
            (&self.settings, &mut self.history, job.output.clone());
        let (feedback, compute) = (settings.control.feedback, &settings.compute);
        for row in history.rows().end..due {
            observer.accept(observer.look(&output, compute)?, &output);
            let mut input = match job.course.as_ref().filter(|_| job.is_executing) {
                Some(course) => {
                    let sees = feedback && course.frame.edition == observer.frame.edition;
                    course.steer(
                        sees.then_some(observer.belief.mean.as_slice()),
                        history,
                        &job.outlook,
                    )
                }
                None if settings.fallback.is_some() => history.held().to_vec(),
                None => Explorer { limits: &settings.limits, seed: self.seed }.control(row),
            };
            settings.restrain(&mut input, history.last_controls());
            input.extend(job.outlook.disturbances(row));
            history.push(input, output.clone());
            observer.drive(history.all_acting(&job.outlook, row, &observer.frame.delays));
            output.fill(None);
            if feedback {
                output = observer
                    .look(&output, compute)?
                    .expected
                    .mean
                    .iter()
                    .copied()
                    .map(Some)
                    .collect();
            }
        }
        observer.accept(observer.look(&output, compute)?, &output);
        Ok(())
    }
}

/// A filter under `model` that has taken no row.
fn fresh(
    settings: &Settings,
    model: Model,
    (latency, edition): (usize, u64),
    history: &History,
    outlook: &Outlook,
) -> Result<Observer, Error> {
    let frame = Frame::new(model, settings.controls.len(), latency, edition);
    let input = history.all_acting(outlook, history.rows().end, &frame.delays);
    let frame = if settings.integrates { frame.with_loads(&input)? } else { frame };
    let belief = frame.model.initial_belief()?;
    Ok(Observer::new(Arc::new(frame), belief))
}
