//! Which readings the controller believes, and which sensors have gone silent.

use gpssm_core::{Gaussian, wrap};

/// A reading is wild if it is this many times further from what was expected than any of late, and
/// this many of the filter's standard deviations.
const WILD: (f64, f64) = (5.0, 8.0);
/// The share of the largest surprise that is kept from row to row.
const KEPT: f64 = 0.99;
/// The readings that set the scale before any is doubted.
const SETTLING: usize = 8;
/// The plant has really moved after this many wild readings in a row, or if the second is this many
/// times as far out as the first.
const CONVINCING: usize = 2;
const RAMP: f64 = 1.4;
/// A sensor is lost after this many rows, or three times its usual gap if that is more.
const SILENCE: usize = 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Channel {
    /// The last reading that was believed.
    pub(crate) last: Option<f64>,
    /// The recent change per row, and the usual size of the noise.
    pub(crate) rate: f64,
    pub(crate) noise: f64,
    change: f64,
    range: Option<(f64, f64)>,
    readings: usize,
    peak: f64,
    /// The last reading that was not believed, with its surprise.
    doubted: Option<(f64, f64)>,
    streak: usize,
    /// The rows since the last reading, and the two longest such gaps before.
    gap: usize,
    gaps: [usize; 2],
    /// The readings that were set aside, and the rows for which it was lost.
    pub(crate) wild: usize,
    pub(crate) lost_rows: usize,
}

impl Channel {
    pub(crate) fn span(&self) -> f64 {
        self.range.map_or(0.0, |(least, most)| most - least)
    }

    /// One outage is no habit, so the usual gap is the second longest.
    pub(crate) fn is_lost(&self) -> bool {
        self.gap > SILENCE.max(3 * self.gaps[1])
    }

    /// `expected` is the filter's mean and standard deviation.
    fn believes(&mut self, value: f64, expected: Option<(f64, f64)>, period: Option<f64>) -> bool {
        let Some(last) = self.last else { return true };
        let (mean, sd) = expected.unwrap_or((last, 0.0));
        let surprise = wrap(value - mean, period).abs().min(wrap(value - last, period).abs());
        let usual = (WILD.0 * self.peak).max(WILD.1 * sd);
        let is_wild =
            self.readings >= SETTLING && usual > 0.0 && surprise > usual.max(0.02 * self.span());
        // A code for "no reading" is far out and never changes, however long it lasts.
        let is_far = surprise > (10.0 * usual).max(3.0 * self.span());
        let (is_repeat, is_ramp) = self
            .doubted
            .map_or((false, false), |(old, was)| (old == value, surprise > RAMP * was && !is_far));
        if is_wild && (self.streak < CONVINCING && !is_ramp || is_far && is_repeat) {
            (self.doubted, self.streak, self.wild) =
                (Some((value, surprise)), self.streak + 1, self.wild + 1);
            return false;
        }
        // The plant has really moved, and those before were only late.
        self.wild -= if is_wild { self.streak.min(CONVINCING) } else { 0 };
        self.peak = (KEPT * self.peak).max(surprise);
        true
    }

    fn take(&mut self, value: f64, period: Option<f64>) {
        if let Some(last) = self.last {
            let change = wrap(value - last, period) / (self.gap + 1) as f64;
            // The mean size of a second difference of Gaussian noise is 1.95 standard deviations.
            let noise = (change - self.change).abs() / 1.95;
            self.noise += (noise - self.noise) / self.readings.clamp(1, 100) as f64;
            (self.rate, self.change) = (0.7 * self.rate + 0.3 * change, change);
        }
        self.range = Some(
            self.range.map_or((value, value), |(least, most)| (least.min(value), most.max(value))),
        );
        self.gaps = [self.gaps[0].max(self.gap), self.gaps[1].max(self.gaps[0].min(self.gap))];
        (self.last, self.doubted, self.streak, self.gap) = (Some(value), None, 0, 0);
        self.readings += 1;
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Sensors {
    pub(crate) channels: Vec<Channel>,
    periods: Vec<Option<f64>>,
    screens: bool,
}

impl Sensors {
    pub(crate) fn new(periods: Vec<Option<f64>>, screens: bool) -> Self {
        Self { channels: vec![Channel::default(); periods.len()], periods, screens }
    }

    /// The next episode may start anywhere.
    pub(crate) fn restart(&mut self) {
        self.channels.iter_mut().for_each(|channel| (channel.last, channel.rate) = (None, 0.0));
    }

    /// A row's readings without the wild ones.
    pub(crate) fn screen(
        &mut self,
        readings: &[Option<f64>],
        expected: Option<&Gaussian>,
    ) -> Vec<Option<f64>> {
        let screen = |(o, (channel, reading)): (usize, (&mut Channel, &Option<f64>))| {
            let expected = expected.map(|all| (all.mean[o], all.covariance[(o, o)].sqrt()));
            let believed = reading.filter(|&value| {
                !self.screens || channel.believes(value, expected, self.periods[o])
            });
            match believed {
                Some(value) => channel.take(value, self.periods[o]),
                None => channel.gap += 1,
            }
            channel.lost_rows += usize::from(channel.is_lost());
            believed
        };
        self.channels.iter_mut().zip(readings).enumerate().map(screen).collect()
    }

    pub(crate) fn any_lost(&self) -> bool {
        self.channels.iter().any(Channel::is_lost)
    }
}
