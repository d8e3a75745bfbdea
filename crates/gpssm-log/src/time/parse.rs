//! From text to a time.

use jiff::civil::{DateTime, Time};
use jiff::fmt::{rfc2822, strtime};
use jiff::{Span, SpanRelativeTo, Timestamp, tz::Offset};

use super::stamp::{DAY, HOUR, Origin, Stamp};
use crate::error::shorten;

/// Dates that cannot be misread, and the times that may follow one.
const DATES: [&str; 10] = [
    "%d-%b-%y", "%d-%b-%Y", "%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y",
    "%B %d %Y", "%Y.%m.%d",
];
const TIMES: [&str; 5] = [" %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p", ""];
/// Dates that are certain only if one of the pair fails.
const RIVALS: [[&str; 2]; 2] = [["%d/%m/%Y", "%m/%d/%Y"], ["%d-%m-%Y", "%m-%d-%Y"]];
/// The two meanings of `12:34`. The first part of either may pass any that a clock shows.
const HOURS_FIRST: &str = "%H:%M";
const MINUTES_FIRST: &str = "%M:%S";
const OTHERS: [&str; 5] = [
    "%Y-%m-%d_%H-%M-%S%.f",
    "%a %b %d %H:%M:%S %Y",
    "%Y-%m-%d %H:%M:%S%.f UTC",
    "%I:%M:%S%.f %p",
    "%I:%M %p",
];

/// Reads the times of one log, in its order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stamps {
    given: Option<String>,
    /// The pattern that the last row had.
    found: Option<String>,
    /// The last time of day, and the midnights before it.
    of_day: Option<(f64, f64)>,
    /// Whether the hours have gone past any that a clock shows, so that no midnight resets them.
    is_elapsed: bool,
    midnights: usize,
    /// Whether times such as `12:34` may be a stopwatch's, and whether that has been told.
    may_be_minutes: bool,
    is_told: bool,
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

/// Whether a cell is two whole numbers about a colon.
fn is_pair(cell: &str) -> bool {
    cell.split_once(':').is_some_and(|(a, b)| a.parse::<u32>().is_ok() && b.parse::<u32>().is_ok())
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

/// A duration with days: `1 day, 0:00:05` and `0 days 00:00:05` from Python, or `1.00:00:05` from .NET.
fn of_days(cell: &str) -> Option<Stamp> {
    let dotted = || cell.split_once('.').filter(|(_, time)| time.matches(':').count() == 2);
    let (days, time) = cell.split_once(" day").or_else(dotted)?;
    let time = time.trim_start_matches(['s', ',', ' ']);
    let rest = if time.is_empty() { 0.0 } else { of_elapsed(time)?.seconds };
    Some(Stamp {
        seconds: f64::from(days.parse::<u32>().ok()?) * DAY + rest,
        origin: Origin::Start,
    })
}

/// A duration as ISO 8601 writes it.
fn of_span(cell: &str) -> Option<Stamp> {
    let span = cell.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    Some(Stamp { seconds: span.as_secs_f64(), origin: Origin::Start })
}

/// A date and a time as digits that no `f64` holds: `20240304_100005`, or `20240304100005.25` with or without its point.
fn of_digits(cell: &str) -> Option<Stamp> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (date, rest) =
        cell.split_at_checked(8).filter(|_| matches!(cell.get(..2), Some("19" | "20")))?;
    let time = rest.strip_prefix(['_', '-', ' ']).unwrap_or(rest);
    let (time, fraction) = time.split_at_checked(6)?;
    let fraction = match fraction.strip_prefix(['.', ',', '_']) {
        Some(digits) => digits,
        None if matches!(fraction.len(), 3 | 6 | 9) || fraction.is_empty() && rest != time => {
            fraction
        }
        None => return None,
    };
    let text = format!("{date}T{time}.{fraction}0");
    of_civil(text.parse().ok().filter(|_| [date, time, fraction].into_iter().all(is_digits))?)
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

    pub(crate) fn has_pattern(&self) -> bool {
        self.given.is_some()
    }

    /// The midnights that were passed since this was last asked.
    pub(crate) fn take_midnights(&mut self) -> usize {
        std::mem::take(&mut self.midnights)
    }

    /// Any doubt of how the times were read. It is given once.
    pub(crate) fn take_doubt(&mut self) -> Option<String> {
        (self.may_be_minutes && !std::mem::replace(&mut self.is_told, true)).then(|| {
            format!(
                "times such as 12:34 are taken as hours and minutes; data.time_format = {HOURS_FIRST} confirms that, and {MINUTES_FIRST} makes them minutes and seconds"
            )
        })
    }

    /// Whether `cell` is some time, even if its day and its month cannot be told apart.
    pub(crate) fn is_time(&mut self, cell: &str) -> bool {
        self.guess(cell).is_ok() || RIVALS.iter().any(|pair| with_time(pair[0], cell).is_some())
    }

    /// Whether `cell` is to be read as text, and not as a number.
    pub(crate) fn is_text(&self, cell: &str) -> bool {
        let is_exponent = cell.contains(['e', 'E']) && cell.parse::<f64>().is_ok();
        let is_dated = cell.contains([':', '/'])
            || cell.matches('-').count() > 1
            || cell.contains(char::is_alphabetic);
        self.given.is_some()
            || cell.len() > 14 && of_digits(cell).is_some()
            || is_dated && !is_exponent && cell.replace(',', ".").parse::<f64>().is_err()
            || cell.len() == 10 && with_time("%d.%m.%Y", cell).is_some()
    }

    pub(crate) fn read(&mut self, cell: &str) -> Result<Stamp, String> {
        let pair = || of_elapsed(cell).filter(|_| is_pair(cell));
        let elapsed = |pattern: &str| match pattern {
            HOURS_FIRST => pair(),
            MINUTES_FIRST => {
                pair().map(|own| Stamp { seconds: own.seconds / 60.0, origin: Origin::Start })
            }
            _ => None,
        };
        let mut stamp = match &self.given {
            Some(pattern) => {
                elapsed(pattern).or_else(|| by_pattern(pattern, cell)).ok_or_else(|| {
                    format!("`{}` does not match data.time_format `{pattern}`", shorten(cell))
                })
            }
            None => self.guess(cell),
        }?;
        // Some clocks write the first hour of a day as 24.
        self.is_elapsed |= stamp.origin == Origin::Midnight && stamp.seconds >= DAY + HOUR;
        // A stopwatch starts from zero, and goes on past 24.
        let is_unlike_clock = self.is_elapsed || self.of_day.is_none() && stamp.seconds < HOUR;
        self.may_be_minutes |= is_unlike_clock && self.given.is_none() && is_pair(cell);
        if stamp.origin == Origin::Midnight && !self.is_elapsed {
            let (before, days) = self.of_day.unwrap_or((stamp.seconds, 0.0));
            let step = stamp.seconds - before;
            let passed = f64::from(step < -12.0 * HOUR)
                - f64::from(step > 22.0 * HOUR && stamp.seconds != DAY);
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
        if let Some(stamp) = known
            .or_else(|| of_digits(cell))
            .or_else(standard)
            .or_else(|| of_days(cell))
            .or_else(|| of_elapsed(cell))
        {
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
            .or_else(|| of_span(cell))
            .ok_or_else(|| format!("`{}` is not a time in any known form; {hint}", shorten(cell)))
    }
}
