//! Factorisations of host matrices, and their adjoints.

use nalgebra::DMatrix;

use crate::Error;

/// Tries `attempt` with no jitter, then with jitter that grows tenfold from the rounding error of a
/// matrix with this `diagonal` to a thousandth of its scale.
pub(crate) fn with_rising_jitter<T>(
    diagonal: &[f64],
    epsilon: f64,
    mut attempt: impl FnMut(f64) -> Result<Option<T>, Error>,
) -> Result<T, Error> {
    let scale = diagonal.iter().fold(f64::MIN_POSITIVE.sqrt(), |most, d| d.max(most));
    let mut jitter = 0.0;
    loop {
        if let Some(result) = attempt(jitter)? {
            return Ok(result);
        }
        if jitter >= 1e-4 * scale {
            return Err(Error::NotPositiveDefinite { size: diagonal.len(), jitter });
        }
        jitter = (10.0 * jitter).max(10.0 * epsilon * scale);
    }
}

/// The lower factor L with L Lᵀ = `matrix`, with the least jitter that lets it exist.
pub fn cholesky(matrix: &DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    Error::check_size("a square matrix's row", matrix.nrows(), matrix.ncols())?;
    Error::check_finite("the matrix to factorise", matrix.as_slice())?;
    with_rising_jitter(matrix.diagonal().as_slice(), f64::EPSILON, |jitter| {
        let mut shifted = matrix.clone();
        shifted.set_diagonal(&matrix.diagonal().add_scalar(jitter));
        let factor = shifted.cholesky().map(nalgebra::Cholesky::unpack);
        Ok(factor.filter(|factor| factor.iter().all(|v| v.is_finite())))
    })
}

/// The inverse of a lower-triangular matrix, which is lower-triangular too.
pub fn invert_lower(factor: &DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let size = factor.nrows();
    Error::check_size("a square matrix's row", size, factor.ncols())?;
    if let Some(row) = (0..size).find(|&i| factor[(i, i)] == 0.0) {
        return Err(Error::Singular { row });
    }
    let mut inverse = DMatrix::<f64>::identity(size, size);
    for (k, pivots) in factor.as_slice().chunks_exact(size.max(1)).enumerate() {
        let reciprocal = 1.0 / pivots[k];
        for column in inverse.as_mut_slice().chunks_exact_mut(size).take(k + 1) {
            let solved = column[k] * reciprocal;
            column[k] = solved;
            for (entry, pivot) in column[k + 1..].iter_mut().zip(&pivots[k + 1..]) {
                *entry -= solved * pivot;
            }
        }
    }
    Error::check_finite("a triangular matrix's inverse", inverse.as_slice())?;
    Ok(inverse)
}

/// The inverse of a positive definite matrix.
pub fn invert(matrix: &DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let whiten = invert_lower(&cholesky(matrix)?)?;
    Ok(whiten.transpose() * whiten)
}

/// The gradient for A = L Lᵀ, given L⁻¹ and `local` = Lᵀ L̄, where L̄ is the gradient for L.
///
/// Ā = sym(L⁻ᵀ Φ(Lᵀ L̄) L⁻¹), where Φ keeps the lower triangle and halves the diagonal.
pub fn cholesky_adjoint(inverse: &DMatrix<f64>, mut local: DMatrix<f64>) -> DMatrix<f64> {
    local.fill_upper_triangle_with_lower_triangle();
    inverse.transpose() * local * inverse * 0.5
}

/// Replaces a square matrix of this `size`, given as its entries, by its symmetric part.
#[inline(always)]
pub fn symmetrize(matrix: &mut [f64], size: usize) {
    for j in 0..size {
        for i in 0..j {
            let mean = 0.5 * (matrix[i + j * size] + matrix[j + i * size]);
            (matrix[i + j * size], matrix[j + i * size]) = (mean, mean);
        }
    }
}
