//! The filter's steps fused on the host: the same equations as the tensor form, in reused memory.

use std::f64::consts::TAU;

use gpssm_core::dense::symmetrize;
use gpssm_core::{Gaussian, HostLinearization, HostMap, wrap};

use super::{Ekf, Filtered, Steps};
use crate::Error;
use crate::small::{add_outer, add_product, outer, product, whiten};

/// `out` = A P Aᵀ + Q, where A is as many of the Jacobian's first columns as P has.
/// Leaves A P in `half`.
#[inline(always)]
pub(crate) fn propagate(
    out: &mut [f64],
    half: &mut [f64],
    map: &HostLinearization,
    covariance: &[f64],
) {
    let rows = map.mean.len();
    let a = &map.jacobian.as_slice()[..half.len()];
    product(half, a, covariance, rows);
    out.copy_from_slice(map.noise.as_slice());
    add_outer(out, 1.0, half, a, rows);
    symmetrize(out, rows);
}

/// The part of an update that does not depend on the measured values. All is column-major.
#[derive(Clone)]
pub(crate) struct Gain {
    /// P Hᵀ.
    pub(crate) cross: Vec<f64>,
    /// L⁻¹, where L Lᵀ = S = H P Hᵀ + R.
    pub(crate) whiten: Vec<f64>,
    /// W = K L.
    pub(crate) spread: Vec<f64>,
    /// K.
    pub(crate) gain: Vec<f64>,
    /// I − K H.
    pub(crate) kept: Vec<f64>,
    factor: Vec<f64>,
    gain_noise: Vec<f64>,
    half: Vec<f64>,
}

impl Gain {
    pub(crate) fn new(states: usize, outputs: usize) -> Self {
        let [tall, small, big] =
            [states * outputs, outputs * outputs, states * states].map(|n| vec![0.0; n]);
        Self {
            cross: tall.clone(),
            spread: tall.clone(),
            gain: tall.clone(),
            gain_noise: tall,
            whiten: small.clone(),
            factor: small,
            kept: big.clone(),
            half: big,
        }
    }

    /// Finds the gain, and replaces P by (I − K H) P (I − K H)ᵀ + K R Kᵀ.
    #[inline(always)]
    pub(crate) fn update(&mut self, covariance: &mut [f64], sensor: &HostLinearization) {
        let (outputs, states) = sensor.jacobian.shape();
        let (h, noise) = (sensor.jacobian.as_slice(), sensor.noise.as_slice());
        outer(&mut self.cross, covariance, h, states);
        self.factor.copy_from_slice(noise);
        add_product(&mut self.factor, 1.0, h, &self.cross, outputs);
        whiten(&mut self.factor, &mut self.whiten, outputs);
        outer(&mut self.spread, &self.cross, &self.whiten, states);
        product(&mut self.gain, &self.spread, &self.whiten, states);

        self.kept.fill(0.0);
        self.kept.iter_mut().step_by(states + 1).for_each(|diagonal| *diagonal = 1.0);
        add_product(&mut self.kept, -1.0, &self.gain, h, states);
        product(&mut self.half, &self.kept, covariance, states);
        outer(covariance, &self.half, &self.kept, states);
        product(&mut self.gain_noise, &self.gain, noise, states);
        add_outer(covariance, 1.0, &self.gain_noise, &self.gain, states);
        symmetrize(covariance, states);
    }
}

pub(super) struct Recorder<'a> {
    transition: &'a dyn HostMap,
    measurement: &'a dyn HostMap,
    periods: Vec<Option<f64>>,
    step: HostLinearization,
    sensor: HostLinearization,
    gain: Gain,
    vector: Vec<f64>,
    half: Vec<f64>,
    record: Filtered,
    failure: Option<Error>,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(
        ekf: &Ekf<'_>,
        transition: &'a dyn HostMap,
        measurement: &'a dyn HostMap,
        prior: &Gaussian,
    ) -> Self {
        let (states, outputs) = (prior.mean.len(), ekf.measurement.outputs());
        Self {
            transition,
            measurement,
            periods: (0..outputs).map(|output| ekf.measurement.period(output)).collect(),
            step: HostLinearization::new(states + ekf.transition.inputs(), states),
            sensor: HostLinearization::new(states, outputs),
            gain: Gain::new(states, outputs),
            vector: Vec::new(),
            half: vec![0.0; states * states.max(outputs)],
            record: Filtered::starting_at(prior),
            failure: None,
        }
    }

    fn diverge(&mut self) {
        self.failure.get_or_insert(Error::Diverged { row: self.record.predicted.len() - 1 });
    }
}

impl Steps for Recorder<'_> {
    fn update(&mut self, output: &[Option<f64>]) {
        self.record.predicted.push(self.record.next.clone());
        let (belief, sensor) = (&mut self.record.next, &mut self.sensor);
        let (outputs, states) = sensor.jacobian.shape();
        self.measurement.linearize_into(belief.mean.as_slice(), sensor);
        let mut spread = sensor.noise.clone();
        propagate(
            spread.as_mut_slice(),
            &mut self.half[..outputs * states],
            sensor,
            belief.covariance.as_slice(),
        );
        let Ok(expected) = Gaussian::new(sensor.mean.clone(), spread) else {
            return self.diverge();
        };
        self.record.outputs.push(expected);

        self.vector.clear();
        for (i, measured) in output.iter().enumerate() {
            self.vector.push(measured.map_or(0.0, |y| wrap(y - sensor.mean[i], self.periods[i])));
            if measured.is_none() {
                sensor.jacobian.fill_row(i, 0.0);
                sensor.noise.fill_row(i, 0.0);
                sensor.noise.fill_column(i, 0.0);
                sensor.noise[(i, i)] = 1.0;
            }
        }
        self.gain.update(belief.covariance.as_mut_slice(), sensor);
        let white = &mut self.half[..outputs];
        product(white, &self.gain.whiten, &self.vector, outputs);
        add_product(belief.mean.as_mut_slice(), 1.0, &self.gain.spread, white, states);
        for i in (0..outputs).filter(|&i| output[i].is_some()) {
            let precision = self.gain.whiten[i * (outputs + 1)];
            self.record.log_likelihood += precision.ln() - 0.5 * (white[i] * white[i] + TAU.ln());
        }
        self.record.updated.push(belief.clone());
    }

    fn predict(&mut self, input: &[f64]) {
        let Some(updated) = self.record.updated.last() else { return };
        let belief = &mut self.record.next;
        self.vector.clear();
        self.vector.extend(updated.mean.iter().chain(input));
        self.transition.linearize_into(&self.vector, &mut self.step);
        belief.mean.copy_from(&self.step.mean);
        let half = &mut self.half[..belief.covariance.len()];
        propagate(
            belief.covariance.as_mut_slice(),
            half,
            &self.step,
            updated.covariance.as_slice(),
        );
        if !belief.mean.iter().chain(belief.covariance.as_slice()).all(|v| v.is_finite()) {
            self.diverge();
        }
    }

    fn finish(self) -> Result<Filtered, Error> {
        self.failure.map_or(Ok(self.record), Err)
    }
}
