//! Where does a fit start?

pub(super) mod guess;
pub(super) mod recognition;
pub(crate) mod start;
pub(crate) mod stiffness;
pub(super) mod subspace;
