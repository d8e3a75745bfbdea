//! What the plain numbers in a time column count.

use gpssm_core::text::brief;
use serde::{Deserialize, Serialize};

use super::parse::Stamps;
use super::stamp::{DAY, Origin, Stamp};
use super::unit::TimeUnit;

/// Dates and times as bare digits: how many, and their pattern.
const DIGITS: [(usize, &str); 10] = [
    (14, "%Y%m%d%H%M%S"),
    (14, "%d%m%Y%H%M%S"),
    (14, "%m%d%Y%H%M%S"),
    (12, "%Y%m%d%H%M"),
    (12, "%y%m%d%H%M%S"),
    (10, "%Y%m%d%H"),
    (10, "%y%m%d%H%M"),
    (8, "%Y%m%d"),
    (6, "%H%M%S"),
    (4, "%H%M"),
];
/// The seconds from 1970 to the first and the last date that a log is believed to have: 1990 and 2100.
const DATES: std::ops::Range<f64> = 6.3e8..4.1e9;
/// The years 2000 to 2100 in ticks of 100 ns, from 1601 as Windows counts them, and from year 1 as .NET does.
const TICKS: [std::ops::Range<f64>; 2] = [1.259e17..1.575e17, 6.308e17..6.624e17];
/// Rows that seem this many seconds apart, and not by a clock's round interval, more likely count a smaller unit.
const SLOW: f64 = 500.0;

/// How plain numbers become times.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Scale {
    Unit(TimeUnit),
    /// So many digits, in this pattern.
    Digits(usize, String),
    /// Seconds, or whatever smaller unit makes a date since 1970 of them.
    BySize,
    /// The same, whatever the log says. Models of format versions 1 and 2 have their periods so.
    Released,
}

/// Turns one log's plain numbers into times.
#[derive(Clone, Default)]
pub(crate) struct Counter {
    /// The column's name.
    pub(crate) column: String,
    /// The unit that the log states, and the one that the user does.
    pub(crate) stated: Option<TimeUnit>,
    given: Option<TimeUnit>,
    /// That of the earlier logs, and of this one once it has shown any number.
    pub(crate) scale: Option<Scale>,
    /// Whether the other columns are named as PX4 names them.
    pub(crate) is_px4: bool,
    reading: Option<Reading>,
    /// How the numbers were read, and any doubt of that, until they are told.
    pub(crate) how: Option<String>,
    pub(crate) doubt: Option<String>,
}

#[derive(Clone)]
enum Reading {
    Unit(TimeUnit),
    Digits(usize, Stamps),
}

impl Reading {
    fn digits(width: usize, pattern: &str) -> Self {
        Self::Digits(width, Stamps::new(Some(pattern.into())))
    }

    fn stamp(&mut self, count: f64) -> Option<Stamp> {
        match self {
            Self::Unit(unit) => {
                let seconds = unit.seconds(count);
                let origin = if seconds < 1e8 { Origin::Start } else { Origin::Epoch };
                seconds.is_finite().then_some(Stamp { seconds, origin })
            }
            Self::Digits(width, stamps) => {
                let digits = format!("{:0width$.0}", count.floor(), width = *width);
                let stamp = stamps.read(&digits).ok().filter(|_| digits.len() == *width)?;
                let is_likely = stamp.origin == Origin::Midnight || DATES.contains(&stamp.seconds);
                is_likely.then_some(Stamp { seconds: stamp.seconds + count.fract(), ..stamp })
            }
        }
    }
}

/// The median step, and how many steps are near it.
fn usual_step(times: &[f64]) -> (f64, usize) {
    let mut steps: Vec<f64> =
        times.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|&step| step > 0.0).collect();
    steps.sort_by(f64::total_cmp);
    let median = steps.get(steps.len() / 2).copied().unwrap_or(0.0);
    (median, steps.iter().filter(|&step| (step / median - 1.0).abs() < 0.5).count())
}

/// The pattern of digits that every count fits. A counter may fit a short one by chance, so that must also
/// explain some leaps, such as that from 095955 to 100000.
///
/// It comes after its width, and before any other pattern that fits as well, and gives another period.
fn as_digits(counts: &[f64]) -> Option<(usize, &'static str, Option<&'static str>)> {
    let plain = usual_step(counts).1;
    let fitting = DIGITS.iter().rev().filter_map(|&(width, pattern)| {
        let mut reading = Reading::digits(width, pattern);
        let times: Vec<f64> = counts
            .iter()
            .map(|&count| Some(reading.stamp(count)?.seconds))
            .collect::<Option<_>>()?;
        let (step, even) = usual_step(&times);
        (width >= 12 || even >= plain + if width > 6 { 1 } else { 3 })
            .then_some((even, step, width, pattern))
    });
    let fitting: Vec<_> = fitting.collect();
    let &(even, step, width, pattern) = fitting.iter().max_by_key(|(even, ..)| *even)?;
    let rival = fitting.iter().find(|other| other.0 == even && (other.1 / step - 1.0).abs() > 0.5);
    Some((width, pattern, rival.map(|other| other.3)))
}

fn is_near_whole(value: f64) -> bool {
    value >= 0.5 && (value / value.round() - 1.0).abs() < 1e-3
}

/// Whether a logger would be set to so many seconds: under a minute, or whole minutes that fit into days.
fn is_round(seconds: f64) -> bool {
    seconds < 60.0
        || is_near_whole(seconds / 60.0)
            && (is_near_whole(DAY / seconds) || is_near_whole(seconds / DAY))
}

/// Whether times that start at `first` and go by `step` look like the days of a spreadsheet or of MATLAB.
fn may_count_days(first: f64, step: f64) -> bool {
    let is_date =
        [0.0, 693_960.0].iter().any(|origin| (30_000.0..60_000.0).contains(&(first - origin)));
    let has_two_figures = |value: f64| {
        format!("{value:.1e}").parse::<f64>().is_ok_and(|near| (near / value - 1.0).abs() < 1e-3)
    };
    let seconds = step * DAY;
    // Without a date, it must be a step that no usual rate in hertz gives.
    let is_usual = if is_date {
        has_two_figures(seconds)
    } else {
        is_near_whole(seconds) && is_near_whole(300.0 / seconds)
    };
    // Days that were rounded for export have no exact step, but seconds of the day seldom come so fast.
    let is_rounded = step > 0.0 && step < 1e-3;
    let is_hours = step <= 1.0 && is_near_whole(24.0 * step);
    step < 1.0 && is_usual && !has_two_figures(step) || is_date && (is_rounded || is_hours)
}

impl Counter {
    /// Of the column with these `labels`: its name, and any cells under that.
    pub(crate) fn new<'a>(
        column: &str,
        labels: impl IntoIterator<Item = &'a str>,
        given: Option<TimeUnit>,
        scale: Option<Scale>,
    ) -> Self {
        let stated = labels.into_iter().find_map(TimeUnit::in_label);
        Self { column: column.into(), stated, given, scale, ..Self::default() }
    }

    /// Makes times of the counts among the `stamps`. The first that it is given choose how. It fails with the
    /// place of one that cannot be read so.
    pub(crate) fn convert(&mut self, stamps: Vec<&mut Stamp>) -> Result<(), (usize, String)> {
        let is_count = |stamp: &&mut Stamp| stamp.origin == Origin::Count;
        let counts: Vec<f64> =
            stamps.iter().filter(|s| is_count(s)).map(|stamp| stamp.seconds).collect();
        let mut reading = match self.reading.take() {
            Some(reading) => reading,
            None if counts.is_empty() => return Ok(()),
            None => self.choose(&counts),
        };
        for (place, stamp) in stamps.into_iter().enumerate().filter(|(_, stamp)| is_count(stamp)) {
            *stamp = reading.stamp(stamp.seconds).ok_or_else(|| {
                (place, format!("column `{}`: {} is no time like those before it; if they are plain counts, set data.time_unit", self.column, stamp.seconds))
            })?;
        }
        self.reading = Some(reading);
        Ok(())
    }

    fn choose(&mut self, counts: &[f64]) -> Reading {
        let (column, known) = (self.column.clone(), self.scale.take());
        let is_released = known == Some(Scale::Released) && self.given.is_none();
        let by_size = TimeUnit::since_1970(counts[0]);
        let told = self.stated.or(self.given).filter(|_| !is_released);
        let scale = match (told, known) {
            (Some(unit), _) => Scale::Unit(unit),
            (None, Some(Scale::BySize)) => self.pattern(counts).unwrap_or(Scale::BySize),
            (None, Some(known)) => known,
            (None, None) => self.pattern(counts).unwrap_or_else(|| self.guess(counts, by_size)),
        };
        match self.stated {
            Some(stated) if is_released && stated != by_size => {
                self.doubt = Some(format!(
                    "`{column}` counts {stated}, but the model took them for {by_size}, and all its times are off by that factor; train it again"
                ));
            }
            Some(stated) if self.given.is_some_and(|given| given != stated) => {
                self.doubt = Some(format!(
                    "data.time_unit is not used, since the log says that `{column}` counts {stated}"
                ));
            }
            _ => {}
        }
        let (reading, what) = match &scale {
            Scale::Digits(width, pattern) => (Reading::digits(*width, pattern), pattern.clone()),
            Scale::Unit(unit) => (Reading::Unit(*unit), unit.to_string()),
            Scale::BySize | Scale::Released => (Reading::Unit(by_size), by_size.to_string()),
        };
        self.how = Some(match told {
            Some(_) => format!("`{column}` counts {what}"),
            None => format!("`{column}` is read as {what}, which data.time_unit can change"),
        });
        self.scale = Some(scale);
        reading
    }

    /// Where the counts are the digits of times. Any doubt is told.
    fn pattern(&mut self, counts: &[f64]) -> Option<Scale> {
        let (width, pattern, rival) = as_digits(counts)?;
        if let Some(rival) = rival {
            self.doubt = Some(format!(
                "`{}` is taken as {pattern}, but {rival} fits it too; data.time_format says which it is",
                self.column
            ));
        }
        Some(Scale::Digits(width, pattern.into()))
    }

    /// Where nothing says what the counts are. Any doubt is told.
    fn guess(&mut self, counts: &[f64], by_size: TimeUnit) -> Scale {
        let (column, least) = (&self.column, counts.iter().copied().fold(f64::MAX, f64::min));
        if TICKS.iter().any(|dates| dates.contains(&least)) {
            return Scale::Unit(TimeUnit::Ticks);
        }
        let (first, step) = (by_size.seconds(least), by_size.seconds(usual_step(counts).0));
        let is_whole = counts.iter().all(|count| count.fract() == 0.0);
        let is_doubtful = match DATES.contains(&first) {
            true => step >= SLOW && !is_round(step),
            // A logger that counts seconds starts them with the log. One that counts from its boot does not.
            false => is_whole && step > 0.0 && (first > 10.0 * step || !is_round(step)),
        };
        let is_px4 = column
            .rsplit('.')
            .next()
            .is_some_and(|name| matches!(name, "timestamp" | "timestamp_sample"));
        if is_px4 && is_doubtful && step >= SLOW && self.is_px4 {
            return Scale::Unit(TimeUnit::Microseconds);
        }
        let key = "say so with data.time_unit";
        if is_px4 && is_doubtful && step >= SLOW && (1e6..DATES.start).contains(&first) {
            self.doubt = Some(format!(
                "`{column}` is taken to count microseconds, as PX4's does; if it counts something else, {key}"
            ));
            return Scale::Unit(TimeUnit::Microseconds);
        }
        let taken = format!(
            "`{column}` is taken to count {by_size}, which puts the rows {} s apart",
            brief(step)
        );
        if may_count_days(first, step) {
            self.doubt = Some(format!(
                "{taken}, but it looks like the day counts of a spreadsheet or of MATLAB; if it is, {key} = d"
            ));
        } else if TimeUnit::is_multiplied(column) {
            self.doubt = Some(format!(
                "{taken}; if it counts another unit, {key}, and if a multiple of one, give --period and no --time"
            ));
        } else if is_doubtful {
            self.doubt = Some(format!(
                "{taken}; if it counts something else, such as ms or us since a boot, {key}"
            ));
        }
        Scale::BySize
    }
}
