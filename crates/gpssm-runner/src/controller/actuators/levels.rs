//! Controls that take only some values, and may have to keep each for a while.

use gpssm_control::Polytope;
use gpssm_expr::ConfigError;

use crate::ControlConfig;
use crate::controller::estimator::history::History;

/// The longest dwell, which the history must hold.
const MOST_DWELL: usize = 2000;
/// The most choices of a level that are tried for one row's controls.
const MOST_TRIES: usize = 1000;
/// Levels such as 0.2 and 0.3 are a rounding error more than 0.1 apart.
const ROUNDING: f64 = 1e-12;

pub(crate) struct Levels {
    /// Each control's, in rising order. A continuous one has none.
    values: Vec<Vec<f64>>,
    /// The fewest rows between two of its changes.
    dwell: Vec<usize>,
}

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
            let is_far = |pair: &&[f64]| pair[1] - pair[0] > steps[control] * (1.0 + ROUNDING);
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
        let mut dwell = vec![1; controls.len()];
        for (name, &rows) in &config.dwell {
            let key = format!("control.dwell.{name}");
            let control = ConfigError::position(&key, name, "control", controls)?;
            ConfigError::check_range(&key, rows, 0..=MOST_DWELL)?;
            if all[control].is_empty() {
                return Err(ConfigError::new(
                    key,
                    format!(
                        "needs control.levels.{name}; control.max_step slows a continuous control"
                    ),
                ));
            }
            dwell[control] = rows.max(1);
        }
        Ok(Self { values: all, dwell })
    }

    pub(crate) fn dwell(&self, control: usize) -> usize {
        self.dwell[control]
    }

    /// The rows after the `history` for which each control must stay as it is. An episode's first counts as a change.
    pub(crate) fn waits(&self, history: &History) -> Vec<usize> {
        let wait = |(i, &dwell): (usize, &usize)| {
            let is_same = |&row: &usize| {
                self.nearest(i, history.controls(row)[i]) == self.nearest(i, history.held()[i])
            };
            let kept = history.rows().rev().take(dwell).take_while(is_same).count();
            if kept == 0 { 0 } else { dwell - kept }
        };
        self.dwell.iter().enumerate().map(wait).collect()
    }

    pub(super) fn nearest(&self, control: usize, value: f64) -> Option<f64> {
        self.values[control]
            .iter()
            .copied()
            .min_by(|a, b| (a - value).abs().total_cmp(&(b - value).abs()))
    }

    /// A `control`'s largest `step`, with room for the rounding in its levels.
    pub(super) fn widened(&self, control: usize, step: f64) -> f64 {
        if self.is_continuous(control) { step } else { step * (1.0 + ROUNDING) }
    }

    /// Takes `wanted` to the nearest control within a `polytope` that is on its levels, which each control chooses in turn. If
    /// there is none it returns `false`, and leaves it as it was.
    pub(super) fn settle(&self, wanted: &mut [f64], polytope: &Polytope, sizes: &[f64]) -> bool {
        let found = self.search(0, wanted, polytope, sizes, &mut { MOST_TRIES });
        found.map(|found| wanted.copy_from_slice(&found)).is_some()
    }

    /// The same, where the controls before `first` have their levels.
    fn search(
        &self,
        first: usize,
        wanted: &[f64],
        polytope: &Polytope,
        sizes: &[f64],
        tries: &mut usize,
    ) -> Option<Vec<f64>> {
        *tries = tries.checked_sub(1)?;
        let mut found = wanted.to_vec();
        polytope.project(&mut found, sizes).then_some(())?;
        let Some(i) = (first..wanted.len()).find(|&i| !self.is_continuous(i)) else {
            return Some(found);
        };
        let (mut levels, mut narrowed, (least, most)) =
            (self.values[i].clone(), polytope.clone(), polytope.bounds[i]);
        levels.retain(|level| (least..=most).contains(level));
        levels.sort_by(|a, b| (a - found[i]).abs().total_cmp(&(b - found[i]).abs()));
        levels.into_iter().find_map(|level| {
            narrowed.bounds[i] = (level, level);
            self.search(i + 1, wanted, &narrowed, sizes, tries)
        })
    }

    /// The most that rounding may owe a control: half of the widest gap between its levels, for as long as it dwells.
    pub(super) fn slack(&self, control: usize) -> f64 {
        let gaps = self.values[control].windows(2).map(|pair| pair[1] - pair[0]);
        0.5 * gaps.fold(0.0, f64::max) * self.dwell[control] as f64
    }

    pub(crate) fn is_continuous(&self, control: usize) -> bool {
        self.values[control].is_empty()
    }
}
