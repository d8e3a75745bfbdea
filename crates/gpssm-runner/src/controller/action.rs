//! What a controller answers.

use serde::Serialize;

/// Who chose a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Driver {
    /// No one: it is the start-up of a run that has no fallback.
    Random,
    /// The user's fallback, with any probing.
    Fallback,
    /// A plan.
    Plan,
    /// The control that the plant was left with, when a run had to end.
    Parting,
    /// An operator. The control only repeats the last that acted.
    Manual,
}

impl std::fmt::Display for Driver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Why a row had its driver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// No model has yet shown that it knows what the controls do.
    #[default]
    StartUp,
    /// The model has shown that, and plans have done no worse than the fallback since.
    Trusted,
    /// There is no fallback, so plans drive whatever happens.
    NoFallback,
    /// The config asks for advice only.
    Advisory,
    /// An operator has the plant.
    Operator,
    /// Plans have been failing, or are too late.
    NoPlan,
    /// The model is in doubt, but the fallback would pass a limit that the plan does better by.
    KeepsLimit,
    /// The outputs do not answer a control that they used to.
    Jam,
    /// They answer the wrong way, or far more than the model says.
    WrongGain,
    /// The forecasts' errors were taking an output past a limit.
    NearLimit,
    /// A measured disturbance stepped, and the forecasts missed.
    NewRegime,
    /// Plans kept paying more than the fallback had, so it is given a try.
    Comparison,
    /// It did better.
    Outdone,
    /// The run had to end.
    Ending,
}

impl Reason {
    /// As the model's standing: whether nothing has been found against it.
    pub(crate) fn is_sound(self) -> bool {
        matches!(self, Self::Trusted | Self::Comparison)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// What the checks make of one signal at one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It is believed.
    #[default]
    Good,
    /// It did not come.
    Missing,
    /// It is a spike, a code such as −9999, or a drop to zero.
    Wild,
    /// It repeats where it must have moved.
    Frozen,
    /// The actuator does not follow this control.
    Jammed,
}

/// The answer to one row's readings.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Action {
    /// The control to apply. It is finite, and keeps every hard limit.
    pub control: Vec<f64>,
    /// Who chose it.
    pub driver: Driver,
    /// Why.
    pub reason: Reason,
    /// Of the outputs, the disturbances, the references and the controls, in that order.
    pub statuses: Vec<Status>,
    /// Under `control.advisory`, what a plan would have sent, once there is one.
    pub advice: Option<Vec<f64>>,
    /// The running cost at the filter's mean, without the term for uncertainty, once there is a model.
    pub cost: Option<f64>,
    /// What the row counts for when drivers are compared: `cost`, plus the rise of the terminal cost since the last row. It is `None`
    /// while a limit bars a lower cost, or a sensor is lost.
    pub net_cost: Option<f64>,
    /// For each output that the cost is a parabola in, where that is least.
    pub set_points: Vec<Option<f64>>,
    /// Each output's least and greatest value under `cost.limits`.
    pub limits: Vec<[Option<f64>; 2]>,
}

impl Action {
    /// One that has nothing but its `driver`, for so many `outputs`.
    pub(crate) fn blank(driver: Driver, outputs: usize) -> Self {
        let (control, reason, statuses, advice, cost, net_cost) = Default::default();
        let (set_points, limits) = (vec![None; outputs], vec![[None; 2]; outputs]);
        Self { control, driver, reason, statuses, advice, cost, net_cost, set_points, limits }
    }
}
