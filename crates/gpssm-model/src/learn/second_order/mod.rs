//! Levenberg–Marquardt on a model's prediction errors, with forward sensitivities.
//!
//! A [`Predictor`] runs x′ = m(x, u, θ) + f(x, u) + K e, where e is the row's error. With K = 0 its
//! errors are those of a free run, and with K learned they are the innovations of a noise model.
//! The inverse of the Gauss–Newton matrix is the posterior of all that was fitted.

mod descent;
mod gp;
mod linear;
mod pass;
mod predictor;
mod record;
mod slopes;
mod sources;
mod stepper;
#[cfg(test)]
mod tests;
mod validate;

pub(crate) use descent::{Fit, correlation_time};
pub(crate) use gp::{Gp, Span};
pub(crate) use linear::Shape;
pub(crate) use predictor::{Gain, Mean, Predictor};
pub(crate) use record::{Record, equal_parts};
pub(crate) use validate::{Validation, held_block};
