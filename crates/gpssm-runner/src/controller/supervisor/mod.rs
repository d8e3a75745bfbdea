//! Who drives, how far may a plan go, and why?

pub(crate) mod fallback;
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
    /// Whether the fallback would pass a limit that the plan does better by, under a model that may be asked.
    pub(crate) is_fallback_unsafe: bool,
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
            Self { standing: Reason::Trusted, is_plan_sound: true, .. } => {
                (Driver::Plan, Reason::Trusted)
            }
            Self { is_fallback_unsafe: true, is_plan_sound: true, .. } => {
                (Driver::Plan, Reason::KeepsLimit)
            }
            Self { standing: Reason::Trusted, .. } => fallback(Reason::NoPlan),
            Self { standing, .. } => fallback(standing),
        }
    }
}

#[cfg(test)]
#[test]
fn a_doubted_model_drives_only_to_keep_a_limit_and_never_against_an_operator_or_advice() {
    let doubted = Conditions {
        has_fallback: true,
        has_plan: true,
        is_plan_sound: true,
        standing: Reason::NearLimit,
        ..Conditions::default()
    };
    let needed = Conditions { is_fallback_unsafe: true, ..doubted };
    assert_eq!(doubted.driver(), (Driver::Fallback, Reason::NearLimit));
    assert_eq!(needed.driver(), (Driver::Plan, Reason::KeepsLimit));
    assert_eq!(Conditions { standing: Reason::Trusted, ..needed }.driver().1, Reason::Trusted);
    assert_eq!(Conditions { is_plan_sound: false, ..needed }.driver().0, Driver::Fallback);
    assert_eq!(Conditions { is_advisory: true, ..needed }.driver().0, Driver::Fallback);
    assert_eq!(Conditions { is_manual: true, ..needed }.driver().0, Driver::Manual);
}
