//! The work of one cycle: learn from the latest rows, predict where the current plan will leave the
//! plant, and plan on from there.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use gpssm_control::Workspace;
use gpssm_model::internal::Loads;
use gpssm_model::{Learner, Model};

use crate::controller::adaptation::{Adaptation, Review};
use crate::controller::estimator::augmented::AugmentedModel;
use crate::controller::estimator::history::{History, Retraction, Sample};
use crate::controller::estimator::observer::{Observer, resized};
use crate::controller::mpc::active::ActivePlan;
use crate::controller::mpc::bonus::Progress;
use crate::controller::mpc::chance::Chances;
use crate::controller::mpc::problem::Problem;
use crate::controller::mpc::random::RandomControls;
use crate::controller::settings::Settings;
use crate::controller::supervisor::trust_region::TrustRegion;
use crate::signals::Outlook;
use crate::{Cycle, Error};

/// The rows that the filter of a new structure is run over.
const SETTLING: usize = 1000;

/// A row as it was sent, and the controls that really acted in it, if the plant has told.
pub(crate) type Reported = (Sample, Option<Vec<f64>>);

/// What the other stages tell the worker.
pub(crate) struct Request {
    /// The readings of the present row, and the least and the greatest of each output's so far.
    pub(crate) output: Vec<Option<f64>>,
    pub(crate) ranges: Vec<(f64, f64)>,
    pub(crate) trust_region: TrustRegion,
    pub(crate) review: Review,
    /// Whether plans are expected to drive, and whether one is wanted at all.
    pub(crate) is_relied_on: bool,
    pub(crate) wants_plan: bool,
    /// Whether the latest plan, or else the random start, is in control.
    pub(crate) is_executing: bool,
}

pub(crate) struct Job {
    pub(crate) request: Request,
    /// The rows since the last job.
    pub(crate) rows: Vec<Reported>,
    pub(crate) retractions: Vec<Retraction>,
    pub(crate) outlook: Outlook,
    /// The latest plan, and the row at which a new one would take over.
    pub(crate) active: Option<Arc<ActivePlan>>,
    pub(crate) due: usize,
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
    pub(crate) failed_save: Option<String>,
    pub(crate) cycle: Cycle,
}

pub(crate) struct Worker<'a> {
    settings: Arc<Settings<'a>>,
    pub(crate) adaptation: Adaptation,
    /// The rows that the learner must have seen by the time that the first plan takes over. By default
    /// those of its warm-up.
    pub(crate) startup: Option<usize>,
    seed: u64,
    pub(crate) history: History,
    observer: Option<Observer>,
    chances: Chances,
    workspace: Workspace,
    progress: Progress,
}

impl<'a> Worker<'a> {
    pub(crate) fn new(settings: Arc<Settings<'a>>, learner: Learner) -> Self {
        Self {
            settings,
            adaptation: Adaptation::new(learner),
            startup: None,
            seed: 0,
            history: History::default(),
            observer: None,
            chances: Chances::default(),
            workspace: Workspace::default(),
            progress: Progress::default(),
        }
    }

    /// Starts an episode.
    pub(crate) fn restart(&mut self, history: History, seed: u64) {
        (self.seed, self.observer) = (seed, None);
        self.adaptation.restart(std::mem::replace(&mut self.history, history));
    }

    pub(crate) fn learn(&mut self, rows: Vec<Reported>, retractions: &[Retraction]) {
        for (sample, applied) in rows {
            self.history.push(sample);
            applied.iter().for_each(|controls| self.history.amend(controls));
        }
        for retraction in retractions {
            if self.history.retract(retraction) {
                self.adaptation.roll_back(None);
            }
            self.observer = None;
        }
        self.adaptation.learn(&self.history);
    }

    pub(crate) fn work(&mut self, mut job: Job) -> Reply {
        let (began, from) = (Instant::now(), self.history.rows().end);
        drop(std::mem::take(&mut job.retired));
        self.history.outlook = std::mem::take(&mut job.outlook);
        self.learn(std::mem::take(&mut job.rows), &job.retractions);
        self.adaptation.review(job.request.review, &self.settings, &self.history);
        self.adaptation.revise(job.request.is_relied_on, &self.settings, &self.history);
        let (row, learner) = (self.history.rows().end, &self.adaptation.current.learner);
        let coming = if job.request.wants_plan { job.due - row } else { 0 };
        let is_started = match self.startup {
            Some(rows) => learner.rows() + coming as u64 >= rows as u64,
            None => !learner.is_warming_up() || learner.warm_up() == 0,
        };
        let observer = is_started.then(|| self.observe(from)).filter(|result| {
            !matches!(result, Err(Error::Model(gpssm_model::Error::TooFewRows { .. })))
        });
        let mut cycle = Cycle { learning: began.elapsed(), ..Cycle::default() };
        let active = observer.and_then(|observer| match observer {
            Ok(observer) => {
                self.observer = Some(observer.clone());
                job.request.wants_plan.then(|| self.plan(observer, &job, &mut cycle))
            }
            Err(error) => {
                // The latest rows have left the learner with no model that can be used.
                self.adaptation.roll_back(Some(row));
                Some(Err(error))
            }
        });
        self.history.truncate(row);
        cycle.planning = began.elapsed() - cycle.learning;
        let failed_updates = std::mem::take(&mut self.adaptation.failed_updates);
        let failed_save = self.adaptation.checkpoints.failure.clone();
        let observer = self.observer.clone().map(Ok);
        Reply { row, observer, active, failed_updates, failed_save, cycle }
    }

    /// The filter under the latest model. The last one had taken the rows before `from`.
    ///
    /// The learner's own belief is the best, since it knows how the errors of the state and the loads go with
    /// the model's. It takes the loads over from a filter that has found them.
    fn observe(&mut self, from: usize) -> Result<Observer, Error> {
        let (settings, edition, rows) =
            (self.settings.clone(), self.adaptation.current.edition, self.history.rows());
        let model = self.adaptation.current.learner.planning_model()?;
        let dead_time = model.delays().into_iter().max().unwrap_or(0);
        let [is_current, is_settled] = self.adaptation.is_following(dead_time);
        let own = match settings.integrates || !is_settled {
            true => Some(self.filter(model.clone(), from..rows.end)?),
            false => None,
        };
        let learner = &mut self.adaptation.current.learner;
        let (loads, belief) = match (learner.tracked_loads(), own) {
            (Some(_), Some(own)) if !is_settled => return Ok(own),
            (Some(tracked), _) => tracked,
            (None, Some(own)) if is_current => {
                // After rows that taught nothing the state may be anywhere. The weights must not take the blame for that.
                let unread = vec![None; settings.outputs.len()];
                let mut belief = own.correct(&unread, &settings.compute)?.updated;
                if !is_settled {
                    belief.covariance +=
                        resized(model.initial_belief()?, own.augmented.size()).covariance;
                }
                learner.track_loads(&own.loads, &belief)?;
                return Ok(own);
            }
            (None, Some(own)) => return Ok(own),
            (None, None) => (Loads::none(&model), model.belief()?),
        };
        Ok(Observer::new(AugmentedModel::new(model, &self.history, edition), loads, belief))
    }

    /// The last filter after these `rows`, or a new one if its states are not those of `model`.
    fn filter(&mut self, model: Model, mut rows: Range<usize>) -> Result<Observer, Error> {
        let (settings, history, edition) =
            (&*self.settings, &self.history, self.adaptation.current.edition);
        let is_current =
            |old: &Observer| old.augmented.edition == edition && rows.start >= history.rows().start;
        let mut observer = match self.observer.take().filter(is_current) {
            Some(mut old) => {
                old.change_model(model);
                old
            }
            None => {
                rows.start = rows.end.saturating_sub(SETTLING);
                Observer::fresh(settings, model, history, edition)?
            }
        };
        observer.catch_up(history, rows, &settings.compute)?;
        Ok(observer)
    }

    /// It leaves the rows that it has foreseen in the history.
    fn plan(
        &mut self,
        mut observer: Observer,
        job: &Job,
        cycle: &mut Cycle,
    ) -> Result<Arc<ActivePlan>, Error> {
        self.foresee(&mut observer, job)?;
        let (settings, observer, history) = (&*self.settings, &observer, &self.history);
        let (executing, request) = (job.active.as_deref(), &job.request);
        let (stop, seed, bonus) =
            (self.adaptation.stop, self.seed, self.progress.bonus(settings.exploration));
        let problem =
            Problem { settings, observer, history, executing, request, stop, seed, bonus };
        let (active, iterations) = problem.plan(&mut self.chances, &mut self.workspace)?;
        self.progress.add(active.plan.cost() / active.plan.horizon() as f64);
        (cycle.iterations, cycle.stop) = (iterations, Some(active.plan.stop()));
        Ok(Arc::new(active))
    }

    /// Takes the filter and the history to the row where the new plan takes over. With feedback,
    /// readings will arrive on the way, and are taken to be the expected ones. In open loop none is used.
    fn foresee(&mut self, observer: &mut Observer, job: &Job) -> Result<(), Error> {
        let (settings, history, mut output) =
            (&self.settings, &mut self.history, job.request.output.clone());
        let (feedback, compute) = (settings.control.feedback, &settings.compute);
        let is_executing = job.request.is_executing;
        let executing = job.active.as_ref().filter(|_| is_executing);
        for row in history.rows().end..job.due {
            observer.accept(observer.correct(&output, compute)?, &output);
            let mut input = match executing {
                Some(active) => {
                    let sees = feedback && active.augmented.edition == observer.augmented.edition;
                    active.steer(sees.then_some(observer.belief.mean.as_slice()), history)
                }
                None if !is_executing || settings.fallback.is_some() => history.held().to_vec(),
                None => {
                    let limits = &settings.limits.at(&history.outlook, row).bounds;
                    RandomControls { limits, seed: self.seed }.control(row)
                }
            };
            let waits = settings.limits.levels.waits(history);
            settings.limits.saturate(
                &mut input,
                history,
                history.last_controls().zip(Some(&waits[..])),
            );
            history.foresee(input);
            observer.drive(history.all_acting(row, &observer.augmented.delays));
            output.fill(None);
            if feedback {
                let expected = observer.correct(&output, compute)?.expected;
                output = expected.mean.iter().copied().map(Some).collect();
            }
        }
        observer.accept(observer.correct(&output, compute)?, &output);
        Ok(())
    }
}
