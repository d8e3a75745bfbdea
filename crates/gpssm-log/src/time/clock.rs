//! What a model remembers of its rows' times.

use serde::{Deserialize, Serialize};

use super::spacing::Spacing;
use super::stamp::{DAY, Origin};
use super::unit::TimeUnit;
use crate::habits::Habits;
use crate::row::Row;

/// The most stretches of time that are remembered. The oldest are forgotten first.
const MOST_SPANS: usize = 1000;

/// With it, a later log is held to the same period, a gap between two logs is seen, and no row is
/// learned twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Clock {
    /// The seconds between rows, once that is known.
    pub period: Option<f64>,
    /// The time and the input of the last row.
    pub(crate) last: Option<(f64, Vec<f64>)>,
    /// How the last log's rows lay on their grid.
    pub(crate) spacing: Option<Spacing>,
    /// The first and the last time of each recording that was learned.
    pub(crate) spans: Vec<(f64, f64)>,
    /// The time and the sum of the 1st, 2nd, 4th and so on of the `rows` in those.
    marks: Vec<(f64, f64)>,
    rows: u64,
    /// They are stored beside it.
    #[serde(skip)]
    pub(crate) habits: Habits,
}

impl Clock {
    /// Model files of version 1 have only a period and a last row, in the time column's own units.
    pub(crate) fn migrated(mut self) -> Self {
        if let Some((time, _)) = self.last.as_mut().filter(|_| self.spans.is_empty()) {
            let unit = TimeUnit::since_1970(*time);
            (*time, self.period) =
                (unit.seconds(*time), self.period.map(|period| unit.seconds(period)));
            self.spans.push((f64::MIN, *time));
        }
        self
    }

    pub(crate) fn covers(&self, time: f64) -> bool {
        self.spans.iter().any(|&(first, last)| (first..=last).contains(&time))
    }

    pub(crate) fn forget(&mut self) {
        (self.spans, self.marks, self.rows) = Default::default();
    }

    /// The seconds to add to a log that starts at this time of day. It goes on from the last row if it
    /// can, and else repeats what was seen if it can.
    pub(crate) fn days_before(&self, first: f64, slack: f64) -> f64 {
        let Some((last, _)) = self.last else { return 0.0 };
        let earlier = DAY * ((last - first) / DAY).floor();
        let goes_on = first + earlier + DAY - last < 10.0 * slack;
        if self.covers(first + earlier) && !goes_on { earlier } else { earlier + DAY }
    }

    /// Whether `rows` have other values at times that were seen. A timer, or the time of day, repeats
    /// itself in every experiment.
    pub(crate) fn differs_from(&self, rows: &[Row], slack: f64) -> bool {
        let vote = |&(time, sum): &(f64, f64)| {
            let mut near = rows.iter().filter(|row| (row.time() - time).abs() <= slack).peekable();
            near.peek()?;
            Some(if near.any(|row| (row.sum - sum).abs() <= 1e-9 * sum.abs()) { -1 } else { 1 })
        };
        let repeats = rows
            .first()
            .and_then(|row| row.stamp)
            .is_some_and(|stamp| matches!(stamp.origin, Origin::Start | Origin::Midnight));
        repeats && self.marks.iter().filter_map(vote).sum::<i32>() > 0
    }

    /// Notes that a row has been learned.
    #[doc(hidden)]
    pub fn record(&mut self, row: &Row) {
        let Some(time) = row.stamp.map(|stamp| stamp.seconds) else { return };
        let goes_on = self.last.replace((time, row.input.clone())).is_some() && !row.restarts;
        match self.spans.last_mut().filter(|span| goes_on && time >= span.1) {
            Some(span) => span.1 = time,
            None => self.spans.push((time, time)),
        }
        self.spans.drain(..self.spans.len().saturating_sub(MOST_SPANS));
        self.rows += 1;
        if self.rows.is_power_of_two() && row.sum.is_finite() {
            self.marks.push((time, row.sum));
        }
    }
}
