//! `report.html`: one self-contained page, with its plots also as SVG files.

mod chart;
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

pub(crate) use outcome::Tracking;
pub(crate) use page::Report;
pub(crate) use run::run;
pub(crate) use structure::{percent, structure};
pub(crate) use trace::Trace;
pub(crate) use training::training;
pub(crate) use validation::{score_table, validation};
pub(crate) use verdict::Verdict;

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
