//! A module with a kernel or a mean of the user's, in the user's units.

use std::sync::Arc;

use burn::tensor::Tensor;
use gpssm_control::Filtered;
use gpssm_core::{Gaussian, Linearization, Measurement, Series, Transition, wrap};

use super::embedded::Embedded;
use crate::spec::delays::delayed;
use crate::spec::units::InUserUnits;
use crate::{Error, Forecast, Kernel, MeanFunction, Model, Posterior};

/// A module in the user's units, from [`GpSsmConfig::model`](crate::GpSsmConfig::model). Give its
/// [`transition`](Self::transition) and its [`measurement`](Self::measurement) to the planner.
///
/// A model file cannot hold code, so keep such a module as its config and burn's own record.
pub struct OwnModel {
    /// The built-in model with the same values, which knows everything but the transition.
    twin: Model,
    transition: Option<Box<dyn Transition>>,
}

/// The tensor form between the model's units and its dead times. It has no host form.
struct OnTensors<K: Kernel, M: MeanFunction>(
    Embedded<InUserUnits<Posterior<K, M>>>,
    Vec<Option<f64>>,
);

impl<K: Kernel, M: MeanFunction> Transition for OnTensors<K, M> {
    fn states(&self) -> usize {
        self.0.size()
    }

    fn inputs(&self) -> usize {
        Transition::inputs(&self.0.inner.inner)
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        let units = &self.0.inner;
        self.0.on_tensors(points, |points| {
            units.on_tensors(points, |points| Transition::linearize(&units.inner, points))
        })
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.1.get(state).copied().flatten()
    }
}

impl OwnModel {
    pub(crate) fn new<K: Kernel + 'static, M: MeanFunction + 'static>(
        twin: Model,
        posterior: Option<Posterior<K, M>>,
    ) -> Self {
        let (compiled, scaling) = (&twin.context.compiled, &twin.context.compiled.scaling);
        let transition = posterior.map(|posterior| -> Box<dyn Transition> {
            let periods = &compiled.layout.state_periods;
            let units = InUserUnits::new(
                posterior,
                [&scaling.states[..], &scaling.inputs].concat(),
                &scaling.states,
                periods,
            );
            Box::new(OnTensors(
                Embedded::delayed(Arc::new(units), compiled.states(), &twin.delays()),
                periods.clone(),
            ))
        });
        Self { twin, transition }
    }

    /// As [`Model::transition`].
    pub fn transition(&self) -> &dyn Transition {
        self.transition.as_deref().unwrap_or(self.twin.transition())
    }

    /// As [`Model::measurement`].
    pub fn measurement(&self) -> &dyn Measurement {
        self.twin.measurement()
    }

    /// As [`Model::initial_belief`].
    pub fn initial_belief(&self) -> Result<Gaussian, Error> {
        self.twin.initial_belief()
    }

    /// As [`Model::filter`].
    pub fn filter(&self, prior: &Gaussian, series: &Series) -> Result<Filtered, Error> {
        Ok(super::locate::filter(
            self.transition(),
            self.measurement(),
            &self.twin.context.compute,
            prior,
            series,
        )?)
    }

    /// As [`Model::update`].
    pub fn update(&self, belief: &Gaussian, output: &[Option<f64>]) -> Result<Gaussian, Error> {
        self.twin.update(belief, output)
    }

    /// Predicts each row from the rows before it, along the mean, with the filter's own band. Where the
    /// outputs are missing, that is a free run.
    pub fn predict(&self, series: &Series) -> Result<Forecast, Error> {
        let ((series, set_aside), compiled) =
            (self.twin.believed(series)?, &self.twin.context.compiled);
        let early: Vec<isize> = compiled.form.delays.iter().map(|&delay| delay.min(0)).collect();
        let mut forecast =
            Forecast { set_aside, ..Forecast::empty(series.len(), compiled.outputs()) };
        for (row, output) in self
            .filter(&self.initial_belief()?, &delayed(&series, &early))?
            .outputs
            .iter()
            .enumerate()
        {
            for (o, &period) in compiled.layout.output_periods.iter().enumerate() {
                (forecast.mean[(row, o)], forecast.sd[(row, o)]) =
                    (wrap(output.mean[o], period), output.covariance[(o, o)].sqrt());
            }
        }
        Ok(forecast)
    }
}
