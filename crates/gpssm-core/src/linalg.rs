//! Cholesky and triangular solves that carry gradients and return errors.
//!
//! On a CPU backend each is one autograd node. Elsewhere they are the tensor operations of
//! [`batch`], and the result is read back once to check it.

use burn::tensor::{DType, Tensor};

use crate::{Compute, Error, batch, dense, fused, to_matrix, to_values};

/// The lower factor L with L Lᵀ = `matrix`, with the least jitter that lets it exist.
///
/// # Shapes
///
/// `[n, n]` → `[n, n]`
pub fn cholesky(matrix: Tensor<2>) -> Result<Tensor<2>, Error> {
    let compute = Compute::of(&matrix);
    let values = to_matrix(matrix.clone())?;
    if compute.is_fused() {
        let factor = dense::cholesky(&values)?;
        let (transposed, inverse) = (factor.transpose(), dense::invert_lower(&factor)?);
        return fused::attach([matrix], &factor, move |gradient| {
            [dense::cholesky_adjoint(&inverse, &transposed * gradient.lower_triangle())]
        });
    }
    let size = values.nrows();
    Error::check_size("a square matrix's row", size, values.ncols())?;
    Error::check_finite("the matrix to factorise", values.as_slice())?;
    let epsilon = if compute.dtype() == DType::F64 { f64::EPSILON } else { f32::EPSILON.into() };
    dense::with_rising_jitter(values.diagonal().as_slice(), epsilon, |jitter| {
        let shifted = matrix.clone() + compute.identity(size) * jitter;
        let factor: Tensor<2> = batch::cholesky(shifted.unsqueeze()).squeeze_dim(0);
        let found = to_matrix(factor.clone())?;
        let sound = found.iter().all(|v| v.is_finite()) && found.diagonal().min() > 0.0;
        Ok(sound.then_some(factor))
    })
}

/// Solves L X = B for X. Only the lower triangle of `factor` is read.
///
/// # Shapes
///
/// `[n, n]`, `[n, k]` → `[n, k]`
pub fn solve_lower(factor: Tensor<2>, right: Tensor<2>) -> Result<Tensor<2>, Error> {
    let inverse = dense::invert_lower(&to_matrix(factor.clone())?)?;
    Error::check_size("the right-hand side's column", inverse.nrows(), right.dims()[0])?;
    if !Compute::of(&factor).is_fused() {
        let solution: Tensor<2> =
            batch::solve_lower(factor.unsqueeze(), right.unsqueeze()).squeeze_dim(0);
        Error::check_finite("the solution", &to_values(solution.clone())?)?;
        return Ok(solution);
    }
    let solution = &inverse * to_matrix(right.clone())?;
    Error::check_finite("the solution", solution.as_slice())?;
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
