//! The controller's filter, over the model's state and the loads.

use std::sync::Arc;

use gpssm_control::Ekf;
use gpssm_core::nalgebra::DVector;
use gpssm_core::{Compute, Gaussian, Series, wrap};
use gpssm_model::Model;
use gpssm_model::internal::Loads;

use super::augmented::AugmentedModel;
use super::history::History;
use crate::Error;
use crate::controller::settings::Settings;

#[derive(Clone, Debug)]
pub(crate) struct Observer {
    pub(crate) augmented: Arc<AugmentedModel>,
    pub(crate) belief: Gaussian,
    pub(crate) loads: Loads,
    /// The inputs that take `belief` to the next row. With none, it is already there.
    pending: Option<Vec<f64>>,
    /// Whether its first belief came from another filter of the loads.
    is_placed: bool,
    /// Each sensor's variance.
    pub(crate) sensor_noise: DVector<f64>,
}

/// The filter at one row.
pub(crate) struct Correction {
    /// The outputs before they were read, sensor noise included.
    pub(crate) expected: Gaussian,
    pub(crate) updated: Gaussian,
}

/// A belief about its first entries, or with further ones that are zero.
pub(crate) fn resized(mut belief: Gaussian, size: usize) -> Gaussian {
    belief.mean.resize_vertically_mut(size, 0.0);
    belief.covariance.resize_mut(size, size, 0.0);
    belief
}

impl Observer {
    /// From a belief at the next row. The loads that it leaves out are zero.
    pub(crate) fn new(augmented: AugmentedModel, loads: Loads, belief: Gaussian) -> Self {
        let augmented = AugmentedModel { loads: loads.directions().clone(), ..augmented };
        let is_placed = belief.mean.len() > augmented.states();
        let sensor_noise = augmented.read(belief.mean.as_slice()).noise.diagonal();
        let (belief, augmented) = (resized(belief, augmented.size()), Arc::new(augmented));
        Self { augmented, belief, loads, pending: None, is_placed, sensor_noise }
    }

    /// One that has taken no row.
    pub(crate) fn fresh(
        settings: &Settings,
        model: Model,
        history: &History,
        edition: u64,
    ) -> Result<Self, Error> {
        let augmented = AugmentedModel::new(model, history, edition);
        let input = history.all_acting(history.rows().end, &augmented.delays);
        let loads = match settings.integrates {
            true => Loads::of(&augmented.model, &input, augmented.controls)?,
            false => Loads::none(&augmented.model),
        };
        let belief = augmented.model.initial_belief()?;
        Ok(Self::new(augmented, loads, belief))
    }

    /// Goes on under a later model of the same states.
    pub(crate) fn change_model(&mut self, model: Model) {
        let (delays, loads) = (self.augmented.delays.clone(), self.augmented.loads.clone());
        self.augmented = Arc::new(AugmentedModel { model, delays, loads, ..*self.augmented });
        self.sensor_noise = self.augmented.read(self.belief.mean.as_slice()).noise.diagonal();
    }

    /// What it would make of the next row's readings.
    pub(crate) fn correct(
        &self,
        output: &[Option<f64>],
        compute: &Compute,
    ) -> Result<Correction, Error> {
        let (augmented, mut prior) = (&self.augmented, self.belief.clone());
        let mut rows = Series::new(augmented.delays.len(), output.len());
        let (idle, unread) = (vec![0.0; augmented.delays.len()], vec![None; output.len()]);
        if let Some(input) = &self.pending {
            rows.push(input, &unread)?;
            for (load, variance) in (augmented.states()..).zip(&self.loads.steps(false)) {
                prior.covariance[(load, load)] += variance;
            }
        }
        let is_first = self.pending.is_none() && !self.is_placed;
        rows.push(self.pending.as_ref().unwrap_or(&idle), if is_first { &unread } else { output })?;
        let (step, sensor) = augmented.maps(0);
        let (expected, mut updated) = Ekf::new(&step, &sensor, compute).last(&prior, &rows)?;
        if is_first {
            // The model's own update can find a state that a nonlinear sensor hides.
            let found = augmented.model.update(&resized(prior, augmented.states()), output)?;
            updated = resized(found, augmented.size());
        }
        Ok(Correction { expected, updated })
    }

    /// Takes the row that `correction` is of. Its inputs must follow, by [`drive`](Self::drive). Returns
    /// the outputs that were expected.
    pub(crate) fn accept(&mut self, correction: Correction, output: &[Option<f64>]) -> Gaussian {
        for (o, reading) in output.iter().enumerate() {
            let variance = correction.expected.covariance[(o, o)];
            let Some(reading) = reading else {
                self.loads.note_gap(o);
                continue;
            };
            let error = wrap(
                reading - correction.expected.mean[o],
                self.augmented.model.measurement().period(o),
            );
            // A first row's belief is wide, and says nothing of the usual error.
            if self.pending.is_some() || self.is_placed {
                self.loads.note(o, error, variance, self.sensor_noise[o]);
            }
        }
        self.belief = correction.updated;
        correction.expected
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
        mut rows: std::ops::Range<usize>,
        compute: &Compute,
    ) -> Result<(), Error> {
        rows.try_for_each(|row| {
            let output = &history.sample(row).output;
            self.accept(self.correct(output, compute)?, output);
            self.drive(history.all_acting(row, &self.augmented.delays));
            Ok(())
        })
    }
}
