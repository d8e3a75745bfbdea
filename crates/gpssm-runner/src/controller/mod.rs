//! Measurements in, a control out, with learning and planning behind it.
//!
//! [`Controller::step`] takes a row through the stages, each of which has a module: `signals`, `estimator`, `monitor`,
//! `supervisor`, `mpc` and `actuators`. The worker does all that is slower.

mod action;
mod actuators;
mod adaptation;
mod diagnostics;
mod ending;
mod estimator;
mod executor;
mod marks;
mod monitor;
mod mpc;
mod settings;
mod signals;
mod step;
mod supervisor;
mod threads;

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use gpssm_core::Cost;
use gpssm_model::Learner;

pub use self::action::{Action, Driver, Reason, Status};
use self::actuators::Actuators;
use self::diagnostics::Diagnostics;
use self::estimator::augmented::Local;
use self::estimator::history::History;
use self::executor::Executor;
use self::executor::worker::Worker;
use self::monitor::Monitor;
use self::settings::Settings;
use self::signals::SignalChecks;
use self::supervisor::fallback::Probe;
use self::supervisor::trust_region::TrustRegion;
use crate::cost::Goal;
use crate::{ControlConfig, CostConfig, Error, Record, Signals};

/// The default of `control.exploration`, for a model that starts from random controls.
const EXPLORATION: f64 = 0.02;

/// Controls a plant from inside your own loop, and learns it on the way.
///
/// By default each [`step`](Self::step) waits for whatever learning and planning is due, so that a
/// seed gives the same run every time. For a plant that cannot wait, use
/// [`in_background`](Self::in_background).
pub struct Controller<'a> {
    settings: Arc<Settings<'a>>,
    executor: Executor<'a>,
    history: History,
    /// The fallback's controls at the last row, and the goal's variables if there was a model.
    safe: Option<Vec<f64>>,
    variables: Vec<f64>,
    signals: SignalChecks,
    monitor: Monitor,
    trust_region: TrustRegion,
    probe: Probe,
    actuators: Actuators,
    diagnostics: Diagnostics,
    /// The range of each output, outside which a runner ends the run.
    pub(crate) trips: Vec<(f64, f64)>,
    /// The rows after this one, if the run is known to end with them.
    pub(crate) rows_left: Option<usize>,
    /// Whether random controls are harmless, whatever the config says.
    pub(crate) may_start_at_random: bool,
    /// The learner's seed, and the episodes that have begun.
    seed: u64,
    episodes: u64,
    /// Whether the model came with rows, and whether any control has been sent.
    is_inherited: bool,
    has_sent: bool,
}

impl Controller<'static> {
    /// One that goes on from whatever `learner` has learned, with its seed. The learner's inputs are the
    /// controls and then the disturbances.
    ///
    /// If the cost refers to no hidden state and the model has no equations, the order and the dead
    /// times are found, and revised as rows arrive.
    pub fn new(
        learner: Learner,
        cost: &CostConfig,
        control: ControlConfig,
        signals: Signals,
    ) -> Result<Self, Error> {
        let goal = cost.goal(&learner, &signals)?;
        Self::with_goal(learner, goal, control, signals)
    }

    /// Learns and plans on other threads, so that a step only filters and applies the latest plan.
    /// With no fallback, the first step of an episode still waits for its plan.
    #[must_use]
    pub fn in_background(mut self) -> Self {
        std::thread::spawn(self.executor.dispatcher.detach());
        self
    }
}

impl<'a> Controller<'a> {
    /// One with a cost of your own, on the learner's present states, which then stay as they are.
    pub fn with_cost(
        learner: Learner,
        cost: &'a (dyn Cost + Sync),
        control: ControlConfig,
    ) -> Result<Self, Error> {
        let goal = Goal::given(cost, learner.own_states(), learner.setup().inputs.len());
        Self::with_goal(learner, goal, control, Signals::default())
    }

    fn with_goal(
        mut learner: Learner,
        goal: Goal<'a>,
        control: ControlConfig,
        signals: Signals,
    ) -> Result<Self, Error> {
        learner.enter_control(goal.variables.states > 0)?;
        let mut settings = Settings::new(&learner, goal, control, signals)?;
        let (setup, controls) = (learner.setup(), settings.controls.len());
        let period = |name| {
            let turns = [
                (&setup.model.angles, std::f64::consts::TAU),
                (&setup.model.angles_in_degrees, 360.0),
            ];
            turns.into_iter().find_map(|(names, turn)| names.contains(name).then_some(turn))
        };
        let periods = setup.outputs.iter().map(period).collect();
        let mut before = vec![0.0; controls];
        settings.limits.saturate(&mut before, &History::default(), None);
        let startup =
            if settings.fallback.is_some() { None } else { blind_rows(&learner, &settings)? };
        let is_random = settings.fallback.is_none() && (startup.is_some() || learner.warm_up() > 0);
        settings.exploration =
            settings.control.exploration.unwrap_or(if is_random { EXPLORATION } else { 0.0 });
        let settings = Arc::new(settings);
        let controller = Self {
            history: History::new(before),
            signals: SignalChecks::new(&settings, periods, setup.learn.screen),
            trips: vec![(f64::NEG_INFINITY, f64::INFINITY); setup.outputs.len()],
            probe: Probe::new(controls, settings.control.horizon, setup.seed),
            diagnostics: Diagnostics::new(&settings),
            seed: setup.seed,
            is_inherited: learner.rows() > 0,
            executor: Executor::new(settings.clone(), Worker::new(settings.clone(), learner)),
            safe: None,
            variables: Vec::new(),
            monitor: Monitor::default(),
            trust_region: TrustRegion::new(&settings),
            actuators: Actuators::default(),
            rows_left: None,
            may_start_at_random: false,
            episodes: 0,
            has_sent: false,
            settings,
        };
        controller.worker().startup = startup;
        Ok(controller)
    }

    /// Makes no plan until the learner has seen this many rows.
    #[must_use]
    pub fn with_startup(self, rows: usize) -> Self {
        self.worker().startup = Some(rows);
        self
    }

    /// For a loop that applies each control this many rows after the readings that it answers.
    #[must_use]
    pub fn with_latency(mut self, rows: usize) -> Self {
        self.set_latency(rows);
        self
    }

    pub(crate) fn set_latency(&mut self, rows: usize) {
        self.history.latency = rows;
        self.worker().history.latency = rows;
    }

    /// Waits for no revision once `stop` is set.
    pub(crate) fn stop_on(&mut self, stop: &'static AtomicBool) {
        self.worker().adaptation.stop = Some(stop);
    }

    /// Whether it finds the dead times, and with them any latency.
    pub(crate) fn finds_delays(&self) -> bool {
        self.settings.goal.variables.states == 0
            && self.worker().adaptation.current.learner.setup().model.delay.is_none()
    }

    /// Saves the learner to `path` as soon as it has a model, and then every few seconds.
    #[must_use]
    pub fn saving_to(self, path: impl Into<PathBuf>) -> Self {
        self.worker().adaptation.checkpoints.path = Some(path.into());
        self
    }

    /// The next step starts a new episode, from an unknown state. What has been learned stays.
    pub fn restart(&mut self) {
        self.executor.settle();
        self.episodes += 1;
        self.history.restart();
        self.variables.clear();
        self.actuators.restart();
        self.signals.restart();
        self.monitor.restart();
        self.executor.restart(self.history.clone(), self.episode_seed());
    }

    /// Runs with different seeds share no episode.
    pub(crate) fn episode_seed(&self) -> u64 {
        self.seed.wrapping_mul(1_000_003).wrapping_add(self.episodes.saturating_sub(1))
    }

    /// A copy of the learner, with every row so far. It waits for work that is under way.
    pub fn learner(&mut self) -> Learner {
        self.executor.settle();
        self.worker().adaptation.current.learner.clone()
    }

    /// What is wrong with the control so far, each with what to do about it. It is quick enough for every row.
    pub fn warnings(&self) -> Vec<String> {
        let mut all = self.diagnostics.warnings(
            &self.settings,
            (&self.signals, &self.actuators),
            self.record(),
        );
        let unsaved = |cause| format!("the model could not be saved on the way: {cause}");
        all.extend(self.executor.failed_save.iter().map(unsaved));
        all
    }

    /// The cycles of learning and planning so far. It has no episodes unless a runner adds them.
    pub fn record(&self) -> &Record {
        &self.executor.record
    }

    pub(crate) fn record_mut(&mut self) -> &mut Record {
        &mut self.executor.record
    }

    /// The time that this episode's first plan took.
    pub(crate) fn first_plan(&self) -> Option<Duration> {
        self.executor.first_plan
    }

    /// It waits for a job that is under way.
    fn worker(&self) -> MutexGuard<'_, Worker<'a>> {
        self.executor.dispatcher.worker()
    }

    /// Why the last plan failed, if none has ever worked.
    pub(crate) fn take_hopeless(&mut self) -> Option<Error> {
        self.executor.take_hopeless()
    }

    /// The numbers of inputs and of outputs.
    pub(crate) fn columns(&self) -> [usize; 2] {
        let Settings { controls, signals, outputs, .. } = &*self.settings;
        [controls.len() + signals.disturbances.len(), outputs.len()]
    }

    /// The last row's disturbances, as they were believed. Before any row they are zero.
    pub(crate) fn disturbances(&self) -> impl Iterator<Item = f64> {
        let believed = self.signals.given.iter().map(|channel| channel.last.unwrap_or(0.0));
        believed.take(self.settings.signals.disturbances.len())
    }

    pub(crate) fn outputs(&self) -> &[String] {
        &self.settings.outputs
    }

    /// Runs `work` while another thread learns and plans.
    pub(crate) fn beside_worker<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        /// Ends the thread even if `work` panics.
        struct Attached<'c, 'a>(&'c mut Controller<'a>);
        impl Drop for Attached<'_, '_> {
            fn drop(&mut self) {
                self.0.executor.dispatcher.attach();
            }
        }
        std::thread::scope(|scope| {
            scope.spawn(self.executor.dispatcher.detach());
            work(Attached(self).0)
        })
    }
}

/// The paper's two cycles of random controls, if a prior mean that needs no warm-up ignores the
/// controls. It would leave a planner nothing to go on.
fn blind_rows(learner: &Learner, settings: &Settings) -> Result<Option<usize>, Error> {
    if learner.warm_up() > 0 {
        return Ok(None);
    }
    let model = learner.undelayed_model()?;
    // Away from zero, where a product with a control has no slope either.
    let state = model.initial_belief()?.mean.add_scalar(0.01);
    let input = vec![0.01; model.transition().inputs()];
    let local = Local::new(model.own_maps(), state.as_slice(), &input, settings.outputs.len());
    let is_blind = local.pushes(settings.controls.len()).amax() == 0.0;
    Ok(is_blind.then_some(2 * settings.control.execute))
}
