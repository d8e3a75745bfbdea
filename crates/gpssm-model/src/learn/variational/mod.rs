//! The paper's bounds, batch and online, descended under burn's autograd.

pub(super) mod descent;
pub(crate) mod online;
mod optimizer;
pub(super) mod revise;
pub(super) mod schedule;
pub(super) mod windows;
