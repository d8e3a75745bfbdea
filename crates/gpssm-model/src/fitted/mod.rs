//! What does a learned model predict?

pub(crate) mod context;
pub(crate) mod dynamics;
pub(crate) mod estimate;
pub(crate) mod forecast;
pub(crate) mod locate;
pub(crate) mod model;
pub(crate) mod seen;
pub(crate) mod trial;
