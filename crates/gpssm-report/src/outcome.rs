//! How a run went: its tracking errors, and the verdict.

use gpssm_core::text::brief;
use gpssm_runner::{Driver, Record};
use serde::Serialize;

use crate::trace::{Point, Trace};
use crate::verdict::Verdict;

/// The most outputs that a verdict names.
const NAMED: usize = 3;

/// One output's mean absolute distance from its set-point.
#[derive(Serialize)]
pub struct Tracking {
    output: String,
    /// Over the later half of the rows from the first plan on, unless an operator drove.
    error: Option<f64>,
    /// Over the fallback's rows before the first plan, with their probing and their own set-points.
    fallback_error: Option<f64>,
}

impl Tracking {
    /// For each output that has a set-point.
    pub fn of(trace: &Trace, outputs: &[String]) -> Vec<Self> {
        let points = &trace.points;
        let first = points.iter().position(|point| point.action.driver == Driver::Plan);
        let (before, after) = points.split_at(first.unwrap_or(points.len()));
        let one = |(o, name): (usize, &String)| {
            let mean = |points: &[Point], counts: fn(Driver) -> bool| {
                let miss =
                    |point: &Point| Some((point.outputs[o]? - point.action.set_points[o]?).abs());
                let counted = points.iter().filter(|point| counts(point.action.driver));
                let misses: Vec<f64> = counted.filter_map(miss).collect();
                (!misses.is_empty()).then(|| misses.iter().sum::<f64>() / misses.len() as f64)
            };
            let error = mean(&after[after.len() / 2..], |driver| driver != Driver::Manual);
            let fallback_error = mean(before, |driver| driver == Driver::Fallback);
            error.or(fallback_error).map(|_| Self { output: name.clone(), error, fallback_error })
        };
        outputs.iter().enumerate().filter_map(one).collect()
    }

    fn sentence(&self) -> String {
        let misses =
            [(self.error, "in the later rows"), (self.fallback_error, "while the fallback probed")];
        let misses = misses.map(|(error, when)| Some(format!("by {} {when}", brief(error?))));
        let misses: Vec<String> = misses.into_iter().flatten().collect();
        format!(" On average `{}` missed its set-point {}.", self.output, misses.join(", and "))
    }
}

impl Verdict {
    #[doc(hidden)]
    pub fn of_run(
        record: &Record,
        tracking: &[Tracking],
        is_warned: bool,
        has_failed: bool,
    ) -> Self {
        let rows: usize = record.episodes.iter().map(|episode| episode.rows).sum();
        let planned: usize = record.episodes.iter().map(|episode| episode.planned_rows).sum();
        let (grade, headline) = match (has_failed, planned, is_warned) {
            (true, ..) => ("poor", "The run ended on an error."),
            (_, 0, _) => ("doubtful", "No plan was in control."),
            (.., true) => ("doubtful", "Plans were in control, with warnings."),
            _ => ("good", "Plans were in control, with nothing to warn of."),
        };
        let sentences: String = tracking.iter().take(NAMED).map(Tracking::sentence).collect();
        Self { grade, headline, text: format!("Plans drove {planned} of {rows} rows.{sentences}") }
    }
}
