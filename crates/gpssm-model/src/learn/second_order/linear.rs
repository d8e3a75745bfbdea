//! A linear mean's structure, and the changes of it that keep a fit's predictions.

use std::sync::Arc;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{Gaussian, dense};

use super::descent::Fit;
use super::predictor::{Gain, Mean, Predictor};
use crate::fitted::modes::{pull_back, pull_back_within};

/// x₀ is expected within this many of its state's standard deviations.
const START_SD: f64 = 5.0;

/// Which entries of \[A B c\] are learned.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shape {
    pub(crate) states: usize,
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    /// The outputs that integrate. Such a state keeps its value, and moves no other.
    pub(crate) integrators: Vec<usize>,
    /// The last states, which only noise moves: loads that drift.
    pub(crate) loads: usize,
    /// Whether modes may grow.
    pub(crate) growing: bool,
    /// If not, the size that they are pulled back to.
    pub(crate) slowest: f64,
    /// Whether the inputs reach the outputs only through other states.
    pub(crate) indirect: bool,
}

impl Shape {
    /// The length of a row of \[A B c\].
    pub(crate) fn stride(&self) -> usize {
        self.states + self.inputs + 1
    }

    /// The states that the inputs reach.
    pub(crate) fn order(&self) -> usize {
        self.states - self.loads
    }

    pub(super) fn is_free(&self, weight: usize) -> bool {
        let (row, column) = (weight / self.stride(), weight % self.stride());
        let is_direct = row < self.outputs && (self.states..self.stride() - 1).contains(&column);
        !(self.integrators.contains(&column) || self.indirect && is_direct)
            && (row < self.order() || row == column)
    }

    /// The number of values that the rows must determine, apart from K and x₀: those that are
    /// learned, less the changes of the hidden states' basis, which alter nothing.
    pub(crate) fn unknowns(&self) -> usize {
        let free = (0..self.states * self.stride()).filter(|&k| self.is_free(k)).count();
        let hidden = self.order() - self.outputs;
        free - hidden * (self.states + 1 - self.integrators.len()) - self.loads
    }

    pub(crate) fn weights(&self, constants: &[f64]) -> DMatrix<f64> {
        DMatrix::from_row_slice(self.states, self.stride(), constants)
    }

    /// A between the states that neither integrate nor are loads, and which states those are.
    pub(crate) fn moving(&self, constants: &[f64]) -> (DMatrix<f64>, Vec<usize>) {
        let states: Vec<usize> =
            (0..self.order()).filter(|i| !self.integrators.contains(i)).collect();
        let entry = |i: usize, j: usize| constants[states[i] * self.stride() + states[j]];
        (DMatrix::from_fn(states.len(), states.len(), entry), states)
    }

    pub(crate) fn stabilize(&self, constants: &mut [f64]) {
        for load in self.order()..self.states {
            let kept = &mut constants[load * (self.stride() + 1)];
            *kept = kept.clamp(0.0, 1.0);
        }
        if !self.growing {
            pull_back_within(
                constants,
                &self.moving(constants).1,
                |i, j| i * self.stride() + j,
                self.slowest,
            );
        }
    }

    /// Changes K so that no mode of A − K C grows over this many rows, as a Kalman filter mirrors a
    /// growing mode. With x₀ fitted, such a mode could cancel errors that are yet to come.
    pub(crate) fn make_forget(
        &self,
        constants: &[f64],
        gain: &mut DMatrix<f64>,
        rows: usize,
    ) -> Option<()> {
        let mut a = self.weights(constants).columns(0, self.states).into_owned();
        let mut measured = a.columns_mut(0, self.outputs);
        measured -= &*gain;
        if pull_back(&a, 1.0 + 0.1 / rows as f64).is_some() {
            *gain += steady_gain(a, self.outputs, (1.0 / rows as f64).powi(2) * 1e-2)?;
        }
        Some(())
    }

    /// p(x₀) for states of unit size.
    pub(crate) fn start_prior(&self) -> Option<Gaussian> {
        Gaussian::diagonal(&vec![0.0; self.states], &vec![START_SD * START_SD; self.states]).ok()
    }

    /// The gain of a filter that takes each state's noise to be `share` of the sensor's, in variance.
    pub(crate) fn observer(&self, constants: &[f64], share: f64) -> Option<DMatrix<f64>> {
        steady_gain(
            self.weights(constants).columns(0, self.states).into_owned(),
            self.outputs,
            share,
        )
    }
}

/// The steady Kalman gain A P Cᵀ S⁻¹ under unit measurement noise, by the doubling algorithm: each
/// round doubles the rows that the filter has seen.
fn steady_gain(a: DMatrix<f64>, outputs: usize, process_noise: f64) -> Option<DMatrix<f64>> {
    let identity = DMatrix::identity(a.nrows(), a.nrows());
    let (mut step, mut covariance) = (a.transpose(), &identity * process_noise);
    let mut seen = DMatrix::from_fn(a.nrows(), a.nrows(), |i, j| f64::from(i == j && i < outputs));
    for _ in 0..18 {
        let shrink = (&identity + &seen * &covariance).try_inverse()?;
        let half = &step * &shrink;
        seen += &half * &seen * step.transpose();
        covariance += step.transpose() * &covariance * shrink * &step;
        step = half * step;
        if step.amax() < 1e-6 {
            break;
        }
    }
    let spread = covariance.view((0, 0), (outputs, outputs)) + DMatrix::identity(outputs, outputs);
    Some(a * covariance.columns(0, outputs) * dense::invert(&spread).ok()?)
}

impl Fit {
    /// The fit of a linear mean with these weights, \[A B c\].
    pub(crate) fn linear(
        shape: Shape,
        weights: &DMatrix<f64>,
        record: super::Record,
    ) -> Option<Self> {
        let mut constants = weights.transpose().as_slice().to_vec();
        shape.stabilize(&mut constants);
        let (prior, sizes) = (shape.start_prior()?, vec![1.0; shape.outputs]);
        let predictor =
            Predictor { mean: Mean::Linear(shape), constants, gp: None, gain: Gain::None };
        Some(Self::new(predictor, record, prior, sizes))
    }

    /// A among the states whose modes are learned. It is empty unless the mean is linear.
    pub(crate) fn dynamics(&self) -> DMatrix<f64> {
        self.predictor
            .shape()
            .map(|shape| shape.moving(&self.predictor.constants).0)
            .unwrap_or_default()
    }

    /// The same predictions from the states z = `map` · x + `shift`.
    pub(crate) fn rebased(&self, map: &DMatrix<f64>, shift: &DVector<f64>) -> Option<Self> {
        let (shape, mut fit) = (self.predictor.shape()?, self.clone());
        let (n, inverse) = (shape.states, map.clone().try_inverse()?);
        let mut weights = map * shape.weights(&self.predictor.constants);
        let a = weights.columns(0, n) * &inverse;
        let offset = weights.column(shape.stride() - 1) + shift - &a * shift;
        weights.set_column(shape.stride() - 1, &offset);
        weights.columns_mut(0, n).copy_from(&a);
        for &state in &shape.integrators {
            weights.set_column(state, &DVector::from_fn(n, |i, _| f64::from(i == state)));
        }
        fit.predictor.constants = weights.transpose().as_slice().to_vec();
        if let Gain::Fixed(gain) | Gain::Learned(gain) = &mut fit.predictor.gain {
            *gain = map * &*gain;
        }
        fit.predictor.gp.iter_mut().for_each(|gp| gp.rebase(map, &inverse, shift));
        fit.starts.iter_mut().for_each(|start| *start = map * &*start + shift);
        Some(fit)
    }

    /// With hidden states of unit size, uncorrelated with each other and with the outputs that do
    /// not integrate.
    pub(crate) fn balanced(&self) -> Option<Self> {
        let (shape, mut states) = (self.predictor.shape()?, self.states()?);
        let mean = states.column_mean();
        states.column_iter_mut().for_each(|mut state| state -= &mean);
        let covariance = states.squared() / states.ncols() as f64;
        let moving = shape.moving(&self.predictor.constants).1;
        let mut among = covariance.select_rows(&moving).select_columns(&moving);
        among.set_diagonal(&among.diagonal().map(|variance| variance * (1.0 + 1e-8) + 1e-12));
        let whiten = dense::invert_lower(&dense::cholesky(&among).ok()?).ok()?;
        let mut map = DMatrix::identity(shape.states, shape.states);
        for (i, &row) in moving.iter().enumerate().filter(|(_, row)| **row >= shape.outputs) {
            moving.iter().enumerate().for_each(|(j, &column)| map[(row, column)] = whiten[(i, j)]);
        }
        let mut shift = -&map * &mean;
        for load in shape.order()..shape.states {
            map[(load, load)] =
                (covariance[(load, load)] + mean[load].powi(2) + 1e-12).sqrt().recip();
        }
        (0..shape.outputs).chain(shape.order()..shape.states).for_each(|i| shift[i] = 0.0);
        self.rebased(&map, &shift)
    }

    /// With new states before the `at`th, which follow `weights` · (the new x, u, 1) and as yet move
    /// nothing else.
    pub(crate) fn with_states(&self, at: usize, weights: &DMatrix<f64>) -> Option<Self> {
        let (mut shape, added) = (self.predictor.shape()?.clone(), weights.nrows());
        let old = shape.weights(&self.predictor.constants);
        let mut all = old.insert_rows(at, added, 0.0).insert_columns(at, added, 0.0);
        all.rows_mut(at, added).copy_from(weights);
        shape.states += added;
        let mut fit = self.clone();
        if let Gain::Fixed(gain) | Gain::Learned(gain) = &mut fit.predictor.gain {
            *gain = gain.clone().insert_rows(at, added, 0.0);
        }
        fit.predictor.gp.iter_mut().for_each(|gp| gp.insert_states(at, added));
        fit.starts.iter_mut().for_each(|start| *start = start.clone().insert_rows(at, added, 0.0));
        fit.start_prior = Arc::new(shape.start_prior()?);
        fit.predictor.constants = all.transpose().as_slice().to_vec();
        fit.predictor.mean = Mean::Linear(shape);
        Some(fit)
    }

    /// With its shape changed by `change`.
    pub(crate) fn reshaped(mut self, change: impl FnOnce(&mut Shape)) -> Self {
        if let Mean::Linear(shape) = &mut self.predictor.mean {
            change(shape);
            shape.stabilize(&mut self.predictor.constants);
        }
        self
    }

    /// With this gain in place of its own.
    pub(crate) fn with_gain(mut self, gain: Gain) -> Self {
        self.predictor.gain = gain;
        self
    }
}
