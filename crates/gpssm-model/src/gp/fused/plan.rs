//! What every group of particles shares, laid out for SIMD lanes.

use std::sync::Arc;

use gpssm_core::nalgebra::DMatrix;

use super::Inputs;
use super::record::{Pulls, Record};
use crate::gp::LANES;
use crate::gp::basis::scaled;
use crate::gp::exponents::Exponents;
use crate::gp::packed::{Packed, padded};
use crate::spec::compiled::CompiledSetup;
use crate::spec::equations::Link;
use crate::{KernelKind, Objective, Window};

pub(super) struct Plan {
    pub(super) compiled: Arc<CompiledSetup>,
    pub(super) kind: KernelKind,
    /// An input that is absent is empty.
    pub(super) values: Inputs<DMatrix<f64>>,
    windows: Vec<Window>,
    pub(super) seed: u64,
    pub(super) is_sampled: bool,
    pub(super) rows: usize,
    pub(super) rollouts: usize,
    pub(super) sizes: Record<usize>,
    pub(super) pull_sizes: Pulls<usize>,
    /// Whether φ is (x, u) itself, and how many entries of its Jacobian are recorded.
    pub(super) sees_all: bool,
    pub(super) feature_partials: usize,
    /// P, and the transpose of its columns for the states, if φ is P (x, u).
    pub(super) projection: Option<(Packed, Packed)>,
    /// Whether each of the GP's outputs adds to the state of its own number, and to no other.
    pub(super) is_direct: bool,
    /// L_V.
    pub(super) mixing: Packed,
    pub(super) exponents: Exponents,
    /// The scaled inducing points less their centre, one in each column.
    pub(super) centred: DMatrix<f64>,
    /// Those, above a row of ones.
    pub(super) from_exponents: Packed,
    pub(super) explained: Packed,
    pub(super) to_signal: Packed,
    pub(super) from_signal: Packed,
    /// \[A B c\] and Aᵀ, for a plain linear mean.
    pub(super) linear: Option<(Packed, Packed)>,
}

impl Plan {
    pub(super) fn new(
        compiled: &Arc<CompiledSetup>,
        kind: KernelKind,
        values: Inputs<DMatrix<f64>>,
        objective: &Objective,
    ) -> Self {
        let (count, features) = values.inducing.shape();
        let (states, width, driven) =
            (compiled.states(), compiled.width(), compiled.layout.driven.len());
        let points = scaled(&values.inducing, values.scales.as_slice());
        let exponents = Exponents::new(values.scales.as_slice(), &points);
        let centred =
            DMatrix::from_fn(features, count, |f, m| points[(f, m)] - exponents.centre[f]);
        let linear = compiled.full_linear().map(|first| {
            let weight = |i: usize, j: usize| values.constants[first + i * (width + 1) + j];
            (
                Packed::new(states, width + 1, weight),
                Packed::new(states, states, |i, j| weight(j, i)),
            )
        });
        let mean_partials = if linear.is_some() { 0 } else { compiled.mean.partials().len() };
        let learned = Some(&values.projection).filter(|learned| !learned.is_empty());
        let projection = learned.or(compiled.projection());
        let sees_all = compiled.sees_all() && projection.is_none();
        let feature_partials =
            if sees_all || projection.is_some() { 0 } else { compiled.features.partials().len() };
        let sampled = |size: usize| if objective.is_sampled { padded(size) } else { 0 };
        let sizes = Record {
            point: padded(width + 1),
            features: padded(features + 2),
            kernel: padded(count),
            slope: if kind == KernelKind::SquaredExponential { 0 } else { padded(count) },
            explained: sampled(count),
            signal_noise: sampled(driven),
            process_noise: sampled(states),
            variance_slope: sampled(driven),
            partials: padded(feature_partials + mean_partials),
        };
        let pull_sizes = Pulls {
            next: padded(states),
            signal: padded(driven),
            exponents: padded(count),
            explained: sampled(count),
            features: learned.map_or(0, |_| padded(features)),
        };
        let own = |(i, link): (usize, &Link)| (link.state, link.output, link.weight) == (i, i, 1.0);
        Self {
            from_exponents: Packed::new(features + 1, count, |f, m| {
                if f < features { centred[(f, m)] } else { 1.0 }
            }),
            explained: Packed::of(&values.explained),
            projection: projection
                .map(|map| (Packed::of(map), Packed::new(states, features, |i, f| map[(f, i)]))),
            to_signal: Packed::new(driven, count, |g, m| values.weights[(m, g)]),
            from_signal: Packed::of(&values.weights),
            is_direct: compiled.links.iter().enumerate().all(own),
            mixing: Packed::of(&values.mixing),
            compiled: compiled.clone(),
            windows: objective.windows.to_vec(),
            seed: objective.seed,
            is_sampled: objective.is_sampled,
            rows: objective.longest(),
            rollouts: objective.rollouts(),
            kind,
            values,
            sees_all,
            feature_partials,
            exponents,
            centred,
            sizes,
            pull_sizes,
            linear,
        }
    }

    pub(super) fn points(&self) -> usize {
        self.centred.ncols()
    }

    /// The window of each lane of a group. Lanes that only pad repeat the last.
    pub(super) fn windows(&self, group: usize) -> [&Window; LANES] {
        let particles = self.rollouts / self.windows.len();
        let rollout = |lane: usize| (group * LANES + lane).min(self.rollouts - 1);
        std::array::from_fn(|lane| &self.windows[rollout(lane) / particles])
    }
}
