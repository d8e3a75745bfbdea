//! Forecasts along the mean from many rows of one recording, for the errors at each horizon.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{HostLinearization, HostMap, Series};

use super::dynamics::ScaledDynamics;
use super::estimate::Estimate;
use super::forecast::ROWS_PER_PASS;
use crate::Error;

/// For each of the `starts`, which are in order: `outputs × horizon`, from that row on, by the readings before it.
/// The `rows` are in the model's units, and reach that far.
pub(crate) fn forecasts(
    dynamics: &ScaledDynamics,
    estimate: &Estimate,
    rows: &Series,
    (starts, horizon): (&[usize], usize),
) -> Result<Vec<DMatrix<f64>>, Error> {
    let compiled = &dynamics.host.compiled;
    let mut next = HostLinearization::new(compiled.width(), compiled.states());
    let mut seen = HostLinearization::new(compiled.states(), compiled.outputs());
    let mut tracker = estimate.blend.as_ref().map(|blend| blend.tracker(compiled.inputs()));
    let (mut found, mut belief, mut point) = (Vec::new(), estimate.initial.clone(), Vec::new());
    for first in (0..starts.last().map_or(0, |last| last + 1)).step_by(ROWS_PER_PASS) {
        let filtered = dynamics.filter(&belief, &rows.slice(first..first + ROWS_PER_PASS))?;
        for (start, (state, outputs)) in
            (first..).zip(filtered.predicted.iter().zip(&filtered.outputs))
        {
            if starts.get(found.len()) == Some(&start) {
                let (mut path, mut later) =
                    (DMatrix::zeros(compiled.outputs(), horizon), tracker.clone());
                next.mean.copy_from(&state.mean);
                for (row, mut column) in (start..).zip(path.column_iter_mut()) {
                    point.clear();
                    point.extend(&next.mean);
                    dynamics.sensor.slope_into(&point, &mut seen);
                    column.copy_from(&seen.mean);
                    if let Some(later) = &mut later {
                        for (o, expected) in later.expected().into_iter().enumerate() {
                            column[o] = later.blended(o, expected, (column[o], 0.0)).0;
                        }
                        later.skip(rows.input(row));
                    }
                    point.extend(rows.input(row));
                    dynamics.slope_into(&point, &mut next);
                }
                found.push(path);
            }
            if let Some(tracker) = &mut tracker {
                tracker.take(rows.input(start), rows.output(start), |o| outputs.mean[o]);
            }
        }
        belief = filtered.next;
    }
    Ok(found)
}
