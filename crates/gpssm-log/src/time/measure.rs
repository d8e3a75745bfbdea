//! A log's period, and whether it is its model's.

use gpssm_core::text::brief;

use super::clock::Clock;
use super::pacing;
use super::spacing::{FEWEST_STEPS, Manner, Spacing, Times};
use crate::error::Fault;
use crate::row::Row;

/// A log's period may differ from its model's by this share.
pub(crate) const TOLERANCE: f64 = 0.1;

/// The grid of `all` the rows, or else a sensor's own. That goes first where the rows only happen to lie on one.
fn preferred(rows: &[&Row], all: Spacing, period: Option<f64>) -> Spacing {
    let is_chance = all.manner == Manner::Irregular || rows.iter().any(|row| row.is_joined);
    let is_known = period.is_some_and(|period| (all.period / period - 1.0).abs() <= TOLERANCE);
    if !is_chance && (all.is_even() || is_known) {
        return all;
    }
    pacing::of_sensor(rows).filter(|own| is_chance || own.period > 1.5 * all.period).unwrap_or(all)
}

/// Takes the period from the first rows, or checks the clock's against them. If that `is_asked` for, they are resampled to it.
pub(crate) fn spacing(
    stretches: &[Vec<Row>],
    clock: &Clock,
    is_asked: bool,
) -> Result<Spacing, Fault> {
    let mut rows: Vec<&Row> = stretches.iter().flatten().collect();
    let distinct = rows
        .windows(2)
        .filter(|pair| (pair[0].stamp, pair[0].sum) != (pair[1].stamp, pair[1].sum))
        .count();
    // Where a row that shares its stamp nearly always shares its values too, it is only a copy.
    if 10 * distinct < 11 * rows.windows(2).filter(|pair| pair[0].stamp != pair[1].stamp).count() {
        rows.dedup_by_key(|row| (row.stamp, row.sum));
    }
    let usual = clock.spacing.or(clock.period.map(Spacing::plain));
    let times = match (Times::new(rows.iter().map(|row| row.time()).collect()), usual) {
        (Some(times), Some(usual)) if times.are_few() => return Ok(usual),
        (Some(times), _) => times,
        (None, Some(usual))
            if rows.len() <= FEWEST_STEPS || matches!(usual.manner, Manner::Coarse(_)) =>
        {
            return Ok(usual);
        }
        (None, _) => {
            let why = "time stands still: no row has another time than the first; name another column, or none";
            return Err(Fault { line: rows[rows.len() - 1].line, cause: why.into() });
        }
    };
    let found = preferred(&rows, times.spacing(), clock.period);
    let Some(period) = clock.period else { return Ok(found) };
    let (apart, wanted) = (brief(found.period), brief(period));
    let is_same = (found.period / period - 1.0).abs() <= if is_asked { 0.01 } else { TOLERANCE };
    let why = match found.manner {
        Manner::Irregular => None,
        _ if is_same => return Ok(found),
        Manner::Coarse(_) => Some("its stamps are too coarse to resample it by".to_owned()),
        _ if is_asked || !found.is_even() || !usual.is_some_and(Spacing::is_even) => None,
        _ => Some(format!("if that is meant, --set data.period={period} resamples it")),
    };
    let refuse = |why: String| {
        Fault::whole(format!(
            "its rows are {apart} s apart, but the model's are {wanted} s apart; {why}"
        ))
    };
    why.map_or_else(
        || times.spacing_at(period).ok_or("that is too fine a grid for them".into()),
        Err,
    )
    .map_err(refuse)
}
