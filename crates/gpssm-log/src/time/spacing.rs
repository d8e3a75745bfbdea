//! The period that a log's times show, and each time's place on that grid.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

/// Fewer steps than this say too little to refuse a log by.
pub(crate) const FEWEST_STEPS: usize = 10;
/// A step of up to this many periods is bridged in any log.
const SHORT_GAP: f64 = 4.0;
/// The most rows that a grid may have for each of the log's: one that was found, and one that was asked for.
const FINEST: (f64, f64) = (20.0, 100.0);

/// How rows lie on their grid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Manner {
    /// Each step is near a whole number of periods, though their errors may add up.
    #[default]
    Steps,
    /// Each time is near its place on a steady grid, though a step may be far from a period.
    Jitter,
    /// The stamps move on only by this many seconds, so several rows share each.
    Coarse(f64),
    /// The readings of this output lie on it, and other rows fall between them. With `true`, those repeat
    /// the last reading.
    Paced(usize, bool),
    /// They do not, and are resampled.
    Irregular,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spacing {
    pub(crate) period: f64,
    pub(crate) manner: Manner,
    /// A step of more periods than this starts a new recording.
    pub(crate) longest: f64,
}

/// Follows the grid along a recording.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tracker {
    spacing: Spacing,
    /// The grid's time at the last row, and that row's own.
    pub(crate) at: f64,
    pub(crate) before: f64,
}

impl Tracker {
    /// At the first of `times`. Under jitter, those that follow show where the grid is.
    pub(crate) fn new(spacing: Spacing, times: &[f64]) -> Self {
        let (before, period) = (times[0], spacing.period);
        let near = times.iter().take(if spacing.manner == Manner::Jitter { 20 } else { 1 });
        let turns = near.map(|time| (TAU * (time - before) / period).sin_cos());
        let (sine, cosine) = turns.fold((0.0, 0.0), |sum, turn| (sum.0 + turn.0, sum.1 + turn.1));
        Self { spacing, before, at: before + period * f64::atan2(sine, cosine) / TAU }
    }

    /// The grid's steps to `time`, and the periods by which that misses it. `None` after a long gap.
    pub(crate) fn advance(&mut self, time: f64) -> Option<(usize, f64)> {
        let Spacing { period, manner, longest } = self.spacing;
        let pull = match manner {
            Manner::Coarse(tick) => {
                self.at = time;
                return (time - std::mem::replace(&mut self.before, time) <= 1.5 * tick)
                    .then_some((1, 0.0));
            }
            Manner::Steps => 1.0,
            Manner::Jitter => 0.1,
            Manner::Paced(..) => 0.5,
            Manner::Irregular => 0.0,
        };
        let steps = (time - self.at) / period;
        let whole = steps.round().max(0.0);
        if whole > 0.0 || matches!(manner, Manner::Paced(..)) {
            self.at += (whole + pull * (steps - whole)) * period;
        }
        self.before = self.before.max(time);
        (whole <= longest).then_some((whole as usize, steps - whole))
    }

    /// The same for a row between a sensor's readings. It belongs to the step that is under way, and says nothing
    /// of where the grid is.
    pub(crate) fn pass(&mut self, time: f64) -> Option<(usize, f64)> {
        let whole = ((time - self.at) / self.spacing.period).floor().max(0.0);
        (self.at, self.before) = (self.at + whole * self.spacing.period, self.before.max(time));
        (whole <= self.spacing.longest).then_some((whole as usize, 0.0))
    }

    /// On the grid that has a step at `time`, which is no earlier.
    pub(crate) fn aligned(self, time: f64) -> Self {
        let period = self.spacing.period;
        Self { at: time - period * ((time - self.before) / period).ceil(), ..self }
    }
}

/// How well a grid suits some times, as shares of their steps.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// The rows that fall on the one before, and the grid's rows that have none.
    crowded: f64,
    empty: f64,
    /// The mean miss in periods, and the misses of over a third of one.
    miss: f64,
    wide: f64,
    /// The period that would have suited them best.
    period: f64,
}

/// A log's times, in order except where its clock was set back.
pub(crate) struct Times {
    times: Vec<f64>,
    /// Those that are positive, from the least.
    steps: Vec<f64>,
}

fn rounded(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

impl Spacing {
    pub(crate) fn plain(period: f64) -> Self {
        Self { period, manner: Manner::Steps, longest: SHORT_GAP }
    }

    /// Whether nearly every step of the grid has one row.
    pub(crate) fn is_even(self) -> bool {
        !self.is_resampled() && self.longest == SHORT_GAP
    }

    /// Whether a step's values come from the rows around it, and not from one of its own.
    pub(crate) fn is_resampled(self) -> bool {
        matches!(self.manner, Manner::Irregular | Manner::Paced(..))
    }

    /// Two times that are closer than this are the same.
    pub(crate) fn slack(self) -> f64 {
        if let Manner::Coarse(tick) = self.manner { tick } else { 0.5 * self.period }
    }
}

impl Times {
    /// `None` if time never moves on.
    pub(crate) fn new(times: Vec<f64>) -> Option<Self> {
        let mut steps: Vec<f64> =
            times.windows(2).map(|pair| pair[1] - pair[0]).filter(|&step| step > 0.0).collect();
        steps.sort_by(f64::total_cmp);
        (!steps.is_empty()).then_some(Self { times, steps })
    }

    pub(crate) fn are_few(&self) -> bool {
        self.steps.len() < FEWEST_STEPS
    }

    fn step_at(&self, share: f64) -> f64 {
        self.steps[(share * (self.steps.len() - 1) as f64) as usize]
    }

    fn steps_near(&self, around: f64, (least, most): (f64, f64)) -> impl Iterator<Item = &f64> {
        self.steps.iter().filter(move |&step| (least..most).contains(&(step / around)))
    }

    fn mean_step(&self, around: f64, shares: (f64, f64)) -> f64 {
        let near = || self.steps_near(around, shares);
        near().sum::<f64>() / near().count() as f64
    }

    /// The longest grid that has a place for every row, or else one of about their usual step.
    pub(crate) fn spacing(&self) -> Spacing {
        let median = self.step_at(0.5);
        let usual = self.mean_step(median, (0.25, 1.75));
        if self.are_few() {
            return self.coarse().unwrap_or(Spacing::plain(rounded(usual, 6)));
        }
        // A period of 1.5 s under stamps of 1 s makes steps of 1 and 2, with no row missing.
        let whole = || {
            self.fit(self.mean_step(median, (0.0, 2.5)))
                .filter(|(_, tally)| tally.empty + tally.crowded == 0.0)
        };
        let short =
            [0.25, 0.1, 0.02, 0.0].map(|share| self.mean_step(self.step_at(share), (0.8, 1.2)));
        let any = || {
            [usual]
                .into_iter()
                .chain(short)
                .filter_map(|period| self.fit(period))
                .find(|&(spacing, tally)| tally.empty < FINEST.0 && self.bears_out(spacing))
        };
        let fitted = self.coarse().or_else(|| Some(whole().or_else(any)?.0));
        fitted.unwrap_or_else(|| self.on_grid(self.resampled_period(), Manner::Irregular))
    }

    /// Whether the steps show this grid, where it is finer than their median.
    ///
    /// Any whole share of the median suits the usual steps, so only the others are evidence. By chance their misses
    /// would be uniform on 0 to ½, and they must be four standard errors less, since several grids were fitted to
    /// these same steps. A stray row makes two such steps.
    fn bears_out(&self, spacing: Spacing) -> bool {
        let usual = (self.step_at(0.5) / spacing.period).round();
        let steps = self.steps.iter().map(|step| step / spacing.period);
        let others =
            steps.filter(|steps| *steps <= spacing.longest && steps.round() % usual != 0.0);
        let (count, sum) = others.fold((0.0, 0.0), |(count, sum), steps| {
            (count + 1.0, sum + (steps - steps.round()).abs())
        });
        let standard_error = 0.5 / f64::sqrt(12.0 * count / 2.0);
        // A grid that cannot bridge the median step would end a recording at most rows.
        usual <= 1.0 || usual <= spacing.longest && sum / count <= 0.25 - 4.0 * standard_error
    }

    /// For rows that lie on no grid: the step that most of them keep, or else about their mean one.
    fn resampled_period(&self) -> f64 {
        let (median, steady) = (self.step_at(0.5), (0.95, 1.05));
        if 2 * self.steps_near(median, steady).count() > self.steps.len() {
            rounded(self.mean_step(median, steady), 3)
        } else {
            rounded(self.mean_step(median, (0.0, 4.0)), 2)
        }
    }

    /// Under a period that is not theirs to choose. `None` if that is far too short.
    pub(crate) fn spacing_at(&self, period: f64) -> Option<Spacing> {
        let fitted = self.fit(period).filter(|(found, tally)| {
            tally.miss < 0.05 && (found.period / period - 1.0).abs() < 1e-3
        });
        (self.step_at(0.5) < FINEST.1 * period)
            .then(|| fitted.map_or(self.on_grid(period, Manner::Irregular), |(found, _)| found))
    }

    /// Where long steps are usual, as in a log of changes, they are bridged too.
    fn on_grid(&self, period: f64, manner: Manner) -> Spacing {
        let long = self.step_at(0.95) / period;
        let bridged: f64 =
            self.steps.iter().map(|step| step / period).filter(|&steps| steps <= 3.0 * long).sum();
        let is_sparse = long > 1.75 && bridged < FINEST.1 * self.steps.len() as f64;
        Spacing {
            period,
            manner,
            longest: if is_sparse { (3.0 * long).round() } else { SHORT_GAP },
        }
    }

    /// The rows on a grid near this period, if they lie on one.
    fn fit(&self, period: f64) -> Option<(Spacing, Tally)> {
        let under = |manner: Manner| {
            let refined = |period: f64| self.tally(self.on_grid(period, manner)).period;
            let spacing = self.on_grid(rounded(refined(refined(period)), 6), manner);
            let tally = self.tally(spacing);
            let is_near = match manner {
                _ if tally.empty > 0.5 => tally.miss <= 0.1,
                Manner::Steps => tally.wide <= 0.1,
                _ => tally.miss <= 0.2,
            };
            // The errors of the first and the last stamp leave the period open by about this share.
            let doubt = 4.0 * tally.miss / self.steps.len() as f64;
            let mut shorter = (1..6).map(|digits| rounded(spacing.period, digits));
            let period = shorter.find(|near| (near / spacing.period - 1.0).abs() <= doubt);
            let spacing = Spacing { period: period.unwrap_or(spacing.period), ..spacing };
            (is_near && tally.crowded <= 0.01).then_some((spacing, tally))
        };
        let faults = |tally: &Tally| tally.crowded + tally.empty;
        [Manner::Steps, Manner::Jitter]
            .into_iter()
            .filter_map(under)
            .min_by(|a, b| faults(&a.1).total_cmp(&faults(&b.1)))
    }

    fn tally(&self, spacing: Spacing) -> Tally {
        let (mut tally, mut tracker) = (Tally::default(), Tracker::new(spacing, &self.times));
        let (share, mut time, mut rows) = (1.0 / self.steps.len() as f64, 0.0, 0);
        for (at, pair) in self.times.windows(2).enumerate().filter(|(_, pair)| pair[0] != pair[1]) {
            let Some((steps, miss)) = tracker.advance(pair[1]).filter(|_| pair[1] > pair[0]) else {
                tracker = Tracker::new(spacing, &self.times[at + 1..]);
                continue;
            };
            (time, rows) = (time + pair[1] - pair[0], rows + steps);
            tally.crowded += share * f64::from(steps == 0);
            tally.empty += share * steps.saturating_sub(1) as f64;
            tally.miss += share * miss.abs();
            tally.wide += share * f64::from(miss.abs() > 0.35);
        }
        Tally { period: if rows > 0 { time / rows as f64 } else { spacing.period }, ..tally }
    }

    /// If each stamp has about as many rows as the others, and some have several.
    fn coarse(&self) -> Option<Spacing> {
        let (tick, groups) =
            (self.step_at(0.5), self.times.chunk_by(|a, b| a == b).collect::<Vec<_>>());
        let is_next = |a: &[f64], b: &[f64]| ((b[0] - a[0]) / tick - 1.0).abs() < 0.1;
        let inner = groups
            .windows(3)
            .filter(|three| is_next(three[0], three[1]) && is_next(three[1], three[2]));
        let sizes: Vec<f64> = inner.map(|three| three[1].len() as f64).collect();
        let mean = sizes.iter().sum::<f64>() / sizes.len() as f64;
        let usual =
            sizes.iter().filter(|&size| (size - mean).abs() <= (0.2 * mean).max(1.0)).count();
        let is_coarse = mean >= 1.05
            && usual as f64 >= 0.8 * (groups.len() as f64 - 2.0)
            && mean * usual as f64 >= usual as f64 + 5.0;
        is_coarse.then(|| Spacing {
            manner: Manner::Coarse(tick),
            ..Spacing::plain(rounded(tick / mean, 3))
        })
    }
}
