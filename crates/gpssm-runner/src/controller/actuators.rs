//! What is the nearest control that keeps every hard limit, whoever chose it?
//!
//! A plan treats a control with levels, such as a relay's, as continuous. Sum-up rounding (Sager, 2005) then sends
//! levels whose running sum follows the plan's, so that the plant gets the planned amount within a row's worth.

use gpssm_expr::ConfigError;

use super::action::{Action, Driver, Reason};
use super::settings::Settings;
use crate::ControlConfig;

/// The rows over which the last control gives way to a new driver's.
const TRANSFER: usize = 6;

#[derive(Clone, Debug, Default)]
pub(crate) struct Actuators {
    /// The last row's driver and its reason, and the rows that are left of a bumpless transfer.
    pub(crate) last: Option<(Driver, Reason)>,
    transfer: usize,
    /// What rounding to levels has held back of each planned control.
    owed: Vec<f64>,
}

impl Actuators {
    /// Makes the controls of an `action` ones that can follow the `last`, if any were sent. A plan takes over by
    /// degrees, as anyone does from an operator. The fallback takes over from a plan at once.
    pub(crate) fn apply(&mut self, settings: &Settings, action: &mut Action, last: Option<&[f64]>) {
        self.transfer = match (self.last.replace((action.driver, action.reason)), action.driver) {
            (Some((old, _)), new) if old == new => self.transfer.saturating_sub(1),
            (Some((Driver::Manual, _)), _) => TRANSFER - 1,
            (Some((Driver::Fallback, why)), Driver::Plan) if why != Reason::SafetyFilter => {
                TRANSFER - 1
            }
            _ => 0,
        };
        let held_back = self.transfer as f64 / TRANSFER as f64;
        for (control, last) in action.control.iter_mut().zip(last.unwrap_or_default()) {
            *control += held_back * (last - *control);
        }
        match (&mut action.advice, action.driver) {
            (_, Driver::Plan) => self.round(settings, &mut action.control, last),
            (Some(advice), _) => self.round(settings, advice, last),
            _ => self.owed.clear(),
        }
        settings.saturate(&mut action.control, last);
    }

    fn round(&mut self, settings: &Settings, wanted: &mut [f64], last: Option<&[f64]>) {
        self.owed.resize(wanted.len(), 0.0);
        for (control, owed) in wanted.iter_mut().zip(&mut self.owed) {
            *control += *owed;
            *owed = *control;
        }
        settings.saturate(wanted, last);
        for (i, (control, owed)) in wanted.iter().zip(&mut self.owed).enumerate() {
            *owed = (*owed - control).clamp(-settings.levels.slack(i), settings.levels.slack(i));
        }
    }
}

/// Each control's levels in rising order. A continuous one has none.
pub(crate) struct Levels(Vec<Vec<f64>>);

impl Levels {
    /// Checks the config's levels against each control's `limits` and largest `steps`, and narrows the limits.
    pub(crate) fn new(
        config: &ControlConfig,
        controls: &[String],
        limits: &mut [(f64, f64)],
        steps: &[f64],
    ) -> Result<Self, ConfigError> {
        let mut all = vec![Vec::new(); controls.len()];
        for (name, given) in &config.levels {
            let key = format!("control.levels.{name}");
            let control = ConfigError::position(&key, name, "control", controls)?;
            let (mut levels, (least, most)) = (given.clone(), limits[control]);
            for &level in &levels {
                ConfigError::check_range(&key, level, least.max(f64::MIN)..=most.min(f64::MAX))?;
            }
            levels.sort_by(f64::total_cmp);
            levels.dedup();
            let [lowest, .., highest] = levels[..] else {
                return Err(ConfigError::new(key, "needs two different values or more"));
            };
            let is_far = |pair: &&[f64]| !reaches(pair[0], pair[1], steps[control]);
            if let Some([low, high]) = levels.windows(2).find(is_far) {
                let message =
                    format!("has {low} and {high}, which are more than control.max_step apart");
                return Err(ConfigError::new(key, message));
            }
            if let Some(value) = config.parting.get(name).filter(|value| !levels.contains(value)) {
                let message = format!("is {value}, which is not among {key}");
                return Err(ConfigError::new(format!("control.parting.{name}"), message));
            }
            (limits[control], all[control]) = ((lowest, highest), levels);
        }
        Ok(Self(all))
    }

    /// The level of a `control` that is nearest to `wanted`, among those within a `step` of the `last` value if
    /// there are any.
    pub(crate) fn nearest(
        &self,
        control: usize,
        wanted: f64,
        last: Option<f64>,
        step: f64,
    ) -> Option<f64> {
        let rank = |level: f64| match last.filter(|&last| !reaches(last, level, step)) {
            Some(last) => (true, (level - last).abs()),
            None => (false, (level - wanted).abs()),
        };
        self.0[control].iter().copied().reduce(|a, b| if rank(b) < rank(a) { b } else { a })
    }

    /// The most that rounding may owe a control: half of the widest gap between its levels.
    fn slack(&self, control: usize) -> f64 {
        self.0[control].windows(2).map(|pair| 0.5 * (pair[1] - pair[0])).fold(0.0, f64::max)
    }

    pub(crate) fn is_continuous(&self, control: usize) -> bool {
        self.0[control].is_empty()
    }
}

/// Levels such as 0.2 and 0.3 are a rounding error more than 0.1 apart.
fn reaches(from: f64, to: f64, step: f64) -> bool {
    (to - from).abs() <= step * (1.0 + 1e-12)
}
