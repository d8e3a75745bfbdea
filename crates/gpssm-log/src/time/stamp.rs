//! A row's time.

use jiff::civil::Weekday;
use jiff::{Timestamp, tz::Offset};

pub(crate) const DAY: f64 = 86_400.0;
pub(crate) const HOUR: f64 = 3600.0;

/// What a time is counted from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    /// Something that only the logger knows.
    Start,
    /// The first row's midnight.
    Midnight,
    /// 1970, on a wall clock that may change for the summer.
    Local,
    /// 1970, in UTC.
    Epoch,
    /// Not known yet, and nor is the unit: the "seconds" are still the log's plain number.
    Count,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stamp {
    pub(crate) seconds: f64,
    pub(crate) origin: Origin,
}

impl Stamp {
    pub(crate) fn count(count: f64) -> Self {
        Self { seconds: count, origin: Origin::Count }
    }

    /// Whether a wall clock that goes from `before` to here in one `period`, give or take `slack`, was
    /// put on or back an hour. Lost or repeated rows can look the same, and the calendar then decides.
    pub(crate) fn changes_clock(self, before: f64, period: f64, slack: f64) -> bool {
        let is_off_by = |hours: f64| (self.seconds - before - period - hours * HOUR).abs() < slack;
        match self.origin {
            Origin::Local | Origin::Midnight if is_off_by(-1.0) && period <= 0.25 * HOUR => true,
            Origin::Local => {
                (is_off_by(-1.0) || is_off_by(1.0)) && period <= HOUR && self.is_at_night()
            }
            _ => false,
        }
    }

    /// Whether it is early on a Sunday in a month when clocks are changed.
    pub(crate) fn is_at_night(self) -> bool {
        let at = Timestamp::from_second((self.seconds + HOUR) as i64)
            .map(|at| Offset::UTC.to_datetime(at));
        at.is_ok_and(|at| {
            at.weekday() == Weekday::Sunday
                && at.hour() <= 5
                && matches!(at.month(), 3 | 4 | 9..=11)
        })
    }
}
