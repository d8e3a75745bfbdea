//! From a log's times to the even grid of a model's rows.

pub(crate) mod clock;
pub(crate) mod counts;
pub(crate) mod measure;
pub(crate) mod order;
pub(crate) mod pacing;
pub(crate) mod parse;
pub(crate) mod resample;
pub(crate) mod spacing;
pub(crate) mod stamp;
pub(crate) mod unit;
