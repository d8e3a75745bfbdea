//! How each step of a block answers its state, from the stepper's tape.

use std::ops::Range;

use gpssm_core::Series;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use gpssm_core::simd::{Times, View, product_within};
use gpssm_core::vectorized;

use super::predictor::{Gain, Predictor};
use super::stepper::{Stepper, Tape};
use crate::gp::profile::CHUNK;

pub(super) struct Slopes {
    states: usize,
    /// F = ∂x′/∂x at each row, the errors' part included. Its columns are [`height`](Self::height) apart.
    dynamics: Tape,
    /// Whether the first row's F serves them all.
    is_steady: bool,
    /// The part of F that is the same at every row where all is measured.
    base: Vec<f64>,
    /// For each of the GP's outputs, the rows α ∘ η and then α, whose products with dk/ds give its slope.
    moments: DMatrix<f64>,
    /// ∂f/∂ξ at each row, output by output, with a spare entry after each.
    pub(super) field: Tape,
}

impl Slopes {
    pub(super) fn new(predictor: &Predictor) -> Self {
        let states = predictor.states();
        let height = states.next_multiple_of(CHUNK);
        let mut base = vec![0.0; states * height];
        if let Some(shape) = predictor.shape() {
            let gain = predictor.gain_at(0).0;
            for (i, j) in (0..states).flat_map(|i| (0..states).map(move |j| (i, j))) {
                base[i + j * height] = predictor.constants[i * shape.stride() + j]
                    - gain.get(i + j * states).unwrap_or(&0.0);
            }
        }
        let moments = predictor.gp.as_ref().map_or(DMatrix::zeros(0, 0), |gp| {
            let ((count, size), alpha) =
                (gp.points.shape(), gp.whiten.flipped().times(&gp.weights));
            DMatrix::from_fn(alpha.ncols() * (size + 1), count, |row, m| {
                alpha[(m, row / (size + 1))] * gp.points.get((m, row % (size + 1))).unwrap_or(&1.0)
            })
        });
        let (dynamics, field) = (Tape::new(base.len()), Tape::new(moments.nrows()));
        Self { states, dynamics, is_steady: false, base, moments, field }
    }

    #[inline(always)]
    pub(super) fn height(&self) -> usize {
        self.states.next_multiple_of(CHUNK)
    }

    /// F at every row of the block, and the step from one row's to the next.
    #[inline(always)]
    pub(super) fn all(&self) -> (&[f64], usize) {
        (&self.dynamics.values, if self.is_steady { 0 } else { self.dynamics.stride })
    }

    /// F at a row of the block.
    pub(super) fn at(&self, t: usize) -> View<'_> {
        let (all, step) = self.all();
        View::new(&all[t * step..], self.height(), self.states).first(self.states, self.states)
    }

    /// For the block that `stepper` has just run, correcting its state.
    pub(super) fn find(&mut self, stepper: &Stepper, rows: &Series, block: Range<usize>) {
        let (predictor, states, height) = (stepper.predictor, self.states, self.height());
        let has_gaps = !matches!(predictor.gain, Gain::None)
            && block.clone().any(|row| rows.output(row).contains(&None));
        self.is_steady = !has_gaps && stepper.field.is_none() && stepper.written.is_none();
        vectorized!(simd => {
            for t in 0..if self.is_steady { 1 } else { block.len() } {
                let columns = self.dynamics.row_mut(t).as_chunks_mut::<CHUNK>().0;
                for (column, base) in columns.iter_mut().zip(self.base.as_chunks().0) {
                    *column = f64x8::load_array_ref(simd, base).to_array();
                }
            }
            self.add_field(simd, stepper, block.len());
        });
        for (t, row) in block.enumerate().filter(|_| has_gaps || stepper.written.is_some()) {
            let (out, output, gain) =
                (self.dynamics.row_mut(t), rows.output(row), predictor.gain_at(row).0);
            let mut feed = |o: usize, j: usize, weight: f64| {
                let column = gain.iter().skip(o * states).take(states);
                out[j * height..]
                    .iter_mut()
                    .zip(column)
                    .for_each(|(entry, k)| *entry += weight * k);
            };
            let Some(written) = &stepper.written else {
                (0..output.len()).filter(|&o| output[o].is_none()).for_each(|o| feed(o, o, 1.0));
                continue;
            };
            let seen =
                written.sensor.partials(t).filter(|&(o, j, _)| j < states && output[o].is_some());
            seen.for_each(|(o, j, slope)| feed(o, j, -slope));
            let moved = written.mean.partials(t).take_while(|&(_, j, _)| j < states);
            moved.for_each(|(i, j, slope)| out[i + j * height] += slope);
        }
    }

    /// ∂f/∂ξ = Σ α k′ (η − ξ), and F += M ∂f/∂ξ P ∂φ/∂x.
    #[inline(always)]
    fn add_field<S: Simd>(&mut self, simd: S, stepper: &Stepper, count: usize) {
        let Some((field, gp)) = stepper.field.as_ref().zip(stepper.predictor.gp.as_ref()) else {
            return;
        };
        let ((points, size), states, height) = (gp.points.shape(), self.states, self.height());
        let slopes =
            View::new(&field.slopes.values, field.slopes.stride, count).first(points, count);
        let (sums, stride) = (&mut *self.field.values, self.field.stride);
        product_within(sums, stride, View::from(&self.moments), slopes);
        let (out, step) =
            (self.dynamics.values.as_chunks_mut::<CHUNK>().0, self.dynamics.stride / CHUNK);
        for (g, r) in (0..gp.mix.ncols()).flat_map(|g| (0..size).map(move |r| (g, r))) {
            let (at, flat) = (g * (size + 1) + r, g * (size + 1) + size);
            for t in 0..count {
                sums[t * stride + at] -=
                    field.scaled.values[t * field.scaled.stride + r] * sums[t * stride + flat];
            }
            for first in (0..states).step_by(CHUNK) {
                let push = std::array::from_fn(|i| *gp.mix.get((first + i, g)).unwrap_or(&0.0));
                let (push, place) =
                    (f64x8::load_array(simd, push), |j: usize| (j * height + first) / CHUNK);
                if let Some(written) = &stepper.written {
                    for t in 0..count {
                        for (f, j, slope) in
                            written.features.partials(t).take_while(|&(_, j, _)| j < states)
                        {
                            let weight = sums[t * stride + at] * gp.map[(r, f)] * slope;
                            add_to(simd, &mut out[t * step + place(j)], push, weight);
                        }
                    }
                    continue;
                }
                for j in (0..states).filter(|&j| gp.map[(r, j)] != 0.0) {
                    let (push, place) = (push * gp.map[(r, j)], place(j));
                    for t in 0..count {
                        add_to(simd, &mut out[t * step + place], push, sums[t * stride + at]);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn add_to<S: Simd>(simd: S, sum: &mut [f64; CHUNK], values: f64x8<S>, weight: f64) {
    *sum = values.mul_add(weight, f64x8::load_array_ref(simd, sum)).to_array();
}

/// Writes ∂g/∂x at a row of the block that `stepper` has just run.
pub(super) fn sensor_slopes(stepper: &Stepper, t: usize, out: &mut DMatrix<f64>) {
    let Some(written) = &stepper.written else { return out.fill_with_identity() };
    out.fill(0.0);
    for (o, j, slope) in written.sensor.partials(t).take_while(|&(_, j, _)| j < stepper.state.len())
    {
        out[(o, j)] = slope;
    }
}
