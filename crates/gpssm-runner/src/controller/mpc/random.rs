//! Random controls, for the start-up phase and as a planner's further starts.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// Each value is held for between one and this many rows, so that slow and fast modes both move.
const LONGEST_HOLD: usize = 8;

/// A sequence of controls in which any row can be looked up, by any thread.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RandomControls<'a> {
    pub(crate) limits: &'a [(f64, f64)],
    pub(crate) seed: u64,
}

impl RandomControls<'_> {
    /// Uniform within the limits. A side that has none is 2 from the other, or 1 from zero.
    pub(crate) fn control(&self, row: usize) -> Vec<f64> {
        let block = (row / LONGEST_HOLD) as u64;
        let mut generator =
            Xoshiro256PlusPlus::seed_from_u64(self.seed.rotate_left(32) ^ block ^ 0x5eed);
        let control = |&(least, most): &(f64, f64)| {
            let (switch, shares) =
                (generator.random_range(0..LONGEST_HOLD), generator.random::<[f64; 2]>());
            let low = if least.is_finite() { least } else { (most - 2.0).min(-1.0) };
            let high = if most.is_finite() { most } else { (low + 2.0).max(1.0) };
            let share = shares[usize::from(row % LONGEST_HOLD < switch)];
            (low * (1.0 - share) + high * share).clamp(least, most)
        };
        self.limits.iter().map(control).collect()
    }
}
