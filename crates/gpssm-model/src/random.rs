//! Random streams that a seed and a number name, so that no generator's state needs storing.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

pub(crate) type Generator = Xoshiro256PlusPlus;

/// The generator with this number under `seed`.
pub(crate) fn stream(seed: u64, number: u64) -> Generator {
    Generator::seed_from_u64(Generator::seed_from_u64(seed).next_u64().wrapping_add(number))
}
