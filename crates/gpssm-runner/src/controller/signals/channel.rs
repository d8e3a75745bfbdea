//! The checks on one signal: for gaps, spikes, codes, a drop to zero and a freeze.

use gpssm_core::wrap;
use gpssm_model::internal::is_code;

use crate::controller::action::Status;

/// A value is wild if it is this many times further from what was expected than any of late, and this many of
/// the filter's standard deviations.
const WILD: (f64, f64) = (5.0, 8.0);
/// The share of the largest surprise that is kept from row to row.
const KEPT: f64 = 0.99;
/// The values that set the scale before any is doubted.
const SETTLING: usize = 8;
/// A signal has frozen once its repeats are e to this power times likelier so than by chance.
const EVIDENCE: f64 = 20.0;
/// A signal is lost after this many rows, and five times its usual gap.
pub(crate) const SILENCE: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    #[default]
    Output,
    Disturbance,
    Reference,
    /// A control, as the plant reports it.
    Control,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Channel {
    kind: Kind,
    period: Option<f64>,
    pub(crate) status: Status,
    /// The last value that was believed, its recent change per row, and the usual size of its noise.
    pub(crate) last: Option<f64>,
    pub(crate) rate: f64,
    pub(crate) noise: f64,
    change: f64,
    range: Option<(f64, f64)>,
    count: usize,
    /// The largest surprise of late. Then the last value that was wild, with its surprise, and how many in a row were.
    peak: f64,
    doubted: Option<(f64, f64)>,
    streak: usize,
    /// The least change that it has shown, the size of its latest ones, and the mean product of two that reverse.
    resolution: Option<f64>,
    movement: f64,
    reversal: f64,
    /// The values that repeated the one before: in all, and in a row until now. The latter have this log-likelihood ratio.
    repeats: usize,
    pub(crate) run: usize,
    evidence: f64,
    /// The rows since a value was believed, and the usual number.
    pub(crate) gap: usize,
    usual_gap: f64,
    /// The values that were set aside, and the rows for which it was frozen, and lost for another reason.
    pub(crate) wild_rows: usize,
    pub(crate) frozen_rows: usize,
    pub(crate) lost_rows: usize,
}

impl Channel {
    /// Until it has come twice, a signal may be as slow as the `horizon`.
    pub(super) fn new(kind: Kind, period: Option<f64>, horizon: usize) -> Self {
        Self { kind, period, usual_gap: horizon as f64 / 2.0, ..Self::default() }
    }

    /// Its least and its greatest value. They are crossed until it has had one.
    pub(crate) fn range(&self) -> (f64, f64) {
        self.range.unwrap_or((f64::INFINITY, f64::NEG_INFINITY))
    }

    pub(crate) fn span(&self) -> f64 {
        self.range.map_or(0.0, |(least, most)| most - least)
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.status == Status::Frozen || self.gap > SILENCE + (5.0 * self.usual_gap) as usize
    }

    /// The next value, if it is believed. `expected` is a mean and a standard deviation for it, which owe
    /// nothing to a run of repeats. Unless it `screens`, only gaps count.
    pub(super) fn check(
        &mut self,
        value: Option<f64>,
        expected: Option<(f64, f64)>,
        screens: bool,
    ) -> Option<f64> {
        self.status = match value {
            None => Status::Missing,
            Some(value) if screens && self.is_frozen(value, expected) => Status::Frozen,
            Some(value) if screens && self.is_wild(value, expected) => Status::Wild,
            Some(_) => Status::Good,
        };
        let believed = value.filter(|_| self.status == Status::Good);
        match believed {
            Some(value) => self.take(value),
            None => self.gap += 1,
        }
        self.frozen_rows += usize::from(self.status == Status::Frozen);
        self.lost_rows += usize::from(self.status == Status::Missing && self.is_lost());
        believed
    }

    /// Whether `value` is one that instruments and loggers send for "no value".
    pub(crate) fn is_code(&self, value: f64) -> bool {
        is_code(value, self.range.unwrap_or_default()) || value.abs() >= 1e30
    }

    /// The chance that its noise leaves a value in the same step of its resolution. It is 1 for a coarse sensor, whose
    /// changes reverse by one step at most, and for a signal that has come to rest smoothly.
    fn repeat_chance(&self) -> f64 {
        let step = self.resolution.unwrap_or(f64::MAX).max(1e-6 * self.span());
        let noise =
            (0.8 * self.reversal - 0.3 * step * step).max(0.0).sqrt().min(2.0 * self.movement);
        let habit = (self.repeats + 1) as f64 / (self.count + 2) as f64;
        (0.4 * step / noise).clamp(habit, 1.0)
    }

    /// A sequential test. A sensor has frozen if it repeats where its noise says that it cannot, or where the model
    /// says that it must have moved.
    fn is_frozen(&mut self, value: f64, expected: Option<(f64, f64)>) -> bool {
        let is_measured = matches!(self.kind, Kind::Output | Kind::Disturbance);
        let Some(step) = self.resolution.filter(|_| is_measured && self.last == Some(value)) else {
            return false;
        };
        // A flow rests at zero, and a disturbance at either end of its range, with no noise.
        let is_end = self.range.is_some_and(|(least, most)| value == least || value == most);
        if !(is_end && (value == 0.0 || self.kind == Kind::Disturbance)) {
            self.evidence -= self.repeat_chance().ln();
        }
        // Rounding hides up to a step of the move, and as much again of where the model started from.
        let beyond = |mean: f64| (wrap(value - mean, self.period).abs() - 2.0 * step).max(0.0);
        let unseen = expected.filter(|it| it.1 > 0.0).map_or(0.0, |(mean, sd)| beyond(mean) / sd);
        if self.evidence + 0.5 * unseen * unseen > EVIDENCE {
            self.freeze();
        }
        self.evidence >= EVIDENCE
    }

    /// It is not believed again until it changes.
    pub(crate) fn freeze(&mut self) {
        self.evidence = EVIDENCE;
    }

    /// A jump is believed once the next values confirm it. A code confirms nothing, and nor does a value that sticks
    /// at zero, or where noise would have moved it.
    fn is_wild(&mut self, value: f64, expected: Option<(f64, f64)>) -> bool {
        let (Some(last), Some((least, most))) = (self.last, self.range) else {
            self.wild_rows += usize::from(self.is_code(value));
            return self.is_code(value);
        };
        let (mean, sd) = expected.unwrap_or((last, 0.0));
        let [missed, moved] = [mean, last].map(|other| wrap(value - other, self.period).abs());
        let (surprise, is_inside) = (missed.min(moved), (least..=most).contains(&value));
        let usual = match (WILD.0 * self.peak).max(WILD.1 * sd) {
            usual if usual > 0.0 && self.kind != Kind::Reference => usual.max(0.02 * self.span()),
            // What someone sets may step anywhere, and so may what has never moved, but seldom by multiples.
            _ if value == 0.0 && least.abs().min(most.abs()) > self.span() => 0.0,
            _ if least == 0.0 && most == 0.0 => f64::INFINITY,
            _ => 3.0 * least.abs().max(most.abs()),
        };
        let is_known = is_inside && matches!(self.kind, Kind::Disturbance | Kind::Reference);
        let is_jump = self.count >= SETTLING && surprise > usual && !is_known;
        let is_analogue = self.resolution.is_some_and(|step| self.span() > 2.0 * step);
        let is_zero = value == 0.0 || value.abs() < 4.0 * self.noise && !is_inside;
        let is_far = self.kind == Kind::Output && surprise > (10.0 * usual).max(3.0 * self.span());
        let is_wild = match self.doubted {
            _ if self.is_code(value) => true,
            None => is_jump,
            Some(_) if self.kind == Kind::Reference => false,
            Some(_) if is_zero && is_analogue && (is_jump || self.streak > 1) => true,
            Some((old, _)) if old == value && (is_far || self.repeat_chance() < 0.2) => true,
            // An output gets a second row of doubt, unless it is going further.
            Some((_, was)) => {
                let is_ramp = surprise > 1.4 * was && !is_far;
                is_jump && self.kind == Kind::Output && self.streak < 2 && !is_ramp
            }
        };
        if is_wild {
            (self.doubted, self.streak) = (Some((value, surprise)), self.streak + 1);
            // The first two count only once it is clear that they were no jump.
            self.wild_rows += [0, 0, 3, 1][self.streak.min(4) - 1];
            return true;
        }
        self.wild_rows += if is_jump || self.streak > 2 { 0 } else { self.streak };
        // How far the plant went in an outage says nothing of a row.
        if self.gap <= SILENCE || self.count < SETTLING || self.usual_gap > 1.0 {
            self.peak = (KEPT * self.peak).max(surprise);
        }
        false
    }

    /// Whether its last step was by most of the range that it has had, and far more than noise.
    pub(crate) fn has_stepped(&self) -> bool {
        self.gap == 0 && self.change.abs() > (0.5 * self.span()).max(WILD.1 * self.noise)
    }

    fn take(&mut self, value: f64) {
        if let Some(last) = self.last {
            let step = wrap(value - last, self.period);
            let change = step / (self.gap + 1) as f64;
            // The mean size of a second difference of Gaussian noise is 1.95 standard deviations.
            let noise = (change - self.change).abs() / 1.95;
            self.noise += (noise - self.noise) / self.count.clamp(1, 100) as f64;
            let finest = self.resolution.unwrap_or(step);
            let reversal =
                (-change * self.change).clamp(0.0, 9.0 * self.reversal.max(finest * finest));
            self.reversal += (reversal - self.reversal) / self.count.clamp(1, 100) as f64;
            (self.rate, self.change) = (0.7 * self.rate + 0.3 * change, change);
            // An outage is no habit, however often it has come.
            let most = if self.count > 1 { 2.0 * self.usual_gap + 1.0 } else { f64::MAX };
            self.usual_gap +=
                ((self.gap as f64).min(most) - self.usual_gap) / self.count.clamp(1, 20) as f64;
            if step == 0.0 {
                (self.repeats, self.run) = (self.repeats + 1, self.run + 1);
            } else {
                self.resolution = Some(self.resolution.unwrap_or(f64::MAX).min(step.abs()));
                self.movement = step.abs().max(0.5 * self.movement);
                (self.run, self.evidence) = (0, 0.0);
            }
        }
        self.range = Some((self.range().0.min(value), self.range().1.max(value)));
        (self.last, self.doubted, self.streak, self.gap) = (Some(value), None, 0, 0);
        self.count += 1;
    }

    /// The next value may be anywhere.
    pub(super) fn restart(&mut self) {
        (self.last, self.rate, self.run, self.evidence) = (None, 0.0, 0, 0.0);
    }
}
