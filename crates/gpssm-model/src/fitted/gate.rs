//! Checks of each new value against those before it alone, for streams and forecasts.
//!
//! The exported C filter makes the same checks.

use serde::{Deserialize, Serialize};

use super::seen::Fault;

/// The sentinel values that are remembered for each output.
const MOST_SENTINELS: usize = 4;
/// A reading is doubted if it is this many of its output's ranges outside that range, and as far from
/// the reading before.
pub(crate) const LEAP: f64 = 1.0;
/// The same for an input, which may well step to where it has never been.
pub(crate) const INPUT_LEAP: f64 = 5.0;
/// After this many doubted values in a row, all different, the plant has really moved.
pub(crate) const CONVINCING: usize = 4;
/// An input that leaps to this size is a code, however long it stays.
pub(crate) const HUGE_INPUT: f64 = 1e9;

/// What loggers commonly write for "no reading": nines, and the ends of their integers.
pub(crate) fn codes() -> impl Iterator<Item = f64> {
    let nines = [999.0, 999.25, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0];
    let ends = [3276.7, 3276.8, 6553.5, 32767.0, 32768.0, 65535.0, 2147483647.0, 2147483648.0];
    nines.into_iter().chain(ends).flat_map(|size| [size, -size]).chain([-99.0, -99.9, -99.99])
}

/// How far `value` is outside `range`. It is negative within.
fn excess(value: f64, (least, most): (f64, f64)) -> f64 {
    (least - value).max(value - most)
}

/// Whether `value` is one of the [`codes`], and nowhere near the `range` of real values.
pub fn is_code(value: f64, range: (f64, f64)) -> bool {
    excess(value, range) > 0.5 * value.abs() && codes().any(|code| code == value)
}

/// Whether `value` is `ranges` times the size of `range` both from that and from the `last` value.
fn leaps(value: f64, last: f64, range: (f64, f64), ranges: f64) -> bool {
    range.1 > range.0
        && excess(value, range).min((value - last).abs()) > ranges * (range.1 - range.0)
}

/// How a sensor that seldom repeats itself moves from one reading to the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pace {
    /// A signal that settles comes to rest by steps below this. One that stops after a larger step has frozen.
    pub(crate) settling: f64,
    /// A step to exactly zero that is larger than this is a dropout.
    pub(crate) dropout: f64,
}

impl Pace {
    /// From each pair of consecutive readings. There is none for a coarse sensor or a switch.
    pub(crate) fn of(pairs: &[(f64, f64)]) -> Option<Self> {
        let mut steps: Vec<f64> =
            pairs.iter().map(|(from, to)| (to - from).abs()).filter(|&step| step > 0.0).collect();
        if steps.len() < 40 || 10 * steps.len() < 9 * pairs.len() {
            return None;
        }
        steps.sort_by(f64::total_cmp);
        let to_zero = pairs.iter().filter(|(_, to)| *to == 0.0).map(|(from, _)| 2.0 * from.abs());
        let dropout = to_zero.fold(4.0 * steps[steps.len() * 3 / 4], f64::max);
        Some(Self { settling: (4.0 * steps[0]).max(0.01 * steps[steps.len() / 2]), dropout })
    }
}

/// What one output has been known to read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Gate {
    /// Of the readings that were believed, once there is one.
    pub(crate) range: Option<(f64, f64)>,
    pub(crate) sentinels: Vec<f64>,
    /// The last reading that was believed, the last that was not, and how many different ones in a row were not.
    believed: Option<f64>,
    doubted: Option<f64>,
    streak: usize,
    /// Whether the logger repeats this sensor's readings.
    #[serde(default)]
    pub(crate) repeats: bool,
    /// As of the last fit. Files before version 4 have none.
    #[serde(default)]
    pub(crate) pace: Option<Pace>,
    /// The step that led to the believed reading, and the times that it has come again.
    #[serde(default)]
    arrival: (f64, usize),
}

impl Gate {
    pub(crate) fn believe(&mut self, value: f64) {
        self.range = Some(
            self.range.map_or((value, value), |(least, most)| (least.min(value), most.max(value))),
        );
        self.arrival = match self.believed {
            Some(last) if last == value => (self.arrival.0, self.arrival.1 + 1),
            last => (last.map_or(0.0, |last| (value - last).abs()), 0),
        };
        (self.believed, self.doubted, self.streak) = (Some(value), None, 0);
    }

    pub(crate) fn remember(&mut self, sentinel: f64) {
        let is_usual = self.range.is_some_and(|(least, most)| (least..=most).contains(&sentinel));
        if !(is_usual || self.sentinels.contains(&sentinel))
            && self.sentinels.len() < MOST_SENTINELS
        {
            self.sentinels.push(sentinel);
        }
    }

    /// What is wrong with the next reading, if anything.
    pub(crate) fn judge(&mut self, value: f64) -> Option<Fault> {
        if self.sentinels.contains(&value)
            || self.doubted == Some(value)
            || self.range.is_some_and(|range| is_code(value, range))
        {
            return Some(Fault::Sentinel);
        }
        if let (Some(range), Some(last)) = (self.range, self.believed) {
            if self.repeats && last == value {
                return Some(Fault::Repeated);
            }
            if let Some(pace) = self.pace {
                if value == 0.0 && last.abs() > pace.dropout {
                    return Some(Fault::Sentinel);
                }
                // At an end of its range, the sensor or the plant has saturated.
                let is_inside = excess(value, range) < -0.01 * (range.1 - range.0);
                let (step, repeats) = self.arrival;
                if value == last && is_inside && step > pace.settling && repeats >= CONVINCING {
                    return Some(Fault::Frozen);
                }
            }
            if leaps(value, last, range, LEAP) && self.streak < CONVINCING {
                (self.doubted, self.streak) = (Some(value), self.streak + 1);
                return Some(Fault::Spike);
            }
        }
        self.believe(value);
        None
    }

    /// The next reading starts a recording, which may start anywhere.
    pub(crate) fn restart(&mut self) {
        (self.believed, self.doubted, self.streak, self.arrival) = Default::default();
    }
}

/// The latest values of one input in a recording.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct InputGate {
    /// As for a [`Gate`].
    pub(crate) believed: Option<f64>,
    doubted: Option<f64>,
    streak: usize,
}

impl InputGate {
    /// One that has just believed `value`.
    pub(crate) fn at(value: f64) -> Self {
        Self { believed: Some(value), ..Self::default() }
    }

    /// Whether the last value was not believed.
    pub(crate) fn is_holding(&self) -> bool {
        self.doubted.is_some()
    }

    /// What is wrong with the next value of an input that has kept to `range`, if anything. A leap counts
    /// only where that range `is_known`, and one that stays is a real step.
    pub(crate) fn judge(&mut self, value: f64, range: (f64, f64), is_known: bool) -> Option<Fault> {
        let is_huge = value.abs() >= HUGE_INPUT && excess(value, range) > 0.999 * value.abs();
        let is_confirmed = self.doubted == Some(value) || self.streak >= CONVINCING;
        let is_leap = self.believed.is_some_and(|last| leaps(value, last, range, INPUT_LEAP));
        let fault = if is_code(value, range) || is_known && is_huge {
            Fault::Sentinel
        } else if is_known && is_leap && !is_confirmed {
            self.streak += 1;
            Fault::Spike
        } else {
            *self = Self::at(value);
            return None;
        };
        self.doubted = Some(value);
        Some(fault)
    }
}
