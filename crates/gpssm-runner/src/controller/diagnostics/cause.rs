//! Why an output stays off its set-point.

use crate::controller::action::Action;
use crate::controller::mpc::active::ActivePlan;
use crate::controller::settings::Settings;

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Cause {
    /// This control is at a limit.
    Saturation(usize),
    /// The limit on this output presses on the plan.
    Limit(usize),
    /// The plan expects to close the gap, or is not allowed to try.
    Model,
    /// The plan means to leave it.
    #[default]
    Cost,
}

impl Cause {
    /// Why `output` is so far from its set-point, under the plan that chose `action`.
    pub(super) fn of(
        settings: &Settings,
        (active, action): (&ActivePlan, &Action),
        output: usize,
        offset: f64,
    ) -> Self {
        let end = active.augmented.outputs_at(active.plan.mean(active.plan.horizon())).ok();
        let left =
            end.zip(action.set_points[output]).map_or(offset, |(end, goal)| end[output] - goal);
        match (active.pressed, settings.saturated(&action.control).position(|is| is)) {
            _ if active.restraint.is_some() || left / offset < 0.5 => Self::Model,
            (Some(output), _) => Self::Limit(output),
            (None, control) => control.map_or(Self::Cost, Self::Saturation),
        }
    }

    /// The cause in words, with what to do about it.
    pub(super) fn text(self, settings: &Settings) -> String {
        match self {
            Self::Saturation(i) => format!("`{}` was at its limit", settings.controls[i]),
            Self::Limit(o) => format!("the limit on `{}` held it back", settings.outputs[o]),
            Self::Model => "the model forecasts poorly there, so give it more rows or measure what it misses".into(),
            Self::Cost => "closing it costs more than it saves, so lower the other weights or raise control.horizon".into(),
        }
    }
}
