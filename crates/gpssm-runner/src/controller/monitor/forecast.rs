//! Does the plant do what plans were promised? Every few rows a forecast starts from the filter's state, and follows
//! the inputs as they come. No row is learned from before it is scored.

use std::sync::Arc;

use gpssm_core::{HostLinearization, wrap};

use super::results::Results;
use super::{Row, TRIAL};
use crate::controller::estimator::augmented::{AugmentedModel, advance};

/// The rows over which the usual error of a trusted model may rise.
const MEMORY: f64 = 300.0;
/// A forecast ends before an unstable mode has grown by this factor.
const GROWTH: f64 = 3.0;
/// A forecast has missed by this many times its usual error, unless that is within this share of the move.
const MISS: (f64, f64) = (3.0, 0.3);
/// So many rows with this many times the usual error endanger a limit, if as much again would pass it.
const ALARM: (usize, f64) = (3, 5.0);

struct Run {
    state: Vec<f64>,
    /// The outputs at its start, and its length so far.
    start: Vec<f64>,
    rows: usize,
    model: Arc<AugmentedModel>,
}

/// Of one output.
#[derive(Clone, Copy, Default)]
struct Scores {
    /// The mean square error: of late, and as it usually is.
    recent: f64,
    usual: f64,
    /// The largest error of late, and the rows for which it has been alarming.
    error: f64,
    alarming: usize,
}

#[derive(Default)]
pub(crate) struct Forecasts {
    run: Option<Run>,
    scores: Vec<Scores>,
    rows: usize,
    pub(super) length: usize,
    /// Whether the last row was far from its forecast, and whether that bore on a limit or on the cost.
    pub(crate) has_missed: bool,
    pub(super) has_fallen_short: bool,
    /// Whether the errors are taking an output past a limit.
    pub(super) is_endangered: bool,
}

impl Forecasts {
    pub(super) fn restart(&mut self) {
        (self.run, self.has_missed, self.has_fallen_short, self.is_endangered) = Default::default();
    }

    /// Scores a row. Until the model `is_trusted`, its errors set what is usual.
    pub(super) fn follow(&mut self, now: &Row, is_trusted: bool, results: &Results) {
        let (augmented, state) = (&now.observer.augmented, now.observer.belief.mean.as_slice());
        let acted = now.history.last_acted(&augmented.delays);
        let mut run = self.run.take().filter(|run| run.model.is_like(augmented));
        if let Some(run) = &mut run {
            let mut next = HostLinearization::new(state.len() + acted.len(), state.len());
            advance(&augmented.maps(0).0, &mut run.state, &acted, &mut next);
            run.rows += 1;
            self.score(now, &augmented.outputs_at(&run.state), &run.start, is_trusted);
            let costs = || Some(results.falls_short(now.cost(state)?, now.cost(&run.state)?));
            self.has_fallen_short |= self.has_missed && costs().unwrap_or(true);
        } else if !is_trusted {
            self.rows = 0;
        }
        if run.as_ref().is_none_or(|run| run.rows >= self.length) {
            let lasting = GROWTH.ln() / augmented.local(state, &acted).growth().max(1.0).ln();
            self.length = (now.settings.control.horizon / 2).min(lasting as usize).clamp(3, TRIAL);
            let (start, model) = (augmented.outputs_at(state), augmented.clone());
            run = Some(Run { state: state.to_vec(), start, rows: 0, model });
        }
        self.run = run;
    }

    fn score(&mut self, now: &Row, forecast: &[f64], start: &[f64], is_trusted: bool) {
        self.scores.resize(forecast.len(), Scores::default());
        (self.rows, self.has_missed, self.is_endangered) = (self.rows + 1, false, false);
        self.has_fallen_short = false;
        let memory = if is_trusted { self.length as f64 } else { self.rows.min(TRIAL) as f64 };
        for (o, reading) in now.read() {
            let [error, moved, promised] =
                [reading - forecast[o], reading - start[o], forecast[o] - start[o]]
                    .map(|gap| if gap.abs() < 1e50 { wrap(gap, now.period(o)) } else { 1e50 });
            let (own, square) = (&mut self.scores[o], error * error);
            let usual = own.usual.sqrt();
            if error.abs() > (MISS.0 * usual).max(MISS.1 * moved.abs().max(promised.abs())) {
                self.has_missed = true;
                self.has_fallen_short |= now.marks.limits[o] != [None; 2];
            }

            // Each new forecast starts with no error, and that is no recovery.
            let faded = own.error * (1.0 - 1.0 / self.length as f64);
            own.error = if error.abs() > faded.abs() { error } else { faded };
            own.alarming = match error.abs() > ALARM.1 * usual {
                true => (own.alarming + 1).min(TRIAL),
                false => own.alarming.saturating_sub(1),
            };
            self.is_endangered |= own.error * moved > 0.0
                && own.alarming >= ALARM.0
                && own.error.abs() > now.reach(o)
                && now.marks.excess(o, reading + own.error) > 0.0;

            own.recent += (square - own.recent) / memory;
            // Quiet rows must not make the errors of ordinary moves look unusual.
            let rise = (own.recent.min(4.0 * own.usual) - own.usual).max(0.0);
            own.usual = if is_trusted { own.usual + rise / MEMORY } else { own.recent };
        }
    }
}
