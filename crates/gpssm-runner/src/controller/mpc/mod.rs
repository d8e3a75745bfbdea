//! What is the problem, with its cost and its constraints?

pub(crate) mod active;
pub(crate) mod bonus;
pub(crate) mod chance;
pub(crate) mod constraints;
pub(crate) mod course;
mod doubt;
pub(crate) mod objective;
pub(crate) mod problem;
pub(crate) mod prospect;
pub(crate) mod random;
mod reader;
