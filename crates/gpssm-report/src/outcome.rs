//! How a run went: its tracking errors, its cost beside the fallback's, and the verdict.

use gpssm_core::text::{brief, counted};
use gpssm_runner::{Driver, Record, Status};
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

/// The values at the later half of the rows from the first plan on, unless an operator drove, and those at the
/// fallback's rows before that plan.
fn compared(trace: &Trace, value: impl Fn(&Point) -> Option<f64>) -> [Vec<f64>; 2] {
    let first = trace.points.iter().position(|point| point.action.driver == Driver::Plan);
    let (before, after) = trace.points.split_at(first.unwrap_or(trace.points.len()));
    let later = after[after.len() / 2..].iter().filter(|it| it.action.driver != Driver::Manual);
    let fallback = before.iter().filter(|point| point.action.driver == Driver::Fallback);
    [later.filter_map(&value).collect(), fallback.filter_map(&value).collect()]
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// Whether the `later` costs are worse than the `fallback`'s. A few dear rows may be those of a harder set-point, so
/// most of them must be dearer than most of the fallback's, and their mean too.
fn is_worse([mut later, mut fallback]: [Vec<f64>; 2]) -> bool {
    later.sort_by(f64::total_cmp);
    fallback.sort_by(f64::total_cmp);
    let quartiles = later.get(later.len() / 2).zip(fallback.get(3 * fallback.len() / 4));
    quartiles.is_some_and(|(own, other)| own > other) && mean(&later) > mean(&fallback)
}

impl Tracking {
    /// For each output that has a set-point.
    pub fn of(trace: &Trace, outputs: &[String]) -> Vec<Self> {
        let one = |(o, name): (usize, &String)| {
            let miss = |point: &Point| {
                let reading = point.outputs[o].filter(|_| point.action.statuses[o] == Status::Good);
                Some((reading? - point.action.set_points[o]?).abs())
            };
            let [error, fallback_error] = compared(trace, miss).map(|misses| mean(&misses));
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
        (record, trace): (&Record, &Trace),
        tracking: &[Tracking],
        is_warned: bool,
        has_failed: bool,
    ) -> Self {
        let rows: usize = record.episodes.iter().map(|episode| episode.rows).sum();
        let planned: usize = record.episodes.iter().map(|episode| episode.planned_rows).sum();
        let ((breaches, allowed), costs) =
            (record.breaches, compared(trace, |point| point.action.net_cost));
        let mut text = format!("Plans drove {planned} of {rows} rows.");
        if let [Some(later), Some(fallback)] = costs.each_ref().map(|costs| mean(costs)) {
            let [later, fallback] = [later, fallback].map(brief);
            text += &format!(
                " The mean cost was {later} in the later rows, and {fallback} while the fallback probed."
            );
        }
        text.extend(tracking.iter().take(NAMED).map(Tracking::sentence));
        if breaches > 0 {
            text += &format!(" A limit was passed at {}.", counted(breaches, "row"));
        }
        let changes: usize = record.handovers.values().sum();
        if changes > 0 {
            let each = record.handovers.iter();
            let each: Vec<String> =
                each.map(|((to, reason), count)| format!("{count} to {to} ({reason})")).collect();
            text +=
                &format!(" The driver changed {}: {}.", counted(changes, "time"), each.join(", "));
        }
        let (grade, headline) = match () {
            () if has_failed => ("poor", "The run ended on an error."),
            () if breaches as f64 > allowed => {
                ("poor", "A limit was passed more often than its risk allows.")
            }
            () if planned == 0 => ("doubtful", "No plan was in control."),
            () if is_worse(costs) => ("poor", "The later rows went worse than the fallback's had."),
            () if is_warned => ("doubtful", "Plans were in control, with warnings."),
            () => ("good", "Plans were in control, with nothing to warn of."),
        };
        Self { grade, headline, text, short_grade: None }
    }
}

#[cfg(test)]
#[test]
fn a_few_dear_rows_are_no_worse_than_the_fallback_and_a_lasting_drift_is() {
    let against = |later: fn(f64) -> f64| {
        let rows = || (0..100).map(f64::from);
        is_worse([rows().map(later).collect(), rows().map(|row| 9.0 + row.sin()).collect()])
    };
    assert!(!against(|row| if row < 5.0 { 1e3 } else { 0.1 }) && !against(|row| 9.0 + row.cos()));
    assert!(against(|row| row * row) && against(|_| 11.0));
    assert!(!is_worse([vec![1.0], vec![]]));
}
