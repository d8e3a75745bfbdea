//! What does a learned model predict?

pub(crate) mod ahead;
pub(crate) mod bands;
pub(crate) mod blend;
pub(crate) mod context;
pub(crate) mod description;
pub(crate) mod dynamics;
mod embedded;
pub(crate) mod estimate;
pub(crate) mod forecast;
pub(crate) mod gate;
pub(crate) mod loads;
pub(crate) mod locate;
pub(crate) mod model;
pub(crate) mod modes;
pub(crate) mod own;
pub(crate) mod particles;
pub(crate) mod score;
pub(crate) mod seen;
pub(crate) mod steps;
pub(crate) mod tally;
pub(crate) mod transition;
pub(crate) mod trial;
