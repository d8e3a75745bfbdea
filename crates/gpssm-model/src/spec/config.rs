//! What a user says about the model and about how to learn it.
//!
//! These are the `[model]` and `[learn]` tables of a config. From Rust, start from `default()` and
//! set fields.

use gpssm_expr::{ConfigError, Equations, Numbers};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

/// The most states, inputs, outputs or GP inputs, each.
pub(crate) const MAX_WIDTH: usize = 64;
/// The most rows of dead time that may be set, over all inputs. Each is a state of the transition.
pub(crate) const MAX_DELAY: usize = 2000;

/// Everything that defines a model before it has seen data.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Setup {
    /// The names of the plant's inputs.
    pub inputs: Vec<String>,
    /// The names of the plant's outputs.
    pub outputs: Vec<String>,
    /// The model's form.
    pub model: ModelConfig,
    /// How it is learned.
    pub learn: LearnConfig,
    /// The source of every random choice.
    pub seed: u64,
}

impl Setup {
    /// The defaults, for a plant with these columns.
    pub fn new(inputs: &[&str], outputs: &[&str]) -> Self {
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        Self { inputs: owned(inputs), outputs: owned(outputs), ..Self::default() }
    }
}

/// The model's form: x′ = m(x, u) + f(φ(x, u)) + noise and y = g(x) + noise, where f is the GP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ModelConfig {
    /// By default those that have equations, or else as many as the data calls for.
    pub states: Option<States>,
    /// Rows of dead time. By default none under equations, and else what the data shows.
    pub delay: Option<Delay>,
    /// Whether the outputs answer in the input's own row. By default as for `delay`.
    pub feedthrough: Option<bool>,
    /// The outputs that integrate, under a linear mean. By default what the data shows.
    pub integrators: Option<Vec<String>>,
    /// Whether a linear mean has growing modes. By default only if the data leaves no doubt.
    pub unstable: Option<bool>,
    /// Whether each output has a load that drifts. By default what the data shows.
    pub drift: Option<bool>,
    /// The learned directions that the GP acts along, or 0 for all states and inputs. By default
    /// whichever forecasts best.
    pub gp_directions: Option<usize>,
    /// With `false` there is no GP, and the prior mean is all of the model.
    pub gp: bool,
    /// The number of inducing points, or their budget in a stream. Left at its default, it lets the large
    /// GP take as many as the rows can bear; [`set_inducing_points`](Self::set_inducing_points) binds that too.
    #[serde(skip, default = "usual_points")]
    pub inducing_points: usize,
    /// The key as a config has it. In memory it only says that the default's own value was set.
    #[serde(rename = "inducing_points", skip_serializing_if = "Option::is_none")]
    points_key: Option<usize>,
    /// The GP's covariance function.
    pub kernel: KernelKind,
    /// The prior mean m where no equations give it.
    pub mean: Option<MeanKind>,
    /// With `false`, a linear mean's growing modes are never pulled back.
    pub stable: bool,
    /// The time between rows.
    pub dt: Option<f64>,
    /// Named numbers for the equations.
    pub constants: IndexMap<String, Constant>,
    /// Named expressions for the equations.
    #[serde(skip_serializing_if = "Equations::is_empty")]
    pub define: Equations,
    /// The prior mean as each state's next value.
    pub next: Equations,
    /// The prior mean as each state's rate of change, integrated by Runge–Kutta, or implicitly if it is stiff.
    pub rates: Equations,
    /// g, as an equation for each output. By default an output is a state.
    pub measure: Equations,
    /// φ, as expressions. By default all states and inputs.
    pub gp_inputs: Option<Vec<String>>,
    /// The states that the GP acts on. By default all.
    pub gp_outputs: Option<Vec<String>>,
    /// States and outputs that are angles in radians.
    pub angles: Vec<String>,
    /// States and outputs that are angles in degrees.
    pub angles_in_degrees: Vec<String>,
    /// The starting lengthscale of each GP input.
    pub lengthscale: Option<Numbers>,
    /// The starting size of the GP's effect on each of its states, per row.
    pub signal_sd: Option<Numbers>,
    /// The noise on each state, per row.
    pub process_noise: NoiseConfig,
    /// The noise on each output.
    pub measurement_noise: NoiseConfig,
    /// The belief about the first row's state.
    pub initial: Option<InitialConfig>,
}

impl Default for ModelConfig {
    fn default() -> Self {
        Self {
            states: None,
            delay: None,
            feedthrough: None,
            integrators: None,
            unstable: None,
            drift: None,
            gp_directions: None,
            gp: true,
            inducing_points: usual_points(),
            points_key: None,
            kernel: KernelKind::default(),
            mean: None,
            stable: true,
            dt: None,
            constants: IndexMap::new(),
            next: Equations::new(),
            rates: Equations::new(),
            measure: Equations::new(),
            gp_inputs: None,
            define: Equations::new(),
            gp_outputs: None,
            angles: Vec::new(),
            angles_in_degrees: Vec::new(),
            lengthscale: None,
            signal_sd: None,
            process_noise: NoiseConfig::default(),
            measurement_noise: NoiseConfig::default(),
            initial: None,
        }
    }
}

fn usual_points() -> usize {
    20
}

impl Serialize for ModelConfig {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(&Self { points_key: self.given_points(), ..self.clone() }, serializer)
    }
}

impl<'de> Deserialize<'de> for ModelConfig {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut config = Self::deserialize(deserializer)?;
        config.set_inducing_points(config.points_key);
        Ok(config)
    }
}

impl ModelConfig {
    /// Sets the number of inducing points for every kind of GP, or with `None` leaves it to the data.
    pub fn set_inducing_points(&mut self, points: Option<usize>) {
        self.inducing_points = points.unwrap_or(usual_points());
        self.points_key = points.filter(|&points| points == usual_points());
    }

    /// The number of inducing points, if it was set.
    pub(crate) fn given_points(&self) -> Option<usize> {
        (self.points_key.is_some() || self.inducing_points != usual_points())
            .then_some(self.inducing_points)
    }

    /// Whether equations fix the states' units. If not, the columns are standardised.
    pub fn has_equations(&self) -> bool {
        !(self.next.is_empty() && self.rates.is_empty() && self.measure.is_empty())
    }
}

/// The states.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a count of states, or a list of their names")]
#[non_exhaustive]
pub enum States {
    /// This many, named `x1`, `x2` and so on.
    Count(usize),
    /// These.
    Names(Vec<String>),
}

/// Rows of dead time between the inputs and their effect on the states.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "expected a whole number of rows, a list of them, or a table by input"
)]
#[non_exhaustive]
pub enum Delay {
    /// The same for every input.
    All(usize),
    /// In the inputs' order.
    Each(Vec<usize>),
    /// For these inputs, by name.
    Named(IndexMap<String, usize>),
}

/// A prior mean that needs no equations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum MeanKind {
    /// A x + B u + c, started from a subspace fit and learned. The default.
    Linear,
    /// Zero.
    Zero,
    /// The current state.
    Identity,
}

/// The built-in kernels, as functions of the scaled distance r.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum KernelKind {
    /// exp(−r²/2).
    #[default]
    SquaredExponential,
    /// (1 + √3 r) exp(−√3 r).
    Matern32,
    /// (1 + √5 r + 5r²/3) exp(−√5 r).
    Matern52,
}

/// A named number in the equations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a number, or a table such as { value = 1.0, learn = true, sd = 0.5, min = 0, max = 10 }"
)]
#[non_exhaustive]
pub enum Constant {
    /// Known.
    Fixed(f64),
    /// A first guess.
    Guess {
        /// The guess.
        value: f64,
        /// Whether it is learned.
        learn: bool,
        /// How far off it may be. By default its own size, or 1 if it is zero.
        #[serde(default)]
        sd: Option<f64>,
    },
    /// A first guess that is kept within limits.
    Bounded {
        /// The guess.
        value: f64,
        /// Whether it is learned.
        learn: bool,
        /// How far off it may be, as for [`Guess`](Self::Guess).
        #[serde(default)]
        sd: Option<f64>,
        /// The least that it may be.
        #[serde(default)]
        min: Option<f64>,
        /// The most that it may be.
        #[serde(default)]
        max: Option<f64>,
    },
}

/// Independent Gaussian noise.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NoiseConfig {
    /// The variances, in the user's units.
    pub variance: Option<Numbers>,
    /// Whether they are learned. By default, only if none is given.
    pub learn: Option<bool>,
}

impl NoiseConfig {
    /// Noise that is known.
    pub fn fixed(variance: Numbers) -> Self {
        Self { variance: Some(variance), learn: None }
    }

    pub(crate) fn is_learned(&self) -> bool {
        self.learn.unwrap_or(self.variance.is_none())
    }
}

/// A belief with independent states.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InitialConfig {
    /// The means.
    pub mean: Numbers,
    /// The variances.
    pub variance: Numbers,
}

impl InitialConfig {
    /// From its two parts.
    pub fn new(mean: Numbers, variance: Numbers) -> Self {
        Self { mean, variance }
    }
}

/// A way of learning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// The ELBO, on all rows at once.
    #[default]
    Batch,
    /// The online bound, one batch of rows at a time.
    Online,
    /// One Gaussian over the state and the function, updated at every row.
    Recursive,
    /// The prior mean alone.
    None,
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// How the model is learned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LearnConfig {
    /// The method.
    pub method: Method,
    /// Rows per `online` update.
    pub batch_size: usize,
    /// Rows that `online` keeps for replay, the newest batch included.
    pub memory: usize,
    /// Rollouts per window. By default 16 for `online`, and about 64 over all the windows of a `batch` step.
    pub particles: Option<usize>,
    /// Exactly this many optimiser steps per fit or update, in place of running to convergence.
    pub iterations: Option<usize>,
    /// Rows per rollout in `batch`.
    pub window: usize,
    /// Starts that `batch` chooses among.
    pub restarts: usize,
    /// The share of each recording, at its end, that gives the error which `batch` reports. With 0 there is
    /// no such error, and a model with equations is a single fit.
    pub hold_out: f64,
    /// The optimiser's largest step.
    pub learning_rate: f64,
    /// Whether the kernel and the inducing points' places are learned.
    pub hyperparameters: bool,
    /// Rows that a stream holds back to start the model. By default as few as the model needs.
    pub warm_up: Option<usize>,
    /// The time in which a stream's old rows lose a factor e of their weight, in the units of
    /// `model.dt`, or in rows without one.
    pub forgetting_time: Option<f64>,
    /// Whether spikes, sentinel values and a slow or frozen sensor's repeats are set aside.
    pub screen: bool,
    /// The work that sizes the search for a model with no equations, in thousands of millions of multiplications.
    pub budget: f64,
}

impl Default for LearnConfig {
    fn default() -> Self {
        Self {
            method: Method::default(),
            batch_size: 30,
            memory: 0,
            particles: None,
            iterations: None,
            window: 32,
            restarts: 4,
            hold_out: 0.2,
            learning_rate: 0.02,
            hyperparameters: true,
            warm_up: None,
            forgetting_time: None,
            screen: true,
            budget: 150.0,
        }
    }
}

impl LearnConfig {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let counts = [
            ("learn.batch_size", Some(self.batch_size), 1..=10_000),
            (
                "learn.memory",
                Some(self.memory),
                0..=self.batch_size.saturating_mul(1000).min(100_000),
            ),
            ("learn.particles", self.particles, 1..=4096),
            ("learn.iterations", self.iterations, 0..=10_000_000),
            ("learn.window", Some(self.window), 2..=10_000),
            ("learn.restarts", Some(self.restarts), 1..=100),
            ("learn.warm_up", self.warm_up, 0..=100_000),
        ];
        for (key, value, limits) in counts {
            value.map_or(Ok(()), |value| ConfigError::check_range(key, value, limits))?;
        }
        ConfigError::check_range("learn.hold_out", self.hold_out, 0.0..=0.5)?;
        ConfigError::check_range("learn.budget", self.budget, 1.0..=1e6)?;
        ConfigError::check_positive("learn.learning_rate", self.learning_rate)?;
        self.forgetting_time
            .map_or(Ok(()), |time| ConfigError::check_positive("learn.forgetting_time", time))
    }
}
