//! The Gauss–Newton matrix of a predictor's errors over a piece.
//!
//! The sensitivities S = ∂x/∂(values, x₀) are carried forward and folded into JᵀJ a block of rows at a
//! time, so memory does not grow with the rows. With d = C S + ∂g/∂θ, each reading gives J a row d,
//! and S ← F S + ∂x′/∂values − K ∂g/∂θ. S and J are held transposed.

use std::ops::Range;

use gpssm_core::dense::mirror;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::Simd;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::{Buffer, Set, Times, View, add_square, product, product_plus, width};
use gpssm_core::{Series, vectorized};
use gpssm_expr::Order;

use super::predictor::Predictor;
use super::slopes::{Slopes, sensor_slopes};
use super::sources::Sources;
use super::stepper::{BLOCK, Stepper, blocks};
use crate::gp::profile::CHUNK;

/// The passes of one iteration, with their memory.
pub(super) struct Sweep<'a> {
    stepper: Stepper<'a>,
    slopes: Slopes,
    sources: Sources,
    rows: &'a Series,
    /// The factor on each output's errors, and on each of a block's, which is zero if it is missing.
    weights: &'a [f64],
    factors: Vec<f64>,
    free: usize,
    sensitivities: Buffer,
    jacobian: Buffer,
    spare: [Buffer; 2],
}

impl<'a> Sweep<'a> {
    /// `free` has the place of each free value among all of the predictor's, in rising order.
    pub(super) fn new(
        predictor: &'a Predictor,
        rows: &'a Series,
        free: &[usize],
        weights: &'a [f64],
    ) -> Self {
        let (stepper, states) = (Stepper::new(predictor, Order::First), predictor.states());
        // A spare chunk takes what a copy overruns.
        let sources = Sources::new(
            &stepper,
            free,
            (free.len() + states.max(CHUNK) + 1).next_multiple_of(2 * CHUNK),
        );
        let lists = |count: usize| Buffer::new(count * sources.signals.stride);
        Self {
            slopes: Slopes::new(predictor),
            factors: Vec::new(),
            free: free.len(),
            sensitivities: lists(states),
            jacobian: lists(BLOCK * weights.len()),
            spare: [states; 2].map(lists),
            stepper,
            sources,
            rows,
            weights,
        }
    }

    /// \[J e\]ᵀ \[J e\], where J is the predictions' slope by the free values and then by x₀.
    pub(super) fn gram(&mut self, piece: Range<usize>, start: &[f64]) -> DMatrix<f64> {
        let (stride, size) = (self.sources.signals.stride, self.free + start.len() + 1);
        let (padded, outputs) = (size.next_multiple_of(Set::current().width()), self.weights.len());
        let mut gram = Buffer::new(padded * padded);
        self.stepper.state.copy_from_slice(start);
        self.sensitivities.fill(0.0);
        (0..start.len()).for_each(|i| self.sensitivities[i * stride + self.free + i] = 1.0);
        for block in blocks(piece) {
            self.stepper.run(self.rows, block.clone(), true);
            self.slopes.find(&self.stepper, self.rows, block.clone());
            self.sources.find(&self.stepper, &self.slopes, block.len());
            self.factors.clear();
            for row in block.clone() {
                let scales = self.stepper.predictor.gain_at(row).1;
                for (o, (y, weight)) in self.rows.output(row).iter().zip(self.weights).enumerate() {
                    self.factors.push(y.map_or(0.0, |_| weight * scales.get(o).unwrap_or(&1.0)));
                }
            }
            vectorized!(simd => {
                self.carry(simd, block.clone(), size - 1);
                // The sensitivity to x₀ dies away, and subnormal numbers are slow.
                for entry in self.sensitivities.iter_mut() {
                    *entry = if entry.abs() < 1e-60 { 0.0 } else { *entry };
                }
            });
            for t in 0..block.len() {
                for (o, error) in
                    self.stepper.points.row(t)[self.stepper.errors.clone()].iter().enumerate()
                {
                    self.jacobian[(t * outputs + o) * stride + size - 1] =
                        error * self.factors[t * outputs + o];
                }
            }
            let rows = View::new(&self.jacobian, stride, self.factors.len());
            add_square(&mut gram, 1.0, rows.first(padded, usize::MAX));
        }
        let mut entries = Vec::with_capacity(size * size);
        (0..size).for_each(|j| entries.extend_from_slice(&gram[j * padded..][..size]));
        mirror(&mut entries, size);
        DMatrix::from_vec(size, size, entries)
    }

    /// Takes the first `size` columns of S through a block, and writes its rows of J.
    #[inline(always)]
    fn carry<S: Simd>(&mut self, simd: S, block: Range<usize>, size: usize) {
        let (count, roomy) = (block.len(), width::<S>() == 8);
        // Two sets of S must fit in the registers, and two vectors of each hide a short sum's wait.
        match if self.sources.is_whole { self.stepper.state.len() } else { 0 } {
            1 => self.carry_in_registers::<S, 1, 2>(simd, count, size),
            2 => self.carry_in_registers::<S, 2, 2>(simd, count, size),
            3 => self.carry_in_registers::<S, 3, 2>(simd, count, size),
            4 if roomy => self.carry_in_registers::<S, 4, 2>(simd, count, size),
            5 if roomy => self.carry_in_registers::<S, 5, 2>(simd, count, size),
            6 if roomy => self.carry_in_registers::<S, 6, 2>(simd, count, size),
            7 if roomy => self.carry_in_registers::<S, 7, 2>(simd, count, size),
            8 if roomy => self.carry_in_registers::<S, 8, 1>(simd, count, size),
            4 => self.carry_in_registers::<S, 4, 1>(simd, count, size),
            5 => self.carry_in_registers::<S, 5, 1>(simd, count, size),
            6 => self.carry_in_registers::<S, 6, 1>(simd, count, size),
            7 => self.carry_in_registers::<S, 7, 1>(simd, count, size),
            _ => self.carry_in_memory(simd, block, size),
        }
    }

    /// For `N` states whose first are the outputs, `R` vectors of columns at a time.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn carry_in_registers<S: Simd, const N: usize, const R: usize>(
        &mut self,
        simd: S,
        count: usize,
        size: usize,
    ) {
        let (stride, outputs, lanes) =
            (self.sources.signals.stride, self.weights.len(), width::<S>());
        let (dynamics, step) = self.slopes.all();
        let (signals, jacobian, factors) =
            (&*self.sources.signals.values, &mut *self.jacobian, &*self.factors);
        let zeros = [[S::f64s::splat(simd, 0.0); R]; N];
        for first in (0..size).step_by(R * lanes) {
            let (mut now, mut directions) = (zeros, zeros);
            for i in 0..N {
                now[i] = load(simd, &self.sensitivities, i * stride + first);
                directions[i] = load(simd, &self.sources.directions, i * stride + first);
            }
            for t in 0..count {
                for o in 0..N {
                    if o < outputs {
                        let row = t * outputs + o;
                        store::<S, R>(&now[o], factors[row], jacobian, row * stride + first);
                    }
                }
                let (f, mut next) = (&dynamics[t * step..][..N * CHUNK], zeros);
                let signal: [_; R] = load(simd, signals, t * stride + first);
                for i in 0..N {
                    for r in 0..R {
                        next[i][r] = directions[i][r] * signal[r];
                    }
                }
                for j in 0..N {
                    for i in 0..N {
                        for r in 0..R {
                            next[i][r] = now[j][r].mul_add(f[i + j * CHUNK], next[i][r]);
                        }
                    }
                }
                now = next;
            }
            for i in 0..N {
                store::<S, R>(&now[i], 1.0, &mut self.sensitivities, i * stride + first);
            }
        }
    }

    #[inline(always)]
    fn carry_in_memory<S: Simd>(&mut self, _: S, block: Range<usize>, size: usize) {
        let (stepper, sources, stride) =
            (&self.stepper, &self.sources, self.sources.signals.stride);
        let (states, outputs, size) =
            (stepper.state.len(), self.weights.len(), size.next_multiple_of(CHUNK));
        let ([direct, next], now) = (&mut self.spare, &mut self.sensitivities);
        let mut sensor = DMatrix::zeros(outputs * usize::from(stepper.written.is_some()), states);
        for (t, row) in block.enumerate() {
            for i in 0..states {
                let terms = sources.directions[i * stride..].iter().zip(sources.signals.row(t));
                direct[i * stride..][..size]
                    .iter_mut()
                    .zip(terms)
                    .for_each(|(out, (a, b))| *out = a * b);
            }
            if !sources.is_whole {
                sources.add_rest(stepper, &self.slopes, t, direct);
            }
            let seen = &mut self.jacobian[t * outputs * stride..][..outputs * stride];
            if let Some(written) = &stepper.written {
                sensor_slopes(stepper, t, &mut sensor);
                product(seen, View::new(now, stride, states), sensor.flipped());
                for (o, input, slope) in written.sensor.partials(t) {
                    let Some(column) = input.checked_sub(states).and_then(|k| sources.constants[k])
                    else {
                        continue;
                    };
                    seen[o * stride + column] += slope;
                    let gains =
                        stepper.predictor.gain_at(row).0.iter().skip(o * states).take(states);
                    for (i, gain) in
                        gains.enumerate().filter(|_| self.rows.output(row)[o].is_some())
                    {
                        direct[i * stride + column] -= gain * slope;
                    }
                }
            } else {
                seen.copy_from_slice(&now[..outputs * stride]);
            }
            for (o, factor) in self.factors[t * outputs..][..outputs].iter().enumerate() {
                seen[o * stride..][..size].iter_mut().for_each(|entry| *entry *= factor);
            }
            let old = View::new(now, stride, states).first(size, states);
            product_plus(next, stride, old, self.slopes.at(t).t(), direct);
            std::mem::swap(now, next);
        }
    }
}

#[inline(always)]
fn load<S: Simd, const R: usize>(simd: S, values: &[f64], at: usize) -> [S::f64s; R] {
    let (values, mut vectors) = (&values[at..][..R * width::<S>()], [S::f64s::splat(simd, 0.0); R]);
    for (r, vector) in vectors.iter_mut().enumerate() {
        *vector = S::f64s::from_slice(simd, &values[r * width::<S>()..][..width::<S>()]);
    }
    vectors
}

#[inline(always)]
fn store<S: Simd, const R: usize>(
    vectors: &[S::f64s; R],
    factor: f64,
    values: &mut [f64],
    at: usize,
) {
    let values = &mut values[at..][..R * width::<S>()];
    for (r, &vector) in vectors.iter().enumerate() {
        (vector * factor).store_slice(&mut values[r * width::<S>()..][..width::<S>()]);
    }
}
