//! A steady sensor among columns that report at other times.

use super::spacing::{Manner, Spacing, Times};
use crate::row::Row;

/// Whether a row has a new reading of this output. `last` is the output in the row before.
pub(crate) fn is_fresh(row: &Row, (output, repeats): (usize, bool), last: Option<f64>) -> bool {
    row.output[output].is_some() && !(repeats && row.output[output] == last)
}

/// The grid of the fastest output whose own readings lie on one, if other rows come between them.
///
/// Where each signal has its own times, the rows' spacing means nothing, so an uneven output sets the period too.
pub(crate) fn of_sensor(rows: &[&Row]) -> Option<Spacing> {
    let is_joined = rows.iter().any(|row| row.is_joined);
    let own = |output: usize| {
        // An export that leaves no cell empty repeats the last reading.
        let repeats = !is_joined
            && 100 * rows.iter().filter(|row| row.output[output].is_none()).count() <= rows.len();
        let lasts = [None].into_iter().chain(rows.iter().map(|row| row.output[output]));
        let fresh =
            rows.iter().zip(lasts).filter(|(row, last)| is_fresh(row, (output, repeats), *last));
        let times: Vec<f64> = fresh.map(|(row, _)| row.time()).collect();
        let has_others = times.len() < rows.len();
        let spacing = Times::new(times).filter(|times| !times.are_few())?.spacing();
        let manner = match spacing.manner {
            Manner::Steps | Manner::Jitter => Manner::Paced(output, repeats),
            Manner::Irregular if is_joined => Manner::Irregular,
            _ => return None,
        };
        Some((has_others, Spacing { manner, ..spacing }))
    };
    let grids = (0..rows.first()?.output.len()).filter_map(own);
    let (has_others, spacing) = grids.min_by(|a, b| a.1.period.total_cmp(&b.1.period))?;
    has_others.then_some(spacing)
}
