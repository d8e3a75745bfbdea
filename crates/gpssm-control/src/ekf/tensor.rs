//! The filter's steps on backend tensors. None of them reads back from the device.

use std::f64::consts::TAU;

use burn::tensor::Tensor;
use gpssm_core::{
    Compute, Gaussian, GaussianBatch, Linearization, Measurement, Transition, batch, to_values,
};

use super::{Ekf, Filtered, Steps};
use crate::Error;

/// μ̄ = f(μ, u) and P̄ = A P Aᵀ + Q, where A = ∂f/∂x.
///
/// # Shapes
///
/// `inputs` is `[batch, inputs]`, or `None` for a plant that has none.
pub fn predict(
    transition: &dyn Transition,
    belief: GaussianBatch,
    inputs: Option<Tensor<2>>,
) -> GaussianBatch {
    let states = belief.mean.dims()[1];
    let step =
        transition.linearize(Tensor::cat([belief.mean].into_iter().chain(inputs).collect(), 1));
    let a = step.jacobian.narrow(2, 0, states);
    GaussianBatch::new(step.mean, batch::symmetrize(sandwich(a, belief.covariance) + step.noise))
}

/// μ′ = μ + K (y − g(μ)), for each belief of the batch.
///
/// # Shapes
///
/// `measured` and `present` are `[batch, outputs]`. `present` is 1 where an output was measured and
/// 0 where it is missing; `measured` must be finite even there.
pub fn update(
    measurement: &dyn Measurement,
    belief: GaussianBatch,
    measured: Tensor<2>,
    present: Tensor<2>,
) -> GaussianBatch {
    let sensor = measurement.linearize(belief.mean.clone());
    condition(measurement, &sensor, belief, measured, present).0
}

/// A B Aᵀ.
pub(crate) fn sandwich(a: Tensor<3>, b: Tensor<3>) -> Tensor<3> {
    a.clone().matmul(b).matmul(a.transpose())
}

/// The part of an update that does not depend on the measured values.
pub(crate) struct Gain {
    /// L⁻¹, where L Lᵀ = S = H P Hᵀ + R.
    pub(crate) whiten: Tensor<3>,
    /// W = K L = P Hᵀ L⁻ᵀ, which turns a whitened innovation into a move of the mean.
    pub(crate) spread: Tensor<3>,
    /// (I − K H) P (I − K H)ᵀ + K R Kᵀ.
    pub(crate) covariance: Tensor<3>,
}

impl Gain {
    pub(crate) fn new(covariance: Tensor<3>, h: Tensor<3>, noise: Tensor<3>) -> Self {
        let [batch, outputs, states] = h.dims();
        let compute = Compute::of(&h);
        let identity = |size| compute.identity(size).unsqueeze::<3>().expand([batch, size, size]);
        let cross = covariance.clone().matmul(h.clone().transpose());
        let factor = batch::cholesky(h.clone().matmul(cross.clone()) + noise.clone());
        let whiten = batch::solve_lower(factor, identity(outputs));
        let spread = cross.matmul(whiten.clone().transpose());
        let gain = spread.clone().matmul(whiten.clone());
        let kept = identity(states) - gain.clone().matmul(h);
        let covariance = batch::symmetrize(sandwich(kept, covariance) + sandwich(gain, noise));
        Self { whiten, spread, covariance }
    }
}

/// The updated belief and the measurements' log-density, `[batch, 1]`.
///
/// A missing output becomes one that says nothing: no slope, no error, and unit noise of its own.
fn condition(
    measurement: &dyn Measurement,
    sensor: &Linearization,
    belief: GaussianBatch,
    measured: Tensor<2>,
    present: Tensor<2>,
) -> (GaussianBatch, Tensor<2>) {
    let outputs = measurement.outputs();
    let compute = Compute::of(&measured);
    let identity = compute.identity(outputs).unsqueeze::<3>();
    let rows = present.clone().unsqueeze_dim::<3>(2);
    let noise = sensor.noise.clone() * rows.clone() * rows.clone().transpose()
        + identity.clone() * (1.0 - rows.clone());
    let gain = Gain::new(belief.covariance, sensor.jacobian.clone() * rows.clone(), noise);

    let periods: Vec<_> = (0..outputs).map(|output| measurement.period(output)).collect();
    let error = batch::wrap(measured - sensor.mean.clone(), &periods);
    let white = gain.whiten.clone().matmul(error.unsqueeze_dim::<3>(2) * rows);
    let mean = belief.mean + gain.spread.matmul(white.clone()).squeeze_dim(2);
    let per_output = (gain.whiten * identity).sum_dim(2).log() - white.square() * 0.5;
    let density = per_output.squeeze_dim::<2>(2) - present * (0.5 * TAU.ln());
    (GaussianBatch::new(mean, gain.covariance), density.sum_dim(1))
}

/// Keeps every row's results on the device, and reads them back once.
pub(super) struct Recorder<'a> {
    ekf: &'a Ekf<'a>,
    belief: GaussianBatch,
    predicted: Vec<GaussianBatch>,
    updated: Vec<GaussianBatch>,
    outputs: Vec<GaussianBatch>,
    densities: Vec<Tensor<2>>,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(ekf: &'a Ekf<'a>, prior: &Gaussian) -> Self {
        let belief = GaussianBatch::from_host(prior, &ekf.compute);
        let (predicted, updated, outputs, densities) = Default::default();
        Self { ekf, belief, predicted, updated, outputs, densities }
    }

    fn row(&self, values: Vec<f64>) -> Tensor<2> {
        let size = values.len();
        self.ekf.compute.tensor(values, [1, size])
    }
}

impl Steps for Recorder<'_> {
    fn update(&mut self, output: &[Option<f64>]) {
        let before = self.belief.clone();
        let sensor = self.ekf.measurement.linearize(before.mean.clone());
        let spread =
            sandwich(sensor.jacobian.clone(), before.covariance.clone()) + sensor.noise.clone();
        self.outputs.push(GaussianBatch::new(sensor.mean.clone(), spread));
        let measured = self.row(output.iter().map(|y| y.unwrap_or(0.0)).collect());
        let present = self.row(output.iter().map(|y| f64::from(y.is_some())).collect());
        let (after, density) =
            condition(self.ekf.measurement, &sensor, before.clone(), measured, present);
        self.predicted.push(before);
        self.updated.push(after.clone());
        self.densities.push(density);
        self.belief = after;
    }

    fn predict(&mut self, input: &[f64]) {
        let input = (!input.is_empty()).then(|| self.row(input.to_vec()));
        self.belief = predict(self.ekf.transition, self.belief.clone(), input);
    }

    fn finish(mut self) -> Result<Filtered, Error> {
        let rows = self.densities.len();
        let read = |batches| -> Result<Vec<Gaussian>, Error> {
            let beliefs = GaussianBatch::concatenate(batches).to_host()?.into_iter().enumerate();
            beliefs
                .map(|(row, b)| b.map_err(|_| Error::Diverged { row: row.min(rows - 1) }))
                .collect()
        };
        let updated = read(self.updated)?;
        self.predicted.push(self.belief);
        let mut predicted = read(self.predicted)?;
        let next = predicted.remove(rows);
        let log_likelihood = to_values(Tensor::cat(self.densities, 0))?.iter().sum();
        Ok(Filtered { predicted, updated, outputs: read(self.outputs)?, next, log_likelihood })
    }
}
