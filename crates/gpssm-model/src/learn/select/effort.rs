//! Refusing a fit whose sizes are each within their limit, but together would take far too long.

use gpssm_core::Series;

use super::restarts::MOST_STEPS;
use crate::ConfigError;
use crate::learn::init::start::starting_points;
use crate::learn::variational::descent::ROLLOUTS;
use crate::learn::variational::windows::windows_per_step;
use crate::spec::compiled::CompiledSetup;

/// The most multiplications in the bound's restarts, and about how many a core does in a minute.
const MOST_WORK: f64 = 5e12;
const PER_MINUTE: f64 = 1e12;
/// The most weights of a linear mean. Their covariance then takes 32 MB, and more in the model file.
const MOST_WEIGHTS: usize = 2000;

pub(crate) fn check(compiled: &CompiledSetup, series: &[Series]) -> Result<(), ConfigError> {
    let (learn, states, width) = (&compiled.setup.learn, compiled.states(), compiled.width());
    if compiled.constants > MOST_WEIGHTS {
        let message = format!(
            "{states} states and {} inputs make {} linear weights, and the limit is {MOST_WEIGHTS}; fit fewer outputs or states at a time, or give equations",
            compiled.inputs(),
            compiled.constants
        );
        return Err(ConfigError::new("model", message));
    }
    let rows = learn.window.min(series.iter().map(Series::len).max().unwrap_or(0));
    let rollouts = learn.particles.map_or(ROLLOUTS, |each| each * windows_per_step(learn.window));
    let points = starting_points(compiled) as f64;
    let each = 1.5 * points * points + 4.0 * (points + states as f64) * width as f64 + 400.0;
    let step = (rollouts * rows) as f64 * each + 15.0 * points.powi(3);
    let work = learn.restarts as f64 * MOST_STEPS * step;
    // A number of steps that the user has set is theirs to wait for.
    if work <= MOST_WORK || learn.iterations.is_some() {
        return Ok(());
    }
    let usual = crate::LearnConfig::default();
    let causes = [
        ("model.inducing_points", (points / 20.0).powi(2)),
        ("learn.particles", (rollouts / ROLLOUTS) as f64),
        ("learn.window", (rows / usual.window) as f64),
        ("learn.restarts", (learn.restarts / usual.restarts) as f64),
    ];
    let key =
        causes.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).map_or("learn", |cause| cause.0);
    let message = format!(
        "with the other sizes, this fit would take about {:.0} minutes of a core, and the limit is {}; lower it, or set learn.iterations to the steps that you will wait for",
        work / PER_MINUTE,
        MOST_WORK / PER_MINUTE
    );
    Err(ConfigError::new(key, message))
}
