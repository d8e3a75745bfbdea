//! Where a learner stands.

use gpssm_core::Series;
use serde::{Deserialize, Serialize};

use super::recursive::Recursive;
use super::variational::online::Online;
use crate::fitted::estimate::Estimate;

/// What learning goes on from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    /// Recordings held back, in the user's units, until there are enough rows to start from.
    WarmUp(Vec<Series>),
    /// A `batch` fit, or the prior of `none`.
    Settled(Box<Estimate>),
    Online(Box<Online>),
    Recursive(Box<Recursive>),
}
