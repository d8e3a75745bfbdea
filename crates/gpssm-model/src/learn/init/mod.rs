//! Where does a fit start?

pub(super) mod guess;
pub(crate) mod start;
pub(super) mod subspace;
