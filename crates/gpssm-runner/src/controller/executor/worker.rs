//! The work of one cycle: learn from the latest rows, predict where the current plan will leave the
//! plant, and plan on from there.

use std::sync::Arc;
use std::time::Instant;

use gpssm_model::internal::Loads;
use gpssm_model::{Learner, Model};

use crate::controller::adaptation::Adaptation;
use crate::controller::adaptation::rest::Row;
use crate::controller::adaptation::validation::Validation;
use crate::controller::estimator::augmented::AugmentedModel;
use crate::controller::estimator::extent::Extent;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::controller::mpc::active::ActivePlan;
use crate::controller::mpc::bonus::Progress;
use crate::controller::mpc::chance::Chances;
use crate::controller::mpc::problem::Problem;
use crate::controller::mpc::random::RandomControls;
use crate::controller::settings::Settings;
use crate::controller::supervisor::allowance::Allowance;
use crate::controller::supervisor::safety::{Proposal, SafetyFilter};
use crate::signals::Outlook;
use crate::{Cycle, Error};

/// The rows that the filter of a new structure is run over.
const SETTLING: usize = 1000;

/// A row as it was sent, and the controls that really acted in it, if the plant has told.
pub(crate) type Reported = (Row, Option<Vec<f64>>);

pub(crate) struct Job {
    /// The rows since the last job.
    pub(crate) rows: Vec<Reported>,
    /// The readings of the row after those, and what is known to come.
    pub(crate) output: Vec<Option<f64>>,
    pub(crate) outlook: Outlook,
    /// The latest plan, and whether it is in control.
    pub(crate) active: Option<Arc<ActivePlan>>,
    pub(crate) is_executing: bool,
    /// Whether forecasts have held of late, and the share of each output's moves that they have missed by.
    pub(crate) has_held: bool,
    pub(crate) misjudged: Vec<f64>,
    pub(crate) allowance: Allowance,
    /// The row at which the new plan takes over, if one is wanted.
    pub(crate) due: Option<usize>,
    /// If the plant seems to have changed, the rows since.
    pub(crate) changed: Option<usize>,
    /// The filter and the plan that the last reply replaced, for the worker's thread to free.
    pub(crate) retired: Retired,
}

pub(crate) type Retired = (Option<Observer>, Option<Arc<ActivePlan>>);

pub(crate) struct Reply {
    /// A row, and the filter as it was before that row's readings. It is `None` during start-up.
    pub(crate) row: usize,
    pub(crate) observer: Option<Result<Observer, Error>>,
    pub(crate) active: Option<Result<Arc<ActivePlan>, Error>>,
    pub(crate) failed_updates: Vec<gpssm_model::Error>,
    pub(crate) failed_saves: Vec<gpssm_model::Error>,
    pub(crate) cycle: Cycle,
}

pub(crate) struct Worker<'a> {
    settings: Arc<Settings<'a>>,
    pub(crate) adaptation: Adaptation,
    /// The rows that the learner must have seen by the time that the first plan takes over. By default
    /// those of its warm-up.
    pub(crate) startup: Option<usize>,
    /// The rows between a reading and the first at which the control that answers it can act.
    pub(crate) latency: usize,
    seed: u64,
    history: History,
    validation: Validation,
    observer: Option<Observer>,
    /// Where the states of one edition have been.
    extent: (u64, Extent),
    chances: Chances,
    safety: SafetyFilter,
    /// The share of a plateau's cost that exploring is worth.
    pub(crate) exploration: f64,
    progress: Progress,
}

impl<'a> Worker<'a> {
    pub(crate) fn new(settings: Arc<Settings<'a>>, learner: Learner) -> Self {
        let (startup, latency, seed, history, observer, chances, exploration, progress) =
            Default::default();
        Self {
            safety: SafetyFilter::new(&settings),
            settings,
            adaptation: Adaptation::new(learner),
            startup,
            latency,
            seed,
            history,
            validation: Validation::default(),
            extent: Default::default(),
            observer,
            chances,
            exploration,
            progress,
        }
    }

    /// Starts an episode.
    pub(crate) fn restart(&mut self, history: History, seed: u64) {
        self.validation.end_episode(std::mem::replace(&mut self.history, history));
        (self.seed, self.observer, self.chances) = (seed, None, Chances::default());
        self.adaptation.restart();
        self.safety.restart();
        self.extent.1.restart();
    }

    pub(crate) fn learn(&mut self, rows: Vec<Reported>, outlook: &Outlook) {
        let mut lags = vec![self.latency; self.settings.controls.len()];
        for ((input, output), applied) in rows {
            let row = self.history.rows().end;
            lags.resize(input.len(), 0);
            self.history.push(input, output.clone());
            applied.iter().for_each(|controls| self.history.amend(controls, self.latency));
            self.adaptation.take((self.history.all_acting(outlook, row, &lags), output));
        }
    }

    pub(crate) fn work(&mut self, mut job: Job) -> Reply {
        let (began, from) = (Instant::now(), self.history.rows().end);
        drop(std::mem::take(&mut job.retired));
        self.learn(std::mem::take(&mut job.rows), &job.outlook);
        if let Some(rows) = job.changed {
            self.adaptation.learner.start_over(rows);
            self.validation.start_over(self.history.rows().end.saturating_sub(rows));
        }
        self.adaptation.save();
        let (settings, history, latency) = (&*self.settings, &self.history, self.latency);
        self.adaptation.revise(job.due.is_some(), |learners| {
            let fresh = |learner: &Learner| {
                fresh(settings, learner.planning_model()?, (latency, 0), history, &job.outlook)
            };
            self.validation.is_passed(learners.map(fresh), history, &job.outlook, &settings.compute)
        });
        let (row, learner) = (self.history.rows().end, &self.adaptation.learner);
        let coming = job.due.unwrap_or(row) - row;
        let is_started = match self.startup {
            Some(rows) => learner.rows() + coming as u64 >= rows as u64,
            None => !learner.is_warming_up() || learner.warm_up() == 0,
        };
        let observer = is_started.then(|| self.observe(from, &job.outlook)).filter(|result| {
            !matches!(result, Err(Error::Model(gpssm_model::Error::TooFewRows { .. })))
        });
        let observer = observer.map(|observer| {
            let (observer, course) = (observer?, [job.has_held, job.due.is_some()]);
            self.safety.follow((&self.settings, &observer), &self.history, course)?;
            Ok(observer)
        });
        let mut cycle = Cycle {
            learning: began.elapsed(),
            planning: Default::default(),
            iterations: 0,
            stop: None,
        };
        let active = match observer {
            Some(Ok(observer)) => {
                self.observer = Some(observer.clone());
                job.due.map(|due| self.plan(observer, &job, due, &mut cycle).map(Arc::new))
            }
            Some(Err(error)) => Some(Err(error)),
            None => None,
        };
        cycle.planning = began.elapsed() - cycle.learning;
        let Adaptation { failed_updates, failed_saves, .. } = &mut self.adaptation;
        let (failed_updates, failed_saves) =
            (std::mem::take(failed_updates), std::mem::take(failed_saves));
        Reply {
            row,
            observer: self.observer.clone().map(Ok),
            active,
            failed_updates,
            failed_saves,
            cycle,
        }
    }

    /// The filter under the latest model. The last one had taken the rows before `from`.
    ///
    /// The learner's own belief is the best, since it knows how the errors of the state and the loads go with
    /// the model's. It takes the loads over from a filter that has found them.
    fn observe(&mut self, from: usize, outlook: &Outlook) -> Result<Observer, Error> {
        let (settings, edition, rows) =
            (self.settings.clone(), self.adaptation.edition, self.history.rows());
        let (model, is_resting) =
            (self.adaptation.learner.planning_model()?, self.adaptation.is_resting());
        let is_own = settings.integrates || is_resting;
        let own = match is_own || settings.fallback.is_some() {
            true => Some(self.filter(model.clone(), from..rows.end, outlook)?),
            false => None,
        };
        let learner = &mut self.adaptation.learner;
        let (loads, belief) = match (learner.tracked_loads(), own.filter(|_| is_own)) {
            (_, Some(own)) if is_resting => return Ok(own),
            (Some(tracked), _) => tracked,
            (None, Some(own)) => {
                learner.track_loads(&own.loads, &own.predicted(&settings.compute)?)?;
                return Ok(own);
            }
            (_, None) => (Loads::none(&model), model.belief()?),
        };
        let augmented = AugmentedModel::new(model, settings.controls.len(), self.latency, edition);
        Ok(Observer::new(augmented, loads, belief))
    }

    /// The last filter after these `rows`, or a new one if its states are not those of `model`.
    fn filter(
        &mut self,
        model: Model,
        mut rows: std::ops::Range<usize>,
        outlook: &Outlook,
    ) -> Result<Observer, Error> {
        let (settings, history, edition) =
            (&*self.settings, &self.history, self.adaptation.edition);
        let is_current =
            |old: &Observer| old.augmented.edition == edition && rows.start >= history.rows().start;
        let mut observer = match self.observer.take().filter(is_current) {
            Some(mut old) => {
                old.change_model(model);
                old
            }
            None => {
                rows.start = rows.end.saturating_sub(SETTLING);
                fresh(settings, model, (self.latency, edition), history, outlook)?
            }
        };
        if self.extent.0 != edition {
            self.extent = (edition, Extent::default());
        }
        for row in rows {
            observer.catch_up(history, outlook, row..row + 1, &settings.compute)?;
            self.extent.1.follow(settings, &observer);
        }
        Ok(observer)
    }

    fn plan(
        &mut self,
        mut observer: Observer,
        job: &Job,
        due: usize,
        cycle: &mut Cycle,
    ) -> Result<ActivePlan, Error> {
        let end = self.history.rows().end;
        let planned = self.foresee(&mut observer, job, due).and_then(|()| {
            let (history, outlook, executing) =
                (&self.history, &job.outlook, job.active.as_deref());
            let bonus = self
                .progress
                .plateau()
                .map(|cost| cost * self.exploration)
                .filter(|weight| *weight > 0.0);
            Problem {
                settings: &self.settings,
                observer: &observer,
                history,
                outlook,
                executing,
                misjudged: &job.misjudged,
                stop: self.adaptation.stop,
                extent: self.settings.guarding().map(|_| &self.extent.1),
                seed: self.seed,
                bonus,
            }
            .plan(&mut self.chances)
        });
        let active = planned.and_then(|(plan, iterations)| {
            self.progress.add(plan.cost() / plan.horizon() as f64);
            (cycle.iterations, cycle.stop) = (iterations, Some(plan.stop()));
            let pressed =
                self.chances.pressed().find_map(|side| self.settings.goal.sides[side].output);
            let active = ActivePlan {
                plan,
                augmented: observer.augmented.clone(),
                restraint: None,
                pressed,
            };
            let (settings, history, outlook) = (&*self.settings, &mut self.history, &job.outlook);
            let Some(fallback) = settings.guarding() else {
                return Ok(active);
            };
            let mut proposal = Proposal {
                settings,
                fallback,
                active: &active,
                observer: &observer,
                history,
                outlook,
            };
            Ok(ActivePlan {
                restraint: self.safety.restraint(&mut proposal, &job.allowance)?,
                ..active
            })
        });
        self.history.truncate(end);
        active.inspect_err(|_| self.chances = Chances::default())
    }

    /// Takes the filter and the history to the row where the new plan takes over. With feedback,
    /// readings will arrive on the way, and are taken to be the expected ones. In open loop none is used.
    fn foresee(&mut self, observer: &mut Observer, job: &Job, due: usize) -> Result<(), Error> {
        let (settings, history, mut output) =
            (&self.settings, &mut self.history, job.output.clone());
        let (feedback, compute) = (settings.control.feedback, &settings.compute);
        for row in history.rows().end..due {
            observer.accept(observer.correct(&output, compute)?, &output);
            let executing =
                job.active.as_ref().filter(|active| job.is_executing && active.restraint.is_none());
            let mut input = match executing {
                Some(active) => {
                    let sees = feedback && active.augmented.edition == observer.augmented.edition;
                    active.steer(
                        sees.then_some(observer.belief.mean.as_slice()),
                        history,
                        &job.outlook,
                    )
                }
                None if !job.is_executing || settings.fallback.is_some() => history.held().to_vec(),
                None => RandomControls { limits: &settings.limits, seed: self.seed }.control(row),
            };
            settings.saturate(&mut input, history.last_controls());
            input.extend(job.outlook.disturbances(row));
            history.push(input, output.clone());
            observer.drive(history.all_acting(&job.outlook, row, &observer.augmented.delays));
            output.fill(None);
            if feedback {
                output = observer
                    .correct(&output, compute)?
                    .expected
                    .mean
                    .iter()
                    .copied()
                    .map(Some)
                    .collect();
            }
        }
        observer.accept(observer.correct(&output, compute)?, &output);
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
    let augmented = AugmentedModel::new(model, settings.controls.len(), latency, edition);
    let input = history.all_acting(outlook, history.rows().end, &augmented.delays);
    let loads = match settings.integrates {
        true => Loads::of(&augmented.model, &input, augmented.controls)?,
        false => Loads::none(&augmented.model),
    };
    let belief = augmented.model.initial_belief()?;
    Ok(Observer::new(augmented, loads, belief))
}
