//! Matrix products with no packing, into memory that the caller owns.
//!
//! Most matrices here have under a hundred rows, where a general library spends longer on set-up
//! than on arithmetic. Rows need no padding: the last vector of a column overlaps the one before it.

use std::cell::RefCell;

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f64x2, f64x4, f64x8};
use nalgebra::DMatrix;

use super::{Set, fma, width};
use crate::vectorized;

/// The terms of a sum that are taken together, which keeps their part of A in the cache.
const DEPTH: usize = 128;
/// The columns of a symmetric product that are found together.
const PANEL: usize = 8;

/// A matrix in a slice. All its entries are within the slice, which the kernel relies on.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    data: &'a [f64],
    rows: usize,
    columns: usize,
    /// From one row to the next, and from one column to the next.
    steps: [usize; 2],
}

impl<'a> View<'a> {
    /// The start of `data`, column by column. Panics if there is too little.
    #[inline(always)]
    pub fn new(data: &'a [f64], rows: usize, columns: usize) -> Self {
        Self { data: &data[..rows.saturating_mul(columns)], rows, columns, steps: [1, rows] }
    }

    /// The number of its rows.
    #[inline(always)]
    pub fn rows(self) -> usize {
        self.rows
    }

    /// The number of its columns.
    #[inline(always)]
    pub fn columns(self) -> usize {
        self.columns
    }

    /// One entry.
    #[inline(always)]
    pub fn at(self, row: usize, column: usize) -> f64 {
        self.data[row * self.steps[0] + column * self.steps[1]]
    }

    /// Its transpose.
    #[inline(always)]
    #[must_use]
    pub fn t(self) -> Self {
        let steps = [self.steps[1], self.steps[0]];
        Self { data: self.data, rows: self.columns, columns: self.rows, steps }
    }

    /// As many of its first rows and columns as it has.
    #[inline(always)]
    #[must_use]
    pub fn first(self, rows: usize, columns: usize) -> Self {
        Self { rows: rows.min(self.rows), columns: columns.min(self.columns), ..self }
    }

    /// [`first`](Self::first), with sizes that the compiler can see. Panics if it has fewer.
    #[inline(always)]
    #[must_use]
    pub fn exactly(self, rows: usize, columns: usize) -> Self {
        assert!(rows <= self.rows && columns <= self.columns);
        Self { rows, columns, ..self }
    }

    /// Without this many of its first rows and columns.
    #[inline(always)]
    #[must_use]
    pub fn skip(self, rows: usize, columns: usize) -> Self {
        let (left_rows, left_columns) =
            (self.rows.saturating_sub(rows), self.columns.saturating_sub(columns));
        let data = match left_rows.min(left_columns) {
            0 => &[],
            _ => &self.data[rows * self.steps[0] + columns * self.steps[1]..],
        };
        Self { data, rows: left_rows, columns: left_columns, steps: self.steps }
    }

    /// Writes its entries to `out`, column by column.
    #[inline(always)]
    pub fn copy_to(self, out: &mut [f64]) {
        for j in 0..self.columns {
            for (i, entry) in out[j * self.rows..][..self.rows].iter_mut().enumerate() {
                *entry = self.at(i, j);
            }
        }
    }
}

impl<'a> From<&'a DMatrix<f64>> for View<'a> {
    #[inline(always)]
    fn from(matrix: &'a DMatrix<f64>) -> Self {
        Self::new(matrix.as_slice(), matrix.nrows(), matrix.ncols())
    }
}

/// Products as new matrices.
pub trait Times<'a>: Into<View<'a>> {
    /// Its transpose, with no copy.
    fn flipped(self) -> View<'a> {
        self.into().t()
    }

    /// `self` · `other`.
    fn times<'b>(self, other: impl Into<View<'b>>) -> DMatrix<f64> {
        let (a, b) = (self.into(), other.into());
        let mut out = DMatrix::from_vec(a.rows, b.columns, vec![0.0; a.rows * b.columns]);
        product(out.as_mut_slice(), a, b);
        out
    }

    /// `self` · `self`ᵀ.
    fn squared(self) -> DMatrix<f64> {
        let a = self.into();
        let mut out = DMatrix::from_vec(a.rows, a.rows, vec![0.0; a.rows * a.rows]);
        add_square(out.as_mut_slice(), 1.0, a);
        crate::dense::mirror(out.as_mut_slice(), a.rows);
        out
    }
}

impl<'a, T: Into<View<'a>>> Times<'a> for T {}

/// `out` = A B.
#[inline(always)]
pub fn product(out: &mut [f64], a: View, b: View) {
    product_within(out, a.rows, a, b);
}

/// [`product`] on part of a matrix whose columns are `stride` apart.
#[inline(always)]
pub fn product_within(out: &mut [f64], stride: usize, a: View, b: View) {
    run(Set::current(), out, &Job { a, b, stride, scale: 1.0, addend: Addend::Zero });
}

/// `out` = A B + `addend`, where the columns of both are `stride` apart.
#[inline(always)]
pub fn product_plus(out: &mut [f64], stride: usize, a: View, b: View, addend: &[f64]) {
    let addend = Addend::Other(&addend[..out.len()]);
    run(Set::current(), out, &Job { a, b, stride, scale: 1.0, addend });
}

/// `out` += `scale` · A B.
#[inline(always)]
pub fn add_product(out: &mut [f64], scale: f64, a: View, b: View) {
    add_product_within(out, a.rows, scale, a, b);
}

/// [`add_product`] on part of a matrix whose columns are `stride` apart.
#[inline(always)]
pub fn add_product_within(out: &mut [f64], stride: usize, scale: f64, a: View, b: View) {
    run(Set::current(), out, &Job { a, b, stride, scale, addend: Addend::Result });
}

/// Adds `scale` · A Aᵀ to the lower triangle of `out`. Some entries above it change too.
pub fn add_square(out: &mut [f64], scale: f64, a: View) {
    with_columns(a, |a| {
        for depth in (0..a.columns).step_by(DEPTH) {
            for first in (0..a.rows).step_by(PANEL) {
                let below = a.skip(first, depth).first(a.rows, DEPTH);
                let corner = &mut out[first * (a.rows + 1)..];
                add_product_within(corner, a.rows, scale, below, below.first(PANEL, DEPTH).t());
            }
        }
    });
}

/// Calls `work` with `a`, or with a copy of it if the entries of its columns are apart.
fn with_columns(a: View, work: impl FnOnce(View)) {
    thread_local!(static SPARE: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) });
    if a.steps[0] == 1 || a.rows < 2 {
        return work(a);
    }
    let mut copy = SPARE.take();
    copy.resize(copy.len().max(a.rows * a.columns), 0.0);
    a.copy_to(&mut copy);
    work(View::new(&copy, a.rows, a.columns));
    if copy.len() <= DEPTH * DEPTH {
        SPARE.set(copy);
    }
}

#[derive(Clone, Copy)]
struct Job<'a> {
    a: View<'a>,
    b: View<'a>,
    stride: usize,
    scale: f64,
    addend: Addend<'a>,
}

/// What a product is added to. It is laid out as the result is.
#[derive(Clone, Copy)]
enum Addend<'a> {
    /// Nothing, and the scale is one.
    Zero,
    Result,
    Other(&'a [f64]),
}

#[inline(always)]
fn run(set: Set, out: &mut [f64], job: &Job) {
    if job.a.columns > DEPTH || job.a.steps[0] != 1 && job.a.rows > 1 {
        run_in_parts(set, out, job);
    } else {
        run_directly(set, out, job);
    }
}

#[inline(never)]
fn run_in_parts(set: Set, out: &mut [f64], job: &Job) {
    assert_eq!(job.a.columns, job.b.rows, "the factors of a product do not match");
    for first in (0..job.a.columns.max(1)).step_by(DEPTH) {
        let b = job.b.skip(first, 0).first(DEPTH, usize::MAX);
        let addend = if first == 0 { job.addend } else { Addend::Result };
        with_columns(job.a.skip(0, first).first(usize::MAX, DEPTH), |a| {
            run_directly(set, out, &Job { a, b, addend, ..*job });
        });
    }
}

fn run_directly(set: Set, out: &mut [f64], job: &Job) {
    let (rows, columns) = (job.a.rows, job.b.columns);
    assert_eq!(job.a.columns, job.b.rows, "the factors of a product do not match");
    if rows == 0 || columns == 0 {
        return;
    }
    assert!(job.a.steps[0] == 1 || rows == 1);
    assert!((columns - 1).saturating_mul(job.stride).saturating_add(rows) <= out.len());
    vectorized!(under set, simd => by_width(simd, out, job));
}

#[inline(always)]
fn by_width<S: Simd>(simd: S, out: &mut [f64], job: &Job) {
    match job.a.rows {
        1 => {
            let Job { a, b, .. } = job;
            for j in 0..b.columns {
                let term = |sum, k: usize| fma::<S>(a.at(0, k), b.at(k, j), sum);
                let old = match job.addend {
                    Addend::Zero => 0.0,
                    Addend::Result => out[j * job.stride],
                    Addend::Other(other) => other[j * job.stride],
                };
                out[j * job.stride] = job.scale * (0..a.columns).fold(0.0, term) + old;
            }
        }
        8.. if width::<S>() == 8 => by_rows::<S, f64x8<S>>(simd, out, job),
        4.. if width::<S>() >= 4 => by_rows::<S, f64x4<S>>(simd, out, job),
        _ => by_rows::<S, f64x2<S>>(simd, out, job),
    }
}

/// Three vectors by four columns fill 16 registers. A last vector that overlaps is in the same tile
/// as its neighbour, so that no entry is added to twice.
#[inline(always)]
fn by_rows<S: Simd, V: SimdFloat<S, Element = f64>>(simd: S, out: &mut [f64], job: &Job) {
    let (count, last) = (job.a.rows.div_ceil(V::LEN), job.a.rows - V::LEN);
    let (at, mut done) = (|vector: usize| (vector * V::LEN).min(last), 0);
    while done < count {
        done += match count - done {
            3 | 5.. if V::LEN == width::<S>() => {
                by_columns::<S, V, 3>(simd, out, job, [at(done), at(done + 1), at(done + 2)])
            }
            2.. => by_columns::<S, V, 2>(simd, out, job, [at(done), at(done + 1)]),
            _ => by_columns::<S, V, 1>(simd, out, job, [at(done)]),
        };
    }
}

/// Returns `R`.
#[inline(always)]
fn by_columns<S: Simd, V: SimdFloat<S, Element = f64>, const R: usize>(
    simd: S,
    out: &mut [f64],
    job: &Job,
    rows: [usize; R],
) -> usize {
    let mut done = 0;
    while done < job.b.columns {
        done += match job.b.columns - done {
            8.. if V::LEN == 8 || R == 1 => tile::<S, V, R, 8>(simd, out, job, rows, done),
            4.. => tile::<S, V, R, 4>(simd, out, job, rows, done),
            3 => tile::<S, V, R, 3>(simd, out, job, rows, done),
            2 => tile::<S, V, R, 2>(simd, out, job, rows, done),
            _ => tile::<S, V, R, 1>(simd, out, job, rows, done),
        };
    }
    R
}

/// The vectors that start at `rows`, in `C` columns from `first` on. Returns `C`.
///
/// It is unsafe code because a bounds check on each load would cost as much as the arithmetic.
#[inline(always)]
#[allow(unsafe_code, clippy::needless_range_loop)]
fn tile<S: Simd, V: SimdFloat<S, Element = f64>, const R: usize, const C: usize>(
    simd: S,
    out: &mut [f64],
    job: &Job,
    rows: [usize; R],
    first: usize,
) -> usize {
    let (Job { a, b, .. }, zero) = (job, V::splat(simd, 0.0));
    let mut sums = [[zero; R]; C];
    // SAFETY: A view's entries are within its slice. `run_directly` has checked that the views
    // match, that A's columns are contiguous, and that `out` holds their product. Any other addend is as long. `by_rows` ends
    // every vector within a column, and `by_columns` every tile within B.
    unsafe {
        for k in 0..a.columns {
            let mut left = [zero; R];
            for r in 0..R {
                let at = k * a.steps[1] + rows[r];
                left[r] = V::from_slice(simd, a.data.get_unchecked(at..at + V::LEN));
            }
            for c in 0..C {
                let weight = *b.data.get_unchecked(k * b.steps[0] + (first + c) * b.steps[1]);
                for r in 0..R {
                    sums[c][r] = left[r].mul_add(weight, sums[c][r]);
                }
            }
        }
        let old = match job.addend {
            Addend::Zero => None,
            Addend::Result => Some(&*out),
            Addend::Other(other) => Some(other),
        };
        if let Some(old) = old {
            for c in 0..C {
                for r in 0..R {
                    let at = (first + c) * job.stride + rows[r];
                    let old = V::from_slice(simd, old.get_unchecked(at..at + V::LEN));
                    sums[c][r] = sums[c][r].mul_add(job.scale, old);
                }
            }
        }
        for c in 0..C {
            for r in 0..R {
                let at = (first + c) * job.stride + rows[r];
                sums[c][r].store_slice(out.get_unchecked_mut(at..at + V::LEN));
            }
        }
    }
    C
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(rows: usize, columns: usize) -> DMatrix<f64> {
        DMatrix::from_fn(rows, columns, |i, j| ((3 * i + 7 * j + i * j) as f64).sin())
    }

    #[test]
    fn every_set_and_shape_gives_nalgebras_product() {
        let shapes =
            (0..42).flat_map(|m| (0..14).map(move |n| (m, n, [0, 1, 5, 300][(m + n) % 4])));
        for ((rows, columns, inner), set) in
            shapes.flat_map(|shape| Set::all().into_iter().map(move |set| (shape, set)))
        {
            let (a, b, old) =
                (filled(rows, inner), filled(inner, columns), filled(rows + 2, columns));
            let (a_t, b_t) = (a.transpose(), b.transpose());
            for (left, right) in [(View::from(&a), b_t.flipped()), (a_t.flipped(), View::from(&b))]
            {
                let other = Addend::Other(old.as_slice());
                for (addend, scale) in [(Addend::Zero, 1.0), (Addend::Result, -0.5), (other, 2.0)] {
                    let (mut found, mut wanted) = (old.clone(), old.clone());
                    let job = Job { a: left, b: right, stride: rows + 2, scale, addend };
                    run(set, found.as_mut_slice(), &job);
                    let kept = old.rows(0, rows) * f64::from(scale != 1.0);
                    wanted.rows_mut(0, rows).copy_from(&(kept + &a * &b * scale));
                    assert!((found - wanted).norm() < 1e-10, "{set:?} {rows} {columns} {inner}");
                }
            }
        }
    }

    #[test]
    fn a_square_is_the_product_with_the_transpose() {
        for (rows, columns) in [(1, 3), (7, 0), (9, 4), (30, 300)] {
            let a = filled(rows, columns);
            assert!((a.squared() - &a * a.transpose()).norm() < 1e-9);
            assert!((a.flipped().squared() - a.transpose() * &a).norm() < 1e-9);
        }
    }
}
