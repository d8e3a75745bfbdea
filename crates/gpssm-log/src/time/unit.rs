//! Units of time, and how a log names them.

use serde::{Deserialize, Serialize};

use super::stamp::{DAY, HOUR};

/// What a time column of plain numbers counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum TimeUnit {
    #[serde(rename = "s")]
    Seconds,
    #[serde(rename = "ms")]
    Milliseconds,
    #[serde(rename = "us", alias = "µs")]
    Microseconds,
    #[serde(rename = "ns")]
    Nanoseconds,
    #[serde(rename = "min")]
    Minutes,
    #[serde(rename = "h")]
    Hours,
    #[serde(rename = "d")]
    Days,
    /// Of Windows' file times, and of .NET.
    #[serde(rename = "100ns")]
    Ticks,
}

/// Each unit's name in full, and its other spellings. Any may have a plural `s`.
const WORDS: [(TimeUnit, &[&str]); 7] = [
    (TimeUnit::Seconds, &["second", "s", "sec"]),
    (TimeUnit::Milliseconds, &["millisecond", "ms", "msec", "millis", "millisec"]),
    (
        TimeUnit::Microseconds,
        &["microsecond", "us", "µs", "μs", "usec", "µsec", "micros", "microsec"],
    ),
    (TimeUnit::Nanoseconds, &["nanosecond", "ns", "nsec", "nanos", "nanosec"]),
    (TimeUnit::Minutes, &["minute", "min"]),
    (TimeUnit::Hours, &["hour", "h", "hr"]),
    (TimeUnit::Days, &["day", "d"]),
];

/// The words of a label, which may be run together as in `TimeUS`.
fn words(label: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for c in label.chars() {
        // `mS` and `uS` are one word.
        let is_hump =
            last.is_lowercase() && c.is_uppercase() && !(c == 'S' && "muµμn".contains(last));
        let is_edge = is_hump || last.is_ascii_digit() != c.is_ascii_digit();
        spaced.extend(is_edge.then_some(' ').into_iter().chain([c]));
        last = c;
    }
    let words = spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

impl TimeUnit {
    /// The unit that one word is.
    pub(crate) fn named(word: &str) -> Option<Self> {
        let word = word.to_lowercase();
        let is_spelled =
            |own: &&str| *own == word || own.len() > 1 && word.strip_suffix('s') == Some(own);
        WORDS.iter().find(|(_, spellings)| spellings.iter().any(is_spelled)).map(|(unit, _)| *unit)
    }

    /// The unit that a column's name, or the cell under it, states: `time (us)`, `t_ms`, `seconds since boot`.
    pub(crate) fn in_label(label: &str) -> Option<Self> {
        let bracketed =
            label.split(['(', '[']).skip(1).filter_map(|rest| rest.split([')', ']']).next());
        if let Some(unit) = bracketed.map(str::trim).find_map(Self::named) {
            return Some(unit);
        }
        let all = words(label);
        // `min` and `day` are also plain words, and `US` starts a time zone. The small units mean nothing else.
        let is_small = |unit: &Self| unit.seconds(1.0) < 1.0 && !label.contains("US/");
        let ends_phrase = |at: usize| {
            all.get(at + 1)
                .is_none_or(|next| ["since", "from", "elapsed", "utc"].contains(&&next[..]))
        };
        // `10 ms` is no unit of ours, `time of day` names none, and `h:min` is a pattern.
        let stands_alone = |at: usize| {
            let before = at.checked_sub(1).map_or("", |at| &all[at]);
            !(before.starts_with(|c: char| c.is_ascii_digit())
                || before == "of"
                || Self::named(before).is_some())
        };
        (0..all.len()).filter(|&at| stands_alone(at)).find_map(|at| {
            let tail =
                all[at].rsplit("time").next().unwrap_or_default().trim_start_matches("stamp");
            Self::named(&all[at]).filter(|_| ends_phrase(at)).or(Self::named(tail).filter(is_small))
        })
    }

    /// Whether a label has a number before a unit. `Time (10 ms)` may give the unit, or only the period.
    pub(crate) fn is_multiplied(label: &str) -> bool {
        let is_multiple =
            |pair: &[String]| pair[0].parse::<u64>().is_ok() && Self::named(&pair[1]).is_some();
        words(label).windows(2).any(is_multiple)
    }

    /// The unit of a count since 1970 that is this large.
    pub(crate) fn since_1970(count: f64) -> Self {
        let units =
            [(1e17, Self::Nanoseconds), (1e14, Self::Microseconds), (1e11, Self::Milliseconds)];
        units.into_iter().find(|(least, _)| count >= *least).map_or(Self::Seconds, |(_, unit)| unit)
    }

    pub(crate) fn seconds(self, count: f64) -> f64 {
        match self {
            Self::Seconds => count,
            Self::Milliseconds => count / 1e3,
            Self::Microseconds => count / 1e6,
            Self::Nanoseconds => count / 1e9,
            Self::Minutes => count * 60.0,
            Self::Hours => count * HOUR,
            Self::Days => count * DAY,
            Self::Ticks => count / 1e7,
        }
    }
}

impl std::fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match WORDS.iter().find(|(unit, _)| unit == self) {
            Some((_, spellings)) => write!(f, "{}s", spellings[0]),
            None => f.write_str("ticks of 100 ns"),
        }
    }
}
