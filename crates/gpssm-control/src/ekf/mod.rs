//! The extended Kalman filter.
//!
//! [`Ekf`] filters a recording. [`predict`] and [`update`] are its two steps on tensors, for
//! callers that keep their beliefs on a device.

pub(crate) mod host;
pub(crate) mod tensor;

use gpssm_core::{Compute, Error as CoreError, Gaussian, Measurement, Series, Transition};
pub use tensor::{predict, update};

use crate::Error;

/// What the filter believed along a recording.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Filtered {
    /// The state at each row, before that row's measurement was used.
    pub predicted: Vec<Gaussian>,
    /// The state at each row, after its measurement was used.
    pub updated: Vec<Gaussian>,
    /// The outputs at each row, measurement noise included, before they were seen.
    pub outputs: Vec<Gaussian>,
    /// The state at the row after the last.
    pub next: Gaussian,
    /// The log-density of all the measurements.
    pub log_likelihood: f64,
}

/// The filter's two steps, and a record of their results, on the host or on a device.
trait Steps {
    /// Uses a row's measurements, and records the belief before and after.
    fn update(&mut self, output: &[Option<f64>]);
    /// Moves the belief one row on.
    fn predict(&mut self, input: &[f64]);
    /// What was recorded.
    fn finish(self) -> Result<Filtered, Error>;

    /// Goes through `series`, and on to the row after if it `goes_on`.
    fn run(mut self, series: &Series, goes_on: bool) -> Result<Filtered, Error>
    where
        Self: Sized,
    {
        for (row, (input, output)) in series.iter().enumerate() {
            self.update(output);
            if goes_on || row + 1 < series.len() {
                self.predict(input);
            }
        }
        self.finish()
    }
}

/// An extended Kalman filter.
///
/// Its update is in Joseph's form, so the covariance stays positive definite. Any subset of a
/// row's measurements may be missing, and an angle's innovation is taken the short way round.
#[derive(Clone)]
pub struct Ekf<'a> {
    transition: &'a dyn Transition,
    measurement: &'a dyn Measurement,
    compute: Compute,
}

impl<'a> Ekf<'a> {
    /// A filter for this plant. It takes the fused path if `compute` allows it and both maps have
    /// a host form.
    pub fn new(
        transition: &'a dyn Transition,
        measurement: &'a dyn Measurement,
        compute: &Compute,
    ) -> Self {
        Self { transition, measurement, compute: compute.clone().with_autodiff(false) }
    }

    /// Filters `series`, where `prior` is the belief about its first row's state.
    pub fn filter(&self, prior: &Gaussian, series: &Series) -> Result<Filtered, Error> {
        self.run(prior, series, true)
    }

    /// The outputs that it expects at the last row of `series`, and the state once they are read.
    #[doc(hidden)]
    pub fn last(&self, prior: &Gaussian, series: &Series) -> Result<(Gaussian, Gaussian), Error> {
        let mut filtered = self.run(prior, series, false)?;
        let last = filtered.outputs.pop().zip(filtered.updated.pop());
        let (outputs, state) =
            last.ok_or(CoreError::Size { what: "the series", expected: 1, found: 0 })?;
        let state = Gaussian::new(state.mean, state.covariance);
        Ok((outputs, state.map_err(|_| Error::Diverged { row: series.len() - 1 })?))
    }

    fn run(&self, prior: &Gaussian, series: &Series, goes_on: bool) -> Result<Filtered, Error> {
        CoreError::check_size("the prior", self.transition.states(), prior.mean.len())?;
        CoreError::check_size(
            "the prior's covariance",
            prior.mean.len().pow(2),
            prior.covariance.len(),
        )?;
        series.check(self.transition.inputs(), self.measurement.outputs())?;
        match (self.transition.host(), self.measurement.host()) {
            _ if series.is_empty() => Ok(Filtered::starting_at(prior)),
            (Some(transition), Some(measurement)) if self.compute.is_fused() => {
                host::Recorder::new(self, transition, measurement, prior).run(series, goes_on)
            }
            _ => tensor::Recorder::new(self, prior).run(series, goes_on),
        }
    }
}

impl Filtered {
    fn starting_at(prior: &Gaussian) -> Self {
        let (predicted, updated, outputs) = Default::default();
        Self { predicted, updated, outputs, next: prior.clone(), log_likelihood: 0.0 }
    }
}
