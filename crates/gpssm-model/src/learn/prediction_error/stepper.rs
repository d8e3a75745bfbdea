//! A predictor's run through a block of rows, with its states and inducing points in SIMD lanes.
//!
//! With z = (x, u, 1, f, e), where f is the GP's outputs and e the row's error, a linear mean's whole
//! step is x′ = \[A B c M K\] z. Only that recursion goes row by row. It leaves a tape, from which
//! everything else is found for the whole block at once.

use std::ops::Range;

use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use gpssm_core::simd::{Buffer, Times};
use gpssm_core::{Series, vectorized, wrap};
use gpssm_expr::{Function, Order};

use super::predictor::{Gain, Mean, Predictor};
use crate::KernelKind;
use crate::gp::profile::{CHUNK, kernel_at};
use crate::spec::compiled::CompiledSetup;

/// The most rows of a block.
pub(super) const BLOCK: usize = 32;
/// A run has diverged once a number is this large.
const HUGE: f64 = 1e100;

type Chunk = [f64; CHUNK];

/// A matrix in strips of a chunk's rows, padded with zeros.
fn strips(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Buffer {
    let mut entries = Buffer::new(rows.next_multiple_of(CHUNK) * columns);
    for (i, j) in (0..rows).flat_map(|i| (0..columns).map(move |j| (i, j))) {
        entries[(i / CHUNK * columns + j) * CHUNK + i % CHUNK] = entry(i, j);
    }
    entries
}

/// `start` + Σ column · weight. Two running sums halve the chain of dependent steps.
#[inline(always)]
fn combine<S: Simd>(simd: S, start: &Chunk, columns: &[Chunk], weights: &[f64]) -> Chunk {
    let load = |chunk: &Chunk| f64x8::load_array_ref(simd, chunk);
    let (mut sums, columns, mut k) =
        ([load(start), f64x8::splat(simd, 0.0)], &columns[..weights.len()], 1);
    while k < weights.len() {
        sums[0] = load(&columns[k - 1]).mul_add(weights[k - 1], sums[0]);
        sums[1] = load(&columns[k]).mul_add(weights[k], sums[1]);
        k += 2;
    }
    let sum = sums[0] + sums[1];
    if k == weights.len() { load(&columns[k - 1]).mul_add(weights[k - 1], sum) } else { sum }
        .to_array()
}

/// A list for each row of a block.
#[derive(Default)]
pub(super) struct Tape {
    pub(super) stride: usize,
    pub(super) values: Buffer,
}

impl Tape {
    /// With lists of at least this size, in whole chunks, and two spare ones.
    pub(super) fn new(size: usize) -> Self {
        let stride = size.next_multiple_of(CHUNK);
        Self { stride, values: Buffer::new((BLOCK + 2) * stride) }
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub(super) fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.stride..][..self.stride]
    }
}

/// The GP: P, η and α = L⁻ᵀ W in strips, and ξ = P φ, k and dk/ds at each row.
pub(super) struct Field {
    kind: KernelKind,
    size: usize,
    map: Buffer,
    points: Buffer,
    alpha: Buffer,
    pub(super) scaled: Tape,
    pub(super) kernel: Tape,
    pub(super) slopes: Tape,
}

impl Field {
    /// Writes each output's αᵀ k.
    #[inline(always)]
    fn evaluate<S: Simd>(&mut self, simd: S, row: usize, features: &[f64], out: &mut [f64]) {
        let (scaled, map) = (self.scaled.row_mut(row), self.map.as_chunks().0);
        for (strip, scaled) in scaled.as_chunks_mut().0.iter_mut().enumerate() {
            *scaled = combine(simd, &[0.0; CHUNK], &map[strip * features.len()..], features);
        }
        let (scaled, zero) = (&scaled[..self.size], f64x8::splat(simd, 0.0));
        let (mut points, alpha) = (self.points.as_chunks().0.iter(), self.alpha.as_chunks().0);
        let (kernel, mut first) = (self.kernel.row_mut(row).as_chunks_mut::<CHUNK>().0, zero);
        let slopes = self.slopes.row_mut(row).as_chunks_mut().0;
        for (strip, (k, slope)) in kernel.iter_mut().zip(slopes).enumerate() {
            let mut square = zero;
            for (&here, there) in scaled.iter().zip(&mut points) {
                let offset = f64x8::load_array_ref(simd, there) - here;
                square = (offset * -0.5).mul_add(offset, square);
            }
            let found = kernel_at(self.kind, square);
            (*k, *slope) = (found.0.to_array(), found.1.to_array());
            first = found.0.mul_add(f64x8::load_array_ref(simd, &alpha[strip * out.len()]), first);
        }
        out[0] = first.reduce_sum();
        for g in 1..out.len() {
            let mut sum = zero;
            for (strip, k) in kernel.iter().enumerate() {
                let alpha = f64x8::load_array_ref(simd, &alpha[strip * out.len() + g]);
                sum = f64x8::load_array_ref(simd, k).mul_add(alpha, sum);
            }
            out[g] = sum.reduce_sum();
        }
    }
}

/// One of the config's functions, and at each row its outputs and then any partial derivatives.
pub(super) struct Recorded<'a> {
    pub(super) function: &'a Function,
    order: Order,
    registers: Vec<f64>,
    tape: Tape,
}

impl<'a> Recorded<'a> {
    fn new(function: &'a Function, order: Order) -> Self {
        let partials = if order == Order::Values { 0 } else { function.partials().len() };
        let tape = Tape::new(function.outputs().len() + partials);
        Self { function, order, registers: Vec::new(), tape }
    }

    fn run(&mut self, row: usize, parts: [&[f64]; 2]) -> &[f64] {
        self.function.run_on(&parts, &mut self.registers, self.order);
        let partials = self.function.partials().iter().map(|partial| &partial.register);
        let places = self.function.outputs().iter().chain(partials);
        self.tape
            .row_mut(row)
            .iter_mut()
            .zip(places)
            .for_each(|(slot, &at)| *slot = self.registers[at]);
        self.outputs(row)
    }

    pub(super) fn outputs(&self, row: usize) -> &[f64] {
        &self.tape.row(row)[..self.function.outputs().len()]
    }

    /// Each partial derivative at a row, as (output, input, value).
    pub(super) fn partials(&self, row: usize) -> impl Iterator<Item = (usize, usize, f64)> {
        let values = &self.tape.row(row)[self.function.outputs().len()..];
        self.function.partials().iter().zip(values).map(|(at, &value)| (at.output, at.input, value))
    }
}

/// The config's m, φ and g.
pub(super) struct Written<'a> {
    pub(super) mean: Recorded<'a>,
    pub(super) features: Recorded<'a>,
    pub(super) sensor: Recorded<'a>,
    periods: &'a [Option<f64>],
}

pub(super) struct Stepper<'a> {
    pub(super) predictor: &'a Predictor,
    /// x at the next row.
    pub(super) state: Vec<f64>,
    /// Where f and e are in z.
    pub(super) signals: Range<usize>,
    pub(super) errors: Range<usize>,
    /// \[A B c M K\] in strips. Where the config gives the mean, only M counts.
    weights: Buffer,
    /// z at each row. An error is zero where its reading is missing.
    pub(super) points: Tape,
    pub(super) field: Option<Field>,
    pub(super) written: Option<Written<'a>>,
}

impl<'a> Stepper<'a> {
    pub(super) fn new(predictor: &'a Predictor, order: Order) -> Self {
        let (states, (inputs, outputs)) = (predictor.states(), predictor.columns());
        let (stride, gp) = (states + inputs + 1, predictor.gp.as_ref());
        let signals = stride..stride + gp.map_or(0, |gp| gp.mix.ncols());
        let errors = signals.end..signals.end + outputs;
        let weight = |i: usize, j: usize| match gp {
            _ if j < stride => {
                predictor.shape().map_or(0.0, |_| predictor.constants[i * stride + j])
            }
            Some(gp) if j < signals.end => gp.mix[(i, j - stride)],
            _ => *predictor.gain_at(0).0.get(i + (j - signals.end) * states).unwrap_or(&0.0),
        };
        let field = gp.map(|gp| {
            let ((count, size), alpha) =
                (gp.points.shape(), gp.whiten.flipped().times(&gp.weights));
            Field {
                kind: gp.kind,
                size,
                map: strips(size, gp.map.ncols(), |r, f| gp.map[(r, f)]),
                points: strips(count, size, |m, r| gp.points[(m, r)]),
                alpha: strips(count, alpha.ncols(), |m, g| alpha[(m, g)]),
                scaled: Tape::new(size),
                kernel: Tape::new(count),
                slopes: Tape::new(count),
            }
        });
        let written = |compiled: &'a CompiledSetup| Written {
            mean: Recorded::new(&compiled.mean, order),
            features: Recorded::new(&compiled.features, order),
            sensor: Recorded::new(&compiled.measurement, order),
            periods: &compiled.periods,
        };
        Self {
            predictor,
            state: vec![0.0; states],
            weights: strips(states, errors.end, weight),
            points: Tape::new(errors.end),
            written: match &predictor.mean {
                Mean::Linear(_) => None,
                Mean::Compiled(compiled) => Some(written(compiled)),
            },
            signals,
            errors,
            field,
        }
    }

    /// Goes through up to [`BLOCK`] rows, and `corrects` the state by K e or runs free. Returns whether
    /// it stayed finite.
    pub(super) fn run(&mut self, rows: &Series, block: Range<usize>, corrects: bool) -> bool {
        let (states, stride, count) = (self.state.len(), self.points.stride, block.len());
        let tape = &mut self.points.values[..(count + 1) * stride];
        tape.fill(0.0);
        tape[..states].copy_from_slice(&self.state);
        let (inputs, outputs) = self.predictor.columns();
        for i in 0..inputs {
            (block.clone().enumerate())
                .for_each(|(t, row)| tape[t * stride + states + i] = rows.input(row)[i]);
        }
        (0..count).for_each(|t| tape[t * stride + states + inputs] = 1.0);
        for o in 0..outputs {
            for (t, row) in block.clone().enumerate() {
                tape[t * stride + self.errors.start + o] = rows.output(row)[o].unwrap_or(f64::NAN);
            }
        }
        let corrects = corrects && !matches!(self.predictor.gain, Gain::None);
        let is_finite = vectorized!(simd => {
            let used = if corrects { self.errors.end } else { self.errors.start };
            // The usual sizes, as constants, leave a third of the instructions.
            match (&self.written, states.div_ceil(CHUNK), outputs) {
                (Some(_), ..) => self.run_written(simd, block, corrects),
                (None, 1, 1) => self.run_linear(simd, count, [1, 1, used]),
                (None, tall, _) => self.run_linear(simd, count, [tall, outputs, used]),
            }
            self.points.values[..count * stride].iter().fold(true, |all, z| all & (z.abs() < HUGE))
        });
        self.state.copy_from_slice(&self.points.row(count)[..states]);
        is_finite
    }

    /// The state fills `tall` chunks, and the first `used` of z move it.
    #[inline(always)]
    fn run_linear<S: Simd>(&mut self, simd: S, count: usize, [tall, outputs, used]: [usize; 3]) {
        let (weights, signals) = (self.weights.as_chunks().0, self.signals.clone());
        let (stride, columns) = (self.points.stride, self.errors.end);
        let (mut z, mut rest) = self.points.values.split_at_mut(stride);
        for t in 0..count {
            for o in 0..outputs {
                let error = &mut z[signals.end + o];
                // A branch, which the processor foresees, keeps the test off the chain of dependent steps.
                if error.is_nan() {
                    std::hint::cold_path();
                    *error = 0.0;
                } else {
                    z[signals.end + o] -= z[o];
                }
            }
            if let Some(field) = &mut self.field {
                let (point, values) = z[..signals.end].split_at_mut(signals.start);
                field.evaluate(simd, t, &point[..signals.start - 1], values);
            }
            let (next, later) = rest.split_at_mut(stride);
            // The rest of the next z is there already, and the weights' zero padding keeps it.
            for (strip, out) in next.as_chunks_mut().0[..tall].iter_mut().enumerate() {
                *out = combine(simd, out, &weights[strip * columns..], &z[..used]);
            }
            (z, rest) = (next, later);
        }
    }

    #[inline(always)]
    fn run_written<S: Simd>(&mut self, simd: S, block: Range<usize>, corrects: bool) {
        let (Some(written), predictor) = (&mut self.written, self.predictor) else { return };
        let (states, stride, width) =
            (self.state.len(), self.points.stride, self.signals.start - 1);
        for (t, row) in block.enumerate() {
            let (z, next) = self.points.values[t * stride..].split_at_mut(stride);
            let (point, rest) = z[..self.errors.end].split_at_mut(width + 1);
            let (signals, errors) = rest.split_at_mut(self.signals.len());
            let seen = written.sensor.run(t, [&point[..states], &predictor.constants]);
            for ((error, seen), &period) in errors.iter_mut().zip(seen).zip(written.periods) {
                *error = if error.is_nan() { 0.0 } else { wrap(*error - seen, period) };
            }
            next[..states]
                .copy_from_slice(written.mean.run(t, [&point[..width], &predictor.constants]));
            let mut add = |matrix: &[f64], weights: &[f64]| {
                for (k, weight) in weights.iter().enumerate() {
                    (0..states).for_each(|i| next[i] += matrix[i + k * states] * weight);
                }
            };
            if let Some((field, gp)) = self.field.as_mut().zip(predictor.gp.as_ref()) {
                field.evaluate(simd, t, written.features.run(t, [&point[..width], &[]]), signals);
                add(gp.mix.as_slice(), signals);
            }
            if corrects {
                add(predictor.gain_at(row).0, errors);
            }
        }
    }
}

/// `rows` in blocks.
pub(super) fn blocks(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(BLOCK).map(move |first| first..rows.end.min(first + BLOCK))
}
