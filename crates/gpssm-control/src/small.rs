//! Arithmetic on a few numbers, in memory that the caller owns.

use gpssm_core::simd::{self, View};
use gpssm_core::vectorized;

/// The most rows of a product that is written out.
const TINY: usize = 6;

/// Two sizes, and how to multiply matrices of such sizes.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub(crate) states: usize,
    /// The inputs, or the outputs.
    pub(crate) others: usize,
    /// Whether the compiler knows both. A product is then quicker written out than called.
    are_fixed: bool,
}

impl Sizes {
    /// Calls `work` with these sizes, as constants if they are small.
    #[inline(always)]
    pub(crate) fn fixed<R>(states: usize, others: usize, mut work: impl FnMut(Self) -> R) -> R {
        let known = |states, others| Self { states, others, are_fixed: true };
        match (states, others) {
            (1, 1) => work(known(1, 1)),
            (2, 1) => work(known(2, 1)),
            (3, 1) => work(known(3, 1)),
            (2, 2) => work(known(2, 2)),
            (3, 2) => work(known(3, 2)),
            // A column of four fills a wider register. Shorter ones would only add to the build.
            (4, 1) => vectorized!(_ => work(known(4, 1))),
            (4, 2) => vectorized!(_ => work(known(4, 2))),
            _ => work(Self { states, others, are_fixed: false }),
        }
    }

    /// `out` = A B.
    #[inline(always)]
    pub(crate) fn product(self, out: &mut [f64], a: View, b: View) {
        if !self.are_fixed {
            return simd::product(out, a, b);
        }
        for j in 0..b.columns() {
            out[j * a.rows()..][..a.rows()].copy_from_slice(&column(a, b, j)[..a.rows()]);
        }
    }

    /// `out` += `scale` · A B.
    #[inline(always)]
    pub(crate) fn add_product(self, out: &mut [f64], scale: f64, a: View, b: View) {
        if !self.are_fixed {
            return simd::add_product(out, scale, a, b);
        }
        for j in 0..b.columns() {
            add_scaled(&mut out[j * a.rows()..][..a.rows()], scale, &column(a, b, j));
        }
    }
}

/// Column `j` of A B.
#[inline(always)]
fn column(a: View, b: View, j: usize) -> [f64; TINY] {
    // Adding to −0 costs nothing, since it changes no number.
    let mut sums = [-0.0; TINY];
    for k in 0..a.columns() {
        for (i, sum) in sums[..a.rows()].iter_mut().enumerate() {
            *sum += a.at(i, k) * b.at(k, j);
        }
    }
    sums
}

/// `out` += `scale` · `source`.
#[inline(always)]
pub(crate) fn add_scaled(out: &mut [f64], scale: f64, source: &[f64]) {
    for (entry, value) in out.iter_mut().zip(source) {
        *entry += scale * value;
    }
}

/// aᵀ b, as far as the shorter goes.
#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Overwrites `whiten` with L⁻¹, and the lower triangle of `matrix` with L, where L Lᵀ = `matrix`.
/// Both hold NaN if the matrix is not positive definite.
#[inline(always)]
pub(crate) fn whiten(matrix: &mut [f64], whiten: &mut [f64], size: usize) {
    let (matrix, whiten) = (&mut matrix[..size * size], &mut whiten[..size * size]);
    whiten.fill(0.0);
    for k in 0..size {
        let reciprocal = 1.0 / matrix[k + k * size].sqrt();
        for i in k..size {
            matrix[i + k * size] *= reciprocal;
        }
        whiten[k + k * size] = 1.0;
        for j in 0..=k {
            whiten[k + j * size] *= reciprocal;
        }
        for i in k + 1..size {
            let below = matrix[i + k * size];
            for j in k + 1..=i {
                matrix[i + j * size] -= below * matrix[j + k * size];
            }
            for j in 0..=k {
                whiten[i + j * size] -= below * whiten[k + j * size];
            }
        }
    }
}

/// Raises a symmetric matrix's diagonal until it has no negative curvature, by a Cholesky
/// factorisation in the manner of Gill and Murray. One that has none stays as it is.
pub(crate) fn convexify(matrix: &mut [f64], rest: &mut [f64], size: usize) {
    rest.copy_from_slice(matrix);
    for k in 0..size {
        let (column, later) = rest[k * size..].split_at_mut(size);
        let below = || (k + 1..size).filter(|&i| column[i] != 0.0);
        let needed =
            |i: usize| column[i].powi(2) / later[(i - k - 1) * size + i].max(column[i].abs());
        let pivot = below().map(needed).fold(column[k].max(0.0), f64::max);
        matrix[k * (size + 1)] += pivot - column[k];
        for j in below() {
            add_scaled(&mut later[(j - k - 1) * size..][j..size], -column[j] / pivot, &column[j..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use gpssm_core::nalgebra::{DMatrix, dmatrix};

    use super::*;

    #[test]
    fn only_negative_curvature_is_removed() {
        let convex = |matrix: &DMatrix<f64>| {
            let mut result = matrix.clone();
            convexify(result.as_mut_slice(), &mut vec![0.0; matrix.len()], matrix.nrows());
            result
        };
        let root = dmatrix![1.0, 0.0; -30.0, 0.1; 0.0, 0.0; 2.0, 5.0];
        let sound = &root * root.transpose();
        assert!((convex(&sound) - &sound).amax() < 1e-9);
        for bent in [dmatrix![0.0, 1.0; 1.0, 0.0], -&sound, sound - DMatrix::identity(4, 4)] {
            let raised = convex(&bent);
            assert!(
                raised.symmetric_eigenvalues().min() > -1e-9 && raised.amax() < 2.0 * bent.amax()
            );
        }
    }
}
