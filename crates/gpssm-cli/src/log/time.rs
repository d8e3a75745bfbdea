//! The time column: reading it, and finding the rows that it shows to be missing.

use jiff::civil::{DateTime, Time};
use jiff::tz::Offset;
use jiff::{Timestamp, fmt::strtime};
use serde::{Deserialize, Serialize};

use super::{Fault, Row, shorten};

/// A step may be off a whole number of periods by this share of one.
const JITTER: f64 = 0.35;
/// This many missing rows are bridged, with the input held. A longer gap starts a new recording.
const LONGEST_BRIDGE: f64 = 3.0;
/// A log's period may differ from its model's by this share.
const PERIOD_TOLERANCE: f64 = 0.1;
/// Patterns that cannot be misread. A date such as 01/02/2024 can, and needs `data.time_format`.
const PATTERNS: [&str; 4] =
    ["%Y/%m/%d %H:%M:%S%.f", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M:%S%.f", "%d.%m.%Y %H:%M"];

/// A date and time as seconds since 1970, or a time of day as seconds since midnight.
pub(super) fn seconds(cell: &str, pattern: Option<&str>) -> Result<f64, String> {
    let of_instant = |instant: Timestamp| instant.as_duration().as_secs_f64();
    let of_civil = |civil: DateTime| Offset::UTC.to_timestamp(civil).ok().map(of_instant);
    let of_day = |time: Time| time.duration_since(Time::midnight()).as_secs_f64();
    let by_pattern = |pattern: &str| {
        let parts = strtime::parse(pattern, cell).ok()?;
        let instant = parts.to_timestamp().ok().map(of_instant);
        instant
            .or_else(|| of_civil(parts.to_datetime().ok()?))
            .or_else(|| parts.to_time().ok().map(of_day))
    };
    if let Some(pattern) = pattern {
        return by_pattern(pattern).ok_or_else(|| {
            format!("`{}` does not match data.time_format `{pattern}`", shorten(cell))
        });
    }
    let standard = cell.parse().ok().map(of_instant).or_else(|| of_civil(cell.parse().ok()?));
    standard
        .or_else(|| PATTERNS.into_iter().find_map(by_pattern))
        .or_else(|| cell.parse().ok().map(of_day))
        .ok_or_else(|| {
            let example = "such as --set 'data.time_format=%d/%m/%Y %H:%M:%S'";
            format!(
                "`{}` is not a time whose day and month are certain; give its pattern, {example}",
                shorten(cell)
            )
        })
}

/// The sampling period and the last row's time. It is kept with a model, so that a later log is
/// held to the same period and a gap between two logs is seen.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Clock {
    pub(crate) period: Option<f64>,
    /// The time and the input of the last row.
    last: Option<(f64, Vec<f64>)>,
    /// Whether `last` is from this log, and not from one before it.
    #[serde(skip)]
    started: bool,
}

impl Clock {
    /// The next row will be the first of a log. If it `follows`, it may go on from the last row.
    pub(crate) fn begin_log(&mut self, follows: bool) {
        self.started = false;
        self.last = self.last.take().filter(|_| follows);
    }

    /// Takes the period from a log's first rows, or checks it against them.
    pub(super) fn measure(&mut self, rows: &[Row]) -> Result<(), Fault> {
        let mut steps: Vec<f64> = rows
            .windows(2)
            .filter_map(|pair| Some(pair[1].time? - pair[0].time?))
            .filter(|step| *step > 0.0)
            .collect();
        steps.sort_by(f64::total_cmp);
        let Some(&median) = steps.get(steps.len().saturating_sub(1) / 2) else { return Ok(()) };
        let near: Vec<f64> =
            steps.iter().copied().filter(|step| (step / median - 1.0).abs() < 0.5).collect();
        let found = near.iter().sum::<f64>() / near.len() as f64;
        let period = *self.period.get_or_insert(found);
        let uneven = steps.iter().filter(|&&step| whole_periods(step, found).is_none()).count();
        if steps.len() >= 10 && uneven * 10 > steps.len() {
            let (least, most) = (steps[0], steps[steps.len() - 1]);
            return Err(Fault::whole(format!(
                "its rows are not evenly spaced in time: steps run from {least} to {most} s; resample it"
            )));
        }
        if steps.len() >= 10 && (found / period - 1.0).abs() > PERIOD_TOLERANCE {
            return Err(Fault::whole(format!(
                "its rows are {found:.4} s apart, but the model's are {period:.4} s apart"
            )));
        }
        Ok(())
    }

    /// Takes the next row, and returns the rows to put before it. After a long gap there are none,
    /// and the row is marked as a restart.
    pub(crate) fn admit(&mut self, row: &mut Row) -> Result<Vec<Row>, Fault> {
        let Some(time) = row.time else { return Ok(Vec::new()) };
        let within_log = std::mem::replace(&mut self.started, true);
        let Some((before, input)) = self.last.replace((time, row.input.clone())) else {
            return Ok(Vec::new());
        };
        let (step, line) = (time - before, row.line.unwrap_or_default());
        let period = self.period.unwrap_or(step);
        if within_log && (step <= 0.0 || step < JITTER * period) {
            let why = match step {
                ..0.0 => format!("time runs backwards, by {:.6} s", -step),
                0.0 => "time stands still: this row has the time of the one before".into(),
                _ => format!(
                    "this row is only {step:.6} s after the one before, but the period is {period:.6} s"
                ),
            };
            return Err(Fault::at(line, why));
        }
        let missing = whole_periods(step, period)
            .map(|periods| periods - 1.0)
            .filter(|missing| (0.0..=LONGEST_BRIDGE).contains(missing));
        row.restarts = missing.is_none();
        let bridge = Row {
            line: None,
            restarts: false,
            time: None,
            input,
            output: vec![None; row.output.len()],
        };
        Ok(vec![bridge; missing.unwrap_or(0.0) as usize])
    }
}

/// The number of periods in a step, if that is near a whole number.
fn whole_periods(step: f64, period: f64) -> Option<f64> {
    Some((step / period).round()).filter(|whole| (step / period - whole).abs() <= JITTER)
}
