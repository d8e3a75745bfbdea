//! The two products that a pass spends its time in, with eight parameters in each SIMD vector.

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f64x8};

pub(super) const WIDTH: usize = 8;
/// Eight neighbouring columns of one row.
pub(super) type Chunk = [f64; WIDTH];

/// `out` += A · `matrix`, where A is column-major with as many `rows` as `out`, and both matrices
/// have `chunks` chunks in a row.
#[inline(always)]
pub(super) fn add_product<S: Simd>(
    simd: S,
    out: &mut [Chunk],
    a: &[f64],
    matrix: &[Chunk],
    [rows, chunks]: [usize; 2],
) {
    for c in 0..chunks {
        let mut first = 0;
        while first < rows {
            first += match rows - first {
                4.. => add_rows::<S, 4>(simd, out, a, matrix, [rows, chunks, c, first]),
                2.. => add_rows::<S, 2>(simd, out, a, matrix, [rows, chunks, c, first]),
                _ => add_rows::<S, 1>(simd, out, a, matrix, [rows, chunks, c, first]),
            };
        }
    }
}

/// Chunk `c` of `N` rows from `first` on, whose sums are independent. Returns `N`.
#[inline(always)]
fn add_rows<S: Simd, const N: usize>(
    simd: S,
    out: &mut [Chunk],
    a: &[f64],
    matrix: &[Chunk],
    [rows, chunks, c, first]: [usize; 4],
) -> usize {
    let (mut sums, mut at, mut source) = ([f64x8::splat(simd, 0.0); N], first, c);
    while source < matrix.len() {
        let (values, weights) = (f64x8::load_array_ref(simd, &matrix[source]), &a[at..at + N]);
        for k in 0..N {
            sums[k] = values.mul_add(weights[k], sums[k]);
        }
        (at, source) = (at + rows, source + chunks);
    }
    for (k, sum) in sums.into_iter().enumerate() {
        let total = &mut out[(first + k) * chunks + c];
        *total = (f64x8::load_array_ref(simd, total) + sum).to_array();
    }
    N
}

/// Adds JᵀJ to `gram`, as far as the end of the chunk that holds each row's diagonal.
#[inline(always)]
pub(super) fn add_gram<S: Simd>(simd: S, gram: &mut [Chunk], jacobian: &[Chunk], chunks: usize) {
    const TILE: usize = 8;
    for first in (0..chunks * WIDTH).step_by(TILE) {
        for c in 0..=first / WIDTH {
            let mut sums = [f64x8::splat(simd, 0.0); TILE];
            let mut rest = jacobian;
            while let Some((row, later)) = rest.split_at_checked(chunks) {
                rest = later;
                let left = &row[first / WIDTH].as_chunks::<TILE>().0[first % WIDTH / TILE];
                let right = f64x8::load_array_ref(simd, &row[c]);
                for k in 0..TILE {
                    sums[k] = right.mul_add(left[k], sums[k]);
                }
            }
            for (k, sum) in sums.into_iter().enumerate() {
                let total = &mut gram[(first + k) * chunks + c];
                *total = (f64x8::load_array_ref(simd, total) + sum).to_array();
            }
        }
    }
}
