//! Controls that take only a few values, as those of relays and staged heaters do.
//!
//! A plan treats such a control as continuous. Sum-up rounding (Sager, 2005) then sends levels whose running
//! sum follows the plan's, so that the plant gets the planned amount within a row's worth.

use gpssm_expr::ConfigError;

use crate::ControlConfig;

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
            if let Some(pair) =
                levels.windows(2).find(|pair| !reaches(pair[0], pair[1], steps[control]))
            {
                let message = format!(
                    "has {} and {}, which are more than control.max_step apart",
                    pair[0], pair[1]
                );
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
    pub(crate) fn slack(&self, control: usize) -> f64 {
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
