//! Whether a forecast stays where the model has been.

use gpssm_core::Series;
use gpssm_core::text::brief;

use super::{Concern, Warning, faults};
use crate::{Forecast, Model};

/// A value is new to the model when it is beyond its known range by this share of that range. A GP
/// knows nothing beyond its points, so it has less room than a linear mean.
const MARGIN: f64 = 0.5;
const GP_MARGIN: f64 = 0.25;

pub(crate) fn first_outside(
    what: String,
    (least, most): (f64, f64),
    margin: f64,
    values: impl Iterator<Item = f64>,
) -> Option<Warning> {
    let known = least - margin * (most - least)..=most + margin * (most - least);
    let (row, value) = values.enumerate().find(|(_, value)| !known.contains(value))?;
    let range = if least == most {
        format!("constant at {}", brief(least))
    } else {
        format!("from {} to {}", brief(least), brief(most))
    };
    let message = format!(
        "{what} is {}, but was {range} in training; do not trust the model there, or train on rows from that region too",
        brief(value)
    );
    Some(Warning { row: Some(row), ..Warning::new(Concern::Region, message) })
}

impl Model {
    /// The reasons not to trust this model's `forecast` of `series`.
    pub fn doubts(&self, series: &Series, forecast: &Forecast) -> Vec<Warning> {
        let (compiled, has_gp) = (&self.context.compiled, self.estimate.parameters.has_signal());
        let mut warnings = faults::set_aside(self, &forecast.set_aside);
        let held = self.with_inputs_held(series).ok();
        warnings
            .extend(held.iter().flat_map(|held| faults::of_inputs(&held.1, &self.setup().inputs)));
        let series = held.as_ref().map_or(series, |held| &held.0);
        let ranges =
            self.setup().inputs.iter().zip(&self.seen.input_ranges).take(series.input_count());
        for (input, (name, &range)) in ranges.enumerate() {
            let values = series.iter().map(|(inputs, _)| inputs[input]);
            warnings.extend(first_outside(format!("the input `{name}`"), range, MARGIN, values));
        }
        let gates =
            self.setup().outputs.iter().zip(&self.seen.gates).zip(forecast.mean.column_iter());
        for (output, ((name, gate), means)) in gates.enumerate() {
            // A level that only sums, and an angle, may be anywhere.
            let is_free = compiled.form.integrators.contains(&output) && !has_gp
                || compiled.periods[output].is_some();
            let (what, margin) =
                (format!("the forecast of `{name}`"), if has_gp { GP_MARGIN } else { MARGIN });
            warnings.extend(
                gate.range
                    .filter(|_| !is_free)
                    .and_then(|range| first_outside(what, range, margin, means.iter().copied())),
            );
        }
        warnings
    }
}
