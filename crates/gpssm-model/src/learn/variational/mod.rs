//! The paper's bounds, batch and online, descended under burn's autograd.

mod collapsed;
pub(super) mod descent;
pub(super) mod large;
pub(crate) mod online;
mod optimizer;
pub(super) mod plain;
mod regression;
pub(super) mod revise;
pub(super) mod schedule;
pub(super) mod windows;
