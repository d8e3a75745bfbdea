//! Reports of fits, validations and runs. Each is one self-contained page, whose plots are also given as SVG.

// What is hidden is shared with the rest of the workspace, and may change in any release.
#[doc(hidden)]
pub mod chart;
mod dynamics;
mod errors;
mod outcome;
mod page;
mod run;
mod structure;
mod trace;
mod training;
mod validation;
mod verdict;

#[doc(hidden)]
pub use outcome::Tracking;
pub use page::Report;
#[doc(hidden)]
pub use run::run;
#[doc(hidden)]
pub use structure::{percent, structure};
#[doc(hidden)]
pub use trace::Trace;
#[doc(hidden)]
pub use training::{saved, training};
#[doc(hidden)]
pub use validation::{score_table, validation};
pub use verdict::Verdict;

/// What a report is of.
#[doc(hidden)]
pub struct Subject {
    /// The logs' names, each with any word on its period.
    pub logs: Vec<String>,
    /// The time between rows, if that is known.
    pub period: Option<f64>,
    /// The model's, with its columns named as in those logs.
    pub setup: gpssm_model::Setup,
}

/// The most columns of one kind that get a plot each.
const MOST_PLOTS: usize = 8;
/// The size of a plot that shares its row of the page with another.
const HALF: (u32, u32) = (465, 290);

/// What a report counts time in.
#[derive(Clone, Copy)]
struct TimeUnit {
    /// The length of a row.
    row: f64,
    name: &'static str,
}

impl TimeUnit {
    fn new(period: Option<f64>) -> Self {
        period.map_or(Self { row: 1.0, name: "rows" }, |row| Self { row, name: "s" })
    }

    fn axis(self, what: &str) -> String {
        format!("{what}, {}", self.name)
    }

    fn of(self, rows: usize) -> f64 {
        rows as f64 * self.row
    }
}

/// Those of the sentences that hold, so that a caption speaks only of what is drawn.
fn caption(sentences: &[(bool, &str)]) -> String {
    sentences.iter().filter(|(holds, _)| *holds).map(|(_, text)| *text).collect()
}
