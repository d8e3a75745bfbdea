//! What can go wrong in building, learning, using or storing a model.

use std::path::PathBuf;

use gpssm_expr::ConfigError;

/// A failure of the model.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot be used.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A numerical routine failed.
    #[error(transparent)]
    Core(#[from] gpssm_core::Error),
    /// The filter failed.
    #[error(transparent)]
    Filter(#[from] gpssm_control::Error),
    /// There is too little data to start this model.
    #[error(
        "too few rows: `{column}` has {found} measured values, and this model needs at least {needed}"
    )]
    TooFewRows {
        /// The output with the fewest values.
        column: String,
        /// How many it has.
        found: usize,
        /// How many it needs.
        needed: usize,
    },
    /// A column's values are too large to square.
    #[error("the values of `{column}` are too large to work with")]
    TooLarge {
        /// The column.
        column: String,
    },
    /// The optimiser left the region where the bound is finite.
    #[error(
        "the fit diverged at optimiser step {step}: the bound is no longer finite; \
         check the equations and model.initial, or lower learn.learning_rate"
    )]
    Diverged {
        /// The step, from 1.
        step: usize,
    },
    /// A forecast stopped being finite.
    #[error("the forecast diverged at row {}: the model is unstable or undefined there", row + 1)]
    Forecast {
        /// The row, from 0.
        row: usize,
    },
    /// The recordings to validate on have no readings to compare with.
    #[error(
        "there is nothing to score: no output is measured after the first rows, which only set the state"
    )]
    NothingToScore,
    /// The state neither rests nor moves steadily under these inputs.
    #[error(
        "the model has no steady state that can be found at these inputs; try others, or name a state's value to search from"
    )]
    NoSteadyState,
    /// A row of a stream could not be learned from. The learner holds its last good model, has
    /// reset its belief about the state, and takes more rows.
    #[error("the update at row {row} failed: {source}")]
    Update {
        /// The number of rows taken so far.
        row: u64,
        /// The cause.
        source: Box<Error>,
    },
    /// A measurement is absurdly far from its prediction.
    #[error("`{column}` is {distance:.1e} standard deviations from its prediction")]
    Outlier {
        /// The output.
        column: String,
        /// The size of the error.
        distance: f64,
    },
    /// A model file could not be read or written.
    #[error("{}: {problem}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        problem: FileProblem,
    },
}

/// What is wrong with a model file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileProblem {
    /// It could not be read.
    #[error("cannot read it: {0}")]
    Read(std::io::Error),
    /// It could not be written. Any earlier file is intact.
    #[error("cannot write it: {0}")]
    Write(std::io::Error),
    /// It is some other kind of file.
    #[error("this is not a gpssm model file")]
    Foreign,
    /// Its end is missing.
    #[error("the model file is cut short")]
    Truncated,
    /// Its content is not what was written.
    #[error("the model file is corrupt: {0}")]
    Corrupt(String),
    /// A later release wrote it.
    #[error(
        "the model file has format version {found}, which is newer than this program's {known}; upgrade gpssm"
    )]
    Newer {
        /// The file's version.
        found: u64,
        /// The newest that this release reads.
        known: u64,
    },
}
