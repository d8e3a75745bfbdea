//! Whether the config's `rates` have modes that are faster than a row.

use gpssm_core::Series;
use gpssm_core::nalgebra::DMatrix;
use gpssm_expr::Order;

use super::guess::rough_estimate;
use crate::Error;
use crate::fitted::modes::radius;
use crate::spec::compiled::CompiledSetup;
use crate::spec::form::Form;

/// The rows of a recording that the rates are looked at on.
const PROBES: usize = 50;

/// The form with an implicit step, if the rates need one: at the first guesses, and at the readings and the
/// inputs of `data`. A Runge–Kutta step is 2% out on a mode that lasts one row, and diverges on one that
/// lasts a third.
pub(crate) fn stiffened(compiled: &CompiledSetup, data: &[Series]) -> Result<Option<Form>, Error> {
    let (Some(rates), Some(dt)) = (&compiled.rates, compiled.setup.model.dt) else {
        return Ok(None);
    };
    let (estimate, states) = (rough_estimate(compiled, data)?, compiled.states());
    let rest = [estimate.initial.mean.as_slice(), &vec![0.0; compiled.inputs()]].concat();
    let at_row = |(input, output): (&[f64], &[Option<f64>])| {
        let mut point = [&rest[..states], input].concat();
        for (&state, reading) in compiled.layout.observed.iter().zip(output) {
            point[state] = reading.unwrap_or(point[state]);
        }
        point
    };
    let rows =
        data.iter().flat_map(|series| series.iter().step_by(series.len().div_ceil(PROBES).max(1)));
    let is_fast = |point: Vec<f64>| {
        let (mut registers, mut slopes) = (Vec::new(), DMatrix::zeros(states, states));
        rates.run_on(
            &[&point, estimate.parameters.constants.as_slice()],
            &mut registers,
            Order::First,
        );
        for partial in rates.partials().iter().filter(|partial| partial.input < states) {
            slopes[(partial.output, partial.input)] = registers[partial.register];
        }
        radius(&slopes) * dt > 1.0
    };
    let is_stiff = rows
        .map(at_row)
        .chain(data.iter().all(Series::is_empty).then(|| rest.clone()))
        .any(is_fast);
    Ok(is_stiff.then(|| compiled.form.clone().stiffened()))
}
