//! The errors one row ahead, and how they grow with the horizon.

use gpssm_core::{Series, wrap};
use rand::RngExt;

use crate::fitted::ahead;
use crate::spec::scaling::moments;
use crate::{Error, Model};

/// The most rows that they are taken from, their lags, and the most starts and rows of a short run.
const ROWS: usize = 2000;
const LAGS: usize = 30;
const STARTS: usize = 100;
const LONGEST: usize = 100;
/// The most rows that only set the state, and the rows ahead of a short forecast.
pub(super) const SETTLING: usize = 40;
const SHORT: usize = 10;

/// One output's errors over short horizons, on the last rows of the longest recording.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Residuals {
    /// The autocorrelation of the errors one row ahead, from lag 1.
    pub autocorrelation: Vec<f64>,
    /// Their correlation with each input's earlier values, from lag 0.
    pub with_inputs: Vec<Vec<f64>>,
    /// The size that 95% of either would stay below by chance.
    pub chance: f64,
    /// From one row ahead on.
    pub horizons: Vec<Horizon>,
}

impl Residuals {
    /// The horizon that stands for a controller's or a soft sensor's forecasts.
    pub(super) fn short(&self) -> Option<Horizon> {
        self.horizons.iter().rfind(|horizon| horizon.rows <= SHORT).copied()
    }
}

/// The error so many rows ahead, along the mean, from starts spread over the rows.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Horizon {
    /// The rows ahead.
    pub rows: usize,
    /// In the output's units.
    pub rmse: f64,
    /// The standard error of that figure.
    pub sd: f64,
    /// The RMSE of holding the last reading instead.
    pub held_rmse: f64,
}

/// The correlation of `a` with `b` so many rows earlier. Both have a mean of about zero.
fn correlation(a: &[Option<f64>], b: &[Option<f64>], lag: usize) -> f64 {
    let pairs = a[lag..].iter().zip(b).filter_map(|(a, b)| a.zip(*b));
    let [both, first, second] =
        pairs.fold([0.0; 3], |sums, (a, b)| [sums[0] + a * b, sums[1] + a * a, sums[2] + b * b]);
    both / (first * second).sqrt().max(f64::MIN_POSITIVE)
}

pub(super) fn residuals(model: &Model, data: &[Series]) -> Result<Vec<Residuals>, Error> {
    let (compiled, dynamics) = (&*model.context.compiled, model.dynamics());
    let mut found = vec![Residuals::default(); compiled.outputs()];
    let Some(series) = data.iter().max_by_key(|series| series.len()) else { return Ok(found) };
    let end = (0..series.len())
        .rfind(|&row| series.output(row).iter().any(Option::is_some))
        .map_or(0, |last| last + 1);
    let logged = model.believed(&series.slice(end.saturating_sub(ROWS)..end))?.0;
    // The first rows answer inputs that are not known, and set the state.
    let (skipped, scaled) = (
        crate::spec::delays::longest(&compiled.form.delays).min(logged.len() / 2),
        model.scale(&logged)?,
    );
    let (logged, rows) = (logged.slice(skipped..usize::MAX), scaled.slice(skipped..usize::MAX));
    let filtered = dynamics.filter(&model.estimate.initial, &rows)?;
    let error = |row: usize, output: usize, guess: f64| {
        Some(wrap(rows.output(row)[output]? - guess, compiled.periods[output]))
    };

    // By output and by horizon: each start's error, and that of the last reading.
    let (lead, longest) = ((rows.len() / 5).min(SETTLING), (rows.len() / 5).min(LONGEST));
    let mut errors = vec![vec![Vec::new(); longest]; compiled.outputs()];
    // Evenly spaced starts would score the same rows again at every multiple of their spacing.
    let (stride, mut generator) = (rows.len().div_ceil(STARTS).max(1), crate::random::stream(0, 0));
    let starts = (lead.max(1)..(rows.len() - longest).saturating_sub(stride)).step_by(stride);
    let starts: Vec<usize> =
        starts.map(|start| start + generator.random_range(0..stride)).collect();
    let paths = ahead::forecasts(dynamics, &model.estimate, &rows, (&starts, longest))?;
    for (&start, path) in starts.iter().zip(&paths) {
        for (ahead, row) in (start..start + longest).enumerate() {
            for (output, errors) in errors.iter_mut().enumerate() {
                let last = (start.saturating_sub(longest)..start)
                    .rev()
                    .find_map(|row| rows.output(row)[output]);
                errors[ahead].extend(
                    error(row, output, path[(output, ahead)])
                        .zip(last.and_then(|last| error(row, output, last))),
                );
            }
        }
    }

    let centred = |input: usize| {
        let mean = moments((0..logged.len()).map(|row| logged.input(row)[input])).0;
        (0..logged.len()).map(|row| Some(logged.input(row)[input] - mean)).collect()
    };
    let (inputs, lags): (Vec<Vec<_>>, _) =
        ((0..compiled.inputs()).map(centred).collect(), LAGS.min(rows.len() / 4));
    for (output, found) in found.iter_mut().enumerate() {
        let white = |(row, guess): (usize, &gpssm_core::Gaussian)| {
            Some(
                error(row, output, guess.mean[output])? / guess.covariance[(output, output)].sqrt(),
            )
        };
        let (white, scale): (Vec<Option<f64>>, _) = (
            filtered.outputs.iter().enumerate().map(white).collect(),
            compiled.scaling.outputs[output].scale,
        );
        let horizon = |(ahead, errors): (usize, &Vec<(f64, f64)>)| {
            let ((square, spread), held) = (
                moments(errors.iter().map(|pair| pair.0.powi(2))),
                moments(errors.iter().map(|pair| pair.1.powi(2))).0,
            );
            let sd = 0.5 * spread / (square * errors.len() as f64).sqrt();
            (errors.len() > 1 && sd.is_finite()).then(|| Horizon {
                rows: ahead + 1,
                rmse: scale * square.sqrt(),
                sd: scale * sd,
                held_rmse: scale * held.sqrt(),
            })
        };
        *found = Residuals {
            autocorrelation: (1..=lags).map(|lag| correlation(&white, &white, lag)).collect(),
            with_inputs: inputs
                .iter()
                .map(|input| (0..=lags).map(|lag| correlation(&white, input, lag)).collect())
                .collect(),
            chance: 1.96 / (white.iter().flatten().count().max(1) as f64).sqrt(),
            horizons: errors[output].iter().enumerate().filter_map(horizon).collect(),
        };
    }
    Ok(found)
}
