//! Filling in the inputs that a log leaves out.

use crate::error::Fault;
use crate::repairs::{Repair, Repairs};
use crate::row::Row;

/// An input that is away for more rows than this, and comes back changed, is not known in between.
const LONGEST_HOLD: usize = 8;

/// Holds each input through the rows where it is NaN, starting from `held`. Before its first value, it has that.
pub(crate) fn fill(
    rows: &mut [Row],
    held: &mut Vec<f64>,
    names: &[String],
    repairs: &mut Repairs,
) -> Result<(), Fault> {
    held.resize(names.len(), f64::NAN);
    for (input, (held, name)) in held.iter_mut().zip(names).enumerate() {
        let known = || rows.iter().map(|row| row.input[input]).filter(|value| !value.is_nan());
        // One that is written only when it changes, or by a slower sensor, is meant to be held.
        let is_usually_there = 2 * known().count() > rows.len();
        if rows.first().is_some_and(|row| row.restarts) {
            *held = known().next().unwrap_or(*held);
        }
        if held.is_nan() && !rows.is_empty() {
            *held = known().next().ok_or_else(|| {
                Fault::whole(format!(
                    "column `{name}`: this input has no value in the first {} rows",
                    rows.len()
                ))
            })?;
        }
        let mut away = 0;
        for at in 0..rows.len() {
            let value = rows[at].input[input];
            if value.is_nan() {
                repairs.add(Repair::HeldInput, 1, rows[at].line);
                (rows[at].input[input], away) = (*held, away + 1);
                continue;
            }
            if is_usually_there && away > LONGEST_HOLD && value != *held {
                repairs.add(Repair::Outage, away, rows[at - away].line);
                rows[at - away..at].iter_mut().for_each(|row| row.output.fill(None));
                rows[at].restarts = true;
            }
            (*held, away) = (value, 0);
        }
    }
    Ok(())
}
