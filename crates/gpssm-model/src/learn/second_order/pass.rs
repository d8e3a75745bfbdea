//! One run of a predictor over a piece: its errors alone, or their Gauss–Newton matrix too.
//!
//! The sensitivities S = ∂x/∂(values, x₀) are carried forward and folded into JᵀJ a few rows at a
//! time, so memory does not grow with the rows.

use std::ops::Range;

use fearless_simd::{Level, Simd, dispatch};
use gpssm_core::Series;
use gpssm_core::nalgebra::DMatrix;

use super::kernels::{Chunk, WIDTH, add_gram, add_product};
use super::predictor::{Gain, Predictor};

/// The rows of J that are kept before they are folded in.
const BUFFERED: usize = 48;
/// A run has diverged once a state is this large.
const HUGE: f64 = 1e100;

/// Runs from `start`, and tells `visit` each row with its state and its scaled errors. Returns
/// whether the run stayed finite.
pub(super) fn run(
    predictor: &Predictor,
    rows: &Series,
    piece: Range<usize>,
    start: &[f64],
    mut visit: impl FnMut(usize, &[f64], &[f64]),
) -> bool {
    let mut work = predictor.work(start);
    let mut scaled = work.errors.clone();
    dispatch!(Level::new(), _ => {
        for row in piece {
            let (gain, scales) = predictor.gain_at(row);
            predictor.measure::<false>(&mut work, rows.output(row), |_, _, _| ());
            for (o, (scaled, error)) in scaled.iter_mut().zip(&work.errors).enumerate() {
                *scaled = error * scales.get(o).unwrap_or(&1.0);
            }
            if !work.point.iter().chain(&scaled).all(|value| value.abs() < HUGE) {
                return false;
            }
            visit(row, &work.point[..start.len()], &scaled);
            predictor.step::<false>(&mut work, rows.input(row), gain, |_, _, _| ());
        }
        true
    })
}

/// What the passes of one iteration share.
pub(super) struct Sweep<'a> {
    pub(super) predictor: &'a Predictor,
    pub(super) rows: &'a Series,
    /// The column of each value. Those that are held share the one after the errors'.
    pub(super) columns: &'a [usize],
    /// The number of values that are not held.
    pub(super) free: usize,
    /// The factor on each output's errors.
    pub(super) weights: &'a [f64],
}

impl Sweep<'_> {
    /// \[J e\]ᵀ \[J e\], where J is the predictions' slope by the free values and then by x₀.
    pub(super) fn gram(&self, piece: Range<usize>, start: &[f64]) -> DMatrix<f64> {
        let size = self.free + start.len() + 1;
        let chunks = (size + 1).div_ceil(WIDTH);
        let gram = dispatch!(Level::new(), simd => self.accumulate(simd, piece, start, chunks));
        let entries = gram.as_flattened();
        DMatrix::from_fn(size, size, |i, j| entries[i.max(j) * chunks * WIDTH + i.min(j)])
    }

    /// With d = C S + ∂g/∂θ, each row gives J a row d, and S ← A S + ∂x′/∂values − K d.
    #[inline(always)]
    fn accumulate<S: Simd>(
        &self,
        simd: S,
        piece: Range<usize>,
        start: &[f64],
        chunks: usize,
    ) -> Vec<Chunk> {
        let (predictor, columns, stride) = (self.predictor, self.columns, chunks * WIDTH);
        let (states, outputs) = (start.len(), self.weights.len());
        let zeros = |rows: usize| vec![[0.0; WIDTH]; rows * chunks];
        let (mut now, mut next, mut seen) = (zeros(states), zeros(states), zeros(outputs));
        let (mut gram, mut buffer) =
            (zeros(stride), Vec::with_capacity((BUFFERED + outputs) * chunks));
        (0..states).for_each(|i| now.as_flattened_mut()[i * stride + self.free + i] = 1.0);
        let (mut work, mut pull) = (predictor.work(start), Vec::new());
        let learns_gain = matches!(predictor.gain, Gain::Learned(_));
        for row in piece {
            let (output, (gain, scales)) = (self.rows.output(row), predictor.gain_at(row));
            if predictor.shape().is_some() {
                predictor.measure::<true>(&mut work, output, |_, _, _| ());
                seen.copy_from_slice(&now[..outputs * chunks]);
            } else {
                seen.fill([0.0; WIDTH]);
                let entries = seen.as_flattened_mut();
                predictor.measure::<true>(&mut work, output, |o, value, slope| {
                    entries[o * stride + columns[value]] += slope
                });
                add_product(simd, &mut seen, work.c.as_slice(), &now, [outputs, chunks]);
            }
            for (o, slopes) in seen.chunks_exact_mut(chunks).enumerate() {
                if output[o].is_none() {
                    slopes.fill([0.0; WIDTH]);
                    continue;
                }
                let (weight, first) =
                    (self.weights[o] * scales.get(o).unwrap_or(&1.0), buffer.len());
                buffer.extend_from_slice(slopes);
                let added = buffer[first..].as_flattened_mut();
                added[self.free + states] = work.errors[o];
                added.iter_mut().for_each(|entry| *entry *= weight);
            }

            next.fill([0.0; WIDTH]);
            let entries = next.as_flattened_mut();
            predictor.step::<true>(
                &mut work,
                self.rows.input(row),
                gain,
                #[inline(always)]
                |i, value, slope| entries[i * stride + columns[value]] += slope,
            );
            if learns_gain {
                let places = columns[predictor.first_gain()..].chunks_exact(states);
                for (places, error) in places.zip(&work.errors) {
                    places.iter().enumerate().for_each(|(i, at)| entries[i * stride + at] += error);
                }
            }
            add_product(simd, &mut next, work.a.as_slice(), &now, [states, chunks]);
            if !gain.is_empty() {
                pull.clear();
                pull.extend(gain.iter().map(|k| -k));
                add_product(simd, &mut next, &pull, &seen, [states, chunks]);
            }
            std::mem::swap(&mut now, &mut next);

            if buffer.len() >= BUFFERED * chunks {
                add_gram(simd, &mut gram, &buffer, chunks);
                buffer.clear();
                // The sensitivity to x₀ dies away, and subnormal numbers are slow.
                for entry in now.as_flattened_mut() {
                    *entry = if entry.abs() < 1e-60 { 0.0 } else { *entry };
                }
            }
        }
        add_gram(simd, &mut gram, &buffer, chunks);
        gram
    }
}
