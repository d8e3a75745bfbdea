//! What is the nearest control that keeps every hard limit, whoever chose it?
//!
//! A plan treats a control with levels, such as a relay's, as continuous. Sum-up rounding (Sager, 2005) then sends
//! levels whose running sum follows the plan's, so that the plant gets the planned amount within a row's worth.

mod levels;
pub(crate) mod limits;

use self::limits::HardLimits;
use super::action::{Action, Driver, Reason};
use super::estimator::history::History;

/// The rows over which the last control gives way to a new driver's.
const TRANSFER: usize = 6;

#[derive(Clone, Debug, Default)]
pub(crate) struct Actuators {
    /// The last row's driver and its reason, and the rows that are left of a bumpless transfer.
    pub(crate) last: Option<(Driver, Reason)>,
    transfer: usize,
    /// What rounding to levels has held back of each planned control.
    owed: Vec<f64>,
    /// The rows at which no control could keep all the limits.
    pub(crate) unmet_rows: usize,
}

impl Actuators {
    /// For a new episode.
    pub(crate) fn restart(&mut self) {
        *self = Self { unmet_rows: self.unmet_rows, ..Self::default() };
    }

    /// Makes the controls of an `action` ones that can follow the `history`, whose last counts if it `was_sent`. A plan takes over by
    /// degrees, as anyone does from an operator. Where a limit is at stake, the plant changes hands at once.
    pub(crate) fn apply(
        &mut self,
        limits: &HardLimits,
        action: &mut Action,
        (history, was_sent): (&History, bool),
        rows_left: Option<usize>,
    ) {
        let (last, mut waits) = (was_sent.then(|| history.held()), limits.levels.waits(history));
        // The parting control must be free to change.
        for (i, wait) in waits.iter_mut().enumerate() {
            *wait += usize::from(rows_left.is_some_and(|rows| rows + 1 < limits.levels.dwell(i)));
        }
        let saturate = |wanted: &mut [f64]| {
            limits.saturate(wanted, history, last.map(|last| (last, &waits[..])))
        };
        self.transfer = match (self.last.replace((action.driver, action.reason)), action.driver) {
            (Some((old, _)), new) if old == new => self.transfer.saturating_sub(1),
            (Some((Driver::Manual, _)), _) => TRANSFER - 1,
            (Some((Driver::Fallback, _)), Driver::Plan) if action.reason != Reason::KeepsLimit => {
                TRANSFER - 1
            }
            _ => 0,
        };
        let held_back = self.transfer as f64 / TRANSFER as f64;
        for (control, last) in action.control.iter_mut().zip(last.unwrap_or_default()) {
            *control += held_back * (last - *control);
        }
        match (&mut action.advice, action.driver) {
            (_, Driver::Plan) => self.round(limits, &mut action.control, &saturate),
            (Some(advice), _) => self.round(limits, advice, &saturate),
            _ => self.owed.clear(),
        }
        self.unmet_rows += usize::from(!saturate(&mut action.control));
    }

    /// A control that has to dwell pays what it owes over that long.
    fn round(
        &mut self,
        limits: &HardLimits,
        wanted: &mut [f64],
        saturate: &dyn Fn(&mut [f64]) -> bool,
    ) {
        self.owed.resize(wanted.len(), 0.0);
        for (i, (control, owed)) in wanted.iter_mut().zip(&mut self.owed).enumerate() {
            (*control, *owed) =
                (*control + *owed / limits.levels.dwell(i) as f64, *control + *owed);
        }
        saturate(wanted);
        for (i, (control, owed)) in wanted.iter().zip(&mut self.owed).enumerate() {
            *owed = (*owed - control).clamp(-limits.levels.slack(i), limits.levels.slack(i));
        }
    }
}

impl HardLimits {
    /// Takes `wanted` to the nearest control that may be sent after the `history`, and returns `false` if there is none. Given
    /// the last controls and the rows that each must still wait, it keeps the moves and the dwell too, as far as the other limits allow.
    pub(crate) fn saturate(
        &self,
        wanted: &mut [f64],
        history: &History,
        last: Option<(&[f64], &[usize])>,
    ) -> bool {
        let (whole, sizes) = (self.at(&history.outlook, history.rows().end), self.sizes());
        if let Some((last, waits)) = last {
            let mut near = whole.clone();
            for (i, bounds) in near.bounds.iter_mut().enumerate() {
                let (held, step) =
                    (self.levels.nearest(i, last[i]), self.levels.widened(i, self.steps[i]));
                let (least, most) = match held.filter(|_| waits[i] > 0) {
                    Some(level) => (level, level),
                    None => (furthest(last[i], -step), furthest(last[i], step)),
                };
                *bounds = (least.clamp(bounds.0, bounds.1), most.clamp(bounds.0, bounds.1));
            }
            if self.levels.settle(wanted, &near, &sizes) {
                return true;
            }
            // As little is changed as can be.
            wanted.copy_from_slice(last);
        }
        self.levels.settle(wanted, &whole, &sizes) || {
            let boxed = gpssm_control::Polytope::boxed(self.fixed.clone());
            whole.project(wanted, &sizes);
            self.levels.settle(wanted, &boxed, &sizes);
            false
        }
    }
}

/// `from` + `step`, where rounding must not make the move a hair too large.
fn furthest(from: f64, step: f64) -> f64 {
    match from + step {
        to if (to - from).abs() <= step.abs() => to,
        to if step > 0.0 => to.next_down(),
        to => to.next_up(),
    }
}
