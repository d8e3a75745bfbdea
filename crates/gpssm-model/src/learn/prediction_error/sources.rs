//! Each step's direct slope by the free values.
//!
//! Most values push the state in a fixed direction, by a signal that changes from row to row: a
//! weight of \[A B c M K\] pushes its own state by its entry of z, and one of W pushes along M by L⁻¹ k.

use gpssm_core::simd::fearless_simd::f64x8;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::{Buffer, View, product_within};
use gpssm_core::vectorized;

use super::slopes::Slopes;
use super::stepper::{Stepper, Tape};
use crate::gp::profile::CHUNK;

/// Every list has a column for each free value, in their order, and is `signals.stride` long.
pub(super) struct Sources {
    /// The direction's entry for each state.
    pub(super) directions: Buffer,
    /// At each row.
    pub(super) signals: Tape,
    /// Stretches of z that are signals: a column, the first entry of z, and a length.
    copies: Vec<[usize; 3]>,
    /// The first column of W, if it is free.
    weights: Option<usize>,
    /// Each free entry of P: its column here, its row and its own column.
    map: Vec<[usize; 3]>,
    /// The column of each entry of the config's θ that is free.
    pub(super) constants: Vec<Option<usize>>,
    /// Whether the directions and the signals say it all.
    pub(super) is_whole: bool,
}

impl Sources {
    /// `free` has the place of each free value among all of the predictor's, in rising order, and
    /// all of W or none. The lists have room for `size` columns.
    pub(super) fn new(stepper: &Stepper, free: &[usize], size: usize) -> Self {
        let (predictor, states, stride) =
            (stepper.predictor, stepper.state.len(), stepper.signals.start);
        let (gp, first_weight) = (predictor.gp.as_ref(), predictor.constants.len());
        let first_mix = first_weight + gp.map_or(0, |gp| gp.weights.len());
        let (first_map, first_gain) =
            (first_mix + gp.map_or(0, |gp| gp.mix.len()), predictor.first_gain());
        let signals = Tape::new(size);
        let (mut directions, size) = (Buffer::new(states * signals.stride), signals.stride);
        let (mut copies, mut weights, mut map) = (Vec::<[usize; 3]>::new(), None, Vec::new());
        let mut constants = vec![None; first_weight];
        for (column, &k) in free.iter().enumerate() {
            let in_columns =
                |first: usize, entry: usize| ((k - first) % states, entry + (k - first) / states);
            let (state, entry) = match gp {
                _ if k < first_weight && stepper.written.is_some() => {
                    constants[k] = Some(column);
                    continue;
                }
                _ if k < first_weight => (k / stride, k % stride),
                _ if k >= first_gain => in_columns(first_gain, stepper.errors.start),
                Some(gp) if k < first_mix || k >= first_map => {
                    let output = if k < first_mix {
                        weights.get_or_insert(column);
                        (k - first_weight) / gp.points.nrows()
                    } else {
                        map.push([
                            column,
                            (k - first_map) % gp.map.nrows(),
                            (k - first_map) / gp.map.nrows(),
                        ]);
                        0
                    };
                    (0..states).for_each(|i| directions[i * size + column] = gp.mix[(i, output)]);
                    continue;
                }
                _ => in_columns(first_mix, stride),
            };
            directions[state * size + column] = 1.0;
            match copies.last_mut() {
                Some([to, from, length])
                    if [*to + *length, *from + *length] == [column, entry] && *length < CHUNK =>
                {
                    *length += 1
                }
                _ => copies.push([column, entry, 1]),
            }
        }
        let is_whole = stepper.written.is_none() && (map.is_empty() || stepper.signals.len() == 1);
        Self { directions, signals, copies, weights, map, constants, is_whole }
    }

    /// Finds the signals of the `count` rows that `stepper` has just run.
    pub(super) fn find(&mut self, stepper: &Stepper, slopes: &Slopes, count: usize) {
        let (out, size) = (&mut *self.signals.values, self.signals.stride);
        let (points, stride) = (&*stepper.points.values, stepper.points.stride);
        // Whole chunks are copied. What overruns is overwritten, or meets a direction of zero.
        vectorized!(simd => {
            for &[to, from, _] in &self.copies {
                for t in 0..count {
                    let chunk = f64x8::from_slice(simd, &points[t * stride + from..][..CHUNK]);
                    chunk.store_slice(&mut out[t * size + to..][..CHUNK]);
                }
            }
        });
        let Some((field, gp)) = stepper.field.as_ref().zip(stepper.predictor.gp.as_ref()) else {
            return;
        };
        let (kernel, points) = (&field.kernel, gp.points.nrows());
        let kernel = View::new(&kernel.values, kernel.stride, count).first(points, count);
        for (first, g) in
            self.weights.iter().flat_map(|&first| (0..gp.mix.ncols()).map(move |g| (first, g)))
        {
            product_within(&mut out[first + g * points..], size, View::from(&gp.whiten), kernel);
        }
        for t in 0..if self.map.is_empty() { 0 } else { count } {
            let (features, by_scaled) = (features(stepper, t), slopes.field.row(t));
            self.map
                .iter()
                .for_each(|&[column, r, f]| out[t * size + column] = by_scaled[r] * features[f]);
        }
    }

    /// Adds to a row's slopes what the directions and the signals leave out: the config's θ, and P's
    /// effect through each of the GP's outputs but the first.
    pub(super) fn add_rest(&self, stepper: &Stepper, slopes: &Slopes, t: usize, out: &mut [f64]) {
        let (size, width) = (self.signals.stride, stepper.signals.start - 1);
        for (i, input, slope) in stepper.written.iter().flat_map(|written| written.mean.partials(t))
        {
            let column = input.checked_sub(width).and_then(|k| self.constants[k]);
            column.into_iter().for_each(|column| out[i * size + column] += slope);
        }
        let Some(gp) = stepper.predictor.gp.as_ref().filter(|_| !self.map.is_empty()) else {
            return;
        };
        let (features, states) = (features(stepper, t), gp.mix.nrows());
        for (k, &share) in
            gp.mix.as_slice().iter().enumerate().skip(states).filter(|(_, share)| **share != 0.0)
        {
            let by_scaled = &slopes.field.row(t)[k / states * (gp.map.nrows() + 1)..];
            let out = &mut out[k % states * size..];
            self.map
                .iter()
                .for_each(|&[column, r, f]| out[column] += share * by_scaled[r] * features[f]);
        }
    }
}

/// φ at a row of the block.
#[inline(always)]
fn features<'s>(stepper: &'s Stepper, t: usize) -> &'s [f64] {
    stepper.written.as_ref().map_or(stepper.points.row(t), |written| written.features.outputs(t))
}
