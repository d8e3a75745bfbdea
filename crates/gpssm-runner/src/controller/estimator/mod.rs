//! Where is the plant, and what loads it?

pub(crate) mod augmented;
pub(crate) mod extent;
pub(crate) mod history;
pub(crate) mod maps;
pub(crate) mod observer;
pub(crate) mod sensors;
