//! A plan in execution.

use std::sync::Arc;

use gpssm_control::Plan;
use gpssm_core::HostLinearization;

use crate::controller::estimator::augmented::{AugmentedModel, advance};
use crate::controller::estimator::history::History;

/// A plan's steps are the rows at which its inputs act.
#[derive(Debug)]
pub(crate) struct ActivePlan {
    pub(crate) plan: Plan,
    pub(crate) augmented: Arc<AugmentedModel>,
    /// The radius and the share that the safety filter has cut its allowance to, if it has.
    pub(crate) restraint: Option<(f64, f64)>,
    /// An output whose limit presses on it.
    pub(crate) pressed: Option<usize>,
}

impl ActivePlan {
    /// Whether it has a control of its own to send at `row`.
    pub(crate) fn covers(&self, row: usize) -> bool {
        row + self.augmented.control_delays().1 < self.plan.first_row() + self.plan.horizon()
    }

    /// The controls to send at the row after `history`. With the filter's `state` they come by the
    /// plan's gains, at the state that each control will meet when it acts.
    pub(crate) fn steer(&self, state: Option<&[f64]>, history: &History) -> Vec<f64> {
        let (augmented, row) = (&*self.augmented, history.rows().end);
        let nominal = |i: usize| self.plan.act(row + augmented.delays[i], None)[i];
        let mut controls: Vec<f64> = (0..augmented.controls).map(nominal).collect();
        let (size, longest) = (self.plan.mean(0).len(), augmented.control_delays().1);
        let Some(state) = state else { return controls };
        let step = augmented.maps(size - augmented.size()).0;
        let before = history.all_acting(row.saturating_sub(1), &augmented.delays);
        let mut state = [state, &before[..size - augmented.size()]].concat();
        let mut next = HostLinearization::new(size + before.len(), size);
        for ahead in 0..=longest {
            let mut inputs = self.plan.act(row + ahead, Some(&state));
            for (i, &delay) in augmented.delays.iter().enumerate() {
                match history.acting(row + ahead, i, delay) {
                    Some(known) => inputs[i] = known,
                    None if delay == ahead => controls[i] = inputs[i],
                    None => {}
                }
            }
            if ahead < longest {
                advance(&step, &mut state, &inputs, &mut next);
            }
        }
        controls
    }
}
