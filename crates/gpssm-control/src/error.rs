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
    /// The trajectory that a plan starts from, or its derivatives, are not finite.
    #[error(
        "the model, the cost or a limit is not finite along the first trajectory, {step} steps ahead"
    )]
    Undefined {
        /// The step of the plan, from 0.
        step: usize,
    },
    /// A control's lower limit is not at or below its upper one.
    #[error("the limits of control {input} leave it no value")]
    Limits {
        /// The control, from 0.
        input: usize,
    },
    /// A limit that couples the controls has a weight or a bound that is not a number, or too many weights.
    #[error("a limit on a sum of controls is not a number at step {step}")]
    Sum {
        /// The step of the plan, from 0.
        step: usize,
    },
    /// The plan's derivatives would not fit in memory.
    #[error(
        "planning {horizon} steps ahead for {states} states needs more than 1 GB; shorten the horizon"
    )]
    TooLarge {
        /// The horizon.
        horizon: usize,
        /// The number of states.
        states: usize,
    },
}
