//! Linear fits of rising order, under each set of dead times that is worth a look.

use rayon::prelude::*;

use super::budget;
use super::search::Search;
use crate::learn::data::record::Record;
use crate::learn::data::scan::{Scan, Tie};
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::likelihood::{advantage, likeliest};
use crate::learn::prediction_error::starts::{Subspace, observed, with_lag};
use crate::learn::prediction_error::{Fit, Gain, Shape, step_work};
use crate::spec::delays::{self, Delays};
use crate::spec::form::Head;

/// The hidden states that are tried, beyond one state for each output.
const HIDDEN: [usize; 9] = [0, 1, 2, 3, 4, 5, 7, 9, 11];
/// The orders in a row that may gain nothing before the search ends.
const PATIENCE: usize = 2;
/// An error of this share of the outputs leaves no need for more states.
const EXACT: f64 = 3e-4;
/// The steps in which a start shows its worth, and the most that the best start then gets.
const TRIAL_STEPS: usize = 4;
pub(super) const MOST_STEPS: usize = 40;
/// The orders beyond those, of which a subspace fit picks one, and the blocks of that fit.
const HIGH_ORDERS: [usize; 12] = [8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 60];
const HIGH_BLOCKS: usize = 64;
/// The most rows of a delay that may be only a lag.
const SHORT_DELAY: isize = 3;

/// The two fits of one order.
#[derive(Clone)]
pub(super) struct Rung {
    pub(super) delays: Delays,
    /// To the free run.
    pub(super) free: Option<Fit>,
    /// With a noise model. Its modes may grow.
    pub(super) filtered: Fit,
}

/// The best of `starts` after a few steps, fitted to the end.
pub(super) fn best_of(starts: Vec<Option<Fit>>) -> Option<Fit> {
    let tried: Vec<Fit> =
        starts.into_par_iter().filter_map(|fit| fit?.descend(TRIAL_STEPS)).collect();
    let best = tried.into_iter().min_by(|a, b| a.log_error().total_cmp(&b.log_error()))?;
    let fit = best.descend(MOST_STEPS)?;
    Some(fit.balanced().unwrap_or(fit))
}

/// The rung whose fit of one `kind` is the likeliest, and its ladder.
fn leading(ladders: &[Vec<Rung>], kind: fn(&Rung) -> Option<&Fit>) -> Option<(usize, &Rung)> {
    let rungs = ladders
        .iter()
        .enumerate()
        .flat_map(|(index, ladder)| ladder.iter().map(move |rung| (index, rung)));
    let rungs: Vec<_> = rungs.filter(|(_, rung)| kind(rung).is_some()).collect();
    likeliest(rungs.iter().filter_map(|(_, rung)| kind(rung))).map(|place| rungs[place])
}

impl Search<'_> {
    /// The multiplications in a step of a fit with this many states, and this many weights of a GP.
    pub(super) fn work(&self, states: usize, weights: usize) -> f64 {
        let (rows, outputs) = (self.survey.sampled().len(), self.survey.outputs.len());
        let shape = Shape::new(states, self.survey.inputs(), outputs);
        let moved = if weights > 0 { states * shape.stride() + weights } else { shape.moved() };
        step_work(rows, states, outputs, moved + states * outputs)
    }

    fn has_rows_for(&self, states: usize) -> bool {
        let outputs = self.survey.outputs.len();
        8 * states * (outputs + self.survey.inputs() + 1)
            < self.survey.plain.len().min(2 * self.survey.sampled().len()) * outputs
    }

    /// Whether to search at all. The plain model stands in where there is no time to, or where the budget
    /// does not reach to a speed for each output.
    pub(super) fn is_worth_it(&self, head: &Head) -> bool {
        let states = (2 * self.survey.outputs.len()).max(*self.states.start());
        !self.has_plain
            || !head.is_hurried && self.work(states, 0) < budget::ORDER_STEP * self.budget
    }

    /// Whether a fit of this many states has rows enough, and is within the budget.
    pub(super) fn affords(&self, states: usize) -> bool {
        match states == *self.states.start() {
            true => self.work(states, 0) < budget::FIRST_STEP * self.budget,
            false => {
                self.work(states, 0) < budget::ORDER_STEP * self.budget && self.has_rows_for(states)
            }
        }
    }

    /// `delays` less the short ones. States can stand in for those, and nothing undoes one that is too long.
    pub(super) fn without_short(&self, delays: &Delays) -> Delays {
        let kept =
            |(&own, least): (&isize, isize)| if own <= SHORT_DELAY { own.min(least) } else { own };
        delays.iter().zip(delays::least(&self.limits)).map(kept).collect()
    }

    /// A free run of more states than any rung has, if a subspace fit shows that they help. Resonant
    /// structures need them.
    pub(super) fn high_order(&self, rungs: &[Rung], delays: &Delays) -> Option<(Fit, Delays)> {
        let (inputs, outputs) = (self.survey.inputs(), self.survey.outputs.len());
        let free_runs = || rungs.iter().filter_map(|rung| rung.free.as_ref());
        let best = free_runs().nth(likeliest(free_runs())?)?;
        let reached = rungs.iter().map(|rung| rung.filtered.predictor.states()).max()?;
        let is_open = |&states: &usize| {
            states > reached
                && self.states.contains(&states)
                && self.has_rows_for(states)
                && self.work(states, 0) < budget::HIGH_ORDER_STEP * self.budget
        };
        let orders: Vec<usize> = HIGH_ORDERS.into_iter().filter(is_open).collect();
        orders.first().filter(|_| !(best.is_white() || self.under_control))?;
        let delays = self.without_short(delays);
        let record = self.survey.record(&delays, Rows::Sample)?;
        let subspace = Subspace::new(self.survey, &record, HIGH_BLOCKS, 1)?;
        let start = |states: usize| {
            subspace.start(&Shape::new(states, inputs, outputs))?.with_gain(Gain::None).settled()
        };
        let mut starts: Vec<Fit> = orders.into_par_iter().filter_map(start).collect();
        let start = starts.swap_remove(likeliest(starts.iter())?);
        let steps =
            (budget::HIGH_ORDER * self.budget / self.work(start.predictor.states(), 0)) as usize;
        let fit = (start.log_error() < best.log_error())
            .then_some(start)?
            .descend(steps.min(MOST_STEPS))?;
        Some((fit.balanced().unwrap_or(fit), delays))
    }

    pub(super) fn orders(&self) -> Vec<usize> {
        let outputs = self.survey.outputs.len();
        let loads = if self.drift == Some(true) { outputs } else { 0 };
        let most = self.states.end().saturating_sub(loads);
        let mut orders: Vec<usize> =
            HIDDEN.iter().map(|hidden| outputs + hidden).filter(|&n| n < most).collect();
        orders.extend(
            Some(most).filter(|&n| self.states.start() == self.states.end() && n >= outputs),
        );
        orders.retain(|&order| self.affords(order));
        orders
    }

    /// The fits of the last of `orders` under these delays, and of those before it that lead there.
    /// It ends early once more states gain nothing, unless the order is set.
    fn ladder(&self, delays: &Delays, orders: &[usize], mut rungs: Vec<Rung>) -> Vec<Rung> {
        let Some(record) = self.survey.record(delays, Rows::Sample) else { return rungs };
        let blocks = (orders.last().unwrap_or(&0) / self.survey.outputs.len() + 4).max(8);
        let reaches = [(blocks, blocks), (blocks + 4, (record.len() / 12).clamp(2 * blocks, 300))];
        let subspaces: Vec<Subspace> = (reaches.par_iter())
            .filter_map(|&(count, reach)| Subspace::new(self.survey, &record, count, reach))
            .collect();
        let slow = 1.0 - 5.0 / (record.longest() as f64).max(20.0);
        let mut idle = 0;
        for &states in &orders[rungs.len().min(orders.len())..] {
            let (inputs, outputs) = (self.survey.inputs(), self.survey.outputs.len());
            let growing = self.growing != Some(false);
            let shape = Shape { growing, ..Shape::new(states, inputs, outputs) };
            let grown = |fit: &Fit, pole: f64| {
                (fit.predictor.states()..states).try_fold(fit.clone(), |fit, n| {
                    with_lag(&fit, pole.powi((states - n).pow(2) as i32))
                })
            };
            let fresh = || subspaces.iter().map(|subspace| subspace.start(&shape));
            let lags = |fit: Option<&Fit>| [0.3, slow].map(|pole| grown(fit?, pole));
            let freed = |fit: Option<Fit>| {
                fit?.reshaped(|shape| shape.growing = false).with_gain(Gain::None).settled()
            };
            let last = rungs.last();
            let (free, filtered) = rayon::join(
                || {
                    best_of(
                        fresh()
                            .map(freed)
                            .chain(lags(last.and_then(|last| last.free.as_ref())))
                            .collect(),
                    )
                },
                || best_of(fresh().chain(lags(last.map(|last| &last.filtered))).collect()),
            );
            // Each starts the other, where that is already better or nearly so.
            let crossed = |own: Option<Fit>, start: Option<Fit>| {
                let tried = start.and_then(|start| start.descend(2));
                match (own, tried) {
                    (Some(own), Some(tried)) if own.log_error() < tried.log_error() + 1e-3 => {
                        Some(own)
                    }
                    (own, tried) => best_of(vec![tried]).or(own),
                }
            };
            let watched = free
                .clone()
                .and_then(|fit| observed(fit.reshaped(|shape| shape.growing = growing), 1e-4));
            let (free, filtered) =
                (crossed(free, freed(filtered.clone())), crossed(filtered, watched));
            self.tick();
            let Some(filtered) = filtered else { continue };
            let gains = |new: &Fit, old: &Fit| {
                advantage(new, old) > 0.0
                    && new.log_error() < old.log_error() - 0.03
                    && old.log_error() > EXACT.ln()
            };
            let better = rungs.iter().all(|rung| gains(&filtered, &rung.filtered))
                || free
                    .iter()
                    .any(|new| rungs.iter().flat_map(|rung| &rung.free).all(|old| gains(new, old)));
            rungs.push(Rung { delays: delays.clone(), free, filtered });
            idle = if better { 0 } else { idle + 1 };
            if idle >= PATIENCE && self.states.start() < self.states.end() {
                break;
            }
        }
        rungs
    }

    /// Moves each delay for as long as that makes `rung` likelier, by steps that double.
    fn climb(&self, rung: &Rung, limits: &[(isize, isize)]) -> Delays {
        let (mut delays, mut fit) = (rung.delays.clone(), rung.filtered.clone());
        for (input, way) in (0..delays.len()).flat_map(|input| [(input, -1), (input, 1)]) {
            let mut step = 1;
            for _ in 0..12 {
                if self.has_spent(budget::DELAYS) {
                    return delays;
                }
                let mut tried = delays.clone();
                tried[input] = (tried[input] + way * step).clamp(limits[input].0, limits[input].1);
                let moved = self.survey.record(&tried, Rows::Sample).filter(|_| tried != delays);
                // Both are scored on the rows that both have.
                let shared = moved
                    .as_ref()
                    .map(|new| if new.len() < fit.record.len() { new } else { &fit.record });
                let on = |record: &Record| {
                    fit.moved_to(record.with_pieces(shared?.pieces.clone()))
                        .descend(2 * TRIAL_STEPS)
                };
                let (new, old) = rayon::join(|| on(moved.as_ref()?), || on(&fit.record));
                match new.zip(old).filter(|(new, old)| advantage(new, old) > 2.0).zip(moved) {
                    Some(((new, _), moved)) => {
                        (delays, fit, step) = (tried, new.moved_to(moved), 2 * step)
                    }
                    None if step > 1 => step = 1,
                    None => break,
                }
            }
        }
        delays
    }

    /// The rungs under every set of delays that is worth a look.
    pub(super) fn rungs(&self, scan: &Scan, ties: &[Tie], limits: &[(isize, isize)]) -> Vec<Rung> {
        let orders = self.orders();
        let instant = |(&(least, most), tie): (&(isize, isize), &Tie)| {
            (-isize::from(tie.is_instant)).clamp(least, most)
        };
        let mut tried = vec![delays::least(limits), limits.iter().zip(ties).map(instant).collect()];
        if ties.iter().any(|tie| tie.is_instant) {
            tried.push(limits.iter().map(|&(least, most)| (-1).clamp(least, most)).collect());
        }
        tried.dedup();
        let undelayed = tried.len();
        for found in [true, false].into_iter().filter_map(|one_step| scan.delays(limits, one_step))
        {
            tried.extend((!tried.contains(&found)).then_some(found));
        }
        let low = &orders[..orders.len().min(3)];
        let mut ladders: Vec<Vec<Rung>> =
            tried.par_iter().map(|delays| self.ladder(delays, low, Vec::new())).collect();
        let mut extended = Vec::new();
        for _ in 0..6 {
            let Some((index, best)) = leading(&ladders, |rung| Some(&rung.filtered)) else { break };
            let (best, reached) = (best.clone(), best.filtered.predictor.states());
            // A state can stand in for a row of delay, so the order below is tried as well.
            let below =
                ladders[index].iter().rfind(|rung| rung.filtered.predictor.states() < reached);
            let climbed =
                [Some(&best), below].into_iter().flatten().map(|rung| self.climb(rung, limits));
            let fresh: Vec<Delays> = climbed.filter(|delays| !tried.contains(delays)).collect();
            if let Some(delays) = fresh.into_iter().next() {
                let count = orders.iter().filter(|&&order| order <= reached).count().max(low.len());
                ladders.push(self.ladder(&delays, &orders[..count], Vec::new()));
                tried.push(delays);
            } else if extended.contains(&index) {
                break;
            } else {
                ladders[index] =
                    self.ladder(&best.delays, &orders, std::mem::take(&mut ladders[index]));
                extended.push(index);
            }
        }
        // Whatever a low order made of the delays, the best free run's own must have had its chance.
        let by_free = leading(&ladders, |rung| rung.free.as_ref()).map(|(index, _)| index);
        let by_filtered = leading(&ladders, |rung| Some(&rung.filtered)).map(|(index, _)| index);
        // A smooth input fits under any short delay at a low order, so no delay has its chance too.
        let least_error = |ladder: &Vec<Rung>| {
            ladder
                .iter()
                .take(low.len())
                .flat_map(|rung| &rung.free)
                .map(Fit::log_error)
                .fold(f64::INFINITY, f64::min)
        };
        let errors: Vec<f64> = ladders.iter().map(least_error).collect();
        let in_reach =
            (0..undelayed).filter(|&k| errors.iter().all(|error| errors[k] < error + 0.3));
        for index in by_free.into_iter().chain(by_filtered).chain(in_reach) {
            if !extended.contains(&index) && !self.has_spent(budget::ORDERS) {
                ladders[index] =
                    self.ladder(&tried[index], &orders, std::mem::take(&mut ladders[index]));
                extended.push(index);
            }
        }
        ladders.concat()
    }
}
