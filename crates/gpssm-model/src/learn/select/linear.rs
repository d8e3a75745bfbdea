//! The linear candidates: each order's variants, and whether the log is under feedback.

use gpssm_core::nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::budget;
use super::entry::{Entry, Found, likeliest_entry, rank};
use super::order::{MOST_STEPS, Rung, best_of};
use super::search::Search;
use crate::fitted::modes::{poles, radius};
use crate::learn::data::scan::{Scan, Tie};
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::likelihood::{
    advantage, has_noise_model, is_right, leaves_noise, likeliest,
};
use crate::learn::prediction_error::starts::{with_integrator, with_loads};
use crate::learn::prediction_error::{Fit, Focus, Shape};
use crate::spec::delays::{Delays, least, longest};

/// The rows of a step response that show which way an input pushes.
const RESPONSE_ROWS: usize = 30;
/// About the steps that fit a rung's variants and cross-validate them.
const VALIDATING_STEPS: f64 = 150.0;
/// The entries that are also tried with shrinkage.
const SHRUNK: usize = 3;
/// A growing mode is believed if it would grow by e to this power over the log, and if holding it to
/// the unit circle costs this much in [`advantage`], or more for one that grows slowly.
const GROWTH: f64 = 15.0;
const SURELY_GROWING: f64 = 60.0;
/// Under control the log is known to be closed-loop, and no free run is asked for. So this share will do.
const UNDER_CONTROL: f64 = 0.2;

/// Whether some input follows an output, in its own row or later, against what the input does to that output under `fit`.
fn is_opposed(fit: &Fit, ties: &[Tie]) -> bool {
    let Some(shape) = fit.predictor.shape() else { return false };
    let weights = shape.weights(&fit.predictor.constants);
    let opposes = |(input, tie): (usize, &Tie)| {
        let push = weights.column(shape.states + input).into_owned();
        let step = |state: &DVector<f64>| Some(weights.columns(0, shape.states) * state + &push);
        let response: Vec<DVector<f64>> =
            std::iter::successors(Some(push.clone()), step).take(RESPONSE_ROWS).collect();
        let effect = |o: usize| response.iter().map(|state| state[o]).sum::<f64>();
        (tie.follows || tie.is_instant && !tie.is_direct)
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

    /// `entry` with no direct path from the inputs to the outputs, if it still leaves only noise. Most
    /// plants have none, and a log with few moves says little of it.
    fn indirect(&self, entry: &Entry) -> Option<Entry> {
        let shape = entry.fit.predictor.shape().filter(|shape| {
            shape.order() > shape.outputs && shape.inputs > 0 && entry.pairs.is_none()
        })?;
        let mut fit = entry.fit.clone().reshaped(|shape| shape.indirect = true);
        let rows = fit.predictor.constants.chunks_exact_mut(shape.stride()).take(shape.outputs);
        rows.for_each(|row| row[shape.states..][..shape.inputs].fill(0.0));
        let fit = fit.descend(MOST_STEPS).filter(leaves_noise)?;
        self.entry(fit, &entry.delays)
    }

    /// The rungs that the budget lets be cross-validated, with their variants. Those that are nearest to the
    /// likeliest of either kind come first.
    fn hopeful<'r>(&self, rungs: &'r [Rung]) -> Vec<&'r Rung> {
        let beaten = |own: &Fit, kind: fn(&Rung) -> Option<&Fit>| {
            rungs.iter().filter_map(kind).filter(|other| advantage(other, own) > 0.0).count()
        };
        let place = |rung: &&Rung| {
            let by_free_run =
                rung.free.as_ref().map_or(usize::MAX, |own| beaten(own, |rung| rung.free.as_ref()));
            by_free_run.min(beaten(&rung.filtered, |rung| Some(&rung.filtered)))
        };
        let (mut hopeful, mut left) = (Vec::from_iter(rungs), budget::VALIDATION * self.budget);
        hopeful.sort_by_cached_key(place);
        hopeful.retain(|rung| {
            let (states, is_within) = (rung.filtered.predictor.states(), left > 0.0);
            left -= VALIDATING_STEPS * self.work(states, 0);
            // A GP starts from the low orders, which cost little.
            is_within || states <= 3
        });
        hopeful
    }

    /// The outputs' averages, whatever the inputs do. Any other model must forecast better than that.
    fn constant(&self) -> Option<Entry> {
        let (inputs, outputs, delays) =
            (self.survey.inputs(), self.survey.outputs.len(), least(&self.limits));
        let shape = Shape { input_sds: vec![0.0; inputs], ..Shape::new(outputs, inputs, outputs) };
        let weights = DMatrix::zeros(outputs, shape.stride());
        let fit = Fit::linear(shape.clone(), &weights, self.survey.record(&delays, Rows::Sample)?)?;
        self.entry(fit.reshaped(|shape| shape.slowest = 0.0).descend(2)?, &delays)
    }

    /// The best few of the entries that are found, with their inputs' weights shrunk.
    fn shrunk(&self, found: &Found) -> Vec<Entry> {
        let error = |entry: &Entry| entry.validation.score(found.focus).error();
        let mut best: Vec<&Entry> =
            found.entries.iter().filter(|entry| entry.pairs.is_none()).collect();
        best.sort_by(|a, b| error(a).total_cmp(&error(b)));
        best.truncate(SHRUNK);
        best.retain(|entry| {
            self.survey.inputs() > 1
                && self.work(entry.fit.predictor.states(), 0) < budget::GP_STEP * self.budget
        });
        best.into_par_iter()
            .filter_map(|entry| self.entry(entry.fit.clone().shrunk()?, &entry.delays))
            .collect()
    }

    /// The linear entries. It is `None` if the columns are too many to search, or no fit is finite.
    ///
    /// Under feedback an input follows the output of its own row, which looks like feedthrough. But
    /// earlier outputs also foretell an input that is measured with noise, or that shares a cause
    /// with them. A controller is told from those by its sign: it works against the plant.
    pub(crate) fn linear(&self) -> Option<Found> {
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
        let hopeful = self.hopeful(&rungs);
        let drifting = hopeful
            .par_iter()
            .copied()
            .filter(may_drift)
            .map(|rung| (&rung.delays, self.drifting(rung)));
        let plain = hopeful.par_iter().filter(|_| self.drift != Some(true));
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
        let delays = entries.get(likeliest_entry(&entries)?)?.delays.clone();
        let high = self.high_order(&rungs, &delays).filter(|_| !self.is_told());
        entries.extend(high.and_then(|(fit, delays)| self.entry(fit, &delays)));
        entries.extend(self.pairs(scan.longest, under_feedback));
        let likeliest = &entries[likeliest_entry(&entries)?];
        let grows = likeliest.fit.predictor.shape().is_some_and(|shape| shape.growing);
        let under_feedback = self.under_control
            || grows
            || under_feedback && leaves_noise(&likeliest.fit) && has_noise_model(&likeliest.fit);
        let is_causal = |entry: &Entry| {
            entry.delays.iter().zip(least(&self.limits)).all(|(own, least)| *own >= least)
        };
        if under_feedback && entries.iter().any(is_causal) {
            entries.retain(is_causal);
        }
        // With no inputs a free run soon says nothing, and the noise is all there is to model.
        let is_simulated = !under_feedback && self.survey.inputs() > 0;
        let focus = if is_simulated { Focus::Simulation } else { Focus::Prediction };
        rank(&mut entries, focus);
        let mut found = Found { entries, outvoted: Vec::new(), focus, under_feedback };

        // No direct path explains a slow start as a short delay or a noise model does, and with fewer values.
        let is_plain = |entry: &&Entry| longest(&entry.delays) == 0 && !has_noise_model(&entry.fit);
        let plain: Vec<Entry> = found.entries.iter().filter(is_plain).cloned().collect();
        let plain = likeliest_entry(&plain)
            .map(|place| &plain[place])
            .filter(|_| is_simulated && !is_plain(&&found.entries[0]));
        let mut more: Vec<Entry> = plain
            .into_iter()
            .chain([&found.entries[0]])
            .filter_map(|entry| self.indirect(entry))
            .collect();
        if is_simulated && !self.is_told() {
            more.extend(self.shrunk(&found));
            more.extend(
                self.states.contains(&self.survey.outputs.len()).then(|| self.constant()).flatten(),
            );
        }
        found.entries.extend(more);
        rank(&mut found.entries, focus);
        if !is_simulated || leaves_noise(&found.entries[0].fit) {
            // For predictions, and among models that can be right, the likelihood has spoken, and more surely than the folds can.
            let is_settled = is_right(&found.entries[0].fit);
            let is_open = |entry: &Entry| {
                is_simulated
                    && (!(is_settled || leaves_noise(&entry.fit))
                        || entry.fit.predictor.shape().is_some_and(Shape::is_shrunk))
            };
            let (open, outvoted): (Vec<_>, _) =
                found.entries.split_off(1).into_iter().partition(is_open);
            found.entries.extend(open);
            found.outvoted = outvoted;
        }
        Some(found)
    }
}
