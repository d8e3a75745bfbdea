//! Products of plain matrices with a group of particles, in tiles that fit the registers.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::Simd;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::width;

use super::LANES;
use super::lanes::Lanes;

/// Products work on this many rows at once, which keeps the multipliers busy.
pub(crate) const BLOCK: usize = 4;

/// `size`, rounded up to whole blocks.
pub(crate) fn padded(size: usize) -> usize {
    size.next_multiple_of(BLOCK)
}

/// A matrix of plain numbers, laid out in blocks of rows and padded with zeros.
pub(crate) struct Packed {
    block_rows: usize,
    columns: usize,
    blocks: Vec<[f64; BLOCK]>,
}

impl Packed {
    pub(crate) fn new(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut blocks = vec![[0.0; BLOCK]; rows.div_ceil(BLOCK) * columns];
        for (first, strip) in (0..rows).step_by(BLOCK).zip(blocks.chunks_exact_mut(columns.max(1)))
        {
            for (column, block) in strip.iter_mut().enumerate() {
                *block = std::array::from_fn(|k| {
                    if first + k < rows { entry(first + k, column) } else { 0.0 }
                });
            }
        }
        Self { block_rows: rows.div_ceil(BLOCK), columns, blocks }
    }

    pub(crate) fn of(matrix: &DMatrix<f64>) -> Self {
        Self::new(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)])
    }

    /// `out` = `self` · `vector`. `out` must be padded.
    #[inline(always)]
    pub(crate) fn apply<S: Simd>(&self, simd: S, vector: &[Lanes<S>], out: &mut [Lanes<S>]) {
        self.apply_to::<S, false>(simd, &vector[..self.columns], out);
    }

    /// [`apply`](Self::apply), if there are only zeros above the diagonal.
    #[inline(always)]
    pub(crate) fn apply_lower<S: Simd>(&self, simd: S, vector: &[Lanes<S>], out: &mut [Lanes<S>]) {
        self.apply_to::<S, true>(simd, &vector[..self.columns], out);
    }

    /// Two multipliers need eight independent sums, and 16 registers hold few more. So a tile is two
    /// registers of lanes by one block of rows, or by up to three where there are 32 registers.
    #[inline(always)]
    fn apply_to<S: Simd, const LOWER: bool>(
        &self,
        simd: S,
        vector: &[Lanes<S>],
        out: &mut [Lanes<S>],
    ) {
        let (out, mut done) = (&mut out.as_chunks_mut::<BLOCK>().0[..self.block_rows], 0);
        while done < out.len() {
            done += match (width::<S>(), out.len() - done) {
                (8, 3 | 5..) if !LOWER => self.rows::<S, 3, LOWER>(simd, vector, out, done),
                (8, 2..) if !LOWER => self.rows::<S, 2, LOWER>(simd, vector, out, done),
                _ => self.rows::<S, 1, LOWER>(simd, vector, out, done),
            };
        }
    }

    /// `N` blocks of the result from `first` on. Returns `N`.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn rows<S: Simd, const N: usize, const LOWER: bool>(
        &self,
        simd: S,
        vector: &[Lanes<S>],
        out: &mut [[Lanes<S>; BLOCK]],
        first: usize,
    ) -> usize {
        let vector = if LOWER { &vector[..vector.len().min((first + N) * BLOCK)] } else { vector };
        let (mut weights, out): ([&[[f64; BLOCK]]; N], _) = ([&[]; N], &mut out[first..first + N]);
        for n in 0..N {
            weights[n] = &self.blocks[(first + n) * self.columns..][..vector.len()];
        }
        for pair in 0..LANES / width::<S>() / 2 {
            let mut sums = [[[S::f64s::splat(simd, 0.0); 2]; BLOCK]; N];
            for column in 0..vector.len() {
                let values = [vector[column].part(2 * pair), vector[column].part(2 * pair + 1)];
                for n in 0..N {
                    for k in 0..BLOCK {
                        let (weight, sum) = (weights[n][column][k], sums[n][k]);
                        sums[n][k] =
                            [values[0].mul_add(weight, sum[0]), values[1].mul_add(weight, sum[1])];
                    }
                }
            }
            for n in 0..N {
                for k in 0..BLOCK {
                    out[n][k].set_part(2 * pair, sums[n][k][0]);
                    out[n][k].set_part(2 * pair + 1, sums[n][k][1]);
                }
            }
        }
        N
    }
}

/// A vector for each of some steps: the values from the first one on, and the whole blocks' worth of lanes from each to the next.
pub(crate) type Strided<'a, S> = (&'a [Lanes<S>], usize);

/// A sum of outer products a bᵀ, kept per lane of a register until the end.
pub(crate) struct OuterSum<S: Simd> {
    rows: usize,
    columns: usize,
    /// Whether the sum is symmetric, so that the blocks above the diagonal are skipped.
    symmetric: bool,
    /// Column by column within each.
    tiles: Vec<[[S::f64s; BLOCK]; BLOCK]>,
}

impl<S: Simd> OuterSum<S> {
    #[inline(always)]
    pub(crate) fn new(simd: S, rows: usize, columns: usize, symmetric: bool) -> Self {
        let tile = [[S::f64s::splat(simd, 0.0); BLOCK]; BLOCK];
        Self {
            rows,
            columns,
            symmetric,
            tiles: vec![tile; rows.div_ceil(BLOCK) * columns.div_ceil(BLOCK)],
        }
    }

    /// Adds a bᵀ for each step that both have. Only AVX-512 has the registers for a whole tile.
    #[inline(always)]
    pub(crate) fn add(&mut self, a: Strided<S>, b: Strided<S>) {
        for (i, tiles) in
            self.tiles.chunks_exact_mut(self.columns.div_ceil(BLOCK).max(1)).enumerate()
        {
            let needed = if self.symmetric { i + 1 } else { tiles.len() };
            for (j, tile) in tiles[..needed].iter_mut().enumerate() {
                let (at, is_wide) = ([i, j], self.columns > j * BLOCK + 2);
                if is_wide && width::<S>() == 8 {
                    add_columns::<S, 0, 4>(tile, [a, b], at);
                    continue;
                }
                add_columns::<S, 0, 2>(tile, [a, b], at);
                if is_wide {
                    add_columns::<S, 2, 2>(tile, [a, b], at);
                }
            }
        }
    }

    #[inline(always)]
    pub(crate) fn total(&self) -> DMatrix<f64> {
        let rows = self.rows;
        let (mut total, across) = (vec![0.0; rows * self.columns], self.columns.div_ceil(BLOCK));
        for j in 0..self.columns {
            for i in if self.symmetric { j } else { 0 }..rows {
                let tile = &self.tiles[i / BLOCK * across + j / BLOCK];
                total[i + j * rows] = tile[j % BLOCK][i % BLOCK].reduce_sum();
            }
        }
        if self.symmetric {
            gpssm_core::dense::mirror(&mut total, rows);
        }
        DMatrix::from_vec(rows, self.columns, total)
    }
}

/// `N` columns of a tile, from the `FIRST` on.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn add_columns<S: Simd, const FIRST: usize, const N: usize>(
    tile: &mut [[S::f64s; BLOCK]; BLOCK],
    [(lefts, left_stride), (rights, right_stride)]: [Strided<S>; 2],
    [mut a, mut b]: [usize; 2],
) {
    let (lefts, rights) = (lefts.as_chunks::<BLOCK>().0, rights.as_chunks::<BLOCK>().0);
    let mut sums = [tile[FIRST]; N];
    sums.copy_from_slice(&tile[FIRST..FIRST + N]);
    while let (Some(left), Some(right)) = (lefts.get(a), rights.get(b)) {
        for part in 0..LANES / width::<S>() {
            for r in 0..BLOCK {
                let left = left[r].part(part);
                for c in 0..N {
                    let right = right[FIRST + c].part(part);
                    sums[c][r] = left.mul_add(right, sums[c][r]);
                }
            }
        }
        (a, b) = (a + left_stride / BLOCK, b + right_stride / BLOCK);
    }
    tile[FIRST..FIRST + N].copy_from_slice(&sums);
}
