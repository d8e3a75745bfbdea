//! One group of particles: forward along its rows onto a tape, then back.

// Lanes are indexed in step across several slices, where iterators would hide the equations.
#![allow(clippy::needless_range_loop)]

use std::f64::consts::TAU;
use std::ops::Range;

use gpssm_core::simd::fearless_simd::Simd;
use gpssm_expr::Order;

use super::record::{Record, Tape};
use super::{Plan, Totals};
use crate::gp::LANES;
use crate::gp::lanes::{Evaluator, Lanes, deviation, profile};
use crate::gp::packed::{BLOCK, OuterSum, padded};
use crate::gp::parameters::ModuleParameters;
use crate::random::Draws;
use crate::{KernelKind, Window};

/// Steps whose outer products are summed together, while their records are still in the cache.
const STEPS_PER_SUM: usize = 8;

/// The gradient, summed per lane.
struct Sums<S: Simd> {
    value: Lanes<S>,
    constants: Vec<Lanes<S>>,
    log_lengthscale: Vec<Lanes<S>>,
    log_process_sd: Vec<Lanes<S>>,
    log_measurement_sd: Vec<Lanes<S>>,
    explained: OuterSum<S>,
    weights: OuterSum<S>,
    exponents: OuterSum<S>,
    output_factor: OuterSum<S>,
    linear: OuterSum<S>,
    projection: OuterSum<S>,
}

struct Worker<'a, S: Simd> {
    simd: S,
    zero: Lanes<S>,
    plan: &'a Plan<'a>,
    mean: Evaluator<'a>,
    features: Evaluator<'a>,
    measurement: Evaluator<'a>,
    /// The state on the way forward, and its gradient on the way back.
    carried: Vec<Lanes<S>>,
    scratch: Vec<Lanes<S>>,
    sums: Sums<S>,
}

/// The windows of a group. Each has a one in its own lanes, and their weights, which are zero in a
/// lane that only pads.
struct Group<'a, S: Simd>(Vec<(&'a Window, Lanes<S>, Lanes<S>)>);

impl<S: Simd> Group<'_, S> {
    #[inline(always)]
    fn input(&self, zero: Lanes<S>, row: usize, column: usize) -> Lanes<S> {
        let mut values = zero;
        for (window, lanes, _) in &self.0 {
            values = lanes.mul_add(window.input(row, column), values);
        }
        values
    }

    /// The measurement and its weight, both zero where it is missing.
    #[inline(always)]
    fn measured(&self, zero: Lanes<S>, row: usize, column: usize) -> (Lanes<S>, Lanes<S>) {
        let (mut values, mut weights) = (zero, zero);
        for (window, lanes, weight) in &self.0 {
            if let Some(value) = window.output(row, column) {
                (values, weights) = (lanes.mul_add(value, values), weights + *weight);
            }
        }
        (values, weights)
    }
}

#[inline(always)]
pub(super) fn run<S: Simd>(simd: S, plan: &Plan, groups: Range<usize>) -> Totals {
    let (objective, compiled, (at, stride)) = (plan.objective, plan.compiled, plan.sizes.places());
    let mut worker = Worker::new(simd, plan);
    let mut gradient = plan.parameters.zeros_like();
    let tape = &mut Tape::new(objective.longest() * stride, worker.zero).0;
    let mut start_noise = vec![[0.0; LANES]; compiled.states()];
    for index in groups {
        let rollout = |lane: usize| index * LANES + lane;
        let windows: [&Window; LANES] = std::array::from_fn(|lane| {
            objective.window(rollout(lane).min(objective.rollouts() - 1))
        });
        let share =
            |lane| f64::from(rollout(lane) < objective.rollouts()) / objective.particles as f64;
        let (mut group, shares) =
            (Group(Vec::new()), Lanes::load(simd, &std::array::from_fn(share)));
        for same in windows.chunk_by(|a, b| std::ptr::eq(*a, *b)) {
            let lanes =
                Lanes::load(simd, &windows.map(|own| f64::from(std::ptr::eq(own, same[0]))));
            group.0.push((same[0], lanes, lanes * shares * same[0].weight));
        }
        let steps = windows.iter().map(|window| window.rows.len() - 1).max().unwrap_or(0);

        let mut draws = objective.draws(index);
        start_noise.fill_with(|| if objective.is_sampled { draws.next() } else { [0.0; LANES] });
        worker.start(&windows, &mut start_noise);
        for (row, record) in tape.chunks_exact_mut(stride).take(steps + 1).enumerate() {
            let record = plan.sizes.split(record);
            worker.measure(&group, row, record.for_state);
            if row < steps {
                worker.advance(&group, row, record, &mut draws);
            }
        }
        worker.carried.copy_from_slice(&tape[steps * stride..][at.for_state..at.for_next]);
        for records in tape[..steps * stride].rchunks_mut(STEPS_PER_SUM * stride) {
            for record in records.rchunks_exact_mut(stride) {
                worker.retreat(plan.sizes.split(record));
            }
            worker.add_outer_products(records, &at, stride);
        }
        let slopes: Vec<_> = worker.carried.iter().map(|lanes| lanes.to_array()).collect();
        for (lane, window) in windows.iter().enumerate() {
            for (mut weights, slopes) in gradient.recognition.column_iter_mut().zip(&slopes) {
                let terms = weights.as_mut_slice().iter_mut().zip(&window.history);
                terms.for_each(|(sum, value)| *sum += value * slopes[lane]);
            }
            let Some(start) = window.start else { continue };
            for j in 0..compiled.states() {
                let pull: f64 = (j..compiled.states())
                    .map(|i| window.prior_factor[(i, j)] * slopes[i][lane])
                    .sum();
                gradient.start_mean[(start, j)] += pull;
                gradient.start_log_sd[(start, j)] += pull * start_noise[j][lane];
            }
        }
    }
    worker.totals(gradient)
}

impl<'a, S: Simd> Worker<'a, S> {
    #[inline(always)]
    fn new(simd: S, plan: &'a Plan<'a>) -> Self {
        let (compiled, constants) = (plan.compiled, plan.parameters.constants.as_slice());
        let (features, points) = plan.factors.basis.points.shape();
        let (states, driven) = (compiled.states(), compiled.layout.driven.len());
        let zero = Lanes::splat(simd, 0.0);
        let sampled = if plan.objective.is_sampled { points } else { 0 };
        Self {
            simd,
            zero,
            plan,
            mean: Evaluator::new(&compiled.mean, constants, Order::First),
            features: Evaluator::new(&compiled.features, &[], Order::First),
            measurement: Evaluator::new(&compiled.measurement, constants, Order::First),
            carried: vec![zero; padded(states)],
            scratch: vec![
                zero;
                padded(points.max(features + 1).max(compiled.outputs()).max(driven))
            ],
            sums: Sums {
                value: zero,
                constants: vec![zero; constants.len()],
                log_lengthscale: vec![zero; features],
                log_process_sd: vec![zero; states],
                log_measurement_sd: vec![zero; compiled.outputs()],
                explained: OuterSum::new(simd, sampled, sampled, true),
                weights: OuterSum::new(simd, points, driven, false),
                exponents: OuterSum::new(simd, points, features + 1, false),
                output_factor: OuterSum::new(simd, driven, driven, false),
                linear: OuterSum::new(simd, states, compiled.width() + 1, false),
                projection: OuterSum::new(simd, features, compiled.width(), false),
            },
        }
    }

    /// x₀ = μ + Rᵀ h + C (δ + s ε). Leaves s ε in `noise`.
    #[inline(always)]
    fn start(&mut self, windows: &[&Window; LANES], noise: &mut [[f64; LANES]]) {
        let (parameters, mut first) = (self.plan.parameters, 0);
        let mut states = vec![[0.0; LANES]; noise.len()];
        for same in windows.chunk_by(|a, b| std::ptr::eq(*a, *b)) {
            let (window, lanes) = (same[0], first..first + same.len());
            for j in 0..noise.len() {
                let learned = |at: (usize, usize)| {
                    (parameters.start_mean[at], parameters.start_log_sd[at].exp())
                };
                let (mean, sd) = window.start.map_or((0.0, 1.0), |start| learned((start, j)));
                let weights =
                    &parameters.recognition.as_slice()[j * parameters.recognition.nrows()..];
                let terms =
                    weights.iter().zip(&window.history).take(parameters.recognition.nrows());
                let recognised: f64 = terms.map(|(weight, value)| weight * value).sum();
                for lane in lanes.clone() {
                    noise[j][lane] *= sd;
                    states[j][lane] += window.prior_mean[j] + recognised;
                    for i in j..noise.len() {
                        states[i][lane] += window.prior_factor[(i, j)] * (noise[j][lane] + mean);
                    }
                }
            }
            first = lanes.end;
        }
        for (carried, state) in self.carried.iter_mut().zip(&states) {
            *carried = Lanes::load(self.simd, state);
        }
    }

    /// Adds −log N(y; g(x), σ_g²), and records its gradient for x.
    #[inline(always)]
    fn measure(&mut self, group: &Group<S>, row: usize, for_state: &mut [Lanes<S>]) {
        let (simd, plan, states) = (self.simd, self.plan, self.plan.compiled.states());
        let g = &plan.compiled.measurement;
        let is_plain = g.outputs().iter().all(|&register| register < states);
        if !is_plain {
            self.measurement.run(&self.carried[..states]);
        }
        for_state.as_chunks_mut().0.fill([self.zero; BLOCK]);
        for (output, (period, &register)) in
            plan.compiled.periods.iter().zip(g.outputs()).enumerate()
        {
            let (measured, weight) = group.measured(self.zero, row, output);
            let expected = if is_plain {
                self.carried[register]
            } else {
                self.measurement.read(simd, register)
            };
            let mut error = expected - measured;
            if let Some(period) = *period {
                error -= (error / period).round() * period;
            }
            let pull = weight * error * plan.measurement_precision[output];
            let normaliser = plan.parameters.log_measurement_sd[output] + 0.5 * TAU.ln();
            self.sums.value += (pull * error).mul_add(0.5, weight * normaliser);
            self.sums.log_measurement_sd[output] += weight - pull * error;
            if is_plain {
                for_state[register] += pull;
            } else {
                self.scratch[output] = pull;
            }
        }
        for partial in if is_plain { &[] } else { g.partials() } {
            let sum = match partial.input.checked_sub(states) {
                None => &mut for_state[partial.input],
                Some(constant) => &mut self.sums.constants[constant],
            };
            *sum = self
                .measurement
                .read(simd, partial.register)
                .mul_add(self.scratch[partial.output], *sum);
        }
    }

    /// x′ = m + S (αᵀ k + √v L_V ε₁) + σ_f ε₂, with v = 1 − kᵀ E k.
    #[inline(always)]
    fn advance(
        &mut self,
        group: &Group<S>,
        row: usize,
        record: Record<&mut [Lanes<S>]>,
        draws: &mut Draws,
    ) {
        let Record {
            point, kernel, explained, signal, signal_noise, variance_slope, partials, ..
        } = record;
        let (simd, plan, compiled) = (self.simd, self.plan, self.plan.compiled);
        let (states, width, driven) =
            (compiled.states(), compiled.width(), compiled.layout.driven.len());
        for (to, from) in
            point.as_chunks_mut::<BLOCK>().0.iter_mut().zip(self.carried.as_chunks().0)
        {
            *to = *from;
        }
        for (column, entry) in point[states..width].iter_mut().enumerate() {
            *entry = group.input(self.zero, row, column);
        }
        point[width] = Lanes::splat(simd, 1.0);

        if let Some((projection, _)) = &plan.projection {
            projection.apply(simd, point, &mut self.scratch);
        } else if !plan.sees_all {
            self.features.run(&point[..width]);
            self.features.store_partials(simd, partials);
            self.features.store_outputs(simd, &mut self.scratch);
        }
        plan.exponents.apply(
            simd,
            if plan.sees_all { point } else { &self.scratch },
            record.features,
            kernel,
        );
        profile(plan.factors.basis.kind, kernel, record.slope);
        plan.to_signal.apply(simd, kernel, signal);
        if let Some((weights, _)) = &plan.linear {
            weights.apply(simd, point, &mut self.carried);
        } else {
            self.mean.run(&point[..width]);
            self.mean.store_partials(simd, &mut partials[plan.feature_partials..]);
            self.mean.store_outputs(simd, &mut self.carried);
        }

        let signal = &mut signal[..driven];
        if plan.objective.is_sampled {
            plan.explained.apply(simd, kernel, explained);
            let sd = deviation(simd, kernel, explained);
            let half_reciprocal = Lanes::splat(simd, 0.5) / sd;
            for noise in &mut signal_noise[..driven] {
                *noise = draws.lanes(simd);
            }
            let process = self.carried.iter_mut().zip(record.process_noise).zip(&plan.process_sd);
            for ((state, noise), &sd) in process {
                *noise = draws.lanes(simd) * sd;
                *state += *noise;
            }
            plan.mixing.apply_lower(simd, signal_noise, variance_slope);
            for ((signal, noise), mixed) in signal.iter_mut().zip(signal_noise).zip(variance_slope)
            {
                (*signal, *noise, *mixed) =
                    (sd.mul_add(*mixed, *signal), sd * *noise, *mixed * half_reciprocal);
            }
        }
        if plan.is_direct {
            for (state, signal) in self.carried.iter_mut().zip(signal) {
                *state += *signal;
            }
        } else {
            for link in &compiled.links {
                self.carried[link.state] =
                    signal[link.output].mul_add(link.weight, self.carried[link.state]);
            }
        }
    }

    /// The adjoint of [`advance`](Self::advance): from the next state's gradient to this one's.
    #[inline(always)]
    fn retreat(&mut self, record: Record<&mut [Lanes<S>]>) {
        let Record { for_state, for_next, kernel, slope, explained, signal, partials, .. } = record;
        let (simd, plan, compiled) = (self.simd, self.plan, self.plan.compiled);
        let (states, width, scales) =
            (compiled.states(), compiled.width(), &plan.factors.basis.scales);
        let (feature_partials, mean_partials) = partials.split_at(plan.feature_partials);
        for (kept, carried) in for_next.iter_mut().zip(&self.carried) {
            *kept = *carried;
        }
        let noises = self.sums.log_process_sd.iter_mut().zip(record.process_noise);
        for ((sum, noise), carried) in noises.zip(&self.carried) {
            *sum = carried.mul_add(*noise, *sum);
        }

        let signal = &mut signal[..compiled.layout.driven.len()];
        if plan.is_direct {
            for (signal, carried) in signal.iter_mut().zip(&self.carried) {
                *signal = *carried;
            }
        } else {
            signal.fill(self.zero);
            for link in &compiled.links {
                signal[link.output] =
                    for_next[link.state].mul_add(link.weight, signal[link.output]);
            }
        }
        let mut for_explained = self.zero;
        for (signal, slope) in signal.iter().zip(record.variance_slope) {
            for_explained -= *signal * *slope;
        }
        let twice = for_explained + for_explained;
        let own_slope = plan.factors.basis.kind == KernelKind::SquaredExponential;
        plan.from_signal.apply(simd, signal, &mut self.scratch);
        for ((explained, kernel), pull) in explained.iter_mut().zip(&*kernel).zip(&mut self.scratch)
        {
            (*pull, *explained) = (explained.mul_add(twice, *pull), *kernel * for_explained);
        }
        for ((slope, kernel), &pull) in slope.iter_mut().zip(kernel).zip(&self.scratch) {
            *slope = if own_slope { *kernel } else { *slope } * pull;
        }
        plan.from_exponents.apply(simd, slope, &mut self.scratch);
        let (total, sums) = (self.scratch[scales.len()], self.sums.log_lengthscale.iter_mut());
        for ((entry, feature), (sum, &scale)) in
            self.scratch.iter_mut().zip(record.features).zip(sums.zip(scales))
        {
            let pull = *entry - *feature * total;
            (*sum, *entry) = (*sum - pull * *feature, pull * scale);
        }
        if let Some((_, transposed)) = &plan.projection {
            for (kept, entry) in record.for_features.iter_mut().zip(&self.scratch) {
                *kept = *entry;
            }
            transposed.apply(simd, &self.scratch, &mut self.carried);
            for (sum, entry) in for_state[..states].iter_mut().zip(&self.carried) {
                *sum += *entry;
            }
        } else if plan.sees_all {
            for (sum, entry) in for_state[..states].iter_mut().zip(&self.scratch) {
                *sum += *entry;
            }
        }
        for (value, partial) in feature_partials.iter().zip(compiled.features.partials()) {
            if partial.input < states {
                for_state[partial.input] =
                    value.mul_add(self.scratch[partial.output], for_state[partial.input]);
            }
        }

        if let Some((_, transposed)) = &plan.linear {
            transposed.apply(simd, for_next, &mut self.carried);
        } else {
            self.carried.fill(self.zero);
            for (partial, value) in compiled.mean.partials().iter().zip(mean_partials) {
                let sum = match partial.input {
                    state if state < states => &mut self.carried[state],
                    input if input < width => continue,
                    constant => &mut self.sums.constants[constant - width],
                };
                *sum = value.mul_add(for_next[partial.output], *sum);
            }
        }
        for (carried, own) in self.carried.iter_mut().zip(for_state) {
            *carried += *own;
        }
    }

    #[inline(always)]
    fn add_outer_products(&mut self, records: &[Lanes<S>], at: &Record<usize>, stride: usize) {
        let sums = &mut self.sums;
        sums.weights.add(records, stride, [at.kernel, at.signal]);
        sums.exponents.add(records, stride, [at.slope, at.features]);
        if self.plan.objective.is_sampled {
            sums.explained.add(records, stride, [at.explained, at.kernel]);
            sums.output_factor.add(records, stride, [at.signal, at.signal_noise]);
        }
        if self.plan.sizes.for_features > 0 {
            sums.projection.add(records, stride, [at.for_features, at.point]);
        }
        if self.plan.linear.is_some() {
            sums.linear.add(records, stride, [at.for_next, at.point]);
        }
    }

    #[inline(always)]
    fn totals(self, mut parameters: ModuleParameters) -> Totals {
        let (sums, compiled) = (self.sums, self.plan.compiled);
        let (points, driven) = parameters.q_mean.shape();
        for (block, lanes) in [
            (&mut parameters.constants, &sums.constants),
            (&mut parameters.log_lengthscale, &sums.log_lengthscale),
            (&mut parameters.log_process_sd, &sums.log_process_sd),
            (&mut parameters.log_measurement_sd, &sums.log_measurement_sd),
        ] {
            for (entry, lanes) in block.as_mut_slice().iter_mut().zip(lanes) {
                *entry = lanes.sum();
            }
        }
        if let Some(first) = compiled.full_linear() {
            let weights = sums.linear.total(compiled.states()).transpose();
            parameters.constants.as_mut_slice()[first..].copy_from_slice(weights.as_slice());
        }
        parameters.output_factor = sums.output_factor.total(driven);
        if !parameters.projection.is_empty() {
            parameters.projection = sums.projection.total(parameters.projection.nrows());
        }
        Totals {
            value: sums.value.sum(),
            weights: sums.weights.total(points),
            explained: sums.explained.total(points * usize::from(self.plan.objective.is_sampled)),
            exponents: sums.exponents.total(points),
            parameters,
        }
    }
}
