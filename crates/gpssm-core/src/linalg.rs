//! Cholesky and triangular solves that carry gradients and return errors.
//!
//! Each is solved on the host. On a CPU backend it is then one autograd node. Elsewhere a few tensor
//! operations carry its derivative, since a factorisation on the device would take some for each row.

use burn::tensor::Tensor;
use nalgebra::DMatrix;

use crate::simd::{Times, View};
use crate::{Compute, Error, dense, fused, to_matrix};

/// Zero, with the derivative of `tensor`.
fn variation(tensor: Tensor<2>) -> Tensor<2> {
    tensor.clone() - tensor.detach()
}

/// Ones below the diagonal, and this value on it.
fn lower_mask(compute: &Compute, size: usize, diagonal: f64) -> Tensor<2> {
    compute.table([size, size], |i, j| if i == j { diagonal } else { f64::from(i > j) })
}

/// The lower factor L with L Lᵀ = `matrix`, with the least jitter that lets it exist.
///
/// # Shapes
///
/// `[n, n]` → `[n, n]`
pub fn cholesky(matrix: Tensor<2>) -> Result<Tensor<2>, Error> {
    let compute = Compute::of(&matrix);
    let factor = dense::cholesky(&to_matrix(matrix.clone())?)?;
    let inverse = dense::invert_lower(&factor)?;
    if compute.is_fused() {
        return fused::attach([Some(&matrix)], compute.matrix(&factor), move |gradient| {
            let mut gradient = fused::read(gradient);
            gradient.fill_upper_triangle(0.0, 1);
            [dense::cholesky_adjoint(&inverse, factor.flipped().times(&gradient))]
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
    solve(factor, right, false)
}

/// Solves Lᵀ X = B for X. Only the lower triangle of `factor` is read.
///
/// # Shapes
///
/// `[n, n]`, `[n, k]` → `[n, k]`
pub fn solve_lower_transposed(factor: Tensor<2>, right: Tensor<2>) -> Result<Tensor<2>, Error> {
    solve(factor, right, true)
}

fn solve(factor: Tensor<2>, right: Tensor<2>, is_transposed: bool) -> Result<Tensor<2>, Error> {
    fn turned(matrix: &DMatrix<f64>, is_transposed: bool) -> View<'_> {
        if is_transposed { matrix.flipped() } else { matrix.into() }
    }
    let (compute, inverse) =
        (Compute::of(&factor), dense::invert_lower(&to_matrix(factor.clone())?)?);
    Error::check_size("the right-hand side's column", inverse.nrows(), right.dims()[0])?;
    let solution = turned(&inverse, is_transposed).times(&to_matrix(right.clone())?);
    Error::check_finite("the solution", solution.as_slice())?;
    let output = compute.matrix(&solution);
    if !compute.is_fused() {
        // dX = L⁻¹ (dB − dL X), or the same in Lᵀ.
        let change = variation(factor) * lower_mask(&compute, inverse.nrows(), 1.0);
        let [inverse, change] = [compute.matrix(&inverse), change]
            .map(|matrix| if is_transposed { matrix.transpose() } else { matrix });
        return Ok(output.clone() + inverse.matmul(variation(right) - change.matmul(output)));
    }
    fused::attach([Some(&factor), Some(&right)], output, move |gradient| {
        let for_right = turned(&inverse, !is_transposed).times(&fused::read(gradient));
        let mut for_factor = match is_transposed {
            true => (-solution).times(for_right.flipped()),
            false => for_right.times((-solution).flipped()),
        };
        for_factor.fill_upper_triangle(0.0, 1);
        [for_factor, for_right]
    })
}
