//! What happened in a run.

use std::time::Duration;

use gpssm_control::Stop;
use gpssm_core::Series;
use indexmap::IndexMap;

use crate::{Action, Driver, Observation, Reason};

/// The most cycles in a sample of them.
const MOST_CYCLES: usize = 4096;

/// Everything that a run has done so far. It is whole even if the run failed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Record {
    /// The episodes, of which the last may be cut short.
    pub episodes: Vec<Episode>,
    /// Each round of learning and planning, or an even sample of them where rows are not kept.
    pub cycles: Vec<Cycle>,
    /// The number of all those rounds.
    pub cycle_count: usize,
    /// The planner's iterations in them.
    pub iterations: usize,
    /// The longest that learning took in any of them, and planning.
    pub longest: [Duration; 2],
    /// The controls that went out late. It happens only in real time.
    pub overruns: usize,
    /// The plant's answers that no request had asked for, and that were dropped.
    pub stray_answers: usize,
    /// The times that a plan was not ready when it was due. It happens only in real time.
    pub late_plans: usize,
    /// The plans that failed, after which the one before went on.
    pub failed_plans: usize,
    /// The updates that failed, after which the last good model was kept.
    pub failed_updates: usize,
    /// The causes of the first few failures.
    pub failures: Vec<String>,
    /// The times that each driver took the plant from another, by its reason.
    pub handovers: IndexMap<(Driver, Reason), usize>,
    /// The rows at which a reading was clearly past a limit that has a risk, and those that the risks allow.
    pub breaches: (usize, f64),
    pub(crate) keeps_all: bool,
    driver: Option<Driver>,
    /// The times that the sample of cycles has been halved.
    halvings: u32,
}

impl Record {
    const MOST_CAUSES: usize = 5;

    pub(crate) fn add_cycle(&mut self, cycle: Cycle) {
        if self.cycle_count.is_multiple_of(1 << self.halvings) {
            self.cycles.push(cycle);
        }
        self.cycle_count += 1;
        self.iterations += cycle.iterations;
        self.longest = [self.longest[0].max(cycle.learning), self.longest[1].max(cycle.planning)];
        if !self.keeps_all && self.cycles.len() > MOST_CYCLES {
            self.cycles = self.cycles.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
    }

    /// Takes note of who drove a row.
    pub(crate) fn add_driver(&mut self, action: &Action) {
        if self.driver.replace(action.driver).is_some_and(|last| last != action.driver) {
            *self.handovers.entry((action.driver, action.reason)).or_default() += 1;
        }
    }

    pub(crate) fn add_cause(&mut self, cause: String) {
        self.failures.extend((self.failures.len() < Self::MOST_CAUSES).then_some(cause));
    }

    pub(crate) fn add_failed_updates(&mut self, errors: Vec<gpssm_model::Error>) {
        self.failed_updates += errors.len();
        errors.into_iter().for_each(|error| self.add_cause(error.to_string()));
    }
}

/// One episode. Each list has an entry for each row of the log, which is empty where rows are not kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Episode {
    /// The controls that acted and then the disturbances, and the measurements.
    pub log: Series,
    /// The true state, if the plant told it.
    pub states: Vec<Vec<f64>>,
    /// The plant's reward for the row's control, if it gave one.
    pub rewards: Vec<Option<f64>>,
    /// The running cost at the filter's mean, without the term for uncertainty. There is none while
    /// there is no model.
    pub costs: Vec<Option<f64>>,
    /// Who chose each control.
    pub drivers: Vec<Driver>,
    /// The number of its rows.
    pub rows: usize,
    /// The rows at which a plan was in control.
    pub planned_rows: usize,
    /// The time that its first plan took.
    pub first_plan: Option<Duration>,
    /// The sum and the number of the costs that are known.
    cost: (f64, usize),
    reward: Option<f64>,
}

impl Episode {
    pub(crate) fn new([inputs, outputs]: [usize; 2]) -> Self {
        let log = Series::new(inputs, outputs);
        let (states, rewards, costs, drivers, rows, planned_rows, first_plan, cost, reward) =
            Default::default();
        Self { log, states, rewards, costs, drivers, rows, planned_rows, first_plan, cost, reward }
    }

    pub(crate) fn add(
        &mut self,
        observation: &Observation,
        (action, input): (&Action, &[f64]),
        reward: Option<f64>,
        is_kept: bool,
    ) -> Result<(), gpssm_core::Error> {
        self.rows += 1;
        self.planned_rows += usize::from(action.driver == Driver::Plan);
        self.cost = action.cost.map_or(self.cost, |cost| (self.cost.0 + cost, self.cost.1 + 1));
        self.reward = self.reward.into_iter().chain(reward).reduce(|a, b| a + b);
        if is_kept {
            self.log.push(input, &observation.outputs)?;
            self.states.push(observation.state.clone());
            self.rewards.push(reward);
            self.costs.push(action.cost);
            self.drivers.push(action.driver);
        }
        Ok(())
    }

    /// The mean of the costs that are known.
    pub fn mean_cost(&self) -> Option<f64> {
        (self.cost.1 > 0).then(|| self.cost.0 / self.cost.1 as f64)
    }

    /// The sum of the rewards, if there were any.
    pub fn total_reward(&self) -> Option<f64> {
        self.reward
    }
}

/// One round of learning and planning.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Cycle {
    /// The time spent learning.
    pub learning: Duration,
    /// The time spent planning, from all starts.
    pub planning: Duration,
    /// The planner's iterations, from all starts.
    pub iterations: usize,
    /// Why the kept plan's planner stopped; `None` if no plan was made.
    pub stop: Option<Stop>,
}
