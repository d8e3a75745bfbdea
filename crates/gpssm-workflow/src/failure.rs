//! Why a workflow stopped.

use std::fmt::Display;

use gpssm_expr::ConfigError;
use gpssm_model::{Error as ModelError, FileProblem};

/// Why a workflow stopped, in words for its user.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The user's files or flags are at fault.
    #[error("{0}")]
    Input(String),
    /// A setting is at fault. [`Settings::locate`](crate::Settings::locate) finds its line.
    #[error(transparent)]
    Setting(#[from] ConfigError),
    /// Anything else, such as a fit that diverged or a full disk.
    #[error("{0}")]
    Other(String),
}

impl Failure {
    /// Whether the user can mend it by giving something else.
    pub fn is_bad_input(&self) -> bool {
        !matches!(self, Self::Other(_))
    }

    /// The same failure, after the name of its place.
    pub(crate) fn at(self, place: impl Display) -> Self {
        match self {
            Self::Input(message) => Self::Input(format!("{place}: {message}")),
            Self::Other(message) => Self::Other(format!("{place}: {message}")),
            other => other,
        }
    }
}

impl From<ModelError> for Failure {
    fn from(error: ModelError) -> Self {
        match error {
            ModelError::Config(error) => error.into(),
            ModelError::Update { source, .. } if matches!(*source, ModelError::Config(_)) => {
                (*source).into()
            }
            ModelError::File { problem: FileProblem::Write(_), .. } => {
                Self::Other(error.to_string())
            }
            ModelError::TooFewRows { .. }
            | ModelError::NoSteadyState
            | ModelError::NothingToScore
            | ModelError::TooLarge { .. }
            | ModelError::File { .. } => Self::Input(error.to_string()),
            _ => Self::Other(error.to_string()),
        }
    }
}

impl From<gpssm_runner::Error> for Failure {
    fn from(error: gpssm_runner::Error) -> Self {
        match error {
            gpssm_runner::Error::Config(error) => error.into(),
            gpssm_runner::Error::Model(error) => error.into(),
            _ => Self::Other(error.to_string()),
        }
    }
}

impl From<gpssm_core::Error> for Failure {
    fn from(error: gpssm_core::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<gpssm_log::Error> for Failure {
    fn from(error: gpssm_log::Error) -> Self {
        Self::Input(error.to_string())
    }
}
