//! What happened in a run.

use std::time::Duration;

use gpssm_control::Stop;
use gpssm_core::Series;

/// Everything that a run has done so far. It is whole even if the run failed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Record {
    /// The episodes, of which the last may be cut short.
    pub episodes: Vec<Episode>,
    /// Each round of learning and planning.
    pub cycles: Vec<Cycle>,
    /// The times that a plan was not ready when it was due. It happens only in real time.
    pub late_plans: usize,
    /// The plans that failed, after which the one before went on.
    pub failed_plans: usize,
    /// The updates that failed, after which the last good model was kept.
    pub failed_updates: usize,
    /// The causes of the first few failures.
    pub failures: Vec<String>,
}

impl Record {
    const MOST_CAUSES: usize = 5;

    pub(crate) fn add_cause(&mut self, cause: String) {
        self.failures.extend((self.failures.len() < Self::MOST_CAUSES).then_some(cause));
    }

    pub(crate) fn add_failed_updates(&mut self, errors: Vec<gpssm_model::Error>) {
        self.failed_updates += errors.len();
        errors.into_iter().for_each(|error| self.add_cause(error.to_string()));
    }
}

/// One episode. Each list has an entry for each row of the log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Episode {
    /// The controls that were sent, and the measurements.
    pub log: Series,
    /// The true state, if the plant told it.
    pub states: Vec<Vec<f64>>,
    /// The plant's reward for the row's control, if it gave one.
    pub rewards: Vec<Option<f64>>,
    /// The running cost at the filter's mean, without the term for uncertainty. There is none while
    /// there is no model.
    pub costs: Vec<Option<f64>>,
}

impl Episode {
    /// The mean of the costs that are known.
    pub fn mean_cost(&self) -> Option<f64> {
        let known = self.costs.iter().flatten();
        known.clone().copied().reduce(|a, b| a + b).map(|sum| sum / known.count() as f64)
    }

    /// The sum of the rewards, if there were any.
    pub fn total_reward(&self) -> Option<f64> {
        self.rewards.iter().flatten().copied().reduce(|a, b| a + b)
    }
}

/// One round of learning and planning.
#[derive(Clone, Copy, Debug)]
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
