//! The model's maps and beliefs in the user's units.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{
    Compute, Error, Gaussian, HostLinearization, HostMap, Linearization, Measurement, Transition,
};
use gpssm_expr::NoisyFunction;

use crate::config::MAX_WIDTH;
use crate::dynamics::Dynamics;
use crate::scaling::Affine;

/// A map of the model's, between scaled `from` and scaled `to`.
#[derive(Clone, Debug)]
pub(crate) struct InUserUnits<T> {
    pub(crate) inner: T,
    from: Vec<Affine>,
    to: Vec<Affine>,
    /// Of each result that is an angle.
    periods: Vec<Option<f64>>,
    scaled: bool,
}

impl<T> InUserUnits<T> {
    pub(crate) fn new(inner: T, from: Vec<Affine>, to: &[Affine], periods: &[Option<f64>]) -> Self {
        let scaled = from.iter().chain(to).any(|&affine| affine != Affine::IDENTITY);
        Self { inner, from, to: to.to_vec(), periods: periods.to_vec(), scaled }
    }

    fn on_tensors(
        &self,
        points: Tensor<2>,
        map: impl FnOnce(Tensor<2>) -> Linearization,
    ) -> Linearization {
        if !self.scaled {
            return map(points);
        }
        let compute = Compute::of(&points);
        let row = |units: &[Affine], part: fn(&Affine) -> f64| {
            compute.tensor(units.iter().map(part).collect(), [1, units.len()])
        };
        let (from, to) = (row(&self.from, |a| a.scale), row(&self.to, |a| a.scale));
        let inner = map((points - row(&self.from, |a| a.centre)) / from.clone());
        let rows = to.clone().transpose();
        Linearization::new(
            inner.mean * to.clone() + row(&self.to, |a| a.centre),
            inner.jacobian * (rows.clone() / from).unsqueeze(),
            inner.noise * (rows * to).unsqueeze(),
        )
    }

    fn on_host(&self, map: &impl HostMap, point: &[f64], out: &mut HostLinearization) {
        if !self.scaled {
            return map.linearize_into(point, out);
        }
        let mut inner = [0.0; 2 * MAX_WIDTH];
        inner
            .iter_mut()
            .zip(point)
            .zip(&self.from)
            .for_each(|((inner, &value), affine)| *inner = affine.inward(value));
        map.linearize_into(&inner[..point.len()], out);
        for (i, to) in self.to.iter().enumerate() {
            out.mean[i] = to.outward(out.mean[i]);
            self.from
                .iter()
                .enumerate()
                .for_each(|(j, from)| out.jacobian[(i, j)] *= to.scale / from.scale);
            self.to
                .iter()
                .enumerate()
                .for_each(|(j, other)| out.noise[(i, j)] *= to.scale * other.scale);
        }
    }
}

impl HostMap for InUserUnits<Dynamics> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.on_host(&self.inner.host, point, out);
    }
}

impl Transition for InUserUnits<Dynamics> {
    fn states(&self) -> usize {
        self.inner.states()
    }

    fn inputs(&self) -> usize {
        self.inner.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        self.on_tensors(points, |points| self.inner.linearize(points))
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.periods.get(state).copied().flatten()
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

impl HostMap for InUserUnits<NoisyFunction> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.on_host(&self.inner, point, out);
    }
}

impl Measurement for InUserUnits<NoisyFunction> {
    fn outputs(&self) -> usize {
        self.inner.outputs()
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        self.on_tensors(states, |states| Measurement::linearize(&self.inner, states))
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.periods.get(output).copied().flatten()
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

/// A belief of the model's, in the user's units.
pub(crate) fn outward(belief: &Gaussian, units: &[Affine]) -> Result<Gaussian, Error> {
    let size = units.len();
    let covariance = DMatrix::from_fn(size, size, |i, j| {
        belief.covariance[(i, j)] * units[i].scale * units[j].scale
    });
    Gaussian::new(DVector::from_fn(size, |i, _| units[i].outward(belief.mean[i])), covariance)
}
