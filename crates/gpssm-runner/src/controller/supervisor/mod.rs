//! Who drives? A state machine, which moves once at each row.

pub(crate) mod allowance;
pub(crate) mod fallback;
mod region;
pub(crate) mod safety;
pub(crate) mod trust;

use super::action::Driver;

/// The rows over which the last control gives way to a new driver's.
const TRANSFER: usize = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The episode has had no row.
    #[default]
    Idle,
    /// There is no fallback, and no plan yet.
    Random,
    /// The fallback drives, with probing added, until the model has earned trust.
    Probing,
    /// The fallback drives alone, while a sensor is lost or there is no sound plan.
    Holding,
    /// The fallback drives alone, where a plan would if the config did not ask for advice only.
    Advising,
    Planning,
    /// The fallback drives alone for the moment, since the safety filter lets none of the plan through.
    Restrained,
    /// An operator drives, and the controller follows.
    Manual,
}

/// All that the next mode depends on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) is_manual: bool,
    pub(crate) is_advisory: bool,
    pub(crate) has_fallback: bool,
    pub(crate) has_plan: bool,
    /// Whether that plan reaches this row, its filter runs, and plans are not failing.
    pub(crate) is_plan_sound: bool,
    pub(crate) is_plan_barred: bool,
    pub(crate) is_trusted: bool,
    pub(crate) is_sensor_lost: bool,
}

impl Mode {
    fn under(now: Conditions) -> Self {
        match now {
            Conditions { is_manual: true, .. } => Self::Manual,
            Conditions { has_fallback: false, has_plan: true, .. } => Self::Planning,
            Conditions { has_fallback: false, .. } => Self::Random,
            Conditions { is_sensor_lost: true, .. } => Self::Holding,
            Conditions { is_trusted: false, .. } => Self::Probing,
            Conditions { is_plan_sound: false, .. } => Self::Holding,
            Conditions { is_advisory: true, .. } => Self::Advising,
            Conditions { is_plan_barred: true, .. } => Self::Restrained,
            _ => Self::Planning,
        }
    }

    pub(crate) fn driver(self) -> Driver {
        match self {
            Self::Idle | Self::Random => Driver::Random,
            Self::Probing | Self::Holding | Self::Advising | Self::Restrained => Driver::Fallback,
            Self::Manual => Driver::Manual,
            Self::Planning => Driver::Plan,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Supervisor {
    pub(crate) mode: Mode,
    /// The row of a bumpless transfer that is under way, from 1.
    transfer: Option<usize>,
}

impl Supervisor {
    /// Moves to this row's mode. A plan takes over by degrees, as anyone does from an operator. The fallback
    /// takes over from a plan at once.
    pub(crate) fn advance(&mut self, now: Conditions) {
        let mode = Mode::under(now);
        self.transfer = match (self.mode, mode) {
            (_, Mode::Manual) => None,
            (Mode::Manual, _) | (Mode::Probing | Mode::Holding, Mode::Planning) => Some(1),
            (old, new) if old.driver() == new.driver() => {
                self.transfer.map(|row| row + 1).filter(|&row| row < TRANSFER)
            }
            _ => None,
        };
        self.mode = mode;
    }

    /// Moves the `wanted` controls towards the `last`, as far as a transfer holds them back.
    pub(crate) fn ease(&self, wanted: &mut [f64], last: &[f64]) {
        let Some(row) = self.transfer else { return };
        let share = row as f64 / TRANSFER as f64;
        for (control, last) in wanted.iter_mut().zip(last) {
            *control = last + share * (*control - last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOUND: Conditions = Conditions {
        is_manual: false,
        is_advisory: false,
        has_fallback: true,
        has_plan: true,
        is_plan_sound: true,
        is_plan_barred: false,
        is_trusted: true,
        is_sensor_lost: false,
    };

    /// Each row's mode, and what becomes of a move from 0 to 6.
    fn follow(rows: &[Conditions]) -> Vec<(Mode, f64)> {
        let mut supervisor = Supervisor::default();
        let row = |&now: &Conditions| {
            let mut wanted = [6.0];
            supervisor.advance(now);
            supervisor.ease(&mut wanted, &[0.0]);
            (supervisor.mode, wanted[0].round())
        };
        rows.iter().map(row).collect()
    }

    #[test]
    fn a_plan_takes_over_by_degrees_and_the_fallback_at_once() {
        let (doubted, blind) = (
            Conditions { is_trusted: false, ..SOUND },
            Conditions { is_sensor_lost: true, is_trusted: false, ..SOUND },
        );
        let (probing, holding, plan) = (Mode::Probing, Mode::Holding, Mode::Planning);
        assert_eq!(
            follow(&[SOUND, doubted, SOUND, SOUND, blind, SOUND]),
            [(plan, 6.0), (probing, 6.0), (plan, 1.0), (plan, 2.0), (holding, 6.0), (plan, 1.0)]
        );
        assert_eq!(
            follow(&[&[doubted][..], &[SOUND; 7]].concat())[5..],
            [5.0, 6.0, 6.0].map(|u| (plan, u))
        );
    }
}
