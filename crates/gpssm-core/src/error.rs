//! What can go wrong in the shared numerics.

/// A failure of a numerical routine, or an argument that it cannot use.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument's size disagrees with the others'.
    #[error("{what} has size {found}, but {expected} is needed")]
    Size {
        /// The argument.
        what: &'static str,
        /// The size that the other arguments imply.
        expected: usize,
        /// The size that was given.
        found: usize,
    },
    /// A value is NaN or infinite.
    #[error("{what} is not finite")]
    NotFinite {
        /// The value.
        what: &'static str,
    },
    /// A Cholesky factorisation failed at every jitter that was tried.
    #[error(
        "a {size}×{size} matrix is not positive definite, even with {jitter:.1e} added to its diagonal"
    )]
    NotPositiveDefinite {
        /// The matrix's order.
        size: usize,
        /// The largest jitter tried.
        jitter: f64,
    },
    /// A triangular matrix has a zero on its diagonal.
    #[error("a triangular matrix is singular at row {row}")]
    Singular {
        /// The row, from 0.
        row: usize,
    },
    /// The backend could not deliver a tensor's values.
    #[error("the device failed: {reason}")]
    Device {
        /// The backend's message.
        reason: String,
    },
}

impl Error {
    /// Succeeds if `found` is `expected`, and is [`Error::Size`] otherwise.
    pub fn check_size(what: &'static str, expected: usize, found: usize) -> Result<(), Self> {
        if expected == found { Ok(()) } else { Err(Self::Size { what, expected, found }) }
    }

    /// Succeeds if every value is finite, and is [`Error::NotFinite`] otherwise.
    pub fn check_finite(what: &'static str, values: &[f64]) -> Result<(), Self> {
        // With no early exit, the loop is vectorised.
        if values.iter().fold(true, |all, value| all & value.is_finite()) {
            Ok(())
        } else {
            Err(Self::NotFinite { what })
        }
    }
}
