//! What the filter's likelihood says about the noise and about θ.

use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View, add_square};
use gpssm_core::{Series, dense};

use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::{Estimate, Noise};
use crate::fitted::steps::{Sensitivity, Step};
use crate::spec::compiled::CompiledSetup;

/// Learned noise stays between these multiples of its state's or output's size. The floor keeps the
/// filter sound on a log that has no noise.
const NOISE_LIMITS: (f64, f64) = (2e-4, 3.0);

/// The readings whose information is added at once.
const ROWS_PER_SUM: usize = 128;

/// For each state's noise, then each output's: the smoothed disturbances' sum of squares, and what
/// it would be on average if the noise were right. Their difference is the log-likelihood's
/// derivative by the log standard deviation.
pub(super) struct Evidence {
    found: Vec<f64>,
    expected: Vec<f64>,
    /// Σ r rᵀ and Σ N, which are the same two sums for noise in any direction.
    pushes: DMatrix<f64>,
    room: DMatrix<f64>,
}

impl Evidence {
    pub(super) fn new(compiled: &CompiledSetup) -> Self {
        let zeros = vec![0.0; compiled.states() + compiled.outputs()];
        let square = DMatrix::zeros(compiled.states(), compiled.states());
        Self { found: zeros.clone(), expected: zeros, pushes: square.clone(), room: square }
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
            self.pushes.ger(1.0, &r, &r, 1.0);
            self.room += &n;
            let weighted = &step.precision * &step.innovation;
            let (error, spread) = (
                &weighted - step.gain.tr_mul(&r),
                &step.precision + step.gain.flipped().times(&n).times(&step.gain),
            );
            for (k, &output) in step.measured.iter().enumerate() {
                let variance = dynamics.sensor.noise()[(output, output)];
                self.found[states + output] += variance * error[k] * error[k];
                self.expected[states + output] += variance * spread[(k, k)];
            }
            r = step.h.tr_mul(&weighted) + step.carried.tr_mul(&r);
            n = step.h.flipped().times(&step.precision).times(&step.h)
                + step.carried.flipped().times(&n).times(&step.carried);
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
                let least = (NOISE_LIMITS.0 * noise.sizes[i]).min(*sd);
                *sd = (*sd * factor).clamp(
                    if noise.shared.is_some() { 1e-3 * least } else { least }.max(1e-12).min(*sd),
                    (NOISE_LIMITS.1 * noise.sizes[i]).max(*sd),
                );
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

/// As [`fit_noise`], with a full covariance for the process noise, all of which becomes Γ Γᵀ. Each
/// round scales it along the axes in which the two sums differ.
pub(super) fn fit_shared_noise(
    context: &Context,
    estimate: &mut Estimate,
    data: &[&Series],
    sensors: bool,
    rounds: usize,
) -> Result<(), Error> {
    let (noise, states) = (&mut estimate.noise, context.compiled.states());
    let mut whole =
        DMatrix::from_diagonal(&DVector::from_vec(noise.process.clone()).map(|sd| sd * sd));
    noise.shared.iter().for_each(|shared| whole += shared * shared.transpose());
    noise.shared = Some(dense::cholesky(&whole)?);
    noise.process.iter_mut().for_each(|sd| *sd *= 1e-2);
    for _ in 0..rounds {
        let (dynamics, mut evidence) =
            (context.dynamics(estimate)?, Evidence::new(&context.compiled));
        for series in data {
            evidence.add(&dynamics, &dynamics.filter(&estimate.initial, series)?, series)?;
        }
        evidence.adjust(&mut estimate.noise, [false, sensors], 0.8);
        let Some(shared) = &mut estimate.noise.shared else { break };
        let along = |sum: &DMatrix<f64>| shared.tr_mul(sum) * &*shared;
        let (found, expected) = (along(&evidence.pushes), along(&evidence.room));
        let whiten = dense::invert_lower(&dense::cholesky(
            &(&expected + DMatrix::identity(states, states) * 0.1),
        )?)?;
        let excess = &whiten * (found - expected) * whiten.transpose();
        gpssm_core::Error::check_finite("the evidence on the noise", excess.as_slice())?;
        let eigen = excess.symmetric_eigen();
        let factors = eigen.eigenvalues.map(|excess| (1.0 + 0.8 * excess).clamp(0.25, 4.0).sqrt());
        let axes = whiten.tr_mul(&eigen.eigenvectors);
        let change = &axes
            * DMatrix::from_diagonal(&factors)
            * axes.clone().try_inverse().unwrap_or(axes.transpose());
        *shared = &*shared * change.transpose();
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

/// The Fisher information about θ in a recording, in units of θ's prior standard deviations: each
/// row adds dᵀ S⁻¹ d, where d is its prediction's slope by θ.
pub(super) fn information(
    dynamics: &ScaledDynamics,
    filtered: &Filtered,
    series: &Series,
) -> Result<DMatrix<f64>, Error> {
    let sds = DVector::from_vec(dynamics.host.compiled.constant_sds());
    let (mut total, mut slopes) =
        (DMatrix::zeros(sds.len(), sds.len()), Sensitivity::new(dynamics, sds.len()));
    let mut rows = Vec::new();
    for (row, step) in Step::along(dynamics, filtered, series).enumerate() {
        let step = step?;
        let seen = slopes.advance(&step, filtered, series, row).select_rows(&step.measured);
        rows.extend_from_slice(seen.flipped().times(&dense::cholesky(&step.precision)?).as_slice());
        if rows.len() >= ROWS_PER_SUM * sds.len() || row + 1 == series.len() {
            add_square(
                total.as_mut_slice(),
                1.0,
                View::new(&rows, sds.len(), rows.len() / sds.len()),
            );
            rows.clear();
        }
    }
    dense::mirror(total.as_mut_slice(), sds.len());
    gpssm_core::Error::check_finite("the information about the constants", total.as_slice())?;
    Ok(total.component_mul(&(&sds * sds.transpose())))
}
