//! The filter's steps fused on the host: the same equations as the tensor form, in reused memory.

use std::f64::consts::TAU;

use gpssm_core::dense::symmetrize;
use gpssm_core::simd::{View, add_product, copy, product};
use gpssm_core::{Gaussian, HostLinearization, HostMap, wrap};

use super::{Ekf, Filtered, Steps};
use crate::Error;
use crate::small::{Sizes, whiten};

/// `out` = A P Aᵀ + Q for the map's first `rows` results, where A is as many of the Jacobian's first
/// columns as P has. `half` is working memory for A P.
#[inline(always)]
pub(crate) fn propagate(
    out: &mut [f64],
    half: &mut [f64],
    map: &HostLinearization,
    (sizes, rows): (Sizes, usize),
    covariance: &[f64],
) {
    let (n, all) = (sizes.states, map.mean.len());
    let a = View::new(map.jacobian.as_slice(), all, n).exactly(rows, n);
    sizes.product(half, a, View::new(covariance, n, n));
    if rows == all {
        copy(&mut out[..rows * rows], &map.noise.as_slice()[..rows * rows]);
    } else {
        (0..rows)
            .for_each(|j| copy(&mut out[j * rows..][..rows], &map.noise.as_slice()[j * all..]));
    }
    sizes.add_product(out, 1.0, View::new(half, rows, n), a.t());
    symmetrize(out, rows);
}

/// The part of an update that does not depend on the measured values. All is column-major.
#[derive(Clone)]
pub(crate) struct Gain {
    /// L⁻¹, where L Lᵀ = S = H P Hᵀ + R.
    whiten: Vec<f64>,
    /// W = K L.
    pub(crate) spread: Vec<f64>,
    /// K.
    pub(crate) gain: Vec<f64>,
    cross: Vec<f64>,
    factor: Vec<f64>,
}

impl Gain {
    /// For a covariance of the first `states`.
    pub(crate) fn new(states: usize, outputs: usize) -> Self {
        let [tall, small] = [states * outputs, outputs * outputs].map(|n| vec![0.0; n]);
        let (cross, spread, whiten) = (tall.clone(), tall.clone(), small.clone());
        Self { cross, spread, gain: tall, whiten, factor: small }
    }

    /// Finds the gain, and replaces P by Joseph's (I − K H) P (I − K H)ᵀ + K R Kᵀ. That is
    /// X − (X Hᵀ − K R) Kᵀ with X = P − K H P, which takes no product of two square matrices.
    #[inline(always)]
    pub(crate) fn update(
        &mut self,
        sizes: Sizes,
        covariance: &mut [f64],
        sensor: &HostLinearization,
    ) {
        let (n, o) = (sizes.states, sizes.others);
        let (h, noise) =
            (View::new(sensor.jacobian.as_slice(), o, n), &sensor.noise.as_slice()[..o * o]);
        sizes.product(&mut self.cross, View::new(covariance, n, n), h.t());
        let cross = View::new(&self.cross, n, o);
        copy(&mut self.factor, noise);
        sizes.add_product(&mut self.factor, 1.0, h, cross);
        whiten(&mut self.factor, &mut self.whiten, o);
        let whiten = View::new(&self.whiten, o, o);
        sizes.product(&mut self.spread, cross, whiten.t());
        sizes.product(&mut self.gain, View::new(&self.spread, n, o), whiten);

        let gain = View::new(&self.gain, n, o);
        sizes.add_product(covariance, -1.0, gain, cross.t());
        sizes.product(&mut self.cross, View::new(covariance, n, n), h.t());
        sizes.add_product(&mut self.cross, -1.0, gain, View::new(noise, o, o));
        sizes.add_product(covariance, -1.0, View::new(&self.cross, n, o), gain.t());
        symmetrize(covariance, n);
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
        let (mut spread, covariance) = (sensor.noise.clone(), belief.covariance.as_slice());
        Sizes::fixed(
            states,
            outputs,
            #[inline(always)]
            |sizes| {
                propagate(
                    spread.as_mut_slice(),
                    &mut self.half,
                    sensor,
                    (sizes, sizes.others),
                    covariance,
                );
            },
        );
        let Ok(expected) = Gaussian::new(sensor.mean.clone(), spread) else {
            return self.diverge();
        };
        self.record.outputs.push(expected);
        if output.iter().all(Option::is_none) {
            return self.record.updated.push(belief.clone());
        }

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
        Sizes::fixed(
            states,
            outputs,
            #[inline(always)]
            |sizes| self.gain.update(sizes, belief.covariance.as_mut_slice(), sensor),
        );
        let white = &mut self.half[..outputs];
        let (errors, spread) =
            (View::new(&self.vector, outputs, 1), View::new(&self.gain.spread, states, outputs));
        product(white, View::new(&self.gain.whiten, outputs, outputs), errors);
        add_product(belief.mean.as_mut_slice(), 1.0, spread, View::new(white, outputs, 1));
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
        let (before, after) = (updated.covariance.as_slice(), belief.covariance.as_mut_slice());
        Sizes::fixed(
            updated.mean.len(),
            1,
            #[inline(always)]
            |sizes| propagate(after, &mut self.half, &self.step, (sizes, sizes.states), before),
        );
        if !belief.mean.iter().chain(belief.covariance.as_slice()).all(|v| v.is_finite()) {
            self.diverge();
        }
    }

    fn finish(self) -> Result<Filtered, Error> {
        self.failure.map_or(Ok(self.record), Err)
    }
}
