//! The data and the random draws that one evaluation of a bound uses.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Error as CoreError, Gaussian, Series, dense};

use crate::random::Draws;
use crate::spec::compiled::CompiledSetup;
use crate::{ConfigError, Error, OldPosterior};

/// Particles are drawn, and fused, in groups of this many.
pub(crate) const LANES: usize = 16;
/// The most values in the sampled paths of one objective.
const MOST_VALUES: usize = 50_000_000;

/// Consecutive rows, and the prior belief about the state at the first of them.
#[derive(Clone, Debug)]
pub struct Window {
    pub(crate) rows: Series,
    pub(crate) prior_mean: DVector<f64>,
    pub(crate) prior_factor: DMatrix<f64>,
    pub(crate) start: Option<usize>,
    pub(crate) weight: f64,
    /// What the model's recognition weights read, to shift the prior's mean.
    pub(crate) history: Vec<f64>,
}

impl Window {
    /// A window whose rollouts start from `prior`.
    pub fn new(rows: Series, prior: &Gaussian) -> Result<Self, Error> {
        let prior_factor = dense::cholesky(&prior.covariance)?;
        Ok(Self { prior_factor, ..Self::after(rows, prior.mean.clone(), Vec::new()) })
    }

    /// A window whose rollouts all start at `state`, plus what the model recognises in `history`.
    pub(crate) fn after(rows: Series, state: DVector<f64>, history: Vec<f64>) -> Self {
        let prior_factor = DMatrix::zeros(state.len(), state.len());
        Self { rows, prior_mean: state, prior_factor, start: None, weight: 1.0, history }
    }

    /// Starts the rollouts from the model's q(x₀) with this number, and adds its KL from the prior.
    /// A model has one for each recording that it was started on.
    #[must_use]
    pub fn with_learned_start(self, start: usize) -> Self {
        Self { start: Some(start), ..self }
    }

    /// Multiplies the window's share of the bound.
    #[must_use]
    pub fn with_weight(self, weight: f64) -> Self {
        Self { weight, ..self }
    }

    /// The input at `row`; the last one is held for a window that is shorter than its neighbours.
    #[inline(always)]
    pub(crate) fn input(&self, row: usize, column: usize) -> f64 {
        self.rows.input(row.min(self.rows.len() - 1))[column]
    }
}

/// What [`GpSsm::negative_bound`](crate::GpSsm::negative_bound) is evaluated on.
#[derive(Clone, Copy, Debug)]
pub struct Objective<'a> {
    pub(crate) windows: &'a [Window],
    pub(crate) particles: usize,
    pub(crate) seed: u64,
    pub(crate) old: Option<&'a OldPosterior>,
    /// Whether the rollouts draw noise, and q(z) has a covariance.
    pub(crate) is_sampled: bool,
}

impl<'a> Objective<'a> {
    /// The ELBO of these windows, with 16 particles each. `seed` sets the particles' noise: give
    /// each optimiser step its own.
    pub fn new(windows: &'a [Window], seed: u64) -> Self {
        Self { windows, particles: 16, seed, old: None, is_sampled: true }
    }

    /// Sets the number of rollouts per window.
    #[must_use]
    pub fn with_particles(self, particles: usize) -> Self {
        Self { particles, ..self }
    }

    /// Makes it the online bound, which remembers earlier data through `old`.
    #[must_use]
    pub fn with_old_posterior(self, old: &'a OldPosterior) -> Self {
        Self { old: Some(old), ..self }
    }

    /// The bound's limit as all its variances vanish: one rollout of the posterior mean for each
    /// window, and ½ |W|² for the prior's KL. A row then costs the number of points, not its square.
    pub(crate) fn of_the_mean(windows: &'a [Window]) -> Self {
        Self { particles: 1, is_sampled: false, ..Self::new(windows, 0) }
    }

    /// The number of rollouts.
    pub(crate) fn rollouts(&self) -> usize {
        self.windows.len() * self.particles
    }

    /// The noise of one group of particles: first a draw for each state at the start, then at each step
    /// one for each driven state and one for each state.
    pub(crate) fn draws(&self, group: usize) -> Draws {
        Draws::new(self.seed, group as u64)
    }

    /// The window of a rollout.
    pub(crate) fn window(&self, rollout: usize) -> &'a Window {
        &self.windows[rollout / self.particles]
    }

    pub(crate) fn longest(&self) -> usize {
        self.windows.iter().map(|window| window.rows.len()).max().unwrap_or(0)
    }

    pub(crate) fn check(&self, compiled: &CompiledSetup, starts: usize) -> Result<(), Error> {
        CoreError::check_size("the set of rollouts", self.rollouts().max(1), self.rollouts())?;
        for window in self.windows {
            CoreError::check_size("a window", window.rows.len().max(1), window.rows.len())?;
            CoreError::check_size("a window's prior", compiled.states(), window.prior_mean.len())?;
            CoreError::check_size("a row's input", compiled.inputs(), window.rows.input_count())?;
            CoreError::check_size(
                "a row's output",
                compiled.outputs(),
                window.rows.output_count(),
            )?;
            let needed = window.start.map_or(starts, |start| starts.max(start + 1));
            CoreError::check_size("the model's list of starts", needed, starts)?;
        }
        let values = self.rollouts().saturating_mul(self.longest() * compiled.states());
        if values > MOST_VALUES {
            let cause = format!(
                "the paths of one step would hold {values} values, and their limit is {MOST_VALUES}; use fewer particles or rows"
            );
            return Err(ConfigError::new("learn.particles", cause).into());
        }
        let checked = self.old.map_or(Ok(()), |old| {
            CoreError::check_size(
                "an old inducing point",
                compiled.feature_names.len(),
                old.inducing.dims()[1],
            )?;
            CoreError::check_size(
                "an old inducing output",
                compiled.layout.driven.len(),
                old.whiten_outputs.dims()[0],
            )
        });
        Ok(checked?)
    }

    /// The total weight of the windows that use each q(x₀).
    pub(crate) fn start_weights(&self, starts: usize) -> Vec<f64> {
        let mut weights = vec![0.0; starts];
        for window in self.windows {
            window.start.into_iter().for_each(|start| weights[start] += window.weight);
        }
        weights
    }
}
