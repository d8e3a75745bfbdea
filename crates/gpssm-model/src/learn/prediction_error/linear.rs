//! The changes of a linear mean's basis and structure that keep a fit's predictions.

use std::sync::Arc;

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;

use super::descent::Fit;
use super::predictor::{Gain, Mean, Predictor};
use super::shape::Shape;
use crate::learn::data::record::Record;

impl Fit {
    /// The fit of a linear mean with these weights, \[A B c\].
    pub(crate) fn linear(shape: Shape, weights: &DMatrix<f64>, record: Record) -> Option<Self> {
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
