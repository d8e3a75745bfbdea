//! What the planner minimises.

use burn::tensor::Tensor;
use nalgebra::{DMatrix, DVector};

use crate::Constraints;

/// Where in a plan a cost is paid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// At each step, on the state's mean and the control, (μ, u).
    Running,
    /// After the last step, on the mean alone.
    Terminal,
}

/// A cost to second order, at a batch of points.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Quadratic {
    /// `[batch, 1]`
    pub value: Tensor<2>,
    /// `[batch, n]`
    pub gradient: Tensor<2>,
    /// `[batch, n, n]`. A Gauss–Newton approximation will do.
    pub hessian: Tensor<3>,
}

impl Quadratic {
    /// From its three parts. A `hessian` with a batch size of one serves every point.
    pub fn new(value: Tensor<2>, gradient: Tensor<2>, hessian: Tensor<3>) -> Self {
        let [batch, size] = gradient.dims();
        Self { value, gradient, hessian: hessian.expand([batch, size, size]) }
    }
}

/// The derivatives of a [`Quadratic`] at one point, on the host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostQuadratic {
    /// `n`
    pub gradient: DVector<f64>,
    /// `n × n`
    pub hessian: DMatrix<f64>,
}

impl HostQuadratic {
    /// Room for a cost of `size` numbers.
    pub fn new(size: usize) -> Self {
        Self { gradient: DVector::zeros(size), hessian: DMatrix::zeros(size, size) }
    }
}

/// The host form of a [`Cost`], which the fused CPU path calls.
pub trait HostCost: Sync {
    /// c at one point. If `derivatives` is given, it is overwritten. `scratch` is working memory.
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        derivatives: Option<&mut HostQuadratic>,
        scratch: &mut Vec<f64>,
    ) -> f64;
}

/// The cost of a belief N(μ, P) and a control: c(μ, u) + tr(Q P). Both terms may change with the row,
/// which counts from the start of an episode.
pub trait Cost {
    /// c and its derivatives at each row of `points`, whose times are `rows`.
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic;

    /// Writes Q, the symmetric weight on uncertainty, over a zero matrix. The default leaves it so.
    fn uncertainty(&self, _stage: Stage, _row: usize, _weights: &mut DMatrix<f64>) {}

    /// The corners of c, as of a `max` or an `abs`. Each value is at most zero where it is taken, and beyond its zero c is that
    /// much more than its derivatives say. Without them, a plan whose optimum lies on a corner converges slowly.
    fn corners(&self) -> Option<&dyn Constraints> {
        None
    }

    /// The same c on the host. Without one, the tensor path is taken.
    fn host(&self) -> Option<&dyn HostCost> {
        None
    }
}
