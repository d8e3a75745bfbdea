//! Filling in the inputs that a log leaves out.

use crate::error::Fault;
use crate::grid::Purpose;
use crate::repairs::{Repair, Repairs};
use crate::row::Row;

/// An input that is away for more rows than this, and comes back changed, is not known in between.
const LONGEST_HOLD: usize = 8;

/// How one input has come and gone in a log.
#[derive(Clone, Copy, Default)]
pub(crate) struct Presence {
    /// The rows so far, those that had a value, and those since the last of them.
    rows: usize,
    known: usize,
    away: usize,
}

/// Holds each input through the rows where it is NaN, starting from `held`. Before its first value, it has that.
///
/// Rows that are learned from cannot wait for an input to come back, so a long absence leaves them unmeasured.
pub(crate) fn fill(
    rows: &mut [Row],
    (held, presences): (&mut Vec<f64>, &mut Vec<Presence>),
    (names, purpose): (&[String], Purpose),
    repairs: &mut Repairs,
) -> Result<(), Fault> {
    held.resize(names.len(), f64::NAN);
    presences.resize(names.len(), Presence::default());
    for (input, ((held, presence), name)) in held.iter_mut().zip(presences).zip(names).enumerate() {
        let known = || rows.iter().map(|row| row.input[input]).filter(|value| !value.is_nan());
        if rows.first().is_some_and(|row| row.restarts) {
            (*held, presence.away) = (known().next().unwrap_or(*held), 0);
        }
        (presence.rows, presence.known) =
            (presence.rows + rows.len(), presence.known + known().count());
        // One that is written only when it changes, or by a slower sensor, is meant to be held.
        let is_usually_there =
            presence.known > LONGEST_HOLD && 2 * presence.known > presence.rows - presence.away;
        if held.is_nan() && !rows.is_empty() {
            *held = known().next().ok_or_else(|| {
                Fault::whole(format!(
                    "column `{name}`: this input has no value in the first {} rows",
                    rows.len()
                ))
            })?;
        }
        let is_outage = |away: usize| is_usually_there && away > LONGEST_HOLD;
        let mut away = presence.away;
        for at in 0..rows.len() {
            let value = rows[at].input[input];
            if value.is_nan() {
                repairs.add(Repair::HeldInput(input), 1, rows[at].line);
                (rows[at].input[input], away) = (*held, away + 1);
                continue;
            }
            if is_outage(away) && value != *held {
                unmeasure(&mut rows[at.saturating_sub(away)..at], input, repairs);
                rows[at].restarts = true;
            }
            (*held, away) = (value, 0);
        }
        if is_outage(away) && purpose != Purpose::Predict {
            let first = rows.len().saturating_sub(away);
            unmeasure(&mut rows[first..], input, repairs);
        }
        presence.away = away;
    }
    Ok(())
}

fn unmeasure(rows: &mut [Row], input: usize, repairs: &mut Repairs) {
    repairs.add(Repair::Outage(input), rows.len(), rows.first().and_then(|row| row.line));
    rows.iter_mut().for_each(|row| row.output.fill(None));
}
