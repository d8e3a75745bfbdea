//! Linear algebra on batches of small matrices, from tensor operations alone.
//!
//! Nothing here reads back from the device, so these serve inside loops over time. They therefore
//! cannot report failure: a matrix that is not positive definite gives NaN, for the caller to find
//! when it reads its result. [`linalg`](crate::linalg) has the checked forms.

use burn::tensor::Tensor;

use crate::Compute;

/// The lower Cholesky factor of each matrix's symmetric part.
///
/// # Shapes
///
/// `[batch, n, n]` → `[batch, n, n]`
pub fn cholesky(matrices: Tensor<3>) -> Tensor<3> {
    let size = matrices.dims()[1];
    let compute = Compute::of(&matrices);
    let mut rest = symmetrize(matrices);
    let mut columns = Vec::with_capacity(size);
    for k in 0..size {
        let below = (0..size).map(|i| f64::from(i >= k)).collect();
        let column = rest.clone().narrow(2, k, 1) * compute.tensor(below, [1, size, 1]);
        let column = column.clone() / column.narrow(1, k, 1).sqrt();
        rest = rest - column.clone() * column.clone().transpose();
        columns.push(column);
    }
    Tensor::cat(columns, 2)
}

/// Solves L X = B by forward substitution. Only the lower triangle of each L matters.
///
/// # Shapes
///
/// `[batch, n, n]`, `[batch, n, k]` → `[batch, n, k]`
pub fn solve_lower(factors: Tensor<3>, mut right: Tensor<3>) -> Tensor<3> {
    let size = factors.dims()[1];
    let mut rows = Vec::with_capacity(size);
    for k in 0..size {
        let column = factors.clone().narrow(2, k, 1);
        let row = right.clone().narrow(1, k, 1) / column.clone().narrow(1, k, 1);
        right = right - column * row.clone();
        rows.push(row);
    }
    Tensor::cat(rows, 1)
}

/// The symmetric part of each matrix.
pub fn symmetrize(matrices: Tensor<3>) -> Tensor<3> {
    (matrices.clone() + matrices.transpose()) * 0.5
}

/// The value and the Jacobian of `map` at each point, by one backward pass of burn's autograd.
///
/// `map` must treat its rows independently, and give `outputs` columns. The results carry no
/// gradient themselves.
///
/// # Shapes
///
/// `[batch, n]` → `[batch, outputs]`, `[batch, outputs, n]`
pub fn jacobian(
    points: Tensor<2>,
    outputs: usize,
    map: impl FnOnce(Tensor<2>) -> Tensor<2>,
) -> (Tensor<2>, Tensor<3>) {
    let [batch, size] = points.dims();
    let compute = Compute::of(&points).with_autodiff(false);
    // One copy of each point per output, so that one scalar's gradient holds every Jacobian row.
    let copies = points.without_autodiff().reshape([batch, 1, size]).repeat_dim(1, outputs);
    let copies = copies.reshape([batch * outputs, size]).autodiff().require_grad();
    let values = map(copies.clone()).reshape([batch, outputs, outputs]);
    let picked = (values.clone() * compute.identity(outputs).unsqueeze()).sum();
    let gradient = picked.is_tracked().then(|| copies.grad(&picked.backward())).flatten();
    let gradient = gradient.unwrap_or_else(|| compute.full(0.0, [batch * outputs, size]));
    let values = values.without_autodiff().narrow(1, 0, 1).reshape([batch, outputs]);
    (values, gradient.reshape([batch, outputs, size]))
}

/// [`wrap`](crate::wrap) on each column of `[batch, n]`, with that column's period.
pub fn wrap(values: Tensor<2>, periods: &[Option<f64>]) -> Tensor<2> {
    if periods.iter().all(Option::is_none) {
        return values;
    }
    let compute = Compute::of(&values);
    let row = |fill| {
        compute.tensor(periods.iter().map(|p| p.unwrap_or(fill)).collect(), [1, periods.len()])
    };
    values.clone() - (values / row(1.0)).round() * row(0.0)
}
