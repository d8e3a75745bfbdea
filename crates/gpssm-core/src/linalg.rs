//! Cholesky and triangular solves that carry gradients and return errors.
//!
//! Each is solved on the host. On a CPU backend it is then one autograd node. Elsewhere a few tensor
//! operations carry its derivative, since a factorisation on the device would take some for each row.

use burn::tensor::Tensor;
use nalgebra::DMatrix;

use crate::{Compute, Error, dense, fused, to_matrix, to_values};

/// Zero, with the derivative of `tensor`.
fn variation(tensor: Tensor<2>) -> Tensor<2> {
    tensor.clone() - tensor.detach()
}

/// Ones below the diagonal, and this value on it.
fn lower_mask(compute: &Compute, size: usize, diagonal: f64) -> Tensor<2> {
    compute.matrix(&DMatrix::from_fn(
        size,
        size,
        |i, j| if i == j { diagonal } else { f64::from(i > j) },
    ))
}

/// The lower factor L with L Lᵀ = `matrix`, with the least jitter that lets it exist.
///
/// # Shapes
///
/// `[n, n]` → `[n, n]`
pub fn cholesky(matrix: Tensor<2>) -> Result<Tensor<2>, Error> {
    let compute = Compute::of(&matrix);
    let factor = dense::cholesky(&to_matrix(matrix.clone())?)?;
    let (transposed, inverse) = (factor.transpose(), dense::invert_lower(&factor)?);
    if compute.is_fused() {
        return fused::attach([matrix], &factor, move |gradient| {
            [dense::cholesky_adjoint(&inverse, &transposed * gradient.lower_triangle())]
        });
    }
    // dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
    let (mask, change) = (lower_mask(&compute, factor.nrows(), 0.5), variation(matrix));
    let (factor, inverse) = (compute.matrix(&factor), compute.matrix(&inverse));
    let change = (change.clone() + change.transpose()) * 0.5;
    let local = inverse.clone().matmul(change).matmul(inverse.transpose());
    Ok(factor.clone() + factor.matmul(local * mask))
}

/// Solves L X = B for X. Only the lower triangle of `factor` is read.
///
/// # Shapes
///
/// `[n, n]`, `[n, k]` → `[n, k]`
pub fn solve_lower(factor: Tensor<2>, right: Tensor<2>) -> Result<Tensor<2>, Error> {
    let inverse = dense::invert_lower(&to_matrix(factor.clone())?)?;
    Error::check_size("the right-hand side's column", inverse.nrows(), right.dims()[0])?;
    let solution = &inverse * to_matrix(right.clone())?;
    Error::check_finite("the solution", solution.as_slice())?;
    let compute = Compute::of(&factor);
    if !compute.is_fused() {
        // dX = L⁻¹ (dB − dL X).
        let change = variation(factor) * lower_mask(&compute, inverse.nrows(), 1.0);
        let (solution, inverse) = (compute.matrix(&solution), compute.matrix(&inverse));
        return Ok(solution.clone() + inverse.matmul(variation(right) - change.matmul(solution)));
    }
    let (inverse, transposed) = (inverse.transpose(), solution.transpose());
    fused::attach([factor, right], &solution, move |gradient| {
        let for_right = &inverse * gradient;
        [-(&for_right * &transposed).lower_triangle(), for_right]
    })
}

/// Solves Lᵀ X = B for X. Only the lower triangle of `factor` is read.
///
/// # Shapes
///
/// `[n, n]`, `[n, k]` → `[n, k]`
pub fn solve_lower_transposed(factor: Tensor<2>, right: Tensor<2>) -> Result<Tensor<2>, Error> {
    let size = factor.dims()[0];
    Error::check_size("the right-hand side's column", size, right.dims()[0])?;
    let identity = Compute::of(&factor).identity(size);
    let solution = solve_lower(factor, identity)?.transpose().matmul(right);
    Error::check_finite("the solution", &to_values(solution.clone())?)?;
    Ok(solution)
}
