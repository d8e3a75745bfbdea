//! The traits through which the filter and the planner see a plant.

use burn::tensor::Tensor;
use nalgebra::{DMatrix, DVector};

use crate::{Compute, batch};

/// A noisy map near a batch of points: N(`mean` + `jacobian` δ, `noise`) at an offset δ.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Linearization {
    /// `[batch, out]`
    pub mean: Tensor<2>,
    /// `[batch, out, in]`
    pub jacobian: Tensor<3>,
    /// `[batch, out, out]`
    pub noise: Tensor<3>,
}

impl Linearization {
    /// From its three parts. A `noise` with a batch size of one serves every point.
    pub fn new(mean: Tensor<2>, jacobian: Tensor<3>, noise: Tensor<3>) -> Self {
        let [batch, size] = mean.dims();
        Self { mean, jacobian, noise: noise.expand([batch, size, size]) }
    }

    /// Linearises `map`, a function of each row of `points`, with burn's autograd.
    pub fn of(
        points: Tensor<2>,
        noise: &DMatrix<f64>,
        map: impl FnOnce(Tensor<2>) -> Tensor<2>,
    ) -> Self {
        let (mean, jacobian) = batch::jacobian(points, noise.nrows(), map);
        let noise = Compute::of(&mean).matrix(noise).unsqueeze();
        Self::new(mean, jacobian, noise)
    }
}

/// A [`Linearization`] at one point, on the host. It is reused, so that a step allocates nothing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostLinearization {
    /// `out`
    pub mean: DVector<f64>,
    /// `out × in`
    pub jacobian: DMatrix<f64>,
    /// `out × out`
    pub noise: DMatrix<f64>,
    /// Working memory for the map, which may leave anything in it.
    pub scratch: Vec<f64>,
}

impl HostLinearization {
    /// Room for a map from `inputs` numbers to `outputs` numbers.
    pub fn new(inputs: usize, outputs: usize) -> Self {
        Self {
            mean: DVector::zeros(outputs),
            jacobian: DMatrix::zeros(outputs, inputs),
            noise: DMatrix::zeros(outputs, outputs),
            scratch: Vec::new(),
        }
    }
}

/// How a [`HostLinearization`] changes with its point. Column k of each matrix is the derivative by
/// the point's entry k, of a matrix that is itself laid out column by column.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostCurvature {
    /// `(out · in) × in`
    pub jacobian: DMatrix<f64>,
    /// `(out · out) × in`
    pub noise: DMatrix<f64>,
}

impl HostCurvature {
    /// Zeros, for a map from `inputs` numbers to `outputs` numbers.
    pub fn new(inputs: usize, outputs: usize) -> Self {
        Self {
            jacobian: DMatrix::zeros(outputs * inputs, inputs),
            noise: DMatrix::zeros(outputs * outputs, inputs),
        }
    }
}

/// The host form of a [`Transition`] or a [`Measurement`], which the fused CPU path calls.
pub trait HostMap: Sync {
    /// Overwrites the mean, the Jacobian and the noise in `out` with those at `point`.
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization);

    /// Does as [`linearize_into`](Self::linearize_into) does, but may leave anything in the noise. A plan
    /// on the mean alone calls this.
    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.linearize_into(point, out);
    }

    /// Does as [`linearize_into`](Self::linearize_into) does, adds the exact curvature to a zero
    /// `curvature`, and returns `true`. The default does nothing and returns `false`, and the planner then
    /// takes differences of the Jacobian.
    fn curve_into(
        &self,
        _point: &[f64],
        _out: &mut HostLinearization,
        _curvature: &mut HostCurvature,
    ) -> bool {
        false
    }

    /// The curvature in reverse mode, which costs far less. With `prices` for each entry of the Jacobian and of the
    /// noise, it adds the slope of their total to `total`, and returns `true`. `work` is left in any state.
    ///
    /// The default does nothing and returns `false`, and the planner then calls [`curve_into`](Self::curve_into).
    fn price_into(
        &self,
        _point: &[f64],
        _prices: &[DMatrix<f64>; 2],
        _work: &mut HostLinearization,
        _total: &mut [f64],
    ) -> bool {
        false
    }
}

/// How the state moves: x′ ~ N(f(x, u), Q(x, u)).
pub trait Transition {
    /// The size of x.
    fn states(&self) -> usize;

    /// The size of u, which may be zero.
    fn inputs(&self) -> usize;

    /// f, its Jacobian in (x, u), and Q, at each row (x, u) of `points`.
    fn linearize(&self, points: Tensor<2>) -> Linearization;

    /// One full turn of a state that is an angle, whose deviations are then taken the short way round.
    fn period(&self, _state: usize) -> Option<f64> {
        None
    }

    /// The same map on the host. Without one, the tensor path is taken.
    fn host(&self) -> Option<&dyn HostMap> {
        None
    }
}

/// What the sensors report: y ~ N(g(x), R(x)).
pub trait Measurement {
    /// The size of y.
    fn outputs(&self) -> usize;

    /// g, its Jacobian, and R, at each row of `states`.
    fn linearize(&self, states: Tensor<2>) -> Linearization;

    /// One full turn of an output that is an angle, whose errors are then taken the short way round.
    fn period(&self, _output: usize) -> Option<f64> {
        None
    }

    /// The same map on the host. Without one, the tensor path is taken.
    fn host(&self) -> Option<&dyn HostMap> {
        None
    }
}

/// Brings an angle, or a difference of angles, within half a period of zero. With no period, it is
/// the identity.
#[inline]
pub fn wrap(value: f64, period: Option<f64>) -> f64 {
    period.map_or(value, |period| value - period * (value / period).round())
}
