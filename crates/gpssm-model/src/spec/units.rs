//! The model's maps and beliefs in the user's units.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{
    Compute, Error, Gaussian, HostCurvature, HostLinearization, HostMap, Linearization,
    Measurement, Transition,
};
use gpssm_expr::NoisyFunction;

use crate::spec::config::MAX_WIDTH;
use crate::spec::scaling::Affine;

/// A map of the model's, between scaled `from` and scaled `to`.
#[derive(Clone, Debug)]
pub(crate) struct InUserUnits<T> {
    pub(crate) inner: T,
    from: Vec<Affine>,
    to: Vec<Affine>,
    /// Of each result that is an angle.
    periods: Vec<Option<f64>>,
    /// The factor on each entry of a Jacobian and of a noise covariance. `None` if the units are the same.
    factors: Option<[Vec<f64>; 2]>,
}

impl<T> InUserUnits<T> {
    pub(crate) fn new(inner: T, from: Vec<Affine>, to: &[Affine], periods: &[Option<f64>]) -> Self {
        let scaled = from.iter().chain(to).any(|&affine| affine != Affine::IDENTITY);
        let column = |scale: f64| to.iter().map(move |to| scale * to.scale);
        let factors = scaled.then(|| {
            let jacobian = from.iter().flat_map(|from| column(1.0 / from.scale));
            [jacobian.collect(), to.iter().flat_map(|to| column(to.scale)).collect()]
        });
        Self { inner, from, to: to.to_vec(), periods: periods.to_vec(), factors }
    }

    pub(crate) fn on_tensors(
        &self,
        points: Tensor<2>,
        map: impl FnOnce(Tensor<2>) -> Linearization,
    ) -> Linearization {
        if self.factors.is_none() {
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

    /// Runs `map` on the scaled point, and brings its results to the user's units.
    fn on_host<R>(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        map: impl FnOnce(&[f64], &mut HostLinearization) -> R,
    ) -> R {
        if self.factors.is_none() {
            return map(point, out);
        }
        let mut inner = [0.0; 2 * MAX_WIDTH];
        inner
            .iter_mut()
            .zip(point)
            .zip(&self.from)
            .for_each(|((inner, &value), affine)| *inner = affine.inward(value));
        let result = map(&inner[..point.len()], out);
        out.mean.iter_mut().zip(&self.to).for_each(|(mean, to)| *mean = to.outward(*mean));
        self.rescale(out.jacobian.as_mut_slice(), out.noise.as_mut_slice(), 1.0);
        result
    }

    /// Brings a Jacobian and a noise covariance to the user's units, times `factor`.
    fn rescale(&self, jacobian: &mut [f64], noise: &mut [f64], factor: f64) {
        for (entries, factors) in [jacobian, noise].into_iter().zip(self.factors.iter().flatten()) {
            entries.iter_mut().zip(factors).for_each(|(entry, own)| *entry *= factor * own);
        }
    }
}

impl<T: HostMap> HostMap for InUserUnits<T> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.on_host(point, out, |point, out| self.inner.linearize_into(point, out));
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.on_host(point, out, |point, out| self.inner.slope_into(point, out));
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        let exact =
            self.on_host(point, out, |point, out| self.inner.curve_into(point, out, curvature));
        let (jacobians, noises) =
            (curvature.jacobian.as_mut_slice(), curvature.noise.as_mut_slice());
        let columns = jacobians
            .chunks_exact_mut(out.jacobian.len())
            .zip(noises.chunks_exact_mut(out.noise.len()));
        for ((jacobian, noise), from) in columns.zip(&self.from).filter(|_| self.factors.is_some())
        {
            self.rescale(jacobian, noise, 1.0 / from.scale);
        }
        exact
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        work: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        if self.factors.is_none() {
            return self.inner.price_into(point, prices, work, total);
        }
        let mut own = prices.clone();
        let [by_slopes, by_noise] = own.each_mut().map(DMatrix::as_mut_slice);
        self.rescale(by_slopes, by_noise, 1.0);
        // What is there already goes to the model's units and back.
        let convert = |total: &mut [f64], power: i32| {
            let slopes = total.iter_mut().zip(&self.from);
            slopes.for_each(|(slope, from)| *slope *= from.scale.powi(power));
        };
        convert(total, 1);
        let is_exact = self
            .on_host(point, work, |point, work| self.inner.price_into(point, &own, work, total));
        convert(total, -1);
        is_exact
    }
}

impl<T: Transition + HostMap> Transition for InUserUnits<T> {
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

/// A belief in the user's units, in the model's.
pub(crate) fn inward(belief: &Gaussian, units: &[Affine]) -> Result<Gaussian, Error> {
    let inverse = |unit: &Affine| Affine { centre: unit.inward(0.0), scale: unit.scale.recip() };
    outward(belief, &units.iter().map(inverse).collect::<Vec<_>>())
}
