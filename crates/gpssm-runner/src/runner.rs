//! Episodes of a controller and a plant.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use gpssm_core::Cost;
use gpssm_expr::ConfigError;
use gpssm_model::Learner;

use crate::clock::Clock;
use crate::{
    Action, ControlConfig, Controller, Episode, Error, Observation, Plant, PlantError, Record,
    RunConfig,
};

/// A row that takes this long is slow.
const SLOW: Duration = Duration::from_millis(250);

/// One row of a run.
#[non_exhaustive]
pub struct Entry<'a> {
    /// The episode, from 0.
    pub episode: usize,
    /// The row in it, from 0.
    pub row: usize,
    /// The share of the run that is done.
    pub fraction: f64,
    /// What the plant reported.
    pub observation: &'a Observation,
    /// What it was sent.
    pub action: &'a Action,
    /// The controls that really acted: those that the plant reported next, or else those that it was sent.
    pub applied: &'a [f64],
    /// The same, and then the disturbances as they were believed.
    pub inputs: &'a [f64],
    /// Its reward for that, if it gave one.
    pub reward: Option<f64>,
    warnings: &'a dyn Fn() -> Vec<String>,
}

impl Entry<'_> {
    /// The controller's [`warnings`](Controller::warnings) so far.
    pub fn warnings(&self) -> Vec<String> {
        (self.warnings)()
    }
}

/// Controls a plant while learning it.
///
/// Unless it runs in real time, each plan is waited for when it is due, so a run depends on its seed
/// and not on the threads' timing.
pub struct Runner<'a> {
    controller: Controller<'a>,
    rules: Rules,
    learner: Learner,
}

/// What an episode keeps to.
struct Rules {
    run: RunConfig,
    period: Option<Duration>,
    stop: Option<&'static AtomicBool>,
}

/// The two callers' hooks: one before each row, and one after it. Either stops the run by `false`.
struct Hooks<'h> {
    before: &'h mut dyn FnMut(f64) -> bool,
    after: &'h mut dyn FnMut(&Entry) -> bool,
}

impl<'a> Runner<'a> {
    /// A runner that goes on from whatever `learner` has learned, with its seed. The states
    /// and the dead times stay as they are, since the cost refers to them.
    pub fn new(
        learner: Learner,
        cost: &'a (dyn Cost + Sync),
        control: ControlConfig,
        run: RunConfig,
    ) -> Result<Self, Error> {
        Self::with_controller(Controller::with_cost(learner, cost, control)?, run)
    }

    /// A runner for this controller.
    pub fn with_controller(mut controller: Controller<'a>, run: RunConfig) -> Result<Self, Error> {
        run.check()?;
        let learner = controller.learner();
        let period = learner.setup().model.dt.and_then(|dt| Duration::try_from_secs_f64(dt).ok());
        let period = period.filter(|period| period.as_secs() < 1_000_000);
        if run.real_time && !run.plant_keeps_time && period.is_none() {
            return Err(ConfigError::new(
                "run.real_time",
                "needs model.dt, the seconds between two rows",
            )
            .into());
        }
        if let Some(rows) = run.startup {
            controller = controller.with_startup(rows);
        }
        controller.record_mut().keeps_all = true;
        controller.trips = run.trips(controller.outputs())?;
        let rules = Rules { run, period, stop: None };
        Ok(Self { controller, rules, learner })
    }

    /// Keeps no rows in the [`record`](Self::record), and only a sample of the cycles, so that memory
    /// stays flat. [`run_logged`](Self::run_logged) tells each row.
    #[must_use]
    pub fn without_rows(mut self) -> Self {
        self.controller.record_mut().keeps_all = false;
        self
    }

    /// Ends the run as soon as `stop` is set, even while it waits for the next tick or for a revision.
    #[must_use]
    pub fn stopped_by(mut self, stop: &'static AtomicBool) -> Self {
        self.rules.stop = Some(stop);
        self.controller.stop_on(stop);
        self
    }

    /// Runs the episodes. `proceed` is told the fraction done before each row, and stops the run by
    /// returning `false`.
    ///
    /// Whatever ends the run, the plant gets the parting control, and the [`record`](Self::record) and
    /// the [`learner`](Self::learner) hold every row so far.
    pub fn run(
        &mut self,
        plant: &mut dyn Plant,
        proceed: &mut dyn FnMut(f64) -> bool,
    ) -> Result<(), Error> {
        self.run_with(plant, Hooks { before: proceed, after: &mut |_| true })
    }

    /// As [`run`](Self::run), but `log` is told each row, and stops the run by returning `false`.
    pub fn run_logged(
        &mut self,
        plant: &mut dyn Plant,
        log: &mut dyn FnMut(&Entry) -> bool,
    ) -> Result<(), Error> {
        self.run_with(plant, Hooks { before: &mut |_| true, after: log })
    }

    fn run_with(&mut self, plant: &mut dyn Plant, mut hooks: Hooks) -> Result<(), Error> {
        self.controller.may_start_at_random |= plant.is_simulated();
        let rules = &self.rules;
        let is_stale =
            rules.run.real_time && !rules.run.plant_keeps_time && plant.measures_at_once();
        if let Some(rows) =
            rules.run.latency.or((is_stale && !self.controller.finds_delays()).then_some(1))
        {
            self.controller.set_latency(rows);
        }
        let mut episodes = |controller: &mut Controller| {
            let mut results = (0..rules.run.episodes)
                .map(|episode| rules.episode(controller, plant, episode, &mut hooks));
            let result = results.find(|result| !matches!(result, Ok(true))).unwrap_or(Ok(true));
            // The plant comes first: the worker may take seconds to finish.
            plant.part(controller.parting().as_deref());
            result
        };
        let is_timed = rules.run.real_time || rules.run.plant_keeps_time;
        let is_whole = if is_timed {
            self.controller.beside_worker(episodes)
        } else {
            episodes(&mut self.controller)
        };
        self.learner = self.controller.learner();
        self.controller.record_mut().stray_answers = plant.stray_answers();
        if is_whole? && self.record().episodes.iter().all(|episode| episode.rows == 0) {
            let source = "it was `done` at every reset, before any control".into();
            return Err(Error::Plant { episode: 1, row: 1, source });
        }
        self.controller.take_hopeless().map_or(Ok(()), Err)
    }

    /// For a caller's own loop: one [`Controller::step`], unless a reading trips the run. `row` counts from 0.
    #[doc(hidden)]
    pub fn step(&mut self, observation: &Observation, row: usize) -> Result<Action, Error> {
        self.controller.check(observation).map_err(Error::Observation)?;
        let tripped = self.controller.tripped(observation, row);
        tripped.map_or_else(|| self.controller.step(observation), Err)
    }

    /// For the same: says whether the plant is a simulation, which random controls cannot harm.
    #[doc(hidden)]
    pub fn set_simulated(&mut self, is_simulated: bool) {
        self.controller.may_start_at_random = is_simulated;
    }

    /// For the same: starts an episode, and returns the seed that its plant would be given.
    #[doc(hidden)]
    pub fn restart(&mut self) -> u64 {
        self.controller.restart();
        self.controller.episode_seed()
    }

    /// For the same: a copy of the learner, with every row so far.
    #[doc(hidden)]
    pub fn latest_learner(&mut self) -> Learner {
        self.controller.learner()
    }

    /// What has happened so far.
    pub fn record(&self) -> &Record {
        self.controller.record()
    }

    /// The learner, with every row so far.
    pub fn learner(&self) -> &Learner {
        &self.learner
    }

    /// The controller.
    pub fn controller(&self) -> &Controller<'a> {
        &self.controller
    }
}

impl Rules {
    fn is_stopped(&self) -> bool {
        self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
    }

    /// Runs until the episode ends, and files it. Returns `false` if it was stopped.
    fn episode(
        &self,
        controller: &mut Controller,
        plant: &mut dyn Plant,
        index: usize,
        hooks: &mut Hooks,
    ) -> Result<bool, Error> {
        controller.restart();
        let mut episode = Episode::new(controller.columns());
        let result = self.rows(controller, plant, (index, &mut episode), hooks);
        episode.first_plan = controller.first_plan();
        controller.record_mut().episodes.push(episode);
        result
    }

    fn rows(
        &self,
        controller: &mut Controller,
        plant: &mut dyn Plant,
        (index, episode): (usize, &mut Episode),
        hooks: &mut Hooks,
    ) -> Result<bool, Error> {
        let number = controller.record().episodes.len();
        let checked =
            |controller: &Controller, answer: Result<Observation, PlantError>, row: usize| {
                let answer = answer.and_then(|observation| {
                    Ok(controller.check(&observation).map(|()| observation)?)
                });
                answer.map_err(|source| Error::Plant { episode: number + 1, row: row + 1, source })
            };
        let mut clock =
            match (self.run.plant_keeps_time, self.period.filter(|_| self.run.real_time)) {
                (true, _) => Clock::Plant(self.period),
                (false, period) => period.map_or(Clock::None, |period| Clock::Own(period, None)),
            };
        let mut observation = checked(controller, plant.reset(controller.episode_seed()), 0)?;
        let mut is_slow = false;
        for row in 0..=self.run.rows {
            let (read_at, tripped) = (Instant::now(), controller.tripped(&observation, row));
            let fraction =
                (index as f64 + row as f64 / self.run.rows as f64) / self.run.episodes as f64;
            let is_last = index + 1 == self.run.episodes;
            controller.rows_left = self.run.rows.checked_sub(row + 1).filter(|_| is_last);
            let stepped = match tripped {
                Some(error) => Err(error),
                None if observation.done || row == self.run.rows => break,
                None if self.is_stopped() || !(hooks.before)(fraction) => return Ok(false),
                None => controller.step(&observation),
            };
            let (action, ending) = match stepped {
                Ok(action) => (action, None),
                Err(error @ (Error::Tripped { .. } | Error::Blind { .. } | Error::Worker(_))) => {
                    let action = controller.parting_action();
                    controller.record_mut().add_driver(&action);
                    (action, Some(error))
                }
                Err(error) => return Err(error),
            };
            let mut tell = |controller: &Controller, applied: &[f64], reward: Option<f64>| {
                let inputs =
                    &Vec::from_iter(applied.iter().copied().chain(controller.disturbances()));
                let (observation, action, warnings) =
                    (&observation, &action, &|| controller.warnings());
                (hooks.after)(&Entry {
                    episode: number,
                    row,
                    fraction,
                    observation,
                    action,
                    applied,
                    inputs,
                    reward,
                    warnings,
                })
            };
            // A slow plant's row is told at once, unless its answer is expected to add to it.
            let told =
                (is_slow && episode.total_reward().is_none() && observation.applied.is_none())
                    .then(|| tell(controller, &action.control, None));
            let next = ending.map_or_else(
                || {
                    controller.record_mut().overruns +=
                        usize::from(clock.wait(read_at, &|| self.is_stopped()) && row > 0);
                    checked(controller, plant.step(&action.control), row + 1)
                },
                Err,
            );
            is_slow = read_at.elapsed() > SLOW;
            let reward = next.as_ref().ok().and_then(|next| next.reward);
            let reported = next.as_ref().ok().and_then(|next| next.applied.as_deref());
            let mut input = action.control.clone();
            for (control, &report) in input.iter_mut().zip(reported.unwrap_or_default()) {
                *control = if report.is_nan() { *control } else { report };
            }
            input.extend(controller.disturbances());
            episode.add(&observation, (&action, &input), reward, controller.record().keeps_all)?;
            let applied = &input[..action.control.len()];
            let goes_on = told.unwrap_or_else(|| tell(controller, applied, reward));
            observation = next?;
            if !goes_on {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
