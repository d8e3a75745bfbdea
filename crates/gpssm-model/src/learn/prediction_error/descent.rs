//! A predictor on its rows, and the damped Gauss–Newton steps that fit it.

use super::gp::Prior;
use super::pass::Sweep;
use super::predictor::{Gain, Mean, Predictor};
use super::stepper::{Stepper, blocks};
use crate::learn::data::record::Record;
use crate::learn::data::regression::{correlation_time, lagged};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View, add_product};
use gpssm_core::{Gaussian, dense};
use gpssm_expr::Order;
use rayon::prelude::*;

/// Errors count as no smaller than this share of their output's size, so that a log with no noise
/// has a finite likelihood.
const LEAST_ERROR: f64 = 1e-6;
/// The damping that a descent starts with, and that at which it gives up.
const DAMPING: (f64, f64) = (1e-4, 1e5);
/// A step has converged if it gains less than this share of the squared errors.
const TOLERANCE: f64 = 3e-4;
/// The pieces are shared out in at most this many groups, which the rows alone decide, so that the
/// sum is the same on any number of cores.
const MOST_SHARES: usize = 8;
const ROWS_PER_SHARE: usize = 3000;

/// The multiplications in a step that moves so many `values`: to carry each one's sensitivities, to fold
/// them into the Gauss–Newton matrix, and to run the model.
pub(crate) fn step_work(rows: usize, states: usize, outputs: usize, values: usize) -> f64 {
    let columns = values + states;
    rows as f64 * (columns * (states * (states + 2) + outputs * columns / 2) + 1000) as f64
}

#[derive(Clone, Debug)]
pub(crate) struct Fit {
    pub(crate) predictor: Predictor,
    pub(crate) record: Record,
    /// x₀ of each piece.
    pub(crate) starts: Vec<DVector<f64>>,
    /// The prior of each x₀. Only its diagonal counts.
    pub(crate) start_prior: Arc<Gaussian>,
    /// The size of each output.
    pub(crate) sizes: Vec<f64>,
    /// Each output's mean square error.
    pub(crate) variances: Vec<f64>,
    /// How many rows of each output's errors hold as much as one independent error.
    pub(crate) memory: Vec<f64>,
    /// [`log_error`](Self::log_error) after each step.
    pub(crate) losses: Vec<f64>,
    /// Whether each step pulls growing modes back.
    pub(super) is_restrained: bool,
    /// The first values, for each whether a step moves its logarithm.
    pub(super) in_logs: Vec<bool>,
}

/// The Gauss–Newton system for the free values, with every x₀ eliminated.
pub(super) struct Normal {
    /// The place of each free value among all of them.
    pub(super) free: Vec<usize>,
    /// The priors' precision included.
    pub(super) hessian: DMatrix<f64>,
    downhill: DVector<f64>,
    /// For each piece: its x₀'s own step, and how that falls with the values' step.
    starts: Vec<(DVector<f64>, DMatrix<f64>)>,
}

impl Fit {
    /// Every piece starts from the prior's mean.
    pub(crate) fn new(
        predictor: Predictor,
        record: Record,
        start_prior: Gaussian,
        sizes: Vec<f64>,
    ) -> Self {
        Self {
            starts: vec![start_prior.mean.clone(); record.pieces.len()],
            start_prior: Arc::new(start_prior),
            variances: vec![f64::INFINITY; sizes.len()],
            memory: vec![1.0; sizes.len()],
            losses: Vec::new(),
            is_restrained: true,
            in_logs: Vec::new(),
            predictor,
            record,
            sizes,
        }
    }

    /// Each output's errors, at the rows where it is measured. Any `states` get the state at each row,
    /// as far as the run is finite.
    fn run(&self, mut states: Option<&mut Vec<f64>>) -> Option<Vec<Vec<f64>>> {
        let (mut stepper, rows) =
            (Stepper::new(&self.predictor, Order::Values), &*self.record.rows);
        let is_scaled = matches!(self.predictor.gain, Gain::Filtered(_));
        let mut errors: Vec<_> =
            self.sizes.iter().map(|_| Vec::with_capacity(self.record.len())).collect();
        for (piece, start) in self.record.pieces.iter().zip(&self.starts) {
            stepper.state.copy_from_slice(start.as_slice());
            for block in blocks(piece.clone()) {
                stepper.run(rows, block.clone(), true).then_some(())?;
                let (points, stride) = (&*stepper.points.values, stepper.points.stride);
                for (o, (errors, at)) in errors.iter_mut().zip(stepper.errors.clone()).enumerate() {
                    for (t, row) in
                        block.clone().enumerate().filter(|&(_, row)| rows.output(row)[o].is_some())
                    {
                        let scale = if is_scaled { self.predictor.gain_at(row).1[o] } else { 1.0 };
                        errors.push(points[t * stride + at] * scale);
                    }
                }
                if let Some(states) = &mut states {
                    (0..block.len())
                        .for_each(|t| states.extend(&points[t * stride..][..start.len()]));
                }
            }
        }
        Some(errors)
    }

    /// The state at each row of each piece, one in each column.
    pub(crate) fn states(&self) -> Option<DMatrix<f64>> {
        let mut states = Vec::with_capacity(self.record.len() * self.predictor.states());
        self.run(Some(&mut states))?;
        Some(DMatrix::from_vec(self.predictor.states(), self.record.len(), states))
    }

    /// Each output's errors, at the rows where it is measured. `None` if the run is not finite.
    pub(crate) fn errors(&self) -> Option<Vec<Vec<f64>>> {
        self.run(None)
    }

    /// The same predictor on other pieces. Each starts where this run passes its first row, if it does.
    pub(crate) fn moved_to(&self, record: Record) -> Self {
        let mut starts = vec![self.start_prior.mean.clone(); record.pieces.len()];
        let (mut states, mut next) = (Vec::new(), 0);
        self.run(Some(&mut states));
        for (row, state) in self.record.each().zip(states.chunks_exact(self.predictor.states())) {
            while let Some(piece) = record.pieces.get(next).filter(|piece| piece.start <= row) {
                if piece.contains(&row) {
                    starts[next].copy_from_slice(state);
                }
                next += 1;
            }
        }
        Self { record, starts, ..self.clone() }
    }

    /// The number of measured values of each output.
    pub(crate) fn counts(&self) -> Vec<f64> {
        let count = |o: usize| {
            self.record.each().filter(|&row| self.record.rows.output(row)[o].is_some()).count()
        };
        (0..self.sizes.len()).map(|o| count(o).max(1) as f64).collect()
    }

    /// Measures the errors' size and memory.
    fn note(&mut self, errors: &[Vec<f64>]) {
        self.note_sizes(errors);
        self.memory = errors.iter().map(|errors| correlation_time(errors)).collect();
    }

    fn note_sizes(&mut self, errors: &[Vec<f64>]) {
        for (o, errors) in errors.iter().enumerate() {
            self.variances[o] = self.floored(o, lagged(errors, 0) / errors.len().max(1) as f64);
        }
    }

    fn floored(&self, output: usize, variance: f64) -> f64 {
        variance + (LEAST_ERROR * self.sizes[output]).powi(2)
    }

    /// The factor that whitens each output's errors. Correlated errors count for less, or the priors
    /// would be outvoted by rows that only repeat each other.
    fn weights(&self) -> Vec<f64> {
        self.variances
            .iter()
            .zip(&self.memory)
            .map(|(v, memory)| (v * memory).sqrt().recip())
            .collect()
    }

    /// Twice the negative log-prior of the values and of every x₀.
    pub(super) fn penalty(&mut self, priors: &[Prior]) -> f64 {
        let values = self.predictor.values_mut().zip(priors).filter(|(_, prior)| prior.1 > 0.0);
        let values: f64 = values.map(|(value, (mean, sd))| ((*value - mean) / sd).powi(2)).sum();
        let (mean, variances) = (&self.start_prior.mean, self.start_prior.covariance.diagonal());
        let offset =
            |start: &DVector<f64>| (start - mean).map(|d| d * d).component_div(&variances).sum();
        values + self.starts.iter().map(offset).sum::<f64>()
    }

    pub(super) fn normal(&mut self, priors: &[Prior]) -> Option<Normal> {
        let free: Vec<usize> = (0..priors.len()).filter(|&k| priors[k].1 > 0.0).collect();
        let (size, states) = (free.len(), self.predictor.states());
        let work = step_work(self.record.len(), states, self.sizes.len(), size);
        self.record.work.fetch_add(work as u64, Ordering::Relaxed);
        let values: Vec<f64> = self.predictor.values_mut().map(|value| *value).collect();
        let (weights, rows) = (&self.weights(), &*self.record.rows);
        let pull = self.start_prior.covariance.diagonal().map(f64::recip);
        let share = |pieces: &[usize]| {
            let (mut part, mut sweep) =
                (Normal::empty(size), Sweep::new(&self.predictor, rows, &free, weights));
            for &index in pieces {
                let start = &self.starts[index];
                let gram = sweep.gram(self.record.pieces[index].clone(), start.as_slice());
                let own = gram.view((size, size), (states, states)) + DMatrix::from_diagonal(&pull);
                let downhill = gram.view((size, size + states), (states, 1))
                    - (start - &self.start_prior.mean).component_mul(&pull);
                let (own, cross) =
                    (dense::cholesky(&own).ok()?, gram.view((size, 0), (states, size)));
                let cross = own.solve_lower_triangular(&cross)?;
                let downhill = own.solve_lower_triangular(&downhill)?;
                let columns = part.hessian.as_mut_slice().chunks_exact_mut(size.max(1));
                for (sums, column) in columns.zip(gram.as_slice().chunks_exact(gram.nrows())) {
                    sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry);
                }
                add_product(part.hessian.as_mut_slice(), -1.0, cross.flipped(), View::from(&cross));
                part.downhill += gram.view((0, size + states), (size, 1)) - cross.tr_mul(&downhill);
                part.starts.push((
                    own.tr_solve_lower_triangular(&downhill)?.column(0).into(),
                    own.tr_solve_lower_triangular(&cross)?,
                ));
            }
            Some(part)
        };
        let pieces: Vec<usize> = (0..self.starts.len()).collect();
        let shares = (self.record.len() / ROWS_PER_SHARE).clamp(1, MOST_SHARES);
        let parts: Vec<Normal> = pieces
            .par_chunks(pieces.len().div_ceil(shares).max(1))
            .map(share)
            .collect::<Option<_>>()?;
        let mut parts = parts.into_iter();
        let mut normal = parts.next().unwrap_or_else(|| Normal::empty(size));
        for part in parts {
            normal.hessian += part.hessian;
            normal.downhill += part.downhill;
            normal.starts.extend(part.starts);
        }
        for (column, &k) in free.iter().enumerate() {
            let (mean, sd) = priors[k];
            normal.hessian[(column, column)] =
                normal.hessian[(column, column)].max(0.0) + sd.powi(-2);
            normal.downhill[column] -= (values[k] - mean) / (sd * sd);
        }
        normal.free = free;
        normal.hessian.as_slice().iter().all(|entry| entry.is_finite()).then_some(normal)
    }

    /// This fit after one step with this `damping`.
    fn stepped(&self, normal: &Normal, damping: f64) -> Option<Self> {
        let mut damped = normal.hessian.clone();
        damped.set_diagonal(&(damped.diagonal() * (1.0 + damping)));
        for (column, &k) in normal.free.iter().enumerate() {
            // A value that is pressed against its limit stays there, and the others do without it.
            if self.predictor.is_at_limit(k, normal.downhill[column]) {
                damped[(column, column)] *= 1e12;
            }
        }
        let factor = dense::exact_cholesky(damped)?;
        let step =
            factor.tr_solve_lower_triangular(&factor.solve_lower_triangular(&normal.downhill)?)?;
        let mut trial = self.clone();
        let mut values: Vec<&mut f64> = trial.predictor.values_mut().collect();
        for (&k, change) in normal.free.iter().zip(&step) {
            match self.in_logs.get(k) {
                Some(true) => *values[k] *= (change / *values[k]).clamp(-2.0, 2.0).exp(),
                _ => *values[k] += change,
            }
        }
        for (start, (own, by_values)) in trial.starts.iter_mut().zip(&normal.starts) {
            *start += own / (1.0 + damping) - by_values * &step;
        }
        (!self.is_restrained || trial.restrain()).then_some(trial)
    }

    /// Pulls the growing modes of the mean and of the predictor back, and returns whether it could.
    pub(super) fn restrain(&mut self) -> bool {
        let Predictor { mean, constants, gain, gp } = &mut self.predictor;
        match mean {
            Mean::Linear(shape) => {
                shape.stabilize(constants);
                match gain {
                    Gain::Learned(gain) if gp.is_none() => {
                        shape.stabilize_predictor(constants, gain, self.record.longest()).is_some()
                    }
                    _ => true,
                }
            }
            Mean::Compiled(compiled) => {
                crate::fitted::modes::stabilize(compiled, constants, 1.0);
                true
            }
        }
    }

    /// Takes at most this many steps. It is `None` if even the start does not run.
    pub(crate) fn descend(self, steps: usize) -> Option<Self> {
        let priors = self.predictor.priors();
        self.descend_under(priors, steps)
    }

    /// Fits each x₀ alone.
    pub(crate) fn settled(self) -> Option<Self> {
        let held = self.predictor.priors().into_iter().map(|(mean, _)| (mean, 0.0)).collect();
        self.descend_under(held, 4)
    }

    pub(super) fn descend_under(mut self, priors: Vec<Prior>, steps: usize) -> Option<Self> {
        let mut errors = self.errors()?;
        self.note(&errors);
        let counts: Vec<f64> = errors.iter().map(|errors| errors.len().max(1) as f64).collect();
        let (mut damping, mut small) = (DAMPING.0, 0);
        for _ in 0..steps {
            let weights = self.weights();
            let misfit = |errors: &[Vec<f64>]| -> f64 {
                errors.iter().zip(&weights).map(|(e, weight)| lagged(e, 0) * weight * weight).sum()
            };
            let before = misfit(&errors) + self.penalty(&priors);
            let Some(normal) = self.normal(&priors) else { break };
            let (after, mut tries) = (
                |mut trial: Self| {
                    let errors = trial.errors()?;
                    let after = misfit(&errors) + trial.penalty(&priors);
                    (after < before).then_some((trial, errors, after))
                },
                0,
            );
            let accepted = loop {
                match self.stepped(&normal, damping).and_then(after) {
                    None if damping < DAMPING.1 => (damping, tries) = (damping * 6.0, tries + 1),
                    result => break result,
                }
            };
            let Some((trial, new_errors, after)) = accepted else { break };
            (self, errors) = (trial, new_errors);
            damping = (damping / if tries == 0 { 10.0 } else { 2.0 }).max(1e-14);
            self.note_sizes(&errors);
            self.losses.push(self.log_error());
            let rows: f64 =
                counts.iter().zip(&self.memory).map(|(count, memory)| count / memory).sum();
            small = if before - after < (TOLERANCE * rows).min(0.3) { small + 1 } else { 0 };
            if small == 2 {
                break;
            }
        }
        self.note(&errors);
        Some(self)
    }

    /// Whether its errors are uncorrelated from row to row.
    pub(crate) fn is_white(&self) -> bool {
        self.memory.iter().all(|&memory| memory < 1.2)
    }

    /// The mean logarithm of the outputs' RMS errors.
    pub(crate) fn log_error(&self) -> f64 {
        self.variances.iter().map(|variance| 0.5 * variance.ln()).sum::<f64>()
            / self.variances.len() as f64
    }

    /// The covariance of the first `count` values with the others integrated out, and their precision
    /// with the others held. Both are zero for a value that is itself held.
    pub(crate) fn posterior(&mut self, count: usize) -> Option<(DMatrix<f64>, DMatrix<f64>)> {
        let normal = self.normal(&self.predictor.priors())?;
        let placed = |matrix: &DMatrix<f64>| {
            let mut all = DMatrix::zeros(count, count);
            let wanted = || normal.free.iter().enumerate().filter(|(_, k)| **k < count);
            for ((i, &a), (j, &b)) in wanted().flat_map(|a| wanted().map(move |b| (a, b))) {
                all[(a, b)] = matrix[(i, j)];
            }
            all
        };
        Some((placed(&normal.inverse()?), placed(&normal.hessian)))
    }
}

impl Normal {
    fn empty(size: usize) -> Self {
        let (hessian, downhill) = (DMatrix::zeros(size, size), DVector::zeros(size));
        Self { free: Vec::new(), hessian, downhill, starts: Vec::new() }
    }

    /// Scaled first, so that any jitter is relative to each value's own precision.
    pub(super) fn inverse(&self) -> Option<DMatrix<f64>> {
        let scales = self.hessian.diagonal().map(|entry| entry.sqrt().recip());
        let scales = &scales * scales.transpose();
        Some(dense::invert(&self.hessian.component_mul(&scales)).ok()?.component_mul(&scales))
    }
}
