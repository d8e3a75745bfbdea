//! The controller's filter, over the model's state and the loads.

use std::sync::Arc;

use gpssm_control::Ekf;
use gpssm_core::{Compute, Gaussian, Series, wrap};
use gpssm_model::Model;
use gpssm_model::internal::Loads;

use super::augmented::AugmentedModel;
use super::history::History;
use crate::Error;
use crate::signals::Outlook;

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
    sensor_noise: Vec<f64>,
}

/// The filter at one row.
pub(crate) struct Correction {
    /// The outputs before they were read, sensor noise included.
    pub(crate) expected: Gaussian,
    pub(crate) updated: Gaussian,
}

impl Observer {
    /// From a belief at the next row. The loads that it leaves out are zero.
    pub(crate) fn new(augmented: AugmentedModel, loads: Loads, mut belief: Gaussian) -> Self {
        let augmented = AugmentedModel { loads: loads.directions().clone(), ..augmented };
        let (size, is_placed) = (augmented.size(), belief.mean.len() > augmented.states());
        belief.mean.resize_vertically_mut(size, 0.0);
        belief.covariance.resize_mut(size, size, 0.0);
        let sensor_noise = augmented.sensor_noise(belief.mean.as_slice());
        Self {
            augmented: Arc::new(augmented),
            belief,
            loads,
            pending: None,
            is_placed,
            sensor_noise,
        }
    }

    /// Goes on under a later model of the same states.
    pub(crate) fn change_model(&mut self, model: Model) {
        let AugmentedModel { delays, loads, controls, edition, .. } = &*self.augmented;
        let (delays, loads, controls, edition) =
            (delays.clone(), loads.clone(), *controls, *edition);
        self.augmented = Arc::new(AugmentedModel { model, delays, controls, edition, loads });
        self.sensor_noise = self.augmented.sensor_noise(self.belief.mean.as_slice());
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
                for (load, variance) in (augmented.states()..).zip(&self.loads.steps(false)) {
                    prior.covariance[(load, load)] += variance;
                }
            }
            None if self.is_placed => {}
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
                let size = augmented.size();
                let (mean, covariance) = (
                    found.mean.resize_vertically(size, 0.0),
                    found.covariance.resize(size, size, 0.0),
                );
                return Ok(Correction { expected, updated: Gaussian::new(mean, covariance)? });
            }
        }
        self.correct_plainly(&prior, rows, self.pending.as_ref().unwrap_or(&idle), output, compute)
    }

    /// Its belief at the next row, before that row's readings.
    pub(crate) fn predicted(&self, compute: &Compute) -> Result<Gaussian, Error> {
        Ok(self.correct(&vec![None; self.augmented.outputs()], compute)?.updated)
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
            if self.pending.is_some() || self.is_placed {
                self.loads.note(o, error, variance, self.sensor_noise[o]);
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
