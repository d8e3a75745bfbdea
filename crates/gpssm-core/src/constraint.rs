//! What a plan must keep to.

use burn::tensor::Tensor;
use nalgebra::{DMatrix, DVector};

use crate::{Compute, Stage, to_values};

/// Constraints near a batch of points.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inequalities {
    /// `[batch, count]`
    pub values: Tensor<2>,
    /// `[batch, count, n]`
    pub jacobian: Tensor<3>,
    /// `[batch, n, n]`: the Hessian of λᵀ g, if it is known.
    pub hessian: Option<Tensor<3>>,
}

impl Inequalities {
    /// With no curvature. That will do, but a curved constraint then takes more iterations.
    pub fn new(values: Tensor<2>, jacobian: Tensor<3>) -> Self {
        Self { values, jacobian, hessian: None }
    }

    /// With the Hessian of λᵀ g.
    #[must_use]
    pub fn with_hessian(self, hessian: Tensor<3>) -> Self {
        Self { hessian: Some(hessian), ..self }
    }

    /// Reads `points` back, and asks a `host` form about each. If the device fails, every value is NaN.
    pub fn from_host(
        host: &dyn HostConstraints,
        (stage, rows): (Stage, &[usize]),
        points: Tensor<2>,
        multipliers: Tensor<2>,
    ) -> Self {
        let (compute, [batch, size]) = (Compute::of(&points), points.dims());
        let count = multipliers.dims()[1];
        let [points, multipliers] = [(points, size), (multipliers, count)]
            .map(|(all, size)| to_values(all).unwrap_or_else(|_| vec![f64::NAN; batch * size]));
        let (mut out, mut scratch) = (HostInequalities::new(count, size), Vec::new());
        let (mut values, mut slopes, mut bends) = (Vec::new(), Vec::new(), Vec::new());
        for (k, &row) in rows.iter().enumerate() {
            let (point, weights) =
                (&points[k * size..][..size], &multipliers[k * count..][..count]);
            host.evaluate(stage, row, point, Some(weights), &mut out, &mut scratch);
            values.extend(&out.values);
            slopes.extend(&out.slopes);
            bends.extend(&out.hessian);
        }
        let jacobian = compute.tensor(slopes, [batch, count, size]);
        Self::new(compute.tensor(values, [batch, count]), jacobian)
            .with_hessian(compute.tensor(bends, [batch, size, size]))
    }
}

/// [`Inequalities`] at one point, on the host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostInequalities {
    /// `count`
    pub values: DVector<f64>,
    /// `n × count`: the gradient of each, in a column.
    pub slopes: DMatrix<f64>,
    /// `n × n`: the Hessian of λᵀ g. It starts at zero, and may be left so.
    pub hessian: DMatrix<f64>,
}

impl HostInequalities {
    /// Room for `count` constraints on `size` numbers.
    pub fn new(count: usize, size: usize) -> Self {
        Self {
            values: DVector::zeros(count),
            slopes: DMatrix::zeros(size, count),
            hessian: DMatrix::zeros(size, size),
        }
    }
}

/// The host form of [`Constraints`], which the fused CPU path calls.
pub trait HostConstraints: Sync {
    /// Overwrites the values in `out` with those at `point`. Given the `multipliers` λ, it overwrites the derivatives
    /// too. `scratch` is working memory.
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        multipliers: Option<&[f64]>,
        out: &mut HostInequalities,
        scratch: &mut Vec<f64>,
    );
}

/// g(μ, u, t) ≤ 0 at each step of a plan, and g(μ, t) ≤ 0 at its end. A value of −∞ is a constraint that does not
/// apply there.
///
/// Scale each so that 1 is a large change. Breaches of one priority are compared as they are.
pub trait Constraints {
    /// The size of g.
    fn count(&self) -> usize;

    /// Where they cannot all hold, those of lower priority give way first.
    fn priority(&self, _constraint: usize) -> i64 {
        0
    }

    /// g and its derivatives at each row of `points`, whose times are `rows`. `multipliers` has a row of λ for each.
    fn expand(
        &self,
        stage: Stage,
        rows: &[usize],
        points: Tensor<2>,
        multipliers: Tensor<2>,
    ) -> Inequalities;

    /// The same g on the host. Without one, the tensor path is taken.
    fn host(&self) -> Option<&dyn HostConstraints> {
        None
    }
}
