//! What can go wrong in filtering and planning.

/// A failure of the filter or the planner.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument was unusable, or the device failed.
    #[error(transparent)]
    Core(#[from] gpssm_core::Error),
    /// The belief stopped being finite, or the innovation's covariance positive definite.
    #[error("the filter diverged at row {} of a recording", row + 1)]
    Diverged {
        /// The row, from 0.
        row: usize,
    },
}
