//! What does the model do near an operating point? Its steady state, its linear form and its responses.

mod linear;
pub(crate) mod parts;
mod responses;
mod steady;

pub use linear::{LinearModel, Pole};
pub use responses::{Curve, Response};
