//! Derivatives in eight directions at once.
//!
//! A matrix of [`Lanes`] is a tangent: each lane holds the matrix's derivative in one direction.
//! Products with plain matrices are then whole-vector operations, however small the matrices are.
//! Everything is column-major, and `inline(always)` so as to take the instruction set of its caller.

pub(super) const LANES: usize = 8;

#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(super) struct Lanes(pub(super) [f64; LANES]);

impl Lanes {
    pub(super) const ZERO: Self = Self([0.0; LANES]);

    /// `self` + `scale` · `other`.
    #[inline(always)]
    pub(super) fn plus(mut self, scale: f64, other: &Self) -> Self {
        for lane in 0..LANES {
            self.0[lane] += scale * other.0[lane];
        }
        self
    }
}

/// Σ weight · value.
#[inline(always)]
pub(super) fn combine(weights: &[f64], values: &[Lanes]) -> Lanes {
    // Two running sums halve the chain of dependent additions.
    let ((pairs, last), mut sums) = (weights.as_chunks::<2>(), [Lanes::ZERO; 2]);
    for (weights, values) in pairs.iter().zip(values.as_chunks::<2>().0) {
        sums = [sums[0].plus(weights[0], &values[0]), sums[1].plus(weights[1], &values[1])];
    }
    if let [weight] = last {
        sums[0] = sums[0].plus(*weight, &values[weights.len() - 1]);
    }
    sums[0].plus(1.0, &sums[1])
}

/// `out` += `scale` · A X, where A has `rows` rows and `inner` columns.
#[inline(always)]
pub(super) fn add_left(
    out: &mut [Lanes],
    scale: f64,
    a: &[f64],
    x: &[Lanes],
    rows: usize,
    inner: usize,
) {
    let (mut first_out, mut first_x) = (0, 0);
    while first_out < out.len() {
        for i in 0..rows {
            let mut sum = Lanes::ZERO;
            for (k, value) in x[first_x..][..inner].iter().enumerate() {
                sum = sum.plus(a[i + k * rows], value);
            }
            out[first_out + i] = out[first_out + i].plus(scale, &sum);
        }
        (first_out, first_x) = (first_out + rows, first_x + inner);
    }
}

/// `out` += `scale` · X Bᵀ, where X has `rows` rows and B is `columns` × `inner`.
#[inline(always)]
pub(super) fn add_right(
    out: &mut [Lanes],
    scale: f64,
    x: &[Lanes],
    b: &[f64],
    [rows, columns, inner]: [usize; 3],
) {
    for j in 0..columns {
        for i in 0..rows {
            let mut sum = Lanes::ZERO;
            for k in 0..inner {
                sum = sum.plus(b[j + k * columns], &x[i + k * rows]);
            }
            out[i + j * rows] = out[i + j * rows].plus(scale, &sum);
        }
    }
}

/// `out` = Xᵀ, where X is `rows` × `columns`.
#[inline(always)]
pub(super) fn transpose(out: &mut [Lanes], x: &[Lanes], rows: usize, columns: usize) {
    for j in 0..columns {
        for i in 0..rows {
            out[j + i * columns] = x[i + j * rows];
        }
    }
}

/// X += Xᵀ.
#[inline(always)]
pub(super) fn add_transpose(x: &mut [Lanes], size: usize) {
    for j in 0..size {
        for i in 0..=j {
            let sum = x[i + j * size].plus(1.0, &x[j + i * size]);
            (x[i + j * size], x[j + i * size]) = (sum, sum);
        }
    }
}
