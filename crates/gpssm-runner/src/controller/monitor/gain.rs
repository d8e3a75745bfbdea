//! Do the controls have the effect that the model says? A likelihood-ratio test on a bank of filters.
//!
//! One filter takes the controls as they were sent, and one for each control takes that one to be stuck. With e the
//! innovation of a stuck filter, and g the difference of the two filters' predictions, e = α g + noise. Then α is the
//! share of the control's modelled effect that the outputs show: 1 if the model is right, and 0 under a jam.
//! All the filters let the loads move alike, so a change of load favours none.

use gpssm_core::wrap;

use super::Row;
use super::innovations::ORDINARY;
use crate::controller::estimator::observer::Observer;

/// Twice the log-likelihood ratio that confirms an effect, and that which refutes the model's.
const CONFIRMED: f64 = 16.0;
const REFUTED: f64 = 40.0;
/// That which chance can give.
const CHANCE: f64 = 6.0;
/// The α that plans can live with. Feedback has this gain margin either way.
const TOLERATED: (f64, f64) = (0.0, 2.5);
/// The weight of the latest row in a stuck filter's misfit.
const RECENT: f64 = 0.15;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Regression {
    /// The sums of 1, e², e g and g², with e and g in standard deviations. An outlier has less weight, as under Student's t.
    sums: [f64; 4],
    /// The rows that those are of.
    rows: f64,
    /// The recent size of the stuck filter's worst errors, over that of a healthy filter's.
    misfit: f64,
    /// Whether the control has been where it is known to work. Elsewhere the plant's gain may really be flat.
    pub(super) was_at_home: bool,
}

impl Regression {
    fn add(&mut self, e: f64, g: f64) {
        let weight = 1.0 / (1.0 + (e.abs().min((e - g).abs()) / ORDINARY).powi(2));
        let terms = [1.0, e * e, e * g, g * g];
        self.sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
    }

    /// α.
    fn share(&self) -> f64 {
        self.sums[2] / self.sums[3]
    }

    /// Twice the log-likelihood ratio of one α over another, where the noise's size is unknown. It is taken to be at
    /// least a third of the filter's claim, so that a signal with no noise proves nothing by rounding errors. The
    /// outputs of one row share the model's error, and so count as one.
    fn favours(&self, share: f64, other: f64) -> f64 {
        let [count, ee, eg, gg] = self.sums;
        let misfit = |share: f64| (ee - 2.0 * share * eg + share * share * gg).max(0.1 * count);
        self.rows * (misfit(other) / misfit(share)).ln()
    }

    /// Whether the outputs go as though the control did nothing.
    pub(super) fn may_be_jammed(&self) -> bool {
        self.misfit < ORDINARY && self.favours(self.share(), 0.0) < CONFIRMED
    }

    /// Whether the outputs have so far answered more against the model than with it, by more than chance.
    pub(super) fn casts_doubt(&self) -> bool {
        self.favours(0.0, 1.0) > CHANCE
    }

    pub(super) fn confirms_model(&self) -> bool {
        self.favours(1.0, 0.0) > CONFIRMED && self.share() < TOLERATED.1
    }

    pub(super) fn shows_jam(&self) -> bool {
        self.was_at_home
            && self.misfit < 0.7 * ORDINARY
            && self.favours(0.0, 1.0) > REFUTED
            && self.favours(self.share(), 0.0) < CHANCE
    }

    pub(super) fn refutes_model(&self) -> bool {
        let (share, nearest) = (self.share(), self.share().clamp(TOLERATED.0, TOLERATED.1));
        self.favours(share, 1.0) > REFUTED && self.favours(share, nearest) > CHANCE
    }
}

pub(super) struct GainTest {
    /// The filter that takes every control, and then one for each that takes it at its level.
    filters: Vec<Observer>,
    levels: Vec<f64>,
    pub(super) controls: Vec<Regression>,
    pub(super) rows: usize,
}

impl GainTest {
    /// From the filter as it stands, with each control stuck where it last acted.
    pub(super) fn new(now: &Row) -> Self {
        let (observer, controls) = (now.observer, now.observer.augmented.controls);
        // The trouble began some rows ago, so its level and any new load are still to be found.
        let mut observer = observer.clone();
        for (load, variance) in (observer.augmented.states()..).zip(&observer.loads.noticeable()) {
            observer.belief.covariance[(load, load)] += ORDINARY.powi(2) * variance;
        }
        Self {
            filters: vec![observer.clone(); controls + 1],
            levels: now.history.last_acted(&observer.augmented.delays),
            controls: vec![Regression::default(); controls],
            rows: 0,
        }
    }

    /// Goes on from the filter as it stands, with the evidence so far.
    pub(super) fn resume(&mut self, now: &Row) {
        let Self { filters, levels, .. } = Self::new(now);
        (self.filters, self.levels) = (filters, levels);
    }

    /// Goes on under the latest model, or starts afresh if that has other states.
    pub(super) fn update_model(&mut self, now: &Row) {
        let latest = &now.observer.augmented;
        if self.filters[0].augmented.is_like(latest) {
            self.filters.iter_mut().for_each(|filter| filter.augmented = latest.clone());
        } else {
            *self = Self::new(now);
        }
    }

    /// Takes a row, and remembers about so many. A healthy filter's errors have these `sizes`. If a filter fails, the
    /// test starts afresh.
    pub(super) fn follow(&mut self, now: &Row, memory: usize, sizes: &[f64]) {
        let acted = now.history.last_acted(&self.filters[0].augmented.delays);
        let correct = |(k, filter): (usize, &mut Observer)| {
            let mut input = acted.clone();
            k.checked_sub(1).into_iter().for_each(|i| input[i] = self.levels[i]);
            filter.drive(input);
            filter.correct(now.readings, &now.settings.compute).ok()
        };
        let Some(all) =
            self.filters.iter_mut().enumerate().map(correct).collect::<Option<Vec<_>>>()
        else {
            return *self = Self::new(now);
        };
        let read = || {
            now.read().map(|(o, reading)| (o, reading, all[0].expected.covariance[(o, o)].sqrt()))
        };
        let error = |k: usize, o: usize, reading: f64| {
            wrap(reading - all[k].expected.mean[o], now.period(o))
        };
        let kept = 1.0 - 1.0 / memory as f64;
        for (k, own) in (1..).zip(&mut self.controls).filter(|_| read().next().is_some()) {
            (own.sums, own.rows) = (own.sums.map(|sum| kept * sum), kept * own.rows + 1.0);
            let mut worst = 0.0_f64;
            for (o, reading, sd) in read() {
                let [stuck, free] = [k, 0].map(|k| error(k, o, reading));
                own.add(stuck / sd, (stuck - free) / sd);
                worst = worst.max(stuck.abs() / sizes[o]);
            }
            own.misfit += RECENT * (worst.min(2.0 * ORDINARY) - own.misfit);
        }
        let misfit = |k: usize| read().map(|(o, y, sd)| (error(k, o, y) / sd).powi(2)).sum::<f64>();
        let best = (0..all.len()).min_by(|&a, &b| misfit(a).total_cmp(&misfit(b)));
        for (filter, correction) in self.filters.iter_mut().zip(all) {
            filter.accept(correction, now.readings);
        }
        let loads = self.filters[best.unwrap_or(0)].loads.clone();
        self.filters.iter_mut().for_each(|filter| filter.loads.clone_from(&loads));
        self.rows += 1;
    }
}

#[cfg(test)]
#[test]
fn the_share_of_the_effect_tells_a_right_model_from_a_jam_and_from_a_reversal() {
    let findings = |share: f64, size: f64| {
        let mut sums = Regression { rows: 40.0, was_at_home: true, ..Regression::default() };
        for k in (0..40).map(f64::from) {
            let g = size * (0.3 * k).sin();
            sums.add(share * g + 1.4 * (k * k).sin(), g);
        }
        [sums.confirms_model(), sums.shows_jam(), sums.refutes_model()]
    };
    assert_eq!(findings(1.0, 5.0), [true, false, false]);
    assert_eq!(findings(0.0, 5.0), [false, true, false]);
    assert_eq!([findings(-1.0, 5.0), findings(4.0, 5.0)], [[false, false, true]; 2]);
    // Moves that are lost in the noise show nothing either way.
    assert_eq!([findings(1.0, 0.3), findings(0.0, 0.3)], [[false; 3]; 2]);
}
