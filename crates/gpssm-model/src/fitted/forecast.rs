//! Predicting each row of a recording from the rows before it.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, Series, dense, wrap};
use gpssm_expr::Order;
use rand_distr::{Distribution, StandardNormal};

use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::Estimate;
use crate::fitted::steps::{Sensitivity, Step};
use crate::spec::scaling::moments;
use crate::{Error, SetAside, random};

const PARTICLES: usize = 256;
/// The filter bridges shorter gaps in the measurements as well as particles would.
const SHORTEST_FREE_RUN: usize = 5;
/// The filter takes this many rows at once, which bounds its memory.
const ROWS_PER_PASS: usize = 2048;
/// The uncertainty of what was learned adds at most this many of an output's sizes to its band.
const WIDEST: f64 = 3.0;
/// A band takes on its calibrated widening over about this many rows without a measurement.
const WIDENING_ROWS: f64 = 10.0;

/// How a forecast crosses rows that have no measurements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Propagation {
    /// By sampling rollouts, whose spread gives the band.
    #[default]
    Samples,
    /// By following the mean alone, with a band from the linearised model.
    Mean,
}

/// Each output at each row, predicted before that row's measurement was used.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Forecast {
    /// `rows × outputs`
    pub mean: DMatrix<f64>,
    /// `rows × outputs`, measurement noise included.
    pub sd: DMatrix<f64>,
    /// The readings that were not believed, and so did not set the state.
    pub set_aside: Vec<SetAside>,
}

impl Forecast {
    /// In the model's units, and before any widening. The first rows may have `early` dynamics of
    /// their own.
    pub(crate) fn new(
        dynamics: &ScaledDynamics,
        early: Option<(&ScaledDynamics, usize)>,
        prior: &Gaussian,
        series: &Series,
        propagation: Propagation,
    ) -> Result<Self, Error> {
        let empty = DMatrix::zeros(series.len(), series.output_count());
        let mut forecast = Self { mean: empty.clone(), sd: empty, set_aside: Vec::new() };
        let (mut belief, mut row) = (prior.clone(), 0);
        let mut free_runs =
            if propagation == Propagation::Samples { gaps(series) } else { Vec::new() };
        if let Some((early, rows)) = early {
            row = rows.min(series.len());
            belief = forecast.filter(early, &belief, series, 0..row)?;
            free_runs.iter_mut().for_each(|gap| gap.start = gap.start.max(row));
        }
        free_runs.retain(|gap| gap.len() >= SHORTEST_FREE_RUN);
        for run in free_runs.into_iter().chain(std::iter::once(series.len()..series.len())) {
            for first in (row..run.start).step_by(ROWS_PER_PASS) {
                belief = forecast.filter(
                    dynamics,
                    &belief,
                    series,
                    first..run.start.min(first + ROWS_PER_PASS),
                )?;
            }
            if !run.is_empty() {
                belief = forecast.sample(dynamics, &belief, series, run.clone())?;
            }
            row = run.end;
        }
        Ok(forecast)
    }

    fn filter(
        &mut self,
        dynamics: &ScaledDynamics,
        belief: &Gaussian,
        series: &Series,
        rows: Range<usize>,
    ) -> Result<Gaussian, Error> {
        let filtered =
            dynamics.filter(belief, &series.slice(rows.clone())).map_err(|error| match error {
                gpssm_control::Error::Diverged { row } => Error::Forecast { row: rows.start + row },
                other => other.into(),
            })?;
        for (row, output) in rows.zip(&filtered.outputs) {
            self.mean.set_row(row, &output.mean.transpose());
            self.sd.set_row(row, &output.covariance.diagonal().map(f64::sqrt).transpose());
        }
        Ok(filtered.next)
    }

    /// Rolls particles from `belief` through `rows`, and returns their moments after the last.
    fn sample(
        &mut self,
        dynamics: &ScaledDynamics,
        belief: &Gaussian,
        series: &Series,
        rows: Range<usize>,
    ) -> Result<Gaussian, Error> {
        let (host, compiled) = (&dynamics.host, &*dynamics.host.compiled);
        let mut generator = random::stream(compiled.setup.seed, rows.start as u64);
        let mut noise = |size: usize| {
            let half = DMatrix::<f64>::from_fn(size, PARTICLES / 2, |_, _| {
                StandardNormal.sample(&mut generator)
            });
            DMatrix::from_fn(size, PARTICLES, |i, p| {
                if p % 2 == 0 { half[(i, p / 2)] } else { -half[(i, p / 2)] }
            })
        };
        let states = compiled.states();
        let mut particles = dense::cholesky(&belief.covariance)? * noise(states);
        particles.column_iter_mut().for_each(|mut particle| particle += &belief.mean);
        let (mut scratch, mut point) = (Vec::new(), Vec::new());
        let mut work = host.workings(&mut scratch);
        for row in rows.clone() {
            self.summarize(dynamics, &particles, row)?;
            let (signal, process) =
                (&host.output_factor * noise(compiled.layout.driven.len()), noise(states));
            let shared = &host.shared * noise(host.shared.ncols());
            for (p, particle) in particles.as_mut_slice().chunks_exact_mut(states).enumerate() {
                point.clear();
                point.extend(particle.iter().chain(series.input(row)));
                let sd = host.moments(&point, &mut work, particle, Order::Values).sqrt();
                for link in &compiled.links {
                    particle[link.state] += link.weight * sd * signal[(link.output, p)];
                }
                for (i, value) in particle.iter_mut().enumerate() {
                    *value += host.process_sd[i] * process[(i, p)] + shared[(i, p)];
                }
            }
        }
        let mean: DVector<f64> = particles.column_mean();
        particles.column_iter_mut().for_each(|mut particle| particle -= &mean);
        Gaussian::new(mean, &particles * particles.transpose() / PARTICLES as f64)
            .map_err(|_| Error::Forecast { row: rows.end - 1 })
    }

    fn summarize(
        &mut self,
        dynamics: &ScaledDynamics,
        particles: &DMatrix<f64>,
        row: usize,
    ) -> Result<(), Error> {
        let compiled = &*dynamics.host.compiled;
        let (mut outputs, mut registers) =
            (DMatrix::zeros(PARTICLES, compiled.outputs()), Vec::new());
        for (p, particle) in particles.as_slice().chunks_exact(compiled.states()).enumerate() {
            compiled.measurement.run_on(
                &[particle, &dynamics.host.constants],
                &mut registers,
                Order::Values,
            );
            for (output, &register) in compiled.measurement.outputs().iter().enumerate() {
                outputs[(p, output)] = registers[register];
            }
        }
        for (output, values) in outputs.as_slice().chunks_exact(PARTICLES).enumerate() {
            let period = compiled.periods[output];
            let centre = period.map_or(0.0, |period| circular_mean(values, period));
            let (mean, sd) = moments(values.iter().map(|value| wrap(value - centre, period)));
            if !sd.is_finite() {
                return Err(Error::Forecast { row });
            }
            self.mean[(row, output)] = centre + mean;
            self.sd[(row, output)] = (sd * sd + dynamics.sensor.noise()[(output, output)]).sqrt();
        }
        Ok(())
    }

    /// Adds d Σ dᵀ to each variance, where Σ is the covariance of θ and W, and d the slope by them of
    /// the prediction along the mean's path. It is a linearisation, so it stops growing at many times
    /// the output's size, and stays there from any row where the path is lost.
    pub(crate) fn add_uncertainty(
        &mut self,
        dynamics: &ScaledDynamics,
        estimate: &Estimate,
        series: &Series,
    ) {
        let Some(covariance) = &estimate.covariance else { return };
        let (mut slopes, mut belief) =
            (Sensitivity::new(dynamics, covariance.nrows()), estimate.initial.clone());
        let mut variances =
            DMatrix::from_element(series.len(), series.output_count(), f64::INFINITY);
        for first in (0..series.len()).step_by(ROWS_PER_PASS) {
            let rows = series.slice(first..first + ROWS_PER_PASS);
            let Ok(filtered) = dynamics.filter(&belief, &rows) else { break };
            for (row, step) in
                Step::along(dynamics, &filtered, &rows).map_while(Result::ok).enumerate()
            {
                let seen = slopes.advance(&step, &filtered, &rows, row).transpose();
                for (output, seen) in seen.column_iter().enumerate() {
                    variances[(first + row, output)] = seen.dot(&(covariance * seen)).abs();
                }
            }
            belief = filtered.next;
        }
        let sizes = &estimate.noise.sizes[belief.mean.len()..];
        for (k, (sd, variance)) in self.sd.iter_mut().zip(&variances).enumerate() {
            let most = WIDEST * sizes[k / series.len()]
                + (self.mean[k] - self.mean[k - k % series.len()]).abs();
            *sd = sd.hypot(variance.sqrt().min(most));
        }
    }

    /// Multiplies each band by its factor, phased in as the last measurement recedes.
    pub(crate) fn widen(&mut self, series: &Series, factors: &[f64]) {
        let mut gap = 0.0;
        for (row, (_, outputs)) in series.iter().enumerate() {
            for (output, factor) in factors.iter().enumerate() {
                self.sd[(row, output)] *= factor + (1.0 - factor) * (-gap / WIDENING_ROWS).exp();
            }
            gap = if outputs.iter().any(Option::is_some) { 0.0 } else { gap + 1.0 };
        }
    }
}

fn circular_mean(values: &[f64], period: f64) -> f64 {
    let turn = std::f64::consts::TAU / period;
    let (sine, cosine) =
        values.iter().fold((0.0, 0.0), |(s, c), v| (s + (v * turn).sin(), c + (v * turn).cos()));
    sine.atan2(cosine) / turn
}

/// The stretches of rows that have no measurement: one, often empty, before each measured row and
/// after the last.
pub(crate) fn gaps(series: &Series) -> Vec<Range<usize>> {
    let measured = (0..series.len()).filter(|&row| series.output(row).iter().any(Option::is_some));
    let mut start = 0;
    measured.chain([series.len()]).map(|row| std::mem::replace(&mut start, row + 1)..row).collect()
}
