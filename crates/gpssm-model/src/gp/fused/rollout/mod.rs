//! The rollouts and their adjoint, with particles in SIMD lanes.

mod group;
mod record;

use std::ops::Range;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::vectorized;
use rayon::prelude::*;
use record::Record;

use super::{Adjoint, Factors};
use crate::Objective;
use crate::gp::LANES;
use crate::gp::exponents::Exponents;
use crate::gp::packed::{Packed, padded};
use crate::gp::parameters::ModuleParameters;
use crate::spec::compiled::CompiledSetup;
use crate::spec::equations::Link;

/// Groups × rows × inducing points in a share of the work that is worth waking a thread for.
const WORTH_A_THREAD: usize = 6000;
/// The shares are set by the work alone, so the sum is the same on any number of cores.
const MOST_SHARES: usize = 8;

/// What every group of particles shares.
struct Plan<'a> {
    compiled: &'a CompiledSetup,
    parameters: &'a ModuleParameters,
    factors: &'a Factors,
    objective: &'a Objective<'a>,
    sizes: Record<usize>,
    /// Whether φ is (x, u) itself, and how many entries of its Jacobian are recorded.
    sees_all: bool,
    feature_partials: usize,
    /// P, and the transpose of its columns for the states, if φ is P (x, u).
    projection: Option<(Packed, Packed)>,
    /// Whether each of the GP's outputs adds to the state of its own number, and to no other.
    is_direct: bool,
    /// L_V.
    mixing: Packed,
    exponents: Exponents,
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
        let exponents = Exponents::new(&factors.basis);
        let linear = compiled.full_linear().map(|first| {
            let weight = |i: usize, j: usize| parameters.constants[first + i * (width + 1) + j];
            (
                Packed::new(states, width + 1, weight),
                Packed::new(states, states, |i, j| weight(j, i)),
            )
        });
        let mean_partials = if linear.is_some() { 0 } else { compiled.mean.partials().len() };
        let learned = Some(&parameters.projection).filter(|learned| !learned.is_empty());
        let projection = learned.or(compiled.projection());
        let sees_all = compiled.sees_all() && projection.is_none();
        let feature_partials =
            if sees_all || projection.is_some() { 0 } else { compiled.features.partials().len() };
        let sampled = |size: usize| if objective.is_sampled { padded(size) } else { 0 };
        let sizes = Record {
            point: padded(width + 1),
            for_state: padded(states),
            for_next: padded(states),
            features: padded(features + 2),
            for_features: learned.map_or(0, |_| padded(features)),
            kernel: padded(count),
            slope: padded(count),
            explained: sampled(count),
            signal: padded(driven),
            signal_noise: sampled(driven),
            process_noise: sampled(states),
            variance_slope: sampled(driven),
            partials: padded(feature_partials + mean_partials),
        };
        let own = |(i, link): (usize, &Link)| (link.state, link.output, link.weight) == (i, i, 1.0);
        let weights = factors.weights();
        Self {
            from_exponents: Packed::new(features + 1, count, |f, m| {
                exponents.centre.get(f).map_or(1.0, |centre| factors.basis.points[(f, m)] - centre)
            }),
            explained: Packed::of(&if objective.is_sampled {
                factors.explained()
            } else {
                DMatrix::default()
            }),
            projection: projection
                .map(|map| (Packed::of(map), Packed::new(states, features, |i, f| map[(f, i)]))),
            to_signal: Packed::new(driven, count, |g, m| weights[(m, g)]),
            from_signal: Packed::of(&weights),
            process_sd: parameters.log_process_sd.iter().map(|log| log.exp()).collect(),
            measurement_precision: parameters
                .log_measurement_sd
                .iter()
                .map(|log| (-2.0 * log).exp())
                .collect(),
            is_direct: compiled.links.iter().enumerate().all(own),
            mixing: Packed::of(&factors.output_factor),
            sees_all,
            feature_partials,
            exponents,
            compiled,
            parameters,
            factors,
            objective,
            sizes,
            linear,
        }
    }

    fn run(&self, groups: Range<usize>) -> Totals {
        vectorized!(simd => group::run(simd, self, groups))
    }
}

/// −Σₜ E log p(yₜ | xₜ), and its gradient as far back as the factors.
pub(super) fn variational_expectations(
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
    let (mut gradient, features) = (totals.parameters, plan.exponents.centre.len());
    let points = DMatrix::from_fn(features, basis.len(), |f, m| {
        let point = basis.points[(f, m)] - plan.exponents.centre[f];
        let pull = totals.exponents[(m, f)] - point * totals.exponents[(m, features)];
        gradient.log_lengthscale[f] -= pull * point;
        pull
    });
    Adjoint {
        value: totals.value,
        parameters: gradient,
        signal: basis.whiten.times(&totals.weights),
        variance_removed: match objective.is_sampled {
            true => basis.whiten.times(&totals.explained).times(&factors.whiten_transposed),
            false => DMatrix::default(),
        },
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
