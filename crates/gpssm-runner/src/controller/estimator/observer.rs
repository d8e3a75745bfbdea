//! The controller's filter, over the model's state and the loads.
//!
//! The loads are random walks, which gives the loop integral action. They walk slowly while the
//! filter's errors average out, so that noise hardly moves the control, and fast while they do not.

use std::sync::Arc;

use gpssm_control::Ekf;
use gpssm_core::nalgebra::{DVector, DVectorView};
use gpssm_core::{Compute, Gaussian, Series, wrap};
use gpssm_model::Model;

use super::augmented::{AugmentedModel, Local};
use super::history::History;
use crate::Error;
use crate::signals::Outlook;

/// The weight of the latest row in the errors' mean, in their size, and in their white part.
const RECENT: f64 = 0.25;
const LASTING: f64 = 0.01;
const STEADY: f64 = 0.05;
/// A load's step at rest moves an output by these shares of its usual error, and of the part of that
/// which is the model's own noise. A filter that leans on its sensor is slow to see a load.
const WALK: (f64, f64) = (0.07, 0.4);
/// A mean error beyond this many of its standard deviations is a load's doing, and the load's step
/// then moves the output by the rest.
const BIASED: f64 = 2.5;
/// A filter that leans wholly on its sensor lets no error build up, so there that step's variance is
/// this many times more.
const LEANING: f64 = 8.0;
/// The share of its variance that a load loses in a row, so that loads which no output tells apart
/// stay bounded.
const LEAK: f64 = 1e-4;

#[derive(Clone, Debug)]
pub(crate) struct Observer {
    pub(crate) augmented: Arc<AugmentedModel>,
    pub(crate) belief: Gaussian,
    /// The inputs that take `belief` to the next row. With none, it is already there.
    pending: Option<Vec<f64>>,
    /// For each output: its recent mean error, and the variance that the filter expected of it.
    bias: Vec<f64>,
    expected: Vec<f64>,
    /// The variance that the model's own noise gives each output in a row.
    process_variance: Vec<f64>,
    /// Each output's last error, and the variance of the part of its errors that is white.
    white: Vec<(f64, f64)>,
    /// Each output's mean square error over what the filter expected.
    pub(crate) surprise: Vec<f64>,
}

/// The filter at one row.
pub(crate) struct Correction {
    /// The outputs before they were read, sensor noise included.
    pub(crate) expected: Gaussian,
    pub(crate) updated: Gaussian,
}

impl Observer {
    /// From a belief about the model's own state at the next row.
    pub(crate) fn new(augmented: Arc<AugmentedModel>, mut belief: Gaussian) -> Self {
        let (size, outputs) = (augmented.size(), augmented.outputs());
        belief.mean.resize_vertically_mut(size, 0.0);
        belief.covariance.resize_mut(size, size, 0.0);
        let (bias, expected, surprise) =
            (vec![0.0; outputs], vec![0.0; outputs], vec![1.0; outputs]);
        Self {
            augmented,
            belief,
            pending: None,
            process_variance: bias.clone(),
            white: vec![(0.0, 0.0); outputs],
            bias,
            expected,
            surprise,
        }
    }

    /// Goes on under a later model of the same states.
    pub(crate) fn change_model(&mut self, model: Model) -> Result<(), Error> {
        let AugmentedModel { delays, loads, load_effects, controls, edition, .. } =
            &*self.augmented;
        let (delays, loads, load_effects) = (delays.clone(), loads.clone(), load_effects.clone());
        self.augmented = Arc::new(AugmentedModel {
            model,
            delays,
            controls: *controls,
            edition: *edition,
            loads,
            load_effects,
        });
        if let Some(input) = &self.pending {
            let Local { step, sensor } =
                self.augmented.local(self.belief.mean.as_slice(), input)?;
            self.process_variance = (&sensor.jacobian * step.noise * sensor.jacobian.transpose())
                .diagonal()
                .data
                .into();
        }
        Ok(())
    }

    /// The variance of each load's step, at rest or as the recent errors call for.
    pub(crate) fn load_noise(&self, at_rest: bool) -> DVector<f64> {
        let chance = BIASED * BIASED * RECENT / (2.0 - RECENT);
        let step = |effects: DVectorView<f64>| {
            // Outputs that the load moves most, against their own errors, have most say.
            let (mut weights, mut sum) = (0.0, 0.0);
            for (o, &variance) in
                self.expected.iter().enumerate().filter(|(_, variance)| **variance > 0.0)
            {
                let share = (self.process_variance[o] / variance).min(1.0);
                // The filter's variance can be far too wide after a transient, and would hide a load.
                let white = self.white[o].1.clamp(variance / 25.0, variance);
                let excess =
                    if at_rest { 0.0 } else { (self.bias[o].powi(2) / white - chance).max(0.0) };
                let leap = excess * (1.0 + LEANING * share);
                let walk = WALK.0.powi(2) + WALK.1.powi(2) * share;
                let weight = effects[o].powi(2) / variance;
                (weights, sum) = (weights + weight, sum + weight * (walk + leap));
            }
            Some(sum / (weights * weights)).filter(|variance| variance.is_finite()).unwrap_or(0.0)
        };
        DVector::from_iterator(
            self.augmented.loads.ncols(),
            self.augmented.load_effects.column_iter().map(step),
        )
    }

    /// What it would make of the next row's readings.
    pub(crate) fn correct(
        &self,
        output: &[Option<f64>],
        compute: &Compute,
    ) -> Result<Correction, Error> {
        let (augmented, mut prior) = (&self.augmented, self.belief.clone());
        let mut rows = Series::new(augmented.delays.len(), output.len());
        let idle = vec![0.0; augmented.delays.len()];
        match &self.pending {
            Some(input) => {
                rows.push(input, &vec![None; output.len()])?;
                for (load, variance) in (augmented.states()..).zip(&self.load_noise(false)) {
                    prior.covariance.row_mut(load).scale_mut(1.0 - LEAK / 2.0);
                    prior.covariance.column_mut(load).scale_mut(1.0 - LEAK / 2.0);
                    prior.covariance[(load, load)] += variance;
                }
            }
            None => {
                // The model's own update can find a state that a nonlinear sensor hides.
                let own = augmented.states();
                let (mean, covariance) =
                    (prior.mean.rows(0, own), prior.covariance.view((0, 0), (own, own)));
                let found = augmented
                    .model
                    .update(&Gaussian::new(mean.into(), covariance.into())?, output)?;
                let expected = self
                    .correct_plainly(&prior, rows, &idle, &vec![None; output.len()], compute)?
                    .expected;
                return Ok(Correction {
                    expected,
                    updated: Self::new(augmented.clone(), found).belief,
                });
            }
        }
        self.correct_plainly(&prior, rows, self.pending.as_ref().unwrap_or(&idle), output, compute)
    }

    fn correct_plainly(
        &self,
        prior: &Gaussian,
        mut rows: Series,
        input: &[f64],
        output: &[Option<f64>],
        compute: &Compute,
    ) -> Result<Correction, Error> {
        let (step, sensor) = self.augmented.maps(0)?;
        rows.push(input, output)?;
        let (expected, updated) = Ekf::new(&step, &sensor, compute).last(prior, &rows)?;
        Ok(Correction { expected, updated })
    }

    /// Takes the row that `correction` is of. Its inputs must follow, by [`drive`](Self::drive).
    pub(crate) fn accept(&mut self, correction: Correction, output: &[Option<f64>]) {
        for (o, reading) in output.iter().enumerate() {
            let variance = correction.expected.covariance[(o, o)];
            let Some(reading) = reading else { continue };
            let error = wrap(
                reading - correction.expected.mean[o],
                self.augmented.model.measurement().period(o),
            );
            // A first row's belief is wide, and says nothing of the usual error.
            if self.pending.is_some() {
                self.expected[o] = variance;
                let (last, white) = self.white[o];
                let white = if white > 0.0 { white } else { variance };
                self.white[o] = (
                    error,
                    white + STEADY * ((0.5 * (error - last).powi(2)).min(9.0 * white) - white),
                );
                self.bias[o] += RECENT * (error - self.bias[o]);
                self.surprise[o] +=
                    LASTING * ((error * error / variance).min(25.0) - self.surprise[o]);
            }
        }
        self.belief = correction.updated;
    }

    /// Sets the inputs that act at the row which it has just taken.
    pub(crate) fn drive(&mut self, input: Vec<f64>) {
        self.pending = Some(input);
    }

    /// The inputs that were last set.
    pub(crate) fn input(&self) -> Option<&[f64]> {
        self.pending.as_deref()
    }

    /// Takes these rows of `history`.
    pub(crate) fn catch_up(
        &mut self,
        history: &History,
        outlook: &Outlook,
        mut rows: std::ops::Range<usize>,
        compute: &Compute,
    ) -> Result<(), Error> {
        rows.try_for_each(|row| {
            let input = history.all_acting(outlook, row, &self.augmented.delays);
            self.follow(input, history.output(row), compute)
        })
    }

    /// Takes a whole row.
    pub(crate) fn follow(
        &mut self,
        input: Vec<f64>,
        output: &[Option<f64>],
        compute: &Compute,
    ) -> Result<(), Error> {
        self.accept(self.correct(output, compute)?, output);
        self.drive(input);
        Ok(())
    }
}
