//! Where is the plant, and what loads it?

pub(crate) mod augmented;
pub(crate) mod history;
pub(crate) mod observer;
