//! What the filter's likelihood says about the noise and about θ.

use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{HostLinearization, HostMap, Series, dense, wrap};
use gpssm_expr::Order;

use super::Context;
use crate::Error;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::{Estimate, Noise};
use crate::spec::compiled::CompiledSetup;

/// Learned noise stays between these multiples of its state's or output's size. The floor keeps the
/// filter sound on a log that has no noise.
const NOISE_LIMITS: (f64, f64) = (2e-4, 3.0);

/// The filter at one row, linearised. Only the measured outputs have rows.
struct Step {
    measured: Vec<usize>,
    /// v = y − g(μ).
    innovation: DVector<f64>,
    h: DMatrix<f64>,
    /// S⁻¹.
    precision: DMatrix<f64>,
    /// A K.
    gain: DMatrix<f64>,
    /// L = A (I − K H).
    carried: DMatrix<f64>,
}

impl Step {
    fn along<'a>(
        dynamics: &'a ScaledDynamics,
        filtered: &'a Filtered,
        series: &'a Series,
    ) -> impl DoubleEndedIterator<Item = Result<Self, Error>> + 'a {
        let compiled = &*dynamics.host.compiled;
        let states = compiled.states();
        let mut step = HostLinearization::new(compiled.width(), states);
        let mut sensor = HostLinearization::new(states, compiled.outputs());
        (0..series.len()).map(move |row| {
            let (before, output) = (&filtered.predicted[row], series.output(row));
            dynamics.sensor.linearize_into(before.mean.as_slice(), &mut sensor);
            dynamics.host.linearize_into(
                &[filtered.updated[row].mean.as_slice(), series.input(row)].concat(),
                &mut step,
            );
            let measured: Vec<usize> = (0..output.len()).filter(|&i| output[i].is_some()).collect();
            let errors = measured
                .iter()
                .map(|&i| wrap(output[i].unwrap_or(0.0) - sensor.mean[i], compiled.periods[i]));
            let h = sensor.jacobian.select_rows(&measured);
            let precision = dense::invert(
                &filtered.outputs[row].covariance.select_rows(&measured).select_columns(&measured),
            )?;
            let a = step.jacobian.columns(0, states);
            let gain = a * (&before.covariance * h.transpose() * &precision);
            let innovation = DVector::from_iterator(measured.len(), errors);
            Ok(Self { carried: a - &gain * &h, innovation, measured, h, precision, gain })
        })
    }
}

/// For each state's noise, then each output's: the smoothed disturbances' sum of squares, and what
/// it would be on average if the noise were right. Their difference is the log-likelihood's
/// derivative by the log standard deviation.
pub(super) struct Evidence {
    found: Vec<f64>,
    expected: Vec<f64>,
}

impl Evidence {
    pub(super) fn new(compiled: &CompiledSetup) -> Self {
        let zeros = vec![0.0; compiled.states() + compiled.outputs()];
        Self { found: zeros.clone(), expected: zeros }
    }

    /// Koopman's disturbance smoother: r ← Hᵀ S⁻¹ v + Lᵀ r and N ← Hᵀ S⁻¹ H + Lᵀ N L, backwards.
    pub(super) fn add(
        &mut self,
        dynamics: &ScaledDynamics,
        filtered: &Filtered,
        series: &Series,
    ) -> Result<(), Error> {
        let states = dynamics.host.process_sd.len();
        let (mut r, mut n) = (DVector::<f64>::zeros(states), DMatrix::<f64>::zeros(states, states));
        for step in Step::along(dynamics, filtered, series).rev() {
            let step = step?;
            for (i, sd) in dynamics.host.process_sd.iter().enumerate() {
                self.found[i] += (sd * r[i]).powi(2);
                self.expected[i] += sd * sd * n[(i, i)];
            }
            let weighted = &step.precision * &step.innovation;
            let (error, spread) = (
                &weighted - step.gain.tr_mul(&r),
                &step.precision + step.gain.tr_mul(&n) * &step.gain,
            );
            for (k, &output) in step.measured.iter().enumerate() {
                let variance = dynamics.sensor.noise()[(output, output)];
                self.found[states + output] += variance * error[k] * error[k];
                self.expected[states + output] += variance * spread[(k, k)];
            }
            r = step.h.tr_mul(&weighted) + step.carried.tr_mul(&r);
            n = step.h.tr_mul(&step.precision) * &step.h + step.carried.tr_mul(&n) * &step.carried;
        }
        Ok(())
    }

    /// Moves each learned noise this share of the way to where the two sums agree.
    pub(super) fn adjust(&self, noise: &mut Noise, learned: [bool; 2], share: f64) {
        let process = noise.process.iter_mut().map(|sd| (sd, learned[0]));
        let all = process.chain(noise.measurement.iter_mut().map(|sd| (sd, learned[1])));
        for (i, (sd, _)) in all.enumerate().filter(|(_, (_, learned))| *learned) {
            let excess = (self.found[i] - self.expected[i]) / (self.expected[i] + 1e-3);
            let factor = (1.0 + share * excess).clamp(0.25, 4.0).sqrt();
            if factor.is_finite() {
                *sd = (*sd * factor)
                    .clamp(NOISE_LIMITS.0 * noise.sizes[i], NOISE_LIMITS.1 * noise.sizes[i]);
            }
        }
    }
}

/// Whether the process noise and the measurement noise are learned.
pub(super) fn learned(compiled: &CompiledSetup) -> [bool; 2] {
    let model = &compiled.setup.model;
    [model.process_noise.is_learned(), model.measurement_noise.is_learned()]
}

/// Fits the `learned` noises to the filter's likelihood on `data`, by a fixed-point iteration.
pub(super) fn fit_noise(
    context: &Context,
    estimate: &mut Estimate,
    data: &[&Series],
    learned: [bool; 2],
    rounds: usize,
) -> Result<(), Error> {
    for _ in 0..if learned.contains(&true) { rounds } else { 0 } {
        let dynamics = context.dynamics(estimate)?;
        let mut evidence = Evidence::new(&context.compiled);
        for series in data {
            evidence.add(&dynamics, &dynamics.filter(&estimate.initial, series)?, series)?;
        }
        evidence.adjust(&mut estimate.noise, learned, 0.8);
    }
    Ok(())
}

/// Nudges the learned noises by one stretch of a stream, of which `seen` rows came before.
pub(super) fn follow_noise(
    dynamics: &ScaledDynamics,
    filtered: &Filtered,
    series: &Series,
    noise: &mut Noise,
    seen: u64,
) -> Result<(), Error> {
    let compiled = &dynamics.host.compiled;
    if learned(compiled).contains(&true) {
        let mut evidence = Evidence::new(compiled);
        evidence.add(dynamics, filtered, series)?;
        let rows = series.len() as f64;
        evidence.adjust(
            noise,
            learned(compiled),
            rows / (rows + (seen as f64).clamp(20.0, 2000.0)),
        );
    }
    Ok(())
}

/// The Fisher information about θ in a recording, in units of θ's prior standard deviations.
///
/// With e = ∂μ/∂θ, each row adds dᵀ S⁻¹ d, where d = H e + ∂g/∂θ, and e ← L e + ∂m/∂θ − A K ∂g/∂θ.
pub(super) fn information(
    dynamics: &ScaledDynamics,
    filtered: &Filtered,
    series: &Series,
) -> Result<DMatrix<f64>, Error> {
    let compiled = &*dynamics.host.compiled;
    let (sds, constants) = (compiled.constant_sds(), &dynamics.host.constants);
    let mut registers = Vec::new();
    let mut by_constants =
        |function: &gpssm_expr::Function, state: &DVector<f64>, input: &[f64]| {
            function.run_on(&[state.as_slice(), input, constants], &mut registers, Order::First);
            let mut jacobian = DMatrix::zeros(function.outputs().len(), sds.len());
            for partial in function.partials() {
                if let Some(k) = partial.input.checked_sub(state.len() + input.len()) {
                    jacobian[(partial.output, k)] = registers[partial.register] * sds[k];
                }
            }
            jacobian
        };
    let mut total = DMatrix::zeros(sds.len(), sds.len());
    let mut sensitivity = DMatrix::zeros(compiled.states(), sds.len());
    for (row, step) in Step::along(dynamics, filtered, series).enumerate() {
        let step = step?;
        let direct = by_constants(&compiled.measurement, &filtered.predicted[row].mean, &[])
            .select_rows(&step.measured);
        let seen = &step.h * &sensitivity + &direct;
        total += seen.tr_mul(&step.precision) * seen;
        let pushed = by_constants(&compiled.mean, &filtered.updated[row].mean, series.input(row));
        sensitivity = step.carried * sensitivity + pushed - step.gain * direct;
    }
    gpssm_core::Error::check_finite("the information about the constants", total.as_slice())?;
    Ok(total)
}
