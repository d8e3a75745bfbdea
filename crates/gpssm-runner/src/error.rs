//! What can end a run.

use gpssm_expr::ConfigError;

use crate::PlantError;

/// A failure of a run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot be used.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The model could not be built.
    #[error(transparent)]
    Model(#[from] gpssm_model::Error),
    /// A numerical routine failed.
    #[error(transparent)]
    Core(#[from] gpssm_core::Error),
    /// An observation has the wrong size, or an infinite number.
    #[error("the plant's observation cannot be used: {0}")]
    Observation(String),
    /// A measurement left the range of `run.trip`.
    #[error("the run tripped at row {row}: `{output}` read {value}, which is outside run.trip")]
    Tripped {
        /// The output's name.
        output: String,
        /// What it read.
        value: f64,
        /// The row in its episode, from 1.
        row: usize,
    },
    /// A sensor is lost, and no estimate of its output is sure to keep the limits and the trips.
    #[error(
        "the run stopped at row {row}: `{output}` has had no good reading for {}, and {why}", gpssm_core::text::counted(*rows, "row")
    )]
    Blind {
        /// The output's name.
        output: String,
        /// The row in its episode, from 1.
        row: usize,
        /// The rows since its last good reading.
        rows: usize,
        /// Why no estimate will do.
        why: &'static str,
    },
    /// Learning or planning panicked, with this message.
    #[error("learning or planning broke down: {0}")]
    Worker(String),
    /// The first plan of an episode failed and there was no fallback, or no plan ever worked.
    #[error("cannot plan: {0}")]
    Plan(#[from] gpssm_control::Error),
    /// The plant failed.
    #[error("the plant failed at row {row} of episode {episode}: {source}")]
    Plant {
        /// The episode, from 1.
        episode: usize,
        /// The row whose measurement was awaited, from 1.
        row: usize,
        /// The cause.
        source: PlantError,
    },
}
