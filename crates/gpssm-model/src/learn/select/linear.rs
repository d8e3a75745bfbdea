//! The choice among linear models: their variants, and whether the log is under feedback.

use gpssm_core::nalgebra::DVector;
use rayon::prelude::*;

use super::judge::{self, Entry, Verdict};
use super::order::{MOST_STEPS, Rung, best_of};
use super::search::Search;
use crate::fitted::modes::{poles, radius};
use crate::learn::data::scan::{Scan, Tie};
use crate::learn::prediction_error::Fit;
use crate::learn::prediction_error::likelihood::{
    advantage, has_noise_model, leaves_noise, likeliest,
};
use crate::learn::prediction_error::starts::{with_integrator, with_loads};
use crate::spec::delays::{Delays, longest};

/// The rows of a step response that show which way an input pushes.
const RESPONSE_ROWS: usize = 30;
/// The rows ahead that a model for a controller is judged on.
const PLANNED_ROWS: usize = 12;
/// A growing mode is believed if it would grow by e to this power over the log, and if holding it to
/// the unit circle costs this much in [`advantage`], or more for one that grows slowly.
const GROWTH: f64 = 15.0;
const SURELY_GROWING: f64 = 60.0;
/// Under control the log is known to be closed-loop, and no free run is asked for. So this share will do.
const UNDER_CONTROL: f64 = 0.2;

/// Whether some input follows an output, against what the input does to that output under `fit`.
fn is_opposed(fit: &Fit, ties: &[Tie]) -> bool {
    let Some(shape) = fit.predictor.shape() else { return false };
    let weights = shape.weights(&fit.predictor.constants);
    let opposes = |(input, tie): (usize, &Tie)| {
        let push = weights.column(shape.states + input).into_owned();
        let step = |state: &DVector<f64>| Some(weights.columns(0, shape.states) * state + &push);
        let response: Vec<DVector<f64>> =
            std::iter::successors(Some(push.clone()), step).take(RESPONSE_ROWS).collect();
        let effect = |o: usize| response.iter().map(|state| state[o]).sum::<f64>();
        tie.follows
            && tie
                .reactions
                .iter()
                .enumerate()
                .map(|(o, reaction)| reaction * effect(o))
                .sum::<f64>()
                < 0.0
    };
    ties.iter().enumerate().any(opposes)
}

impl Search<'_> {
    /// `fit` with no growing mode, unless the rows or the config insist on one.
    fn tamed(&self, fit: &Fit) -> Option<Fit> {
        let held = fit.clone().reshaped(|shape| shape.growing = false);
        let growth = radius(&fit.dynamics()).ln() * fit.record.longest() as f64;
        if self.growing == Some(true) && growth > 0.0 {
            return Some(fit.clone());
        }
        let held = if growth > 0.0 {
            held.settled().and_then(|held| held.descend(MOST_STEPS / 2))
        } else {
            Some(held)
        };
        let Some(held) = held else { return (growth > GROWTH).then(|| fit.clone()) };
        let share = if self.under_control { UNDER_CONTROL } else { 1.0 };
        let needed = share * SURELY_GROWING.max(3.0 * fit.record.len() as f64 / growth);
        let is_believed = growth > share * GROWTH && advantage(fit, &held) > needed;
        Some(if is_believed { fit.clone() } else { held })
    }

    /// `fit` with exact integrators: those of the config, or as many as cost it no likelihood.
    fn integrating(&self, mut fit: Fit) -> Option<Fit> {
        if let Some(outputs) = &self.integrators {
            return outputs.iter().try_fold(fit, |fit, &output| {
                with_integrator(&fit, Some(output))?.descend(MOST_STEPS)
            });
        }
        let near = (20.0 / fit.record.longest() as f64).min(0.05);
        while poles(&fit.dynamics()).iter().any(|pole| (pole.0 - 1.0).hypot(pole.1) < near) {
            let tried = with_integrator(&fit, None).and_then(|fit| fit.descend(MOST_STEPS / 2));
            match tried.filter(|tried| advantage(tried, &fit) > 0.0) {
                Some(better) => fit = better,
                None => break,
            }
        }
        Some(fit)
    }

    /// `rung` under loads that drift.
    fn drifting(&self, rung: &Rung) -> Option<Fit> {
        let states = rung.filtered.predictor.states() + self.survey.outputs.len();
        if !self.states.contains(&states) || !self.affords(states) {
            return None;
        }
        let free = rung
            .free
            .as_ref()
            .map(|fit| fit.clone().reshaped(|shape| shape.growing = self.growing != Some(false)));
        let from_free = [0.03, 0.5].map(|share| with_loads(free.as_ref()?, 0.99, share));
        best_of(from_free.into_iter().chain([with_loads(&rung.filtered, 0.99, 0.03)]).collect())
    }

    /// `entry` with no direct path from the inputs to the outputs, if that costs it no likelihood. Most
    /// plants have none, and a log with few moves says little of it.
    fn indirect(&self, entry: &Entry) -> Option<Entry> {
        let shape = entry
            .fit
            .predictor
            .shape()
            .filter(|shape| shape.order() > shape.outputs && shape.inputs > 0)?;
        let mut fit = entry.fit.clone().reshaped(|shape| shape.indirect = true);
        let rows = fit.predictor.constants.chunks_exact_mut(shape.stride()).take(shape.outputs);
        rows.for_each(|row| row[shape.states..][..shape.inputs].fill(0.0));
        let fit = fit
            .descend(MOST_STEPS)
            .filter(|fit| advantage(fit, &entry.fit) > 0.0 && leaves_noise(fit))?;
        self.entry(fit, &entry.delays)
    }

    pub(super) fn entry(&self, fit: Fit, delays: &Delays) -> Option<Entry> {
        self.tick();
        let entry = Entry {
            validation: fit.validate(
                &self.survey.record(delays, true)?,
                (longest(delays), if self.under_control { PLANNED_ROWS } else { 1 }),
                &self.blocks,
            )?,
            fit,
            delays: delays.clone(),
        };
        Some(entry)
    }

    /// The best linear model. It is `None` if the columns are too many to search, or no fit is finite.
    ///
    /// Under feedback an input follows the output of its own row, which looks like feedthrough. But
    /// earlier outputs also foretell an input that is measured with noise, or that shares a cause
    /// with them. A controller is told from those by its sign: it works against the plant.
    pub(crate) fn linear(&self) -> Option<Verdict> {
        self.orders().first()?;
        let scan = Scan::new(self.survey);
        let ties = scan.ties()?;
        let limits = |suspicious: bool| -> Vec<(isize, isize)> {
            let limit = |(&(least, most), tie): (&(isize, isize), &Tie)| {
                let barred = suspicious && tie.follows && !tie.is_direct;
                let least = if barred { least.max(0).min(most) } else { least };
                (least, most.min(scan.longest).max(least))
            };
            self.limits.iter().zip(&ties).map(limit).collect()
        };
        let mut rungs = self.rungs(&scan, &ties, &limits(true));
        let best = &rungs[likeliest(rungs.iter().map(|rung| &rung.filtered))?];
        let under_feedback = self.under_control || is_opposed(&best.filtered, &ties);
        if !under_feedback && limits(true) != limits(false) && ties.iter().any(|tie| tie.is_instant)
        {
            rungs = self.rungs(&scan, &ties, &limits(false));
        }

        let best = &rungs[likeliest(rungs.iter().map(|rung| &rung.filtered))?];
        let may_drift = |rung: &&Rung| match self.drift {
            Some(drift) => drift,
            None => {
                rung.delays == best.delays
                    && rung.filtered.predictor.states() <= best.filtered.predictor.states()
            }
        };
        let drifting =
            rungs.par_iter().filter(may_drift).map(|rung| (&rung.delays, self.drifting(rung)));
        // A fit of many states that is far behind the best of its kind is not worth validating.
        let least_free = rungs
            .iter()
            .flat_map(|rung| &rung.free)
            .map(Fit::log_error)
            .fold(f64::INFINITY, f64::min);
        let is_hopeful = |rung: &&Rung| {
            rung.filtered.predictor.states() <= self.survey.outputs.len() + 2
                || rung.filtered.log_error() < best.filtered.log_error() + 0.5
                || rung.free.as_ref().is_some_and(|fit| fit.log_error() < least_free + 0.3)
        };
        let plain = rungs.par_iter().filter(|_| self.drift != Some(true)).filter(is_hopeful);
        let plain = plain.flat_map(|rung| {
            [rung.free.clone(), Some(rung.filtered.clone())].map(|fit| (&rung.delays, fit))
        });
        let finish = |(delays, fit): (&Delays, Option<Fit>)| {
            let fit = fit.filter(|fit| self.states.contains(&fit.predictor.states()))?;
            let fit = if has_noise_model(&fit) { self.tamed(&fit)? } else { fit };
            let integrating = self
                .integrating(fit.clone())
                .filter(|new| new.predictor.shape() != fit.predictor.shape())
                .and_then(|fit| self.tamed(&fit));
            let is_set = self.integrators.as_ref().is_some_and(|outputs| !outputs.is_empty());
            let fits = integrating.into_iter().chain((!is_set).then_some(fit));
            Some(
                fits.filter_map(|fit| self.entry(fit.balanced().unwrap_or(fit), delays))
                    .collect::<Vec<_>>(),
            )
        };
        let mut entries: Vec<Entry> = plain.chain(drifting).filter_map(finish).flatten().collect();
        if !under_feedback && self.growing != Some(true) {
            // Only feedback could have kept such a plant in bounds for as long as the log.
            entries.retain(|entry| entry.fit.predictor.shape().is_none_or(|shape| !shape.growing));
        }
        let (best, by_free_run) = match self.under_control {
            true => (judge::choose_filter(&entries)?, false),
            false => judge::choose_linear(&entries, under_feedback)?,
        };
        let simpler = self.indirect(best);
        let best = simpler.as_ref().unwrap_or(best);
        Some(Verdict {
            is_sound: leaves_noise(&best.fit),
            linear: best.clone(),
            curved: None,
            smaller: None,
            by_free_run,
            entries,
        })
    }
}
