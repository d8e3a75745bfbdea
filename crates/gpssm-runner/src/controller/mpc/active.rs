//! A plan in execution.

use std::sync::Arc;

use gpssm_control::Plan;
use gpssm_core::HostLinearization;

use super::prospect::Prospect;
use crate::controller::estimator::augmented::{AugmentedModel, advance};
use crate::controller::estimator::history::History;

/// A plan's steps are the rows at which its inputs act.
#[derive(Debug)]
pub(crate) struct ActivePlan {
    pub(crate) plan: Plan,
    pub(crate) augmented: Arc<AugmentedModel>,
    pub(crate) prospect: Prospect,
}

impl ActivePlan {
    /// Whether it has a control of its own to send at `row`.
    pub(crate) fn covers(&self, row: usize) -> bool {
        row + self.augmented.control_delays().1 < self.plan.first_row() + self.plan.horizon()
    }

    /// What to add to a `control` that is to be rounded at `row`, and that would then have to stay for so many `rows`. It is to
    /// leave its `last` level once the plan's mean over those is nearer to another than to the mean over as many more. The
    /// pulse that follows is then centred on the plan.
    pub(crate) fn foresight(&self, control: usize, (row, rows): (usize, usize), last: f64) -> f64 {
        if rows < 2 {
            return 0.0;
        }
        let nominal = |ahead: usize| {
            self.plan.act(row + self.augmented.delays[control] + ahead, None)[control]
        };
        let [soon, later] =
            [0, rows].map(|first| (first..first + rows).map(nominal).sum::<f64>() / rows as f64);
        soon - nominal(0) + 0.5 * (1.0 - 1.0 / rows as f64) * (last - later)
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
