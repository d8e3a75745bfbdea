//! When an optimiser stops, and how its step shrinks before then.

/// Full steps until the loss stops falling, then a linear decay to zero, which averages out the
/// noise of the rollouts.
#[derive(Debug)]
pub(crate) struct Schedule {
    /// The steps over which the loss is averaged.
    block: usize,
    /// The step at which the decay starts, at the latest.
    decay_from: usize,
    end: usize,
    converges: bool,
    pub(crate) losses: Vec<f64>,
}

impl Schedule {
    /// Exactly this many steps.
    pub(crate) fn fixed(steps: usize) -> Self {
        Self { block: 1, decay_from: steps / 2, end: steps, converges: false, losses: Vec::new() }
    }

    /// `exact` steps if that is set; otherwise until a `block` of steps gains less than its own
    /// noise on the one before, and at most `most`.
    pub(crate) fn new(exact: Option<usize>, block: usize, most: usize) -> Self {
        exact.map_or(Self { block, converges: true, ..Self::fixed(most) }, Self::fixed)
    }

    /// The share of the full step to take next, or `None` when done.
    pub(crate) fn rate(&self) -> Option<f64> {
        let step = self.losses.len();
        (step < self.end)
            .then(|| ((self.end - step) as f64 / (self.end - self.decay_from) as f64).min(1.0))
    }

    pub(crate) fn fraction(&self) -> f64 {
        self.losses.len() as f64 / self.end.max(1) as f64
    }

    pub(crate) fn record(&mut self, loss: f64) {
        self.losses.push(loss);
        let step = self.losses.len();
        if !self.converges
            || step >= self.decay_from
            || step < 2 * self.block
            || !step.is_multiple_of(self.block)
        {
            return;
        }
        let (before, latest) = self.losses[step - 2 * self.block..].split_at(self.block);
        let [(before, _), (latest, sd)] =
            [before, latest].map(|block| crate::spec::scaling::moments(block.iter().copied()));
        if before - latest < sd / (self.block as f64).sqrt() + 0.02 {
            (self.decay_from, self.end) = (step, self.end.min(2 * step));
        }
    }
}
