//! Factorisations of host matrices, and their adjoints.

use fearless_simd::Simd;
use nalgebra::DMatrix;

use crate::simd::{Times, View, add_product_within, add_scaled};
use crate::{Error, vectorized};

/// The columns of a factor that are found together.
const PANEL: usize = 8;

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
    if let Some(factor) = exact_cholesky(matrix.clone()) {
        return Ok(factor);
    }
    with_rising_jitter(matrix.diagonal().as_slice(), f64::EPSILON, |jitter| {
        let mut shifted = matrix.clone();
        shifted.set_diagonal(&matrix.diagonal().add_scalar(jitter));
        Ok(exact_cholesky(shifted))
    })
}

/// [`cholesky`] with no jitter, from the lower triangle of a square matrix.
#[doc(hidden)]
pub fn exact_cholesky(mut matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let size = matrix.nrows();
    for first in (0..size).step_by(PANEL) {
        let (done, rest) = matrix.as_mut_slice().split_at_mut(first * size);
        let (below, panel) = (
            View::new(done, size, first).skip(first, 0),
            &mut rest[..PANEL.min(size - first) * size],
        );
        add_product_within(&mut panel[first..], size, -1.0, below, below.first(PANEL, first).t());
        vectorized!(simd => factor_panel(simd, panel, size, first))?;
    }
    Some(matrix)
}

/// The columns of L from `first` on, given what the earlier ones leave of the matrix.
#[inline(always)]
fn factor_panel<S: Simd>(_: S, mut panel: &mut [f64], size: usize, first: usize) -> Option<()> {
    let mut k = first;
    while let Some((column, later)) = panel.split_at_mut_checked(size) {
        let pivot = Some(column[k]).filter(|pivot| *pivot > 0.0 && pivot.is_finite())?;
        let reciprocal = pivot.sqrt().recip();
        column[..k].fill(0.0);
        // Whole columns from the panel's first row on keep every load in step with the last store.
        column[first..].iter_mut().for_each(|entry| *entry *= reciprocal);
        for (other, &weight) in later.chunks_exact_mut(size).zip(&column[k + 1..]) {
            add_scaled::<S>(&mut other[first..], -weight, &column[first..]);
        }
        (panel, k) = (later, k + 1);
    }
    Some(())
}

/// The inverse of a lower-triangular matrix, which is lower-triangular too.
pub fn invert_lower(factor: &DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let size = factor.nrows();
    Error::check_size("a square matrix's row", size, factor.ncols())?;
    if let Some(row) = (0..size).find(|&i| factor[(i, i)] == 0.0) {
        return Err(Error::Singular { row });
    }
    // X L = I gives each column of X from the later ones.
    let mut inverse = DMatrix::from_vec(size, size, vec![0.0; size * size]);
    for first in (0..size).step_by(PANEL).rev() {
        let end = size.min(first + PANEL);
        let (earlier, done) = inverse.as_mut_slice().split_at_mut(end * size);
        let (panel, known) = (&mut earlier[first * size..], View::new(done, size, size - end));
        let weights = View::from(factor).skip(end, first).first(size, end - first);
        add_product_within(&mut panel[end..], size, -1.0, known.skip(end, 0), weights);
        vectorized!(simd => invert_panel(simd, panel, factor, first));
    }
    Error::check_finite("a triangular matrix's inverse", inverse.as_slice())?;
    Ok(inverse)
}

#[inline(always)]
fn invert_panel<S: Simd>(_: S, panel: &mut [f64], factor: &DMatrix<f64>, first: usize) {
    let size = factor.nrows();
    for k in (first..first + panel.len() / size).rev() {
        let (earlier, column) = panel.split_at_mut((k - first) * size);
        column[k] = 1.0;
        let (column, reciprocal) = (&mut column[first..size], factor[(k, k)].recip());
        column.iter_mut().for_each(|entry| *entry *= reciprocal);
        for (j, other) in (first..).zip(earlier.chunks_exact_mut(size)) {
            add_scaled::<S>(&mut other[first..], -factor[(k, j)], column);
        }
    }
}

/// The inverse of a positive definite matrix.
pub fn invert(matrix: &DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    Ok(invert_lower(&cholesky(matrix)?)?.flipped().squared())
}

/// The gradient for A = L Lᵀ, given L⁻¹ and `local` = Lᵀ L̄, where L̄ is the gradient for L.
///
/// Ā = sym(L⁻ᵀ Φ(Lᵀ L̄) L⁻¹), where Φ keeps the lower triangle and halves the diagonal.
pub fn cholesky_adjoint(inverse: &DMatrix<f64>, mut local: DMatrix<f64>) -> DMatrix<f64> {
    mirror(local.as_mut_slice(), inverse.nrows());
    inverse.flipped().times(&local.times(inverse)) * 0.5
}

/// Copies the lower triangle of a square matrix of this `size`, given as its entries, to the upper.
#[doc(hidden)]
#[inline(always)]
pub fn mirror(matrix: &mut [f64], size: usize) {
    for j in 1..size {
        let (earlier, column) = matrix.split_at_mut(j * size);
        for (i, entry) in column[..j].iter_mut().enumerate() {
            *entry = earlier[j + i * size];
        }
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn factors_and_inverses_equal_nalgebras_across_panels() {
        for size in [1, 2, 7, 8, 9, 20, 41, 150] {
            let root = DMatrix::from_fn(size, size, |i, j| ((i * i + 3 * j + i * j) as f64).sin());
            let matrix = &root * root.transpose() + DMatrix::identity(size, size);
            let wanted = matrix.clone().cholesky().unwrap();
            assert!((cholesky(&matrix).unwrap() - wanted.l()).norm() < 1e-10, "{size}");
            assert!((invert(&matrix).unwrap() - wanted.inverse()).norm() < 1e-10, "{size}");
            assert!(exact_cholesky(matrix - DMatrix::identity(size, size) * 1e3).is_none());
        }
    }
}
