//! One group of particles: forward along its rows onto a tape, then back.

// Lanes are indexed in step across several slices, where iterators would hide the equations.
#![allow(clippy::needless_range_loop)]

use std::f64::consts::TAU;
use std::ops::Range;

use fearless_simd::Simd;
use fearless_simd::prelude::*;
use gpssm_expr::{Function, Order};

use super::{Plan, Totals};
use crate::gp::fused::lanes::{Lanes, OuterSum, padded, profile};
use crate::gp::parameters::ModuleParameters;
use crate::gp::{JITTER, LANES, draws};
use crate::{KernelKind, Window};

/// Steps whose outer products are summed together, while their records are still in the cache.
const STEPS_PER_SUM: usize = 16;

/// A [`Function`] with its registers.
struct Evaluator<'a> {
    function: &'a Function,
    registers: Vec<[f64; LANES]>,
}

impl<'a> Evaluator<'a> {
    /// `constants` are the function's last inputs.
    fn new(function: &'a Function, constants: &[f64]) -> Self {
        let mut registers = vec![[0.0; LANES]; function.registers()];
        for (register, &value) in
            registers[function.inputs() - constants.len()..].iter_mut().zip(constants)
        {
            *register = [value; LANES];
        }
        Self { function, registers }
    }

    #[inline(always)]
    fn run<S: Simd>(&mut self, point: &[Lanes<S>]) {
        for (register, value) in self.registers.iter_mut().zip(point) {
            *register = value.to_array();
        }
        self.function.run(&mut self.registers, Order::First);
    }

    #[inline(always)]
    fn read<S: Simd>(&self, simd: S, register: usize) -> Lanes<S> {
        Lanes::load_array_ref(simd, &self.registers[register])
    }

    #[inline(always)]
    fn output<S: Simd>(&self, simd: S, output: usize) -> Lanes<S> {
        self.read(simd, self.function.outputs()[output])
    }

    #[inline(always)]
    fn store_partials<S: Simd>(&self, simd: S, out: &mut [Lanes<S>]) {
        for (slot, partial) in out.iter_mut().zip(self.function.partials()) {
            *slot = self.read(simd, partial.register);
        }
    }
}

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

/// The window of each lane, and its weight, which is zero in a lane that only pads.
struct Group<'a> {
    windows: [&'a Window; LANES],
    weights: [f64; LANES],
    /// Whether all lanes have one window, so that its values can be broadcast.
    uniform: bool,
}

impl Group<'_> {
    #[inline(always)]
    fn input<S: Simd>(&self, simd: S, row: usize, column: usize) -> Lanes<S> {
        if self.uniform {
            return Lanes::splat(simd, self.windows[0].input(row, column));
        }
        let mut values = [0.0; LANES];
        for lane in 0..LANES {
            values[lane] = self.windows[lane].input(row, column);
        }
        Lanes::load_array(simd, values)
    }

    /// The measurement and its weight, both zero where it is missing.
    #[inline(always)]
    fn measured<S: Simd>(&self, simd: S, row: usize, column: usize) -> (Lanes<S>, Lanes<S>) {
        if self.uniform {
            let value = self.windows[0].output(row, column);
            return (
                Lanes::splat(simd, value.unwrap_or(0.0)),
                Lanes::load_array(simd, self.weights) * f64::from(value.is_some()),
            );
        }
        let (mut values, mut weights) = ([0.0; LANES], [0.0; LANES]);
        for lane in 0..LANES {
            if let Some(value) = self.windows[lane].output(row, column) {
                (values[lane], weights[lane]) = (value, self.weights[lane]);
            }
        }
        (Lanes::load_array(simd, values), Lanes::load_array(simd, weights))
    }
}

#[inline(always)]
pub(super) fn run<S: Simd>(simd: S, plan: &Plan, groups: Range<usize>) -> Totals {
    let (objective, compiled, stride) = (plan.objective, plan.compiled, plan.record.stride);
    let mut worker = Worker::new(simd, plan);
    let mut gradient = plan.parameters.zeros_like();
    let mut tape = vec![worker.zero; objective.longest() * stride];
    let draws_per_step = compiled.layout.driven.len() + compiled.states();
    let mut noise = Vec::new();
    for index in groups {
        let rollouts: [usize; LANES] = std::array::from_fn(|lane| index * LANES + lane);
        let windows =
            rollouts.map(|rollout| objective.window(rollout.min(objective.rollouts() - 1)));
        let share = |lane: usize| {
            f64::from(rollouts[lane] < objective.rollouts()) / objective.particles as f64
        };
        let group = Group {
            weights: std::array::from_fn(|lane| windows[lane].weight * share(lane)),
            uniform: std::ptr::eq(windows[0], windows[LANES - 1]),
            windows,
        };
        let steps = windows.iter().map(|window| window.rows.len() - 1).max().unwrap_or(0);

        noise.clear();
        noise.extend(
            std::iter::repeat_with(draws(objective.seed, index))
                .take(compiled.states() + steps * draws_per_step),
        );
        let (start_noise, step_noise) = noise.split_at_mut(compiled.states());
        worker.start(&group, start_noise);
        for (row, record) in tape.chunks_exact_mut(stride).take(steps + 1).enumerate() {
            worker.measure(&group, row, record);
            if row < steps {
                worker.advance(
                    &group,
                    row,
                    record,
                    &step_noise[row * draws_per_step..][..draws_per_step],
                );
            }
        }
        worker.carried.copy_from_slice(&tape[steps * stride..][plan.record.for_state.clone()]);
        for records in tape[..steps * stride].rchunks_mut(STEPS_PER_SUM * stride) {
            for record in records.rchunks_exact_mut(stride) {
                worker.retreat(record);
            }
            worker.add_outer_products(records);
        }
        for (lane, window) in windows.iter().enumerate() {
            let Some(start) = window.start else { continue };
            for j in 0..compiled.states() {
                let pull: f64 = (j..compiled.states())
                    .map(|i| window.prior_factor[(i, j)] * worker.carried[i][lane])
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
        Self {
            simd,
            zero,
            plan,
            mean: Evaluator::new(&compiled.mean, constants),
            features: Evaluator::new(&compiled.features, &[]),
            measurement: Evaluator::new(&compiled.measurement, constants),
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
                explained: OuterSum::new(simd, points, points, true),
                weights: OuterSum::new(simd, points, driven, false),
                exponents: OuterSum::new(simd, points, features + 1, false),
                output_factor: OuterSum::new(simd, driven, driven, false),
                linear: OuterSum::new(simd, states, compiled.width() + 1, false),
            },
        }
    }

    /// x₀ = μ + C (δ + s ε). Leaves s ε in `noise`.
    #[inline(always)]
    fn start(&mut self, group: &Group, noise: &mut [[f64; LANES]]) {
        let parameters = self.plan.parameters;
        for (lane, window) in group.windows.iter().enumerate() {
            for i in 0..noise.len() {
                self.carried[i][lane] = window.prior_mean[i];
            }
            for j in 0..noise.len() {
                noise[j][lane] *=
                    window.start.map_or(1.0, |start| parameters.start_log_sd[(start, j)].exp());
                let white = noise[j][lane]
                    + window.start.map_or(0.0, |start| parameters.start_mean[(start, j)]);
                for i in j..noise.len() {
                    self.carried[i][lane] += window.prior_factor[(i, j)] * white;
                }
            }
        }
    }

    /// Adds −log N(y; g(x), σ_g²), and records its gradient for x.
    #[inline(always)]
    fn measure(&mut self, group: &Group, row: usize, record: &mut [Lanes<S>]) {
        let (simd, plan, states) = (self.simd, self.plan, self.plan.compiled.states());
        self.measurement.run(&self.carried[..states]);
        for (output, period) in plan.compiled.periods.iter().enumerate() {
            let (measured, weight) = group.measured(simd, row, output);
            let mut error = self.measurement.output(simd, output) - measured;
            if let Some(period) = *period {
                error -= (error / period).round_ties_even() * period;
            }
            let pull = weight * error * plan.measurement_precision[output];
            let normaliser = plan.parameters.log_measurement_sd[output] + 0.5 * TAU.ln();
            self.sums.value += (pull * error).mul_add(0.5, weight * normaliser);
            self.sums.log_measurement_sd[output] += weight - pull * error;
            self.scratch[output] = pull;
        }
        let for_state = &mut record[plan.record.for_state.clone()];
        for_state.fill(self.zero);
        for partial in plan.compiled.measurement.partials() {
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
        group: &Group,
        row: usize,
        record: &mut [Lanes<S>],
        noise: &[[f64; LANES]],
    ) {
        let (simd, plan, at) = (self.simd, self.plan, &self.plan.record);
        let (compiled, basis) = (plan.compiled, &plan.factors.basis);
        let (states, width, count) = (compiled.states(), compiled.width(), basis.scales.len());
        let (point, rest) = record.split_at_mut(at.point.end);
        let (features, rest) =
            rest[at.features.start - at.point.end..].split_at_mut(at.features.len());
        let (kernel, rest) = rest.split_at_mut(at.kernel.len());
        let (slope, rest) = rest.split_at_mut(at.slope.len());
        let (explained, rest) = rest.split_at_mut(at.explained.len());
        let (signal, rest) = rest.split_at_mut(at.signal.len());
        let (signal_noise, rest) = rest.split_at_mut(at.signal_noise.len());
        let (process_noise, rest) = rest.split_at_mut(at.process_noise.len());
        let (variance_slope, rest) = rest.split_at_mut(at.variance_slope.len());
        let partials = &mut rest[..at.partials.len()];

        point[..states].copy_from_slice(&self.carried[..states]);
        for i in states..width {
            point[i] = group.input(simd, row, i - states);
        }
        point[width] = Lanes::splat(simd, 1.0);

        self.features.run(&point[..width]);
        self.features.store_partials(simd, partials);
        let mut square = self.zero;
        for f in 0..count {
            features[f] = self.features.output(simd, f).mul_add(basis.scales[f], -plan.centre[f]);
            square = features[f].mul_add(features[f], square);
        }
        (features[count], features[count + 1]) = (point[width], square * -0.5);
        plan.to_exponents.apply(simd, features, kernel);
        profile(basis.kind, kernel, slope);
        plan.explained.apply(simd, kernel, explained);
        plan.to_signal.apply(simd, kernel, signal);
        let mut halves = [self.zero; 2];
        for (k, e) in kernel.as_chunks::<2>().0.iter().zip(explained.as_chunks::<2>().0) {
            halves = [k[0].mul_add(e[0], halves[0]), k[1].mul_add(e[1], halves[1])];
        }
        let sd = (-(halves[0] + halves[1]) + (1.0 + JITTER)).max(0.5 * JITTER).sqrt();
        let half_reciprocal = Lanes::splat(simd, 0.5) / sd;

        if let Some((weights, _)) = &plan.linear {
            weights.apply(simd, point, &mut self.carried);
        } else {
            self.mean.run(&point[..width]);
            self.mean.store_partials(simd, &mut partials[compiled.features.partials().len()..]);
            for i in 0..states {
                self.carried[i] = self.mean.output(simd, i);
            }
        }
        for g in 0..compiled.layout.driven.len() {
            self.scratch[g] = Lanes::load_array_ref(simd, &noise[g]);
            let mut mixed = self.zero;
            for h in 0..=g {
                mixed = self.scratch[h].mul_add(plan.factors.output_factor[(g, h)], mixed);
            }
            (signal_noise[g], variance_slope[g]) = (sd * self.scratch[g], mixed * half_reciprocal);
            signal[g] = sd.mul_add(mixed, signal[g]);
        }
        for link in &compiled.links {
            self.carried[link.state] =
                signal[link.output].mul_add(link.weight, self.carried[link.state]);
        }
        for (i, draw) in noise[compiled.layout.driven.len()..].iter().enumerate() {
            process_noise[i] = Lanes::load_array_ref(simd, draw) * plan.process_sd[i];
            self.carried[i] += process_noise[i];
        }
    }

    /// The adjoint of [`advance`](Self::advance): from the next state's gradient to this one's.
    #[inline(always)]
    fn retreat(&mut self, record: &mut [Lanes<S>]) {
        let (simd, plan, at) = (self.simd, self.plan, &self.plan.record);
        let (compiled, scales) = (plan.compiled, &plan.factors.basis.scales);
        let (states, width) = (compiled.states(), compiled.width());
        let (for_state, rest) = record[at.for_state.start..].split_at_mut(at.for_state.len());
        let (for_next, rest) = rest.split_at_mut(at.for_next.len());
        let (features, rest) = rest.split_at_mut(at.features.len());
        let (kernel, rest) = rest.split_at_mut(at.kernel.len());
        let (slope, rest) = rest.split_at_mut(at.slope.len());
        let (explained, rest) = rest.split_at_mut(at.explained.len());
        let (signal, rest) = rest.split_at_mut(at.signal.len());
        let (process_noise, rest) =
            rest[at.signal_noise.len()..].split_at_mut(at.process_noise.len());
        let (variance_slope, partials) = rest.split_at_mut(at.variance_slope.len());
        let (feature_partials, mean_partials) =
            partials.split_at(compiled.features.partials().len());

        for i in 0..states {
            for_next[i] = self.carried[i];
            self.sums.log_process_sd[i] =
                for_next[i].mul_add(process_noise[i], self.sums.log_process_sd[i]);
        }
        let mut for_explained = self.zero;
        signal.fill(self.zero);
        for link in &compiled.links {
            signal[link.output] = for_next[link.state].mul_add(link.weight, signal[link.output]);
        }
        for g in 0..compiled.layout.driven.len() {
            for_explained -= signal[g] * variance_slope[g];
        }
        let twice = for_explained + for_explained;
        let own_slope = plan.factors.basis.kind == KernelKind::SquaredExponential;
        plan.from_signal.apply(simd, signal, &mut self.scratch);
        for (((slope, explained), kernel), &through_mean) in
            slope.iter_mut().zip(explained).zip(kernel).zip(&self.scratch)
        {
            *slope =
                if own_slope { *kernel } else { *slope } * explained.mul_add(twice, through_mean);
            *explained = *kernel * for_explained;
        }
        plan.from_exponents.apply(simd, slope, &mut self.scratch);
        for f in 0..scales.len() {
            let pull = self.scratch[f] - features[f] * self.scratch[scales.len()];
            self.sums.log_lengthscale[f] -= pull * features[f];
            self.scratch[f] = pull * scales[f];
        }
        for (partial, value) in compiled.features.partials().iter().zip(feature_partials) {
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
        for i in 0..states {
            self.carried[i] += for_state[i];
        }
    }

    #[inline(always)]
    fn add_outer_products(&mut self, records: &[Lanes<S>]) {
        let (at, sums) = (&self.plan.record, &mut self.sums);
        sums.explained.add(records, at.stride, at.explained.start, at.kernel.start);
        sums.weights.add(records, at.stride, at.kernel.start, at.signal.start);
        sums.exponents.add(records, at.stride, at.slope.start, at.features.start);
        sums.output_factor.add(records, at.stride, at.signal.start, at.signal_noise.start);
        if self.plan.linear.is_some() {
            sums.linear.add(records, at.stride, at.for_next.start, at.point.start);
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
                *entry = lanes.reduce_sum();
            }
        }
        if let Some(first) = compiled.plain_linear() {
            let weights = sums.linear.total(compiled.states(), compiled.width() + 1).transpose();
            parameters.constants.as_mut_slice()[first..].copy_from_slice(weights.as_slice());
        }
        parameters.output_factor = sums.output_factor.total(driven, driven);
        Totals {
            value: sums.value.reduce_sum(),
            weights: sums.weights.total(points, driven),
            explained: sums.explained.total(points, points),
            exponents: sums.exponents.total(points, sums.log_lengthscale.len() + 1),
            parameters,
        }
    }
}
