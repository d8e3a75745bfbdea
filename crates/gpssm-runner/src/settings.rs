//! A run's settings, checked and resolved.

use std::time::Duration;

use gpssm_control::Plan;
use gpssm_core::{Compute, Cost, Gaussian};

use crate::explore::Explorer;
use crate::{ControlConfig, RunConfig};

/// What both threads read.
pub(crate) struct Settings<'a> {
    pub(crate) cost: &'a (dyn Cost + Sync),
    pub(crate) control: ControlConfig,
    pub(crate) run: RunConfig,
    pub(crate) limits: Vec<(f64, f64)>,
    pub(crate) outputs: usize,
    /// The rows that the learner must have seen by the time that the first plan takes over.
    pub(crate) startup: usize,
    /// The time between two controls, in real time.
    pub(crate) period: Option<Duration>,
    pub(crate) compute: Compute,
}

impl Settings<'_> {
    /// The control at `row`: the plan's, through its gains if feedback is on and there is a belief, or a
    /// random one during start-up. The plant gets it, and the worker predicts with it.
    pub(crate) fn control_at(
        &self,
        row: usize,
        plan: Option<&Plan>,
        explorer: &Explorer,
        belief: Option<&Gaussian>,
    ) -> Vec<f64> {
        let mean = belief.filter(|_| self.control.feedback).map(|belief| belief.mean.as_slice());
        plan.map_or_else(|| explorer.control(row), |plan| plan.act(row, mean))
    }
}
