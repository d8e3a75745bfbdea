//! Products and factorisations of tiny column-major matrices, into memory that the caller owns.
//!
//! At these sizes nalgebra's dynamic products spend most of their time on set-up.

/// Calls `work` with `size`, as a constant if it is small, so that loops over it are unrolled.
#[inline(always)]
pub(crate) fn by_size(size: usize, mut work: impl FnMut(usize)) {
    match size {
        1 => work(1),
        2 => work(2),
        3 => work(3),
        4 => work(4),
        _ => work(size),
    }
}

/// `out` += `scale` · A B, where A has `rows` rows.
#[inline(always)]
pub(crate) fn add_product(out: &mut [f64], scale: f64, a: &[f64], b: &[f64], rows: usize) {
    let mut weights = b.iter();
    by_size(
        rows,
        #[inline(always)]
        |rows| {
            for column in out.chunks_exact_mut(rows) {
                for (source, weight) in a.chunks_exact(rows).zip(&mut weights) {
                    add_scaled(column, scale * weight, source);
                }
            }
        },
    );
}

/// `out` += `scale` · A Bᵀ, where A has `rows` rows.
#[inline(always)]
pub(crate) fn add_outer(out: &mut [f64], scale: f64, a: &[f64], b: &[f64], rows: usize) {
    let mut weights = b.iter();
    by_size(
        rows,
        #[inline(always)]
        |rows| {
            for source in a.chunks_exact(rows) {
                for (column, weight) in out.chunks_exact_mut(rows).zip(&mut weights) {
                    add_scaled(column, scale * weight, source);
                }
            }
        },
    );
}

/// `out` = A B, where A has `rows` rows.
#[inline(always)]
pub(crate) fn product(out: &mut [f64], a: &[f64], b: &[f64], rows: usize) {
    out.fill(0.0);
    add_product(out, 1.0, a, b, rows);
}

/// `out` = A Bᵀ, where A has `rows` rows.
#[inline(always)]
pub(crate) fn outer(out: &mut [f64], a: &[f64], b: &[f64], rows: usize) {
    out.fill(0.0);
    add_outer(out, 1.0, a, b, rows);
}

/// `out` += `scale` · `source`.
#[inline(always)]
pub(crate) fn add_scaled(out: &mut [f64], scale: f64, source: &[f64]) {
    for (entry, value) in out.iter_mut().zip(source) {
        *entry += scale * value;
    }
}

/// Overwrites `whiten` with L⁻¹, and the lower triangle of `matrix` with L, where L Lᵀ = `matrix`.
/// Both hold NaN if the matrix is not positive definite.
#[inline(always)]
pub(crate) fn whiten(matrix: &mut [f64], whiten: &mut [f64], size: usize) {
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
