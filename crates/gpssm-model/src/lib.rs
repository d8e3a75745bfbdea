//! Gaussian-process state-space models, learned in batch, online or row by row.
//!
//! A [`Learner`] takes rows and gives a [`Model`], which forecasts. [`GpSsm`] is the same model as
//! a burn module, for training inside your own. A [`GpSsmConfig`] makes one, and takes it back.
//!
//! ```
//! use burn::tensor::Device;
//! use gpssm_core::{Compute, Series};
//! use gpssm_model::{Learner, Propagation, Setup};
//!
//! let mut log = Series::new(1, 1);
//! let mut level = 0.0;
//! for row in 0..200 {
//!     let valve = (0.2 * row as f64).sin() + (0.07 * row as f64).cos();
//!     log.push(&[valve], &[Some(level)])?;
//!     level = 0.8 * level + valve.tanh();
//! }
//!
//! let mut setup = Setup::new(&["valve"], &["level"]);
//! setup.learn.iterations = Some(300);
//! # #[allow(deprecated)]
//! let mut learner = Learner::new(setup, &Compute::new(Device::ndarray()))?;
//! learner.train(&[log.slice(0..150)], &|_| ())?;
//!
//! let forecast = learner.model()?.predict(&log.hide_outputs_from(150), Propagation::Mean)?;
//! assert!((forecast.mean[(199, 0)] - log.output(199)[0].unwrap()).abs() < 0.5);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Each room uses only those listed before it: spec, gp, fitted, learn, diagnose, analysis, store, learner.
mod analysis;
mod diagnose;
mod error;
mod fitted;
mod gp;
mod learn;
mod learner;
mod random;
mod spec;
mod store;

pub use analysis::{Curve, LinearModel, Pole, Response};
pub use diagnose::{
    Concern, Diagnosis, Horizon, OutputCheck, Residuals, Score, Validation, Warning,
};
pub use error::{Error, FileProblem};
pub use fitted::description::{Description, Structure};
pub use fitted::forecast::{Forecast, Prediction, Propagation};
pub use fitted::model::Model;
pub use fitted::own::OwnModel;
pub use fitted::seen::{Fault, SetAside};
pub use gp::{
    GpSsm, Kernel, MeanFunction, NoMean, Objective, OldPosterior, Posterior, Rollout, Stationary,
    Window,
};
pub use gpssm_expr::{ConfigError, Equations, Numbers};
pub use learn::{Holdout, Progress, Standing, Training};
pub use learner::{GpSsmConfig, Harm, Learner, Revision};
pub use spec::config::{
    Constant, Delay, InitialConfig, KernelKind, LearnConfig, MeanKind, Method, ModelConfig,
    NoiseConfig, Setup, States,
};
pub use spec::form::Alternative;
pub use store::write_atomically;

/// What the rest of the workspace shares with this crate. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::analysis::parts::{Gp, Parts, Screen, Variable};
    pub use crate::fitted::blend::Blend;
    pub use crate::fitted::gate::is_code;
    pub use crate::fitted::loads::Loads;
    pub use crate::fitted::score::{Score, choose};
}
