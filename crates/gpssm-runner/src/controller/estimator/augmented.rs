//! A model as the controller uses it: with its dead times apart, and with loads that it does not know.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{HostLinearization, HostMap};
use gpssm_model::Model;

use super::maps::{Extended, Sensor};
use crate::Error;

/// Its state is the model's, then the loads. Each load adds a fixed direction to the model's step.
#[derive(Clone, Debug)]
pub(crate) struct AugmentedModel {
    /// It takes each input at the row where it acts.
    pub(crate) model: Model,
    /// The rows from sending each input to its acting.
    pub(crate) delays: Vec<usize>,
    pub(crate) controls: usize,
    /// It changes whenever the states change their meaning.
    pub(crate) edition: u64,
    /// A column for each load.
    pub(crate) loads: DMatrix<f64>,
}

/// The model near one point.
pub(crate) struct Local {
    pub(crate) step: HostLinearization,
    pub(crate) sensor: HostLinearization,
}

impl Local {
    pub(crate) fn new(
        step: &dyn HostMap,
        sensor: &dyn HostMap,
        state: &[f64],
        input: &[f64],
        outputs: usize,
    ) -> Self {
        let mut local = Self {
            step: HostLinearization::new(state.len() + input.len(), state.len()),
            sensor: HostLinearization::new(state.len(), outputs),
        };
        step.linearize_into(&[state, input].concat(), &mut local.step);
        sensor.linearize_into(state, &mut local.sensor);
        local
    }

    /// ∂x′/∂x.
    pub(crate) fn dynamics(&self) -> DMatrix<f64> {
        self.step.jacobian.columns(0, self.step.mean.len()).into_owned()
    }

    /// ∂x′/∂u of the first `controls` inputs.
    pub(crate) fn pushes(&self, controls: usize) -> DMatrix<f64> {
        self.step.jacobian.columns(self.step.mean.len(), controls).into_owned()
    }

    /// The states after each row, when each column of `pushes` is added at every step.
    pub(crate) fn responses(&self, pushes: DMatrix<f64>) -> impl Iterator<Item = DMatrix<f64>> {
        let dynamics = self.dynamics();
        std::iter::successors(Some(pushes.clone()), move |states| {
            Some(&dynamics * states + &pushes)
        })
    }

    /// The largest size that each output reaches within this many rows of each push.
    pub(crate) fn effects(&self, pushes: DMatrix<f64>, rows: usize) -> DMatrix<f64> {
        let none = DMatrix::zeros(self.sensor.mean.len(), pushes.ncols());
        let outputs =
            self.responses(pushes).take(rows).map(|states| &self.sensor.jacobian * states);
        outputs.fold(none, |largest, now| largest.sup(&now.abs()))
    }

    /// The factor by which its fastest-growing mode grows in a row.
    pub(crate) fn growth(&self) -> f64 {
        let far = self.dynamics().pow(32);
        ((&far * &far).norm() / far.norm()).powf(1.0 / 32.0)
    }
}

impl AugmentedModel {
    /// One with no loads. Every input acts `latency` rows later than the model says.
    pub(crate) fn new(model: Model, controls: usize, latency: usize, edition: u64) -> Self {
        let states = model.transition().states();
        let late =
            |(input, delay): (usize, usize)| delay + if input < controls { latency } else { 0 };
        Self {
            delays: model.delays().into_iter().enumerate().map(late).collect(),
            loads: DMatrix::zeros(states, 0),
            model,
            controls,
            edition,
        }
    }

    /// The model's own states.
    pub(crate) fn states(&self) -> usize {
        self.loads.nrows()
    }

    /// Those and the loads.
    pub(crate) fn size(&self) -> usize {
        self.loads.nrows() + self.loads.ncols()
    }

    pub(crate) fn outputs(&self) -> usize {
        self.model.measurement().outputs()
    }

    /// The least and the greatest dead time of a control.
    pub(crate) fn control_delays(&self) -> (usize, usize) {
        let delays = || self.delays[..self.controls].iter().copied();
        (delays().min().unwrap_or(0), delays().max().unwrap_or(0))
    }

    /// The transition and the sensor, with the last value of this many controls as further states.
    pub(crate) fn maps(&self, remembered: usize) -> Result<(Extended<'_>, Sensor<'_>), Error> {
        let step = Extended::new(self.model.transition(), &self.loads, remembered)?;
        Ok((step, Sensor::new(self.model.measurement(), self.states())?))
    }

    /// What the sensors would read at a state, without their noise.
    pub(crate) fn outputs_at(&self, state: &[f64]) -> Result<Vec<f64>, Error> {
        let (sensor, states) =
            (Sensor::new(self.model.measurement(), self.states())?, self.states());
        let mut seen = HostLinearization::new(states, self.outputs());
        sensor.own().slope_into(&state[..states], &mut seen);
        Ok(seen.mean.data.into())
    }

    /// Each sensor's variance there.
    pub(crate) fn sensor_noise(&self, state: &[f64]) -> Vec<f64> {
        let mut seen = HostLinearization::new(self.states(), self.outputs());
        let sensor = self.model.measurement().host();
        sensor.into_iter().for_each(|host| host.linearize_into(&state[..self.states()], &mut seen));
        seen.noise.diagonal().data.into()
    }

    /// The model's own maps near a state, with no loads.
    pub(crate) fn local(&self, state: &[f64], input: &[f64]) -> Result<Local, Error> {
        let (step, sensor) = self.maps(0)?;
        Ok(Local::new(step.own(), sensor.own(), &state[..self.states()], input, self.outputs()))
    }
}
