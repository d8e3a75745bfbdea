//! Levenberg–Marquardt on a model's prediction errors, with forward sensitivities.
//!
//! A [`Predictor`] runs x′ = m(x, u, θ) + f(x, u) + K e, where e is the row's error. With K = 0 its
//! errors are those of a free run, and with K learned they are the innovations of a noise model.
//! The inverse of the Gauss–Newton matrix is the posterior of all that was fitted.

pub(super) mod constants;
pub(super) mod convert;
mod descent;
pub(super) mod evidence;
mod gp;
pub(super) mod grey_box;
pub(super) mod likelihood;
mod linear;
pub(super) mod pairs;
mod pass;
mod predictor;
pub(super) mod realization;
mod shape;
mod shrinkage;
mod slopes;
mod sources;
pub(super) mod starts;
mod stepper;
#[cfg(test)]
mod tests;
mod validate;

pub(crate) use descent::{Fit, step_work};
pub(crate) use gp::{Gp, Span};
pub(crate) use predictor::Gain;
pub(crate) use shape::Shape;
pub(crate) use validate::{Exam, Focus, Validation};
