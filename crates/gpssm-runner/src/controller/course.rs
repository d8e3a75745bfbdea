//! A plan in execution.

use std::sync::Arc;

use gpssm_control::Plan;
use gpssm_core::HostLinearization;

use super::frame::Frame;
use super::history::History;
use crate::signals::Outlook;

/// A plan's steps are the rows at which its inputs act.
#[derive(Debug)]
pub(super) struct Course {
    pub(super) plan: Plan,
    pub(super) frame: Arc<Frame>,
}

impl Course {
    /// Whether it has a control of its own to send at `row`.
    pub(super) fn covers(&self, row: usize) -> bool {
        row + self.frame.control_delays().1 < self.plan.first_row() + self.plan.horizon()
    }

    /// The controls to send at the row after `history`. With the filter's `state` they come by the
    /// plan's gains, at the state that each control will meet when it acts.
    pub(super) fn steer(
        &self,
        state: Option<&[f64]>,
        history: &History,
        outlook: &Outlook,
    ) -> Vec<f64> {
        let (frame, row) = (&*self.frame, history.rows().end);
        let nominal = |i: usize| self.plan.act(row + frame.delays[i], None)[i];
        let mut controls: Vec<f64> = (0..frame.controls).map(nominal).collect();
        let (size, longest) = (self.plan.mean(0).len(), frame.control_delays().1);
        let (Some(state), Ok((step, _))) = (state, frame.maps(size - frame.size())) else {
            return controls;
        };
        let before = history.all_acting(outlook, row.saturating_sub(1), &frame.delays);
        let mut state = [state, &before[..size - frame.size()]].concat();
        let mut next = HostLinearization::new(size + before.len(), size);
        for ahead in 0..=longest {
            let mut inputs = self.plan.act(row + ahead, Some(&state));
            for (i, &delay) in frame.delays.iter().enumerate() {
                match history.acting(outlook, row + ahead, i, delay) {
                    Some(known) => inputs[i] = known,
                    None if delay == ahead => controls[i] = inputs[i],
                    None => {}
                }
            }
            if ahead < longest {
                state.extend(inputs);
                step.whole().linearize_into(&state, &mut next);
                state.clear();
                state.extend(&next.mean);
            }
        }
        controls
    }
}
