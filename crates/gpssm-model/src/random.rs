//! Random streams that a seed and a number name, so that no generator's state needs storing.

use std::sync::LazyLock;

use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::gp::LANES;
use crate::gp::lanes::Lanes;

pub(crate) type Generator = Xoshiro256PlusPlus;

/// The generator with this number under `seed`.
pub(crate) fn stream(seed: u64, number: u64) -> Generator {
    Generator::seed_from_u64(Generator::seed_from_u64(seed).next_u64().wrapping_add(number))
}

/// The values that a particle's noise takes.
const LEVELS: usize = 1024;

/// The middles of equal shares of a standard normal, stretched to have its variance exactly. They are
/// shuffled, and the first few come again at the end, so that a stretch from a random place is a draw
/// for every lane. That is one load, and a rollout's noise needs no finer tails.
static QUANTILES: LazyLock<Vec<f64>> = LazyLock::new(|| {
    let upper = |k: usize| gpssm_core::normal_quantile((k as f64 + 0.5) / LEVELS as f64);
    let size =
        ((0..LEVELS / 2).map(|k| upper(k).powi(2)).sum::<f64>() * 2.0 / LEVELS as f64).sqrt();
    let mut values: Vec<f64> = (0..LEVELS).map(|k| upper(k / 2) / [size, -size][k % 2]).collect();
    values.shuffle(&mut stream(0, 0));
    values.extend_from_within(..LANES / 2);
    values
});

/// Standard normal noise for a group of particles. Neighbours get opposite draws, which cancels the
/// part of an average's error that is linear in them.
pub(crate) struct Draws {
    generator: Generator,
    quantiles: &'static [f64],
}

impl Draws {
    pub(crate) fn new(seed: u64, number: u64) -> Self {
        Self { generator: stream(seed, number), quantiles: &QUANTILES }
    }

    #[inline(always)]
    fn half(&mut self) -> &'static [f64] {
        &self.quantiles[(self.generator.next_u64() >> 32) as usize % LEVELS..][..LANES / 2]
    }

    pub(crate) fn next(&mut self) -> [f64; LANES] {
        let values = self.half();
        std::array::from_fn(|lane| values[lane / 2] * [1.0, -1.0][lane % 2])
    }

    /// [`next`](Self::next), in vectors.
    #[inline(always)]
    pub(crate) fn lanes<S: Simd>(&mut self, simd: S) -> Lanes<S> {
        let values = f64x8::from_slice(simd, self.half());
        Lanes(values.interleave(-values).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_noise_has_a_normals_moments_and_is_the_same_in_a_vector() {
        let moment =
            |power: i32| QUANTILES[..LEVELS].iter().map(|z| z.powi(power)).sum::<f64>() / 1024.0;
        assert!(moment(1).abs() < 1e-14 && (moment(2) - 1.0).abs() < 1e-12);
        assert!((moment(4) - 3.0).abs() < 0.04);
        let lanes = gpssm_core::vectorized!(simd => Draws::new(3, 4).lanes(simd).to_array());
        assert_eq!(lanes, Draws::new(3, 4).next());
    }
}
