//! The time at which each control goes out.

use std::time::{Duration, Instant};

/// A control is late if it misses its tick by this share of a period.
const SLACK: f64 = 0.25;
/// The longest sleep before a request to stop is looked at again.
pub(crate) const NAP: Duration = Duration::from_millis(20);

pub(crate) enum Clock {
    /// The plant waits.
    None,
    /// A control goes out each period, and the next is due then.
    Own(Duration, Option<Instant>),
    /// The plant answers at each sample, whose period may be known.
    Plant(Option<Duration>),
}

impl Clock {
    /// Waits until the control that answers readings of this time is due, or `is_stopped`. Returns
    /// whether it is late. Missed ticks are not made up for.
    pub(crate) fn wait(&mut self, read_at: Instant, is_stopped: &dyn Fn() -> bool) -> bool {
        match self {
            Self::None => false,
            Self::Plant(period) => period.is_some_and(|period| read_at.elapsed() > period),
            Self::Own(period, next) => {
                let due = next.unwrap_or_else(Instant::now);
                while Instant::now() < due && !is_stopped() {
                    std::thread::sleep(due.saturating_duration_since(Instant::now()).min(NAP));
                }
                let is_late = due.elapsed() > period.mul_f64(SLACK);
                *next = Some(if is_late { Instant::now() } else { due } + *period);
                is_late
            }
        }
    }
}
