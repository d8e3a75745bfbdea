//! What is the problem, with its cost and its constraints?

pub(crate) mod active;
pub(crate) mod bonus;
pub(crate) mod chance;
mod doubt;
pub(crate) mod objective;
pub(crate) mod problem;
pub(crate) mod random;
