//! A model as the controller uses it: with its dead times apart, and with loads that it does not know.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{HostLinearization, HostMap, Measurement, Transition};
use gpssm_model::Model;

use super::history::History;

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
        [step, sensor]: [&dyn HostMap; 2],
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

    /// The factor by which its fastest-growing mode grows in a row.
    pub(crate) fn growth(&self) -> f64 {
        let far = self.dynamics().pow(32);
        ((&far * &far).norm() / far.norm()).powf(1.0 / 32.0)
    }
}

impl AugmentedModel {
    /// One with no loads, whose inputs act as late as the `history` says.
    pub(crate) fn new(model: Model, history: &History, edition: u64) -> Self {
        let late = |(input, delay): (usize, usize)| delay + history.lag(input);
        let delays = model.delays().into_iter().enumerate().map(late).collect();
        let loads = DMatrix::zeros(model.transition().states(), 0);
        Self { model, delays, controls: history.held().len(), edition, loads }
    }

    /// Whether a belief under `other` means the same under this one.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.edition == other.edition && self.loads == other.loads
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
    pub(crate) fn maps(
        &self,
        remembered: usize,
    ) -> (impl Transition + HostMap + use<>, impl Measurement + HostMap + use<>) {
        self.model.loaded_maps(&self.loads, remembered)
    }

    /// The sensors near a state.
    pub(crate) fn read(&self, state: &[f64]) -> HostLinearization {
        let mut seen = HostLinearization::new(self.states(), self.outputs());
        self.model.own_maps()[1].linearize_into(&state[..self.states()], &mut seen);
        seen
    }

    /// What they would read there, without their noise.
    pub(crate) fn outputs_at(&self, state: &[f64]) -> Vec<f64> {
        self.read(state).mean.data.into()
    }

    /// The model's own maps near a state, with no loads.
    pub(crate) fn local(&self, state: &[f64], input: &[f64]) -> Local {
        Local::new(self.model.own_maps(), &state[..self.states()], input, self.outputs())
    }
}

/// Moves a `state` on by one row under these `inputs`. `work` is room for the `step` there.
pub(crate) fn advance(
    step: &dyn HostMap,
    state: &mut Vec<f64>,
    inputs: &[f64],
    work: &mut HostLinearization,
) {
    state.extend(inputs);
    step.slope_into(state, work);
    state.clear();
    state.extend(&work.mean);
}
