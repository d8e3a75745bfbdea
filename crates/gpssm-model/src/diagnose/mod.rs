//! Can this fit be trusted? Free runs, coverage, residuals and excitation.

mod excitation;
pub(crate) mod faults;
mod forecasts;
pub(crate) mod region;
mod residuals;
mod validation;

use gpssm_core::Series;
use serde::Serialize;

pub(crate) use forecasts::SLIGHT;
pub use forecasts::{OutputCheck, Score};
pub use residuals::{Horizon, Residuals};
pub use validation::Validation;

use crate::{Error, Model, Training};

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Concern {
    /// Readings were set aside.
    SetAside,
    /// An input moves too little, or in too few ways.
    Excitation,
    /// Inputs move together.
    Collinear,
    /// The log is too short for its slowest mode.
    ShortLog,
    /// The model misses rows that it was not fitted to, or was never tried on any.
    HeldOut,
    /// A forecast leaves the region seen in training.
    Region,
    /// The plant changed during the log.
    Changed,
    /// The rows do not determine a learned constant.
    Constant,
}

/// A reason not to trust a result.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// Its kind.
    pub concern: Concern,
    /// What is wrong, and what to do next.
    pub message: String,
    /// Of several recordings, the one that it is about, from 0.
    pub recording: Option<usize>,
    /// The row of a forecast at which it first holds, from 0.
    pub row: Option<usize>,
}

impl Warning {
    pub(crate) fn new(concern: Concern, message: String) -> Self {
        Self { concern, message, recording: None, row: None }
    }
}

/// How far a fit can be trusted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Whether the forecasts are of rows that were kept out of the fit.
    pub is_held_out: bool,
    /// One for each output.
    pub outputs: Vec<OutputCheck>,
    /// None for a good fit.
    pub warnings: Vec<Warning>,
}

impl Diagnosis {
    /// Checks the `model` that `training` on `data` gave.
    pub fn new(model: &Model, training: &Training, data: &[Series]) -> Result<Self, Error> {
        data.iter().try_for_each(|series| {
            series.check(model.setup().inputs.len(), model.setup().outputs.len())
        })?;
        let held = data.iter().map(|series| Ok(model.with_inputs_held(series)?.0));
        let data = held.collect::<Result<Vec<_>, Error>>()?;
        let data = faults::emptied(&data, &training.set_aside);
        let first = training.changed_at.unwrap_or(0);
        let fitted: Vec<Series> =
            data.iter().map(|series| series.slice(first..usize::MAX)).collect();
        let mut warnings = faults::set_aside(model, &training.set_aside);
        warnings.extend(training.changed_at.map(changed));
        warnings.extend((training.upsets > 0).then(|| upset(training.upsets)));
        warnings.extend(excitation::warnings(model, &fitted));
        warnings.extend(undetermined(model)?);
        let mut outputs = forecasts::check(model, training.holdout.as_ref(), &data, &mut warnings)?;
        forecasts::add_residuals(model, &fitted, &mut outputs, &mut warnings)?;
        Ok(Self { is_held_out: training.holdout.is_some(), outputs, warnings })
    }
}

fn changed(row: usize) -> Warning {
    let message = format!(
        "the plant changed at about row {}, so the model is of the rows after that; to learn from the earlier ones, train on them alone",
        row + 1
    );
    Warning { row: Some(row), ..Warning::new(Concern::Changed, message) }
}

fn upset(count: usize) -> Warning {
    let message = format!(
        "the rows of {} that no input explains were set aside, so the model is of the plant without them; if their cause is logged, make it an input",
        gpssm_core::text::counted(count, "upset")
    );
    Warning::new(Concern::SetAside, message)
}

fn undetermined(model: &Model) -> Result<Option<Warning>, Error> {
    let names: Vec<String> =
        model.describe()?.undetermined.iter().map(|name| format!("`{name}`")).collect();
    let message = format!(
        "the rows leave {} undetermined, or held at a limit; do not quote that value, but fix a constant that it trades off against, or record moves that show it",
        names.join(" and ")
    );
    Ok((!names.is_empty()).then(|| Warning::new(Concern::Constant, message)))
}
