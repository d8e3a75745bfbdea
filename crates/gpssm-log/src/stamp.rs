//! From a cell to a time.

use jiff::civil::{DateTime, Time, Weekday};
use jiff::fmt::{rfc2822, strtime};
use jiff::{Timestamp, tz::Offset};

use crate::error::shorten;

pub(crate) const DAY: f64 = 86_400.0;
const HOUR: f64 = 3600.0;
/// Dates that cannot be misread, and the times that may follow one.
const DATES: [&str; 10] = [
    "%d-%b-%y", "%d-%b-%Y", "%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y",
    "%B %d %Y", "%Y.%m.%d",
];
const TIMES: [&str; 5] = [" %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p", ""];
/// Dates that are certain only if one of the pair fails.
const RIVALS: [[&str; 2]; 2] = [["%d/%m/%Y", "%m/%d/%Y"], ["%d-%m-%Y", "%m-%d-%Y"]];
const OTHERS: [&str; 4] =
    ["%a %b %d %H:%M:%S %Y", "%Y-%m-%d %H:%M:%S%.f UTC", "%I:%M:%S%.f %p", "%I:%M %p"];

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
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stamp {
    pub(crate) seconds: f64,
    pub(crate) origin: Origin,
}

/// The units in a second, of a count since 1970 that is this large.
pub(crate) fn ticks(count: f64) -> f64 {
    [(1e17, 1e9), (1e14, 1e6), (1e11, 1e3)]
        .into_iter()
        .find(|(least, _)| count >= *least)
        .map_or(1.0, |(_, ticks)| ticks)
}

impl Stamp {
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

    /// Whether it is a date of our times in days, with a `period` that is round only in those.
    pub(crate) fn may_count_days(self, period: f64) -> bool {
        let is_date = [0.0, 693_960.0]
            .iter()
            .any(|origin| (30_000.0..60_000.0).contains(&(self.seconds - origin)));
        let is_round = |value: f64| {
            format!("{value:.1e}")
                .parse::<f64>()
                .is_ok_and(|near| (near / value - 1.0).abs() < 1e-3)
        };
        self.origin == Origin::Start
            && is_date
            && period < 1.0
            && is_round(period * DAY)
            && !is_round(period)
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

/// Reads the times of one log, in its order.
#[derive(Debug, Default)]
pub(crate) struct Stamps {
    given: Option<String>,
    /// The pattern that the last row had.
    found: Option<String>,
    /// The units in a second, as the first number showed them.
    ticks: Option<f64>,
    /// The last time of day, and the midnights before it.
    of_day: Option<(f64, f64)>,
    pub(crate) midnights: usize,
}

fn of_instant(instant: Timestamp) -> Stamp {
    Stamp { seconds: instant.as_duration().as_secs_f64(), origin: Origin::Epoch }
}

fn of_civil(civil: DateTime) -> Option<Stamp> {
    Some(Stamp { origin: Origin::Local, ..of_instant(Offset::UTC.to_timestamp(civil).ok()?) })
}

fn of_day(time: Time) -> Stamp {
    Stamp { seconds: time.duration_since(Time::midnight()).as_secs_f64(), origin: Origin::Midnight }
}

/// Hours, minutes and seconds, where the hours may pass 24.
fn of_elapsed(cell: &str) -> Option<Stamp> {
    let parts: Vec<f64> =
        cell.split(':').map(|part| part.replace(',', ".").parse().ok()).collect::<Option<_>>()?;
    let is_sound = (2..=3).contains(&parts.len())
        && (0.0..1e6).contains(&parts[0])
        && parts[1..].iter().all(|part| (0.0..=60.0).contains(part));
    // In 12:34.5 the first part is minutes.
    let first = if parts.len() == 2 && cell.contains(['.', ',']) { 60.0 } else { HOUR };
    let seconds =
        parts.iter().zip([1.0, 60.0, HOUR]).map(|(part, share)| part * (first / share)).sum();
    is_sound.then_some(Stamp { seconds, origin: Origin::Midnight })
}

fn by_pattern(pattern: &str, cell: &str) -> Option<Stamp> {
    let parts = strtime::parse(pattern, cell).ok()?;
    let instant = parts.to_timestamp().ok().map(of_instant);
    // 31 February is no time of day.
    instant.or_else(|| of_civil(parts.to_datetime().ok()?)).or_else(|| {
        parts.to_time().ok().filter(|_| parts.day().is_none() || parts.year().is_none()).map(of_day)
    })
}

/// The first pattern for `date` and a time that fits `cell`. A year has four digits, unless it says two.
fn with_time(date: &str, cell: &str) -> Option<(String, Stamp)> {
    let fits =
        |time: &&str| Some((format!("{date}{time}"), by_pattern(&format!("{date}{time}"), cell)?));
    TIMES.iter().find_map(fits).filter(|(_, stamp)| stamp.seconds > -40_000.0 * DAY)
}

impl Stamps {
    pub(crate) fn new(given: Option<String>) -> Self {
        Self { given, ..Self::default() }
    }

    /// Whether `cell` is to be read as text, and not as a number.
    pub(crate) fn is_text(&self, cell: &str) -> bool {
        let is_exponent = cell.contains(['e', 'E']) && cell.parse::<f64>().is_ok();
        let is_dated = cell.contains([':', '/'])
            || cell.matches('-').count() > 1
            || cell.contains(char::is_alphabetic);
        self.given.is_some()
            || is_dated && !is_exponent && cell.replace(',', ".").parse::<f64>().is_err()
            || cell.len() == 10 && with_time("%d.%m.%Y", cell).is_some()
    }

    pub(crate) fn of_number(&mut self, count: f64) -> Stamp {
        let seconds = count / *self.ticks.get_or_insert(ticks(count));
        Stamp { seconds, origin: if seconds < 1e8 { Origin::Start } else { Origin::Epoch } }
    }

    pub(crate) fn of_text(&mut self, cell: &str) -> Result<Stamp, String> {
        let mut stamp = match &self.given {
            Some(pattern) => by_pattern(pattern, cell).ok_or_else(|| {
                format!("`{}` does not match data.time_format `{pattern}`", shorten(cell))
            }),
            None => self.guess(cell),
        }?;
        if stamp.origin == Origin::Midnight {
            let (before, days) = self.of_day.unwrap_or((stamp.seconds, 0.0));
            let step = stamp.seconds - before;
            let passed = f64::from(step < -12.0 * HOUR) - f64::from(step > 22.0 * HOUR);
            self.midnights += usize::from(passed != 0.0);
            self.of_day = Some((stamp.seconds, days + passed));
            stamp.seconds += (days + passed) * DAY;
        }
        Ok(stamp)
    }

    fn guess(&mut self, cell: &str) -> Result<Stamp, String> {
        let plain = cell.replace(", ", " ").replace(['\u{a0}', '\u{202f}'], " ");
        let standard =
            || cell.parse().ok().map(of_instant).or_else(|| of_civil(cell.parse().ok()?));
        let known = self.found.as_ref().and_then(|pattern| by_pattern(pattern, &plain));
        if let Some(stamp) = known.or_else(standard).or_else(|| of_elapsed(cell)) {
            return Ok(stamp);
        }
        let hint = "give its pattern, such as --set 'data.time_format=%d/%m/%Y %H:%M:%S'";
        let mut found = DATES.iter().find_map(|date| with_time(date, &plain));
        for pair in RIVALS.iter().take_while(|_| found.is_none()).collect::<Vec<_>>() {
            match pair.map(|date| with_time(date, &plain)) {
                [Some(_), Some(_)] => {
                    return Err(format!(
                        "`{}` could have its day or its month first; {hint}",
                        shorten(cell)
                    ));
                }
                [first, second] => found = found.or(first).or(second),
            }
        }
        let other = || {
            OTHERS
                .iter()
                .find_map(|pattern| Some((pattern.to_string(), by_pattern(pattern, &plain)?)))
        };
        if let Some((pattern, stamp)) = found.or_else(other) {
            self.found = Some(pattern);
            return Ok(stamp);
        }
        let mailed = || rfc2822::DateTimeParser::new().parse_timestamp(cell).ok().map(of_instant);
        mailed()
            .or_else(|| cell.parse().ok().map(of_day))
            .ok_or_else(|| format!("`{}` is not a time in any known form; {hint}", shorten(cell)))
    }
}
