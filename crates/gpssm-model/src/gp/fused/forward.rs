//! One group of particles, forward along its rows and onto a tape.

use gpssm_core::simd::fearless_simd::Simd;
use gpssm_core::vectorized;
use gpssm_expr::Order;

use super::Plan;
use super::record::{Record, Tape};
use crate::Window;
use crate::gp::LANES;
use crate::gp::lanes::{Evaluator, Lanes, deviation, profile};
use crate::gp::packed::{BLOCK, padded};
use crate::random::Draws;

struct Forward<'a, S: Simd> {
    simd: S,
    plan: &'a Plan,
    /// The group's windows, each with a one in its own lanes.
    windows: Vec<(&'a Window, Lanes<S>)>,
    draws: Draws,
    mean: Evaluator<'a>,
    features: Evaluator<'a>,
    state: Vec<Lanes<S>>,
    scratch: Vec<Lanes<S>>,
}

/// The group's paths: its first state at each row, then its second, and so on for so many `states`.
#[inline(never)]
pub(super) fn run(plan: &Plan, group: usize, tape: &mut Tape, states: usize) -> Vec<[f64; LANES]> {
    let (compiled, windows) = (&*plan.compiled, plan.windows(group));
    let mut draws = Draws::new(plan.seed, group as u64);
    let draw = |_| if plan.is_sampled { draws.next() } else { [0.0; LANES] };
    tape.start_noise = (0..compiled.states()).map(draw).collect();
    let start = start(plan, &windows, &tape.start_noise);
    let (mut paths, stride) = (vec![[0.0; LANES]; states * plan.rows], plan.sizes.places().1);
    vectorized!(simd => {
        let zero = Lanes::splat(simd, 0.0);
        let mut pass = Forward {
            simd,
            plan,
            windows: Vec::new(),
            draws,
            mean: Evaluator::new(&compiled.mean, plan.values.constants.as_slice(), Order::First),
            features: Evaluator::new(&compiled.features, &[], Order::First),
            state: vec![zero; padded(start.len())],
            scratch: vec![zero; padded(plan.centred.nrows().max(compiled.layout.driven.len()))],
        };
        for same in windows.chunk_by(|a, b| std::ptr::eq(*a, *b)) {
            let lanes = windows.map(|own| f64::from(std::ptr::eq(own, same[0])));
            pass.windows.push((same[0], Lanes::load(simd, &lanes)));
        }
        for (state, start) in pass.state.iter_mut().zip(&start) {
            *state = Lanes::load(simd, start);
        }
        let mut records = tape.records((plan.rows - 1) * stride, zero).chunks_exact_mut(stride);
        for row in 0..plan.rows {
            for (path, state) in paths.chunks_exact_mut(plan.rows).zip(&pass.state) {
                path[row] = state.to_array();
            }
            if let Some(record) = records.next() {
                pass.advance(row, plan.sizes.split(record));
            }
        }
    });
    paths
}

/// x₀ = μ + Rᵀ h + C (δ + s ε).
fn start(plan: &Plan, windows: &[&Window; LANES], noise: &[[f64; LANES]]) -> Vec<[f64; LANES]> {
    let (values, mut first) = (&plan.values, 0);
    let (mut states, history) = (vec![[0.0; LANES]; noise.len()], values.recognition.nrows());
    for same in windows.chunk_by(|a, b| std::ptr::eq(*a, *b)) {
        let (window, lanes) = (same[0], first..first + same.len());
        for j in 0..noise.len() {
            let learned = |start| (values.start_mean[(start, j)], values.start_sd[(start, j)]);
            let (mean, sd) = window.start.map_or((0.0, 1.0), learned);
            let weights = &values.recognition.as_slice()[j * history..][..history];
            let recognised: f64 = weights.iter().zip(&window.history).map(|(a, b)| a * b).sum();
            let column = &window.prior_factor.as_slice()[j * noise.len()..];
            for lane in lanes.clone() {
                states[j][lane] += window.prior_mean[j] + recognised;
                let white = mean + sd * noise[j][lane];
                for (state, weight) in states.iter_mut().zip(column).skip(j) {
                    state[lane] += weight * white;
                }
            }
        }
        first = lanes.end;
    }
    states
}

impl<S: Simd> Forward<'_, S> {
    /// x′ = m + S (αᵀ k + √v L_V ε₁) + σ_f ε₂, with v = 1 − kᵀ E k.
    #[inline(always)]
    fn advance(&mut self, row: usize, record: Record<&mut [Lanes<S>]>) {
        let Record { point, kernel, explained, signal_noise, variance_slope, partials, .. } =
            record;
        let (simd, plan, compiled) = (self.simd, self.plan, &*self.plan.compiled);
        let (states, width, driven) =
            (compiled.states(), compiled.width(), compiled.layout.driven.len());
        for (to, from) in point.as_chunks_mut::<BLOCK>().0.iter_mut().zip(self.state.as_chunks().0)
        {
            *to = *from;
        }
        for (column, entry) in point[states..width].iter_mut().enumerate() {
            let mut input = Lanes::splat(simd, 0.0);
            for (window, lanes) in &self.windows {
                input = lanes.mul_add(window.input(row, column), input);
            }
            *entry = input;
        }
        point[width] = Lanes::splat(simd, 1.0);

        if let Some((projection, _)) = &plan.projection {
            projection.apply(simd, point, &mut self.scratch);
        } else if !plan.sees_all {
            self.features.run(&point[..width]);
            self.features.store_partials(simd, partials);
            self.features.store_outputs(simd, &mut self.scratch);
        }
        let features = if plan.sees_all { &*point } else { &self.scratch };
        plan.exponents.apply(simd, features, record.features, kernel);
        profile(plan.kind, kernel, record.slope);
        plan.to_signal.apply(simd, kernel, &mut self.scratch);
        if let Some((weights, _)) = &plan.linear {
            weights.apply(simd, point, &mut self.state);
        } else {
            self.mean.run(&point[..width]);
            self.mean.store_partials(simd, &mut partials[plan.feature_partials..]);
            self.mean.store_outputs(simd, &mut self.state);
        }

        let signal = &mut self.scratch[..driven];
        if plan.is_sampled {
            plan.explained.apply(simd, kernel, explained);
            let sd = deviation(simd, kernel, explained);
            let half_reciprocal = Lanes::splat(simd, 0.5) / sd;
            for noise in &mut signal_noise[..driven] {
                *noise = self.draws.lanes(simd);
            }
            let process = self.state.iter_mut().zip(record.process_noise);
            for ((state, noise), &sd) in process.zip(plan.values.process_sd.as_slice()) {
                *noise = self.draws.lanes(simd);
                *state = noise.mul_add(sd, *state);
            }
            plan.mixing.apply_lower(simd, signal_noise, variance_slope);
            for ((signal, noise), mixed) in signal.iter_mut().zip(signal_noise).zip(variance_slope)
            {
                (*signal, *noise, *mixed) =
                    (sd.mul_add(*mixed, *signal), sd * *noise, *mixed * half_reciprocal);
            }
        }
        if plan.is_direct {
            for (state, signal) in self.state.iter_mut().zip(signal) {
                *state += *signal;
            }
        } else {
            for link in &compiled.links {
                self.state[link.state] =
                    signal[link.output].mul_add(link.weight, self.state[link.state]);
            }
        }
    }
}
