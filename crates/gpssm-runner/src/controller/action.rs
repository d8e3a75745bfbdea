//! What a controller answers.

/// Who chose a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Driver {
    /// No one: it is the start-up of a run that has no fallback.
    Random,
    /// The user's fallback, with any probing.
    Fallback,
    /// A plan.
    Plan,
    /// The control that the plant was left with, after a trip.
    Parting,
    /// An operator. The control only repeats the last that acted.
    Manual,
}

impl std::fmt::Display for Driver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The answer to one row's readings.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Action {
    /// The control to apply. It is finite, within its limits, and within `max_step` of the last.
    pub control: Vec<f64>,
    /// Who chose it.
    pub driver: Driver,
    /// Under `control.advisory`, what a plan would have sent, once there is one.
    pub advice: Option<Vec<f64>>,
    /// The running cost at the filter's mean, without the term for uncertainty, once there is a model.
    pub cost: Option<f64>,
    /// For each output that the cost is a parabola in, where that is least.
    pub set_points: Vec<Option<f64>>,
    /// Each output's least and greatest value under `cost.limits`.
    pub limits: Vec<[Option<f64>; 2]>,
}
