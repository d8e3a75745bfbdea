//! The `[control]` and `[run]` tables of a config.

use std::path::PathBuf;

use gpssm_expr::{ConfigError, Numbers};
use indexmap::IndexMap;
use serde::Deserialize;

use crate::Formula;

/// How plans are made and executed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ControlConfig {
    /// The steps in a plan.
    pub horizon: usize,
    /// The steps of each plan that are executed, while the next is made.
    pub execute: usize,
    /// Whether to filter at every step and apply the plan's gains, or to run in open loop.
    pub feedback: bool,
    /// Each control's least value, which may be an equation in the disturbances, the references and `t`.
    pub min: Option<Numbers>,
    /// Each control's greatest value, likewise.
    pub max: Option<Numbers>,
    /// Limits that couple the controls. They bind every control, whoever chose it.
    pub limits: IndexMap<String, ControlLimit>,
    /// The fewest rows between two changes of a control that has levels.
    pub dwell: IndexMap<String, usize>,
    /// Named expressions for the equations. In a config they are the table `define`.
    #[serde(skip)]
    pub define: gpssm_expr::Equations,
    /// The only values that a control may take, by control. They set its least and its greatest.
    pub levels: IndexMap<String, Vec<f64>>,
    /// The most that each control may change from one row to the next.
    pub max_step: Option<Numbers>,
    /// The user's own safe controller, by control: an equation in the outputs, the disturbances, the
    /// references and `t`. It drives the plant whenever no plan can be trusted.
    pub fallback: IndexMap<String, Formula>,
    /// Whether the fallback always drives, and plans only give advice.
    pub advisory: bool,
    /// The most that probing may add to the fallback. By default a twentieth of each control's range, and none
    /// for advice.
    pub excitation: Option<Numbers>,
    /// The last value to send each control, however a run ends. By default it is the fallback's.
    #[serde(skip)]
    pub parting: IndexMap<String, f64>,
    /// The controls that are left where they were instead. In a config each is `parting.NAME = "hold"`.
    #[serde(skip)]
    pub held_at_parting: Vec<String>,
    /// Both, as a config has them.
    #[serde(rename = "parting")]
    parting_key: IndexMap<String, Parting>,
    /// Whether a run with no fallback may start with random controls, on a plant that is not simulated.
    pub random_start: bool,
    /// Whether the filter tracks unmeasured loads, so that they leave no offset. By default it does if the
    /// cost gives some output a set-point.
    pub integral: Option<bool>,
    /// While no plan has halved the cost, a step gains this share of it for each factor of e in the model's
    /// variance. By default 0.02 for a model that starts from random controls, and else 0.
    pub exploration: Option<f64>,
    /// The planner's most iterations from each start.
    pub iterations: usize,
    /// About the most multiplications for each row, in millions, that go to each start of a plan which follows another.
    pub budget: f64,
    /// The planner stops when an iteration would gain less than this share of the cost.
    pub tolerance: f64,
    /// The starts of each plan, of which the cheapest result is kept. The first is the last plan. Left at
    /// its default it is 1 under a fallback, unless [`set_starts`](Self::set_starts) set it.
    #[serde(skip, default = "usual_starts")]
    pub starts: usize,
    /// The key as a config has it.
    #[serde(rename = "starts")]
    starts_key: Option<usize>,
    /// Whether the planner ignores uncertainty.
    pub mean_only: bool,
}

impl Default for ControlConfig {
    fn default() -> Self {
        Self {
            horizon: 40,
            execute: 5,
            feedback: true,
            min: None,
            max: None,
            max_step: None,
            fallback: IndexMap::new(),
            excitation: None,
            parting: IndexMap::new(),
            held_at_parting: Vec::new(),
            parting_key: IndexMap::new(),
            random_start: false,
            integral: None,
            exploration: None,
            iterations: 50,
            budget: 15.0,
            tolerance: 1e-4,
            levels: IndexMap::new(),
            limits: IndexMap::new(),
            dwell: IndexMap::new(),
            define: IndexMap::new(),
            advisory: false,
            starts: usual_starts(),
            starts_key: None,
            mean_only: false,
        }
    }
}

/// A hard limit on a sum of controls. Its weights and bounds may follow the disturbances, the references and `t`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ControlLimit {
    /// An equation that is linear in the controls. By default it is the control that the limit is named for.
    pub of: Option<String>,
    /// Its least value.
    pub min: Option<Formula>,
    /// Its greatest.
    pub max: Option<Formula>,
}

/// What a control is left at.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a number or \"hold\"")]
pub(crate) enum Parting {
    Value(f64),
    Held(Hold),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Hold {
    Hold,
}

fn usual_starts() -> usize {
    2
}

impl<'de> Deserialize<'de> for ControlConfig {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut config = Self::deserialize(deserializer)?;
        config.set_starts(config.starts_key);
        for (name, parting) in std::mem::take(&mut config.parting_key) {
            match parting {
                Parting::Value(value) => drop(config.parting.insert(name, value)),
                Parting::Held(_) => config.held_at_parting.push(name),
            }
        }
        Ok(config)
    }
}

impl ControlConfig {
    /// Sets the starts of each plan, or with `None` leaves them to the controller.
    pub fn set_starts(&mut self, starts: Option<usize>) {
        self.starts = starts.unwrap_or(usual_starts());
        self.starts_key = starts.filter(|&starts| starts == usual_starts());
    }

    /// The starts of each plan. Under a fallback the plant is near where it belongs, and one is enough.
    pub(crate) fn planned_starts(&self) -> usize {
        let is_given = self.starts_key.is_some() || self.starts != usual_starts();
        if is_given || self.fallback.is_empty() { self.starts } else { 1 }
    }

    pub(crate) fn check(&self, inputs: &[String]) -> Result<(), ConfigError> {
        ConfigError::check_range("control.horizon", self.horizon, 1..=10_000)?;
        ConfigError::check_range("control.execute", self.execute, 1..=self.horizon)?;
        ConfigError::check_range("control.iterations", self.iterations, 0..=100_000)?;
        ConfigError::check_range("control.starts", self.starts, 1..=100)?;
        ConfigError::check_positive("control.budget", self.budget)?;
        ConfigError::check_positive("control.tolerance", self.tolerance)?;
        ConfigError::check_range(
            "control.exploration",
            self.exploration.unwrap_or(0.0),
            0.0..=1.0,
        )?;
        if self.advisory && self.fallback.is_empty() {
            return Err(ConfigError::new(
                "control.advisory",
                "needs a control.fallback to drive the plant",
            ));
        }
        if inputs.is_empty() {
            return Err(ConfigError::new(
                "data.inputs",
                "a plant with no inputs cannot be controlled",
            ));
        }
        Ok(())
    }

    /// Each control's largest move.
    pub(crate) fn steps(&self, controls: &[String]) -> Result<Vec<f64>, ConfigError> {
        let Some(given) = &self.max_step else { return Ok(vec![f64::INFINITY; controls.len()]) };
        let steps = given.finite("control.max_step", controls)?;
        steps.iter().try_for_each(|&step| ConfigError::check_positive("control.max_step", step))?;
        Ok(steps)
    }

    /// Each control's parting value, which must be within its `limits`.
    pub(crate) fn parting(
        &self,
        controls: &[String],
        limits: &[(f64, f64)],
    ) -> Result<Vec<Option<Parting>>, ConfigError> {
        let mut values = vec![None; controls.len()];
        let held = self.held_at_parting.iter().map(|name| (name, Parting::Held(Hold::Hold)));
        let given = self.parting.iter().map(|(name, &value)| (name, Parting::Value(value)));
        for (name, parting) in held.chain(given) {
            let key = format!("control.parting.{name}");
            let control = ConfigError::position(&key, name, "control", controls)?;
            if let (Parting::Value(value), (least, most)) = (parting, limits[control]) {
                ConfigError::check_range(&key, value, least.max(f64::MIN)..=most.min(f64::MAX))?;
            }
            values[control] = Some(parting);
        }
        Ok(values)
    }
}

/// The range of an output, outside which a run ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Trip {
    /// The least reading allowed.
    pub min: Option<f64>,
    /// The greatest.
    pub max: Option<f64>,
}

/// How long a run is, how it starts, and what ends it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "RunTable")]
#[non_exhaustive]
pub struct RunConfig {
    /// The episodes. The model carries over from one to the next.
    pub episodes: usize,
    /// The most rows in an episode. The plant may end it sooner.
    pub rows: usize,
    /// Whether to send one control every `model.dt` seconds, and never wait for a plan.
    pub real_time: bool,
    /// Whether the plant keeps the time, by answering at each sample. Each control then goes out at
    /// once, and no plan is waited for. In a config it is `real_time = "plant"`.
    pub plant_keeps_time: bool,
    /// The rows between a reading and the control that answers it, which the model is told of.
    pub latency: Option<usize>,
    /// The rows that the model sees before the first plan. By default those of its warm-up.
    pub startup: Option<usize>,
    /// A saved model for the command line to start from.
    pub model: Option<PathBuf>,
    /// The ranges that end the run, by output.
    pub trip: IndexMap<String, Trip>,
}

/// [`RunConfig`] as it is written.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RunTable {
    episodes: Option<usize>,
    rows: Option<usize>,
    real_time: Option<RealTime>,
    latency: Option<usize>,
    startup: Option<usize>,
    model: Option<PathBuf>,
    trip: IndexMap<String, Trip>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, false or \"plant\"")]
enum RealTime {
    Own(bool),
    Other(Keeper),
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Keeper {
    Plant,
}

impl From<RunTable> for RunConfig {
    fn from(table: RunTable) -> Self {
        Self {
            episodes: table.episodes.unwrap_or(1),
            rows: table.rows.unwrap_or(1000),
            real_time: matches!(table.real_time, Some(RealTime::Own(true))),
            plant_keeps_time: matches!(table.real_time, Some(RealTime::Other(Keeper::Plant))),
            latency: table.latency,
            startup: table.startup,
            model: table.model,
            trip: table.trip,
        }
    }
}

impl Default for RunConfig {
    fn default() -> Self {
        RunTable::default().into()
    }
}

impl RunConfig {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        ConfigError::check_range("run.episodes", self.episodes, 1..=1_000_000)?;
        ConfigError::check_range("run.rows", self.rows, 1..=100_000_000)?;
        ConfigError::check_range("run.latency", self.latency.unwrap_or(0), 0..=100)?;
        self.startup
            .map_or(Ok(()), |rows| ConfigError::check_range("run.startup", rows, 0..=100_000_000))
    }

    /// The range of each of `outputs`.
    pub(crate) fn trips(&self, outputs: &[String]) -> Result<Vec<(f64, f64)>, ConfigError> {
        let mut ranges = vec![(f64::NEG_INFINITY, f64::INFINITY); outputs.len()];
        for (name, trip) in &self.trip {
            let key = format!("run.trip.{name}");
            let (least, most) =
                (trip.min.unwrap_or(f64::NEG_INFINITY), trip.max.unwrap_or(f64::INFINITY));
            if least.partial_cmp(&most).is_none_or(|order| order.is_gt())
                || trip.min.or(trip.max).is_none()
            {
                return Err(ConfigError::new(key, "needs a min, a max, or both in order"));
            }
            ranges[ConfigError::position(&key, name, "output", outputs)?] = (least, most);
        }
        Ok(ranges)
    }
}
