//! The rollout's adjoint: from the gradient of the paths, back along each group's tape, to those of its inputs.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::Simd;
use gpssm_core::vectorized;

use super::record::{Pulls, Record, Tape};
use super::{Inputs, Plan, forward};
use crate::gp::LANES;
use crate::gp::lanes::Lanes;
use crate::gp::packed::{OuterSum, padded};

/// Steps whose outer products are summed together, while their records are still in the cache.
const STEPS_PER_SUM: usize = 8;

/// The gradients, summed per lane.
struct Sums<S: Simd> {
    constants: Vec<Lanes<S>>,
    log_scales: Vec<Lanes<S>>,
    process_sd: Vec<Lanes<S>>,
    explained: OuterSum<S>,
    weights: OuterSum<S>,
    /// Σ s̄ (ξ, 1)ᵀ.
    exponents: OuterSum<S>,
    mixing: OuterSum<S>,
    linear: OuterSum<S>,
    projection: OuterSum<S>,
}

struct Backward<'a, S: Simd> {
    simd: S,
    zero: Lanes<S>,
    plan: &'a Plan,
    /// The state's gradient.
    carried: Vec<Lanes<S>>,
    /// The part of the next one that comes through the GP's inputs.
    through_features: Vec<Lanes<S>>,
    scratch: Vec<Lanes<S>>,
    sums: Sums<S>,
}

/// The share of the gradients that comes from these groups, which are numbered from `first`.
pub(super) fn run(
    plan: &Plan,
    first: usize,
    tapes: &mut [Option<Tape>],
    for_paths: &DMatrix<f64>,
) -> Inputs<DMatrix<f64>> {
    let zeros = |like: &DMatrix<f64>| DMatrix::zeros(like.nrows(), like.ncols());
    let mut gradients = Inputs {
        start_mean: zeros(&plan.values.start_mean),
        start_sd: zeros(&plan.values.start_sd),
        recognition: zeros(&plan.values.recognition),
        ..Inputs::default()
    };
    let (stride, pull_stride) = (plan.sizes.places().1, plan.pull_sizes.places().1);
    vectorized!(simd => {
        let mut pass = Backward::new(simd, plan);
        let mut pulls = vec![pass.zero; STEPS_PER_SUM * pull_stride];
        for (group, kept) in (first..).zip(tapes) {
            let mut again = None;
            let tape = kept.as_mut().unwrap_or_else(|| {
                let tape = again.insert(Tape::spare());
                forward::run(plan, group, tape, 0);
                tape
            });
            let mut row = plan.rows - 1;
            pass.carried.fill(pass.zero);
            pass.receive(for_paths, row, group);
            for records in tape.records(row * stride, pass.zero).rchunks_mut(STEPS_PER_SUM * stride) {
                let pulls = &mut pulls[..records.len() / stride * pull_stride];
                let steps = records.rchunks_exact_mut(stride).zip(pulls.rchunks_exact_mut(pull_stride));
                for (record, pulls) in steps {
                    pass.retreat(plan.sizes.split(record), plan.pull_sizes.split(pulls));
                    row -= 1;
                    pass.receive(for_paths, row, group);
                }
                pass.add_outer_products(records, pulls);
            }
            let for_start: Vec<_> = pass.carried.iter().map(|lanes| lanes.to_array()).collect();
            add_start(plan, group, (&for_start, &tape.start_noise), &mut gradients);
        }
        pass.finish(&mut gradients);
    });
    gradients
}

/// The adjoint of x₀ = μ + Rᵀ h + C (δ + s ε).
#[inline(always)]
fn add_start(
    plan: &Plan,
    group: usize,
    (for_start, noise): (&[[f64; LANES]], &[[f64; LANES]]),
    gradients: &mut Inputs<DMatrix<f64>>,
) {
    for (lane, window) in plan.windows(group).iter().enumerate() {
        for (mut weights, slopes) in gradients.recognition.column_iter_mut().zip(for_start) {
            let terms = weights.as_mut_slice().iter_mut().zip(&window.history);
            terms.for_each(|(sum, value)| *sum += value * slopes[lane]);
        }
        let Some(start) = window.start else { continue };
        for j in 0..noise.len() {
            let term = |i: usize| window.prior_factor[(i, j)] * for_start[i][lane];
            let pull: f64 = (j..noise.len()).map(term).sum();
            gradients.start_mean[(start, j)] += pull;
            gradients.start_sd[(start, j)] += pull * noise[j][lane];
        }
    }
}

impl<'a, S: Simd> Backward<'a, S> {
    #[inline(always)]
    fn new(simd: S, plan: &'a Plan) -> Self {
        let (compiled, (features, points)) = (&*plan.compiled, plan.centred.shape());
        let (states, driven) = (compiled.states(), compiled.layout.driven.len());
        let (zero, values) = (Lanes::splat(simd, 0.0), &plan.values);
        let [explained, mixing, projection] =
            [&values.explained, &values.mixing, &values.projection].map(DMatrix::shape);
        let linear = if plan.linear.is_some() { states } else { 0 };
        let constants = compiled.full_linear().unwrap_or(values.constants.len());
        Self {
            simd,
            zero,
            plan,
            carried: vec![zero; padded(states)],
            through_features: vec![zero; padded(states)],
            scratch: vec![zero; padded(features + 1)],
            sums: Sums {
                constants: vec![zero; constants],
                log_scales: vec![zero; features],
                process_sd: vec![zero; values.process_sd.len()],
                explained: OuterSum::new(simd, explained.0, explained.1, true),
                weights: OuterSum::new(simd, points, driven, false),
                exponents: OuterSum::new(simd, points, features + 1, false),
                mixing: OuterSum::new(simd, mixing.0, mixing.1, false),
                linear: OuterSum::new(simd, linear, compiled.width() + 1, false),
                projection: OuterSum::new(simd, projection.0, projection.1, false),
            },
        }
    }

    /// Adds the loss's own gradient for the state at `row`.
    #[inline(always)]
    fn receive(&mut self, for_paths: &DMatrix<f64>, row: usize, group: usize) {
        let (rollouts, by_state) =
            (self.plan.rollouts, for_paths.as_slice().chunks_exact(for_paths.nrows()));
        for (carried, own) in self.carried.iter_mut().zip(by_state) {
            let own = &own[row * rollouts..][group * LANES..rollouts];
            *carried += match own.first_chunk() {
                Some(whole) => Lanes::load(self.simd, whole),
                None => {
                    let mut padded = [0.0; LANES];
                    padded[..own.len()].copy_from_slice(own);
                    Lanes::load(self.simd, &padded)
                }
            };
        }
    }

    /// The adjoint of a step: from the next state's gradient to this one's.
    #[inline(always)]
    fn retreat(&mut self, record: Record<&mut [Lanes<S>]>, pulls: Pulls<&mut [Lanes<S>]>) {
        let Record { kernel, partials, .. } = record;
        let Pulls { next, signal, exponents, .. } = pulls;
        let (simd, plan, compiled) = (self.simd, self.plan, &*self.plan.compiled);
        let (states, width, scales) = (compiled.states(), compiled.width(), &plan.exponents.scales);
        let (feature_partials, mean_partials) = partials.split_at(plan.feature_partials);
        for (kept, carried) in next.iter_mut().zip(&self.carried) {
            *kept = *carried;
        }
        let noises = self.sums.process_sd.iter_mut().zip(record.process_noise);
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
                signal[link.output] = next[link.state].mul_add(link.weight, signal[link.output]);
            }
        }
        let mut for_explained = self.zero;
        for (signal, slope) in signal.iter().zip(record.variance_slope) {
            for_explained -= *signal * *slope;
        }
        let twice = for_explained + for_explained;
        plan.from_signal.apply(simd, signal, exponents);
        let recorded = record.explained.iter().zip(&*kernel);
        for ((pull, kept), (explained, kernel)) in
            exponents.iter_mut().zip(pulls.explained).zip(recorded)
        {
            (*pull, *kept) = (explained.mul_add(twice, *pull), *kernel * for_explained);
        }
        let slopes = if record.slope.is_empty() { kernel } else { record.slope };
        for (pull, slope) in exponents.iter_mut().zip(slopes) {
            *pull = *pull * *slope;
        }
        plan.from_exponents.apply(simd, exponents, &mut self.scratch);
        let (total, sums) = (self.scratch[scales.len()], self.sums.log_scales.iter_mut());
        for ((entry, feature), (sum, &scale)) in
            self.scratch.iter_mut().zip(record.features).zip(sums.zip(scales))
        {
            let pull = *entry - *feature * total;
            (*sum, *entry) = (pull.mul_add(*feature, *sum), pull * scale);
        }

        if let Some((_, transposed)) = &plan.linear {
            transposed.apply(simd, next, &mut self.carried);
        } else {
            self.carried.fill(self.zero);
            for (partial, value) in compiled.mean.partials().iter().zip(mean_partials) {
                let sum = match partial.input {
                    state if state < states => &mut self.carried[state],
                    input if input < width => continue,
                    constant => &mut self.sums.constants[constant - width],
                };
                *sum = value.mul_add(next[partial.output], *sum);
            }
        }
        let through_features: &[_] = if let Some((_, transposed)) = &plan.projection {
            for (kept, entry) in pulls.features.iter_mut().zip(&self.scratch) {
                *kept = *entry;
            }
            transposed.apply(simd, &self.scratch, &mut self.through_features);
            &self.through_features
        } else if plan.sees_all {
            &self.scratch[..states]
        } else {
            &[]
        };
        for (carried, own) in self.carried.iter_mut().zip(through_features) {
            *carried += *own;
        }
        for (value, partial) in feature_partials.iter().zip(compiled.features.partials()) {
            if partial.input < states {
                let carried = &mut self.carried[partial.input];
                *carried = value.mul_add(self.scratch[partial.output], *carried);
            }
        }
    }

    #[inline(always)]
    fn add_outer_products(&mut self, records: &[Lanes<S>], pulls: &[Lanes<S>]) {
        let ((at, stride), (pull, pull_stride)) =
            (self.plan.sizes.places(), self.plan.pull_sizes.places());
        let (value, gradient) =
            (|at: usize| (&records[at..], stride), |at: usize| (&pulls[at..], pull_stride));
        let sums = &mut self.sums;
        sums.weights.add(value(at.kernel), gradient(pull.signal));
        sums.exponents.add(gradient(pull.exponents), value(at.features));
        sums.explained.add(gradient(pull.explained), value(at.kernel));
        sums.mixing.add(gradient(pull.signal), value(at.signal_noise));
        sums.projection.add(gradient(pull.features), value(at.point));
        sums.linear.add(gradient(pull.next), value(at.point));
    }

    #[inline(always)]
    fn finish(self, gradients: &mut Inputs<DMatrix<f64>>) {
        let (sums, plan) = (self.sums, self.plan);
        let mut rows = [Vec::new(), Vec::new(), Vec::new()];
        for (row, sums) in
            rows.iter_mut().zip([&sums.constants, &sums.log_scales, &sums.process_sd])
        {
            for lanes in sums {
                row.push(lanes.sum());
            }
        }
        let [mut constants, mut log_scales, process_sd] = rows;
        constants.extend_from_slice(sums.linear.total().transpose().as_slice());

        // s = −½ |ξ − η|² in scaled terms, so η̄ = Σ s̄ (ξ − η), and a scale stretches η as it does ξ.
        let (exponents, scales) = (sums.exponents.total(), &plan.exponents.scales);
        gradients.inducing = DMatrix::from_fn(plan.points(), scales.len(), |m, f| {
            let point = plan.centred[(f, m)];
            let pull = exponents[(m, f)] - point * exponents[(m, scales.len())];
            log_scales[f] += pull * point;
            pull * scales[f]
        });
        gradients.scales = DMatrix::from_fn(1, scales.len(), |_, f| log_scales[f] / scales[f]);
        gradients.constants = DMatrix::from_vec(1, constants.len(), constants);
        gradients.process_sd = DMatrix::from_vec(1, process_sd.len(), process_sd);
        (gradients.weights, gradients.explained) = (sums.weights.total(), sums.explained.total());
        (gradients.mixing, gradients.projection) = (sums.mixing.total(), sums.projection.total());
    }
}
