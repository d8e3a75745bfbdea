//! Equations with additive noise, as a transition or a measurement.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, Error, HostCurvature, HostLinearization, HostMap, Linearization, Measurement,
    Transition,
};

use crate::{Function, Order};

/// A [`Function`] plus Gaussian noise.
///
/// As a [`Transition`] its inputs are the states and then the controls, and its outputs are the
/// next states. As a [`Measurement`] its inputs are the states.
#[derive(Clone, Debug)]
pub struct NoisyFunction {
    function: Function,
    noise: DMatrix<f64>,
    constants: Vec<f64>,
    periods: Vec<Option<f64>>,
}

impl NoisyFunction {
    /// `function` with noise of this covariance on its outputs.
    pub fn new(function: Function, noise: DMatrix<f64>) -> Result<Self, Error> {
        Error::check_size("the noise's column", function.outputs().len(), noise.nrows())?;
        Error::check_size("the noise's row", function.outputs().len(), noise.ncols())?;
        Error::check_finite("the noise", noise.as_slice())?;
        Ok(Self { function, noise, constants: Vec::new(), periods: Vec::new() })
    }

    /// Holds the function's last inputs at these values.
    #[must_use]
    pub fn with_constants(self, constants: Vec<f64>) -> Self {
        Self { constants, ..self }
    }

    /// Gives one full turn of each output that is an angle.
    #[must_use]
    pub fn with_periods(self, periods: Vec<Option<f64>>) -> Self {
        Self { periods, ..self }
    }

    /// The noise's covariance.
    pub fn noise(&self) -> &DMatrix<f64> {
        &self.noise
    }

    fn linearize_points(&self, mut points: Tensor<2>) -> Linearization {
        let [batch, free] = points.dims();
        let compute = Compute::of(&points);
        if !self.constants.is_empty() {
            let held = compute.tensor(self.constants.repeat(batch), [batch, self.constants.len()]);
            points = Tensor::cat(vec![points, held], 1);
        }
        let (mean, jacobian) = self.function.forward_with_jacobian(points, free);
        Linearization::new(mean, jacobian, compute.matrix(&self.noise).unsqueeze())
    }
}

impl HostMap for NoisyFunction {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.expand(point, out, Order::First);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        self.expand(point, out, Order::Second);
        self.function.add_curvature(&out.scratch, curvature)
    }
}

impl NoisyFunction {
    fn expand(&self, point: &[f64], out: &mut HostLinearization, order: Order) {
        self.function.run_on(&[point, &self.constants], &mut out.scratch, order);
        for (value, &register) in out.mean.as_mut_slice().iter_mut().zip(self.function.outputs()) {
            *value = out.scratch[register];
        }
        out.jacobian.as_mut_slice().fill(0.0);
        for partial in self.function.partials().iter().take_while(|p| p.input < point.len()) {
            out.jacobian[(partial.output, partial.input)] = out.scratch[partial.register];
        }
        out.noise.as_mut_slice().copy_from_slice(self.noise.as_slice());
    }
}

impl Transition for NoisyFunction {
    fn states(&self) -> usize {
        self.noise.nrows()
    }

    fn inputs(&self) -> usize {
        self.function.inputs().saturating_sub(self.states() + self.constants.len())
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        self.linearize_points(points)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

impl Measurement for NoisyFunction {
    fn outputs(&self) -> usize {
        self.noise.nrows()
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        self.linearize_points(states)
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.periods.get(output).copied().flatten()
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}
