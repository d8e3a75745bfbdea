//! Arithmetic on eight particles at once.
//!
//! Everything is `inline(always)`: a function gets the instruction set that was chosen at run time
//! only by being inlined into the dispatch.

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f64x8};
use gpssm_core::nalgebra::DMatrix;

use crate::KernelKind;
use crate::gp::kernel::LEAST_SQUARE;

pub(super) type Lanes<S> = f64x8<S>;

/// Products work on this many rows at once, which keeps the multipliers busy.
const BLOCK: usize = 4;

/// `size`, rounded up to whole blocks.
pub(super) fn padded(size: usize) -> usize {
    size.next_multiple_of(BLOCK)
}

/// eˣ for x ≤ 0, to about 1e-15, as 2ⁿ times a Taylor polynomial on |r| ≤ ½ ln 2.
#[inline(always)]
fn exp<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    // Adding this leaves the nearest integer, plus the exponent's bias, in a double's low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0 + 1023.0;
    const LN_2_HIGH: f64 = 0.693_147_180_369_123_8;
    const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
    const TAYLOR: [f64; 13] = {
        let (mut terms, mut k) = ([1.0; 13], 1);
        while k < 13 {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    // The floor keeps products of two results clear of slow subnormal numbers.
    let x = x.max(-300.0);
    let shifted = x.mul_add(std::f64::consts::LOG2_E, ROUND);
    let n = shifted - ROUND;
    let r = n.mul_add(-LN_2_LOW, n.mul_add(-LN_2_HIGH, x));
    // Estrin's scheme: its chain of dependent steps is a third as long as Horner's.
    let (r2, mut fours) = (r * r, [r; 3]);
    for (i, four) in fours.iter_mut().enumerate() {
        let terms = &TAYLOR[4 * i..];
        *four = r2.mul_add(r.mul_add(terms[3], terms[2]), r.mul_add(terms[1], terms[0]));
    }
    let r4 = r2 * r2;
    let sum = r4.mul_add(r4.mul_add(r4.mul_add(TAYLOR[12], fours[2]), fours[1]), fours[0]);
    sum * Lanes::from_bits(shifted.to_bits() << 52)
}

/// [`KernelKind::profile`]: replaces each s in `values` by k, and writes dk/ds to `slopes`.
/// The squared exponential is its own slope, and leaves them as they are.
#[inline(always)]
pub(super) fn profile<S: Simd>(kind: KernelKind, values: &mut [Lanes<S>], slopes: &mut [Lanes<S>]) {
    let pairs = values.iter_mut().zip(slopes);
    match kind {
        KernelKind::SquaredExponential => {
            for (value, _) in pairs {
                *value = exp(*value);
            }
        }
        KernelKind::Matern32 => {
            for (value, slope) in pairs {
                let d = (*value * -6.0).max(LEAST_SQUARE).sqrt();
                let decay = exp(-d);
                (*value, *slope) = ((d + 1.0) * decay, decay * 3.0);
            }
        }
        KernelKind::Matern52 => {
            for (value, slope) in pairs {
                let d = (*value * -10.0).max(LEAST_SQUARE).sqrt();
                let decay = exp(-d);
                (*value, *slope) =
                    ((d * d).mul_add(1.0 / 3.0, d + 1.0) * decay, (d + 1.0) * decay * (5.0 / 3.0));
            }
        }
    }
}

/// A matrix of plain numbers, laid out in blocks of rows and padded with zeros.
pub(super) struct Packed {
    columns: usize,
    blocks: Vec<[f64; BLOCK]>,
}

impl Packed {
    pub(super) fn new(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut blocks = vec![[0.0; BLOCK]; rows.div_ceil(BLOCK) * columns];
        for row in 0..rows {
            for (column, block) in blocks[row / BLOCK * columns..][..columns].iter_mut().enumerate()
            {
                block[row % BLOCK] = entry(row, column);
            }
        }
        Self { columns, blocks }
    }

    pub(super) fn of(matrix: &DMatrix<f64>) -> Self {
        Self::new(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)])
    }

    /// `out` = `self` · `vector`. `out` must be padded.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(&self, simd: S, vector: &[Lanes<S>], out: &mut [Lanes<S>]) {
        let (zero, vector) = (Lanes::splat(simd, 0.0), &vector[..self.columns]);
        let (mut out, mut rest) =
            (out.as_chunks_mut::<BLOCK>().0.iter_mut(), self.blocks.as_slice());
        // Two blocks at a time give eight independent sums, which two multipliers need.
        while let Some((rows, later)) = rest.split_at_checked(2 * self.columns) {
            let (upper, lower) = rows.split_at(self.columns);
            let mut sums = [[zero; BLOCK]; 2];
            for ((upper, lower), &value) in upper.iter().zip(lower).zip(vector) {
                for k in 0..BLOCK {
                    sums[0][k] = value.mul_add(upper[k], sums[0][k]);
                    sums[1][k] = value.mul_add(lower[k], sums[1][k]);
                }
            }
            let (Some(first), Some(second)) = (out.next(), out.next()) else { return };
            (*first, *second, rest) = (sums[0], sums[1], later);
        }
        if let Some(out) = out.next().filter(|_| !rest.is_empty()) {
            let mut sums = [zero; BLOCK];
            for (weights, &value) in rest.iter().zip(vector) {
                for k in 0..BLOCK {
                    sums[k] = value.mul_add(weights[k], sums[k]);
                }
            }
            *out = sums;
        }
    }
}

/// A sum of outer products a bᵀ, kept per lane until the end.
pub(super) struct OuterSum<S: Simd> {
    column_blocks: usize,
    /// Whether the sum is symmetric, so that the blocks above the diagonal are skipped.
    symmetric: bool,
    tiles: Vec<[[Lanes<S>; BLOCK]; BLOCK]>,
}

impl<S: Simd> OuterSum<S> {
    #[inline(always)]
    pub(super) fn new(simd: S, rows: usize, columns: usize, symmetric: bool) -> Self {
        let column_blocks = columns.div_ceil(BLOCK);
        let tile = [[Lanes::splat(simd, 0.0); BLOCK]; BLOCK];
        Self { column_blocks, symmetric, tiles: vec![tile; rows.div_ceil(BLOCK) * column_blocks] }
    }

    /// Adds a bᵀ for each record of `stride` lanes in `tape`, where a and b start at these offsets.
    /// The offsets and the stride are whole blocks.
    #[inline(always)]
    pub(super) fn add(&mut self, tape: &[Lanes<S>], stride: usize, a: usize, b: usize) {
        let (tape, _) = tape.as_chunks::<BLOCK>();
        for (i, tiles) in self.tiles.chunks_exact_mut(self.column_blocks).enumerate() {
            let needed = if self.symmetric { i + 1 } else { tiles.len() };
            for (j, tile) in tiles[..needed].iter_mut().enumerate() {
                let mut sums = *tile;
                for record in tape.chunks_exact(stride / BLOCK) {
                    let (left, right) = (&record[a / BLOCK + i], &record[b / BLOCK + j]);
                    for r in 0..BLOCK {
                        for c in 0..BLOCK {
                            sums[r][c] = left[r].mul_add(right[c], sums[r][c]);
                        }
                    }
                }
                *tile = sums;
            }
        }
    }

    #[inline(always)]
    pub(super) fn total(&self, rows: usize, columns: usize) -> DMatrix<f64> {
        let mut total = DMatrix::zeros(rows, columns);
        for j in 0..columns {
            for i in if self.symmetric { j } else { 0 }..rows {
                let tile = &self.tiles[i / BLOCK * self.column_blocks + j / BLOCK];
                total[(i, j)] = tile[i % BLOCK][j % BLOCK].reduce_sum();
            }
        }
        if self.symmetric {
            total.fill_upper_triangle_with_lower_triangle();
        }
        total
    }
}
