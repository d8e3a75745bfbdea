//! Which rows are fitted, screened and split how?

pub(crate) mod archive;
pub(super) mod folds;
pub(crate) mod record;
pub(super) mod regression;
pub(super) mod scan;
pub(crate) mod screen;
pub(super) mod survey;
