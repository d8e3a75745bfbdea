//! Who drives, how far may a plan go, and why?

pub(crate) mod fallback;
pub(crate) mod safety;
pub(crate) mod trust_region;

use super::action::{Driver, Reason};

/// All that the driver depends on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) is_manual: bool,
    pub(crate) is_advisory: bool,
    pub(crate) has_fallback: bool,
    pub(crate) has_plan: bool,
    /// Whether that plan reaches this row, its filter runs, and plans are not failing.
    pub(crate) is_plan_sound: bool,
    pub(crate) is_plan_barred: bool,
    /// The monitor's word on the model.
    pub(crate) standing: Reason,
}

impl Conditions {
    pub(crate) fn driver(self) -> (Driver, Reason) {
        let fallback = |reason| (Driver::Fallback, reason);
        match self {
            Self { is_manual: true, .. } => (Driver::Manual, Reason::Operator),
            Self { has_fallback: false, has_plan: true, .. } => (Driver::Plan, Reason::NoFallback),
            Self { has_fallback: false, .. } => (Driver::Random, Reason::StartUp),
            Self { is_advisory: true, .. } => fallback(Reason::Advisory),
            Self { standing, .. } if standing != Reason::Trusted => fallback(standing),
            Self { is_plan_sound: false, .. } => fallback(Reason::NoPlan),
            Self { is_plan_barred: true, .. } => fallback(Reason::SafetyFilter),
            _ => (Driver::Plan, Reason::Trusted),
        }
    }
}
