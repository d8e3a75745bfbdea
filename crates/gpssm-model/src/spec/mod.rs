//! What did the user say, and in what units?

pub(crate) mod compiled;
pub(crate) mod config;
pub(crate) mod delays;
pub(crate) mod equations;
pub(crate) mod form;
mod given;
pub(crate) mod layout;
pub(crate) mod order;
pub(crate) mod plain;
pub(crate) mod scaling;
pub(crate) mod units;
