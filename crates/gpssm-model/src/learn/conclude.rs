//! What completes an estimate once its parameters are fitted.

use gpssm_core::Series;

use super::data::record::aligned;
use super::{Training, calibrate};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::trial::Trial;
use crate::spec::delays::longest;

/// The rows that are filtered at a time.
pub(super) const FILTERED_ROWS: usize = 4096;

/// A finished fit.
#[derive(Clone)]
pub(crate) struct Fitted {
    /// With the structure that was found.
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    pub(crate) training: Training,
}

impl Fitted {
    /// [`settle`], for recordings whose inputs are not yet delayed.
    pub(super) fn settle(&mut self, series: &[Series]) -> Result<(), Error> {
        let rows = FILTERED_ROWS + longest(&self.context.compiled.form.delays) + 1;
        let end = |last: &Series| last.slice(last.len().saturating_sub(rows)..usize::MAX);
        let last = aligned(&self.context, &Vec::from_iter(series.last().map(end)));
        settle(&self.context, &mut self.estimate, &last)
    }
}

/// Leaves the belief at the end of the last recording, for a stream to go on from. Under
/// feedthrough the last row still waits for the next row's input.
fn settle(context: &Context, estimate: &mut Estimate, series: &[Series]) -> Result<(), Error> {
    let Some(last) = series.last() else { return Ok(()) };
    let end = last.len().saturating_sub(usize::from(context.compiled.form.delays.contains(&-1)));
    let rows = last.slice(end.saturating_sub(FILTERED_ROWS)..end);
    estimate.belief = context.dynamics(estimate)?.filter(&estimate.initial, &rows)?.next;
    Ok(())
}

/// Completes an estimate whose parameters were trained elsewhere: the filter's noise, the bands, and the
/// belief at the end of `series`.
pub(crate) fn adopt(
    context: &Context,
    estimate: &mut Estimate,
    series: &[Series],
) -> Result<(), Error> {
    let excerpts: Vec<Series> =
        series.iter().map(|series| series.slice(0..FILTERED_ROWS)).collect();
    let (excerpts, learned): (Vec<&Series>, _) =
        (excerpts.iter().collect(), calibrate::learned(&context.compiled));
    if estimate.noise.shared.is_some() {
        calibrate::fit_shared_noise(context, estimate, &excerpts, learned[1], 15)?;
    } else {
        calibrate::fit_noise(context, estimate, &excerpts, learned, 30)?;
    }
    conclude(context, estimate, series)?;
    // These rows were fitted, so their errors can widen a band but not narrow it.
    let trial = Trial::from_many_starts(series);
    let factors = trial.widening(context, estimate, &[&trial.score(context, estimate)]);
    estimate.widening = factors.into_iter().map(|factor| factor.max(1.0)).collect();
    Ok(())
}

/// Adds what the filter's likelihood knows of θ, which the bound does not tell, and settles.
pub(super) fn conclude(
    context: &Context,
    estimate: &mut Estimate,
    series: &[Series],
) -> Result<(), Error> {
    let dynamics = context.dynamics(estimate)?;
    estimate.information.fill(0.0);
    for series in series {
        let mut belief = estimate.initial.clone();
        for first in (0..series.len()).step_by(FILTERED_ROWS) {
            let rows = series.slice(first..first + FILTERED_ROWS);
            let filtered = dynamics.filter(&belief, &rows)?;
            estimate.information += calibrate::information(&dynamics, &filtered, &rows)?;
            belief = filtered.next;
        }
    }
    estimate.cover_constants(&context.compiled)?;
    settle(context, estimate, series)
}
