//! The rollouts and their adjoint, with particles in SIMD lanes.

mod group;

use std::ops::Range;

use fearless_simd::{Level, dispatch};
use gpssm_core::nalgebra::DMatrix;
use rayon::prelude::*;

use super::lanes::{Packed, padded};
use super::{Adjoint, Factors};
use crate::Objective;
use crate::gp::LANES;
use crate::gp::parameters::ModuleParameters;
use crate::spec::compiled::CompiledSetup;

/// Groups × rows × inducing points in a share of the work that is worth waking a thread for.
const WORTH_A_THREAD: usize = 8000;
/// The shares are set by the work alone, so the sum is the same on any number of cores.
const MOST_SHARES: usize = 8;

/// Where each quantity of one step lies in its record on the tape. Each range is whole blocks.
struct Record {
    /// (x, u, 1).
    point: Range<usize>,
    /// The gradient for x: first of this row's misfit alone, then of all the later ones too.
    for_state: Range<usize>,
    /// The gradient for the next state.
    for_next: Range<usize>,
    /// The scaled features ξ, then 1, then −½ |ξ|².
    features: Range<usize>,
    /// k.
    kernel: Range<usize>,
    /// dk/ds; the backward pass turns it into the gradient for s.
    slope: Range<usize>,
    /// E k; the backward pass turns it into −k times the gradient for the variance.
    explained: Range<usize>,
    /// The GP's draw; the backward pass turns it into its gradient.
    signal: Range<usize>,
    /// √v ε₁.
    signal_noise: Range<usize>,
    /// σ_f ε₂.
    process_noise: Range<usize>,
    /// ½ L_V ε₁ / √v: the GP's draw's derivative by v.
    variance_slope: Range<usize>,
    /// The Jacobian entries of φ, then those of m.
    partials: Range<usize>,
    stride: usize,
}

/// What every group of particles shares.
struct Plan<'a> {
    compiled: &'a CompiledSetup,
    parameters: &'a ModuleParameters,
    factors: &'a Factors,
    objective: &'a Objective<'a>,
    record: Record,
    /// The mean of the scaled inducing points, taken off both sides of the expanded square.
    centre: Vec<f64>,
    /// Rows (η, −½ |η|², 1), so that its product with the features is s.
    to_exponents: Packed,
    /// Rows ηᵀ, then a row of ones.
    from_exponents: Packed,
    explained: Packed,
    to_signal: Packed,
    from_signal: Packed,
    /// \[A B c\] and Aᵀ, for a plain linear mean.
    linear: Option<(Packed, Packed)>,
    process_sd: Vec<f64>,
    measurement_precision: Vec<f64>,
}

/// The misfit of some groups, and its gradient.
struct Totals {
    value: f64,
    /// For the parameters that the rollouts use directly.
    parameters: ModuleParameters,
    weights: DMatrix<f64>,
    explained: DMatrix<f64>,
    /// Σ s̄ (ξ, 1)ᵀ.
    exponents: DMatrix<f64>,
}

impl<'a> Plan<'a> {
    fn new(
        compiled: &'a CompiledSetup,
        parameters: &'a ModuleParameters,
        factors: &'a Factors,
        objective: &'a Objective,
    ) -> Self {
        let (features, count) = factors.basis.points.shape();
        let (states, width, driven) =
            (compiled.states(), compiled.width(), compiled.layout.driven.len());
        let centre = factors.basis.points.column_mean();
        let points =
            DMatrix::from_fn(features, count, |f, m| factors.basis.points[(f, m)] - centre[f]);
        let linear = compiled.plain_linear().map(|first| {
            let weight = |i: usize, j: usize| parameters.constants[first + i * (width + 1) + j];
            (
                Packed::new(states, width + 1, weight),
                Packed::new(states, states, |i, j| weight(j, i)),
            )
        });
        let mean_partials = if linear.is_some() { 0 } else { compiled.mean.partials().len() };
        let mut end = 0;
        let mut take = |size: usize| {
            end += padded(size);
            end - padded(size)..end
        };
        let record = Record {
            point: take(width + 1),
            for_state: take(states),
            for_next: take(states),
            features: take(features + 2),
            kernel: take(count),
            slope: take(count),
            explained: take(count),
            signal: take(driven),
            signal_noise: take(driven),
            process_noise: take(states),
            variance_slope: take(driven),
            partials: take(compiled.features.partials().len() + mean_partials),
            stride: end,
        };
        let weights = factors.weights();
        Self {
            to_exponents: Packed::new(count, features + 2, |m, f| match f.checked_sub(features) {
                None => points[(f, m)],
                Some(0) => -0.5 * points.column(m).norm_squared(),
                Some(_) => 1.0,
            }),
            from_exponents: Packed::new(features + 1, count, |f, m| {
                if f < features { points[(f, m)] } else { 1.0 }
            }),
            explained: Packed::of(&factors.explained()),
            to_signal: Packed::new(driven, count, |g, m| weights[(m, g)]),
            from_signal: Packed::of(&weights),
            process_sd: parameters.log_process_sd.iter().map(|log| log.exp()).collect(),
            measurement_precision: parameters
                .log_measurement_sd
                .iter()
                .map(|log| (-2.0 * log).exp())
                .collect(),
            centre: centre.data.into(),
            compiled,
            parameters,
            factors,
            objective,
            record,
            linear,
        }
    }

    fn run(&self, groups: Range<usize>) -> Totals {
        dispatch!(Level::new(), simd => group::run(simd, self, groups))
    }
}

/// −Σₜ E log p(yₜ | xₜ), and its gradient as far back as the factors.
pub(super) fn expected_misfit(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
    factors: &Factors,
    objective: &Objective,
) -> Adjoint {
    let plan = Plan::new(compiled, parameters, factors, objective);
    let (basis, groups) = (&factors.basis, objective.rollouts().div_ceil(LANES));
    let shares =
        (groups * objective.longest() * basis.len() / WORTH_A_THREAD).min(groups).min(MOST_SHARES);
    let totals = if shares < 2 {
        plan.run(0..groups)
    } else {
        let shares = shares & !1;
        let share = |i: usize| plan.run(i * groups / shares..(i + 1) * groups / shares);
        let mut parts: Vec<Totals> = (0..shares).into_par_iter().map(share).collect();
        let first = parts.remove(0);
        parts.into_iter().fold(first, Totals::add)
    };

    // s = −½ |ξ − η|², so η̄ = Σ s̄ (ξ − η), and a lengthscale shrinks η as it does ξ.
    let (mut gradient, features) = (totals.parameters, plan.centre.len());
    let points = DMatrix::from_fn(features, basis.len(), |f, m| {
        let point = basis.points[(f, m)] - plan.centre[f];
        let pull = totals.exponents[(m, f)] - point * totals.exponents[(m, features)];
        gradient.log_lengthscale[f] -= pull * point;
        pull
    });
    Adjoint {
        value: totals.value,
        parameters: gradient,
        signal: &basis.whiten * totals.weights,
        shrunk: &basis.whiten * totals.explained * &factors.whiten_transposed,
        points,
    }
}

impl Totals {
    fn add(mut self, other: Self) -> Self {
        self.value += other.value;
        self.weights += other.weights;
        self.explained += other.explained;
        self.exponents += other.exponents;
        for (sum, block) in self.parameters.blocks_mut().into_iter().zip(other.parameters.blocks())
        {
            *sum += block;
        }
        self
    }
}
