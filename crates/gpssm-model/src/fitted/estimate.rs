//! Everything that has been learned, in the model's units.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Error, Gaussian, dense};
use serde::{Deserialize, Serialize};

use super::blend::Blend;
use crate::gp::parameters::{ModuleParameters, log_row};
use crate::spec::compiled::CompiledSetup;

/// The noise that the filter and forecasts use, as standard deviations.
///
/// Where noise is learned, this differs from the bound's. The bound has no term that holds the
/// process noise up, and its measurement noise absorbs the rollouts' drift; this is fitted to the
/// filter's likelihood instead.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Noise {
    pub(crate) process: Vec<f64>,
    pub(crate) measurement: Vec<f64>,
    /// The typical size of each state, then of each output. Learned noise stays within fixed
    /// multiples of it.
    pub(crate) sizes: Vec<f64>,
    /// Γ, where noise that moves several states together adds Γ Γᵀ to the process noise.
    #[serde(default)]
    pub(crate) shared: Option<DMatrix<f64>>,
    /// Of a model that was fitted to its free run: the white noise on each output that would leave it
    /// as unsure as its correlated errors did.
    #[serde(default)]
    pub(crate) tempered: Vec<f64>,
}

impl Noise {
    /// The standard deviation of all the noise on a state.
    pub(crate) fn process_sd(&self, state: usize) -> f64 {
        self.process[state]
            .hypot(self.shared.as_ref().map_or(0.0, |shared| shared.row(state).norm()))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Estimate {
    pub(crate) parameters: ModuleParameters,
    pub(crate) noise: Noise,
    /// p(x₀), for a recording's first row.
    pub(crate) initial: Gaussian,
    /// The belief about the state at the row after the last.
    pub(crate) belief: Gaussian,
    /// The prior mean of θ.
    pub(crate) constant_prior: Vec<f64>,
    /// The precision that data has added to θ's prior, in units of its standard deviations.
    pub(crate) information: DMatrix<f64>,
    /// The factor on each output's standard deviation in a free run.
    pub(crate) widening: Vec<f64>,
    /// The covariance of θ for a forecast's band, or of θ and then W row by row. With none, θ is
    /// taken as exact.
    #[serde(default)]
    pub(crate) covariance: Option<DMatrix<f64>>,
    /// What mends its short forecasts, if a fit found that.
    #[serde(default)]
    pub(crate) blend: Option<Blend>,
}

impl Estimate {
    /// The parameters with the filter's noise in place of the bound's.
    pub(crate) fn for_filter(&self) -> ModuleParameters {
        ModuleParameters {
            log_process_sd: log_row(&self.noise.process),
            log_measurement_sd: log_row(&self.noise.measurement),
            ..self.parameters.clone()
        }
    }

    /// Takes the covariance of θ from its `information`.
    pub(crate) fn cover_constants(&mut self, compiled: &CompiledSetup) -> Result<(), Error> {
        let sds = DVector::from_vec(compiled.constant_sds());
        let covariance =
            dense::invert(&(&self.information + DMatrix::identity(sds.len(), sds.len())))?;
        self.covariance = Some(covariance.component_mul(&(&sds * sds.transpose())));
        Ok(())
    }

    /// Checks every size against `compiled`, so that a stored estimate cannot cause a panic.
    pub(crate) fn check(&self, compiled: &CompiledSetup) -> Result<(), Error> {
        let (states, outputs, constants) =
            (compiled.states(), compiled.outputs(), compiled.constants);
        let (features, driven) = (compiled.feature_names.len(), compiled.layout.driven.len());
        let (points, starts) =
            (self.parameters.inducing.nrows().max(1), self.parameters.start_mean.nrows().max(1));
        let shapes = [
            (1, features),
            (points, features),
            (points, driven),
            (points, points),
            (driven, driven),
            (1, constants),
            (1, states),
            (1, outputs),
            (starts, states),
            (starts, states),
        ];
        for (block, shape) in self
            .parameters
            .blocks()
            .into_iter()
            .zip(shapes)
            .chain([(&self.information, (constants, constants))])
        {
            Error::check_size("a parameter's column", shape.0, block.nrows())?;
            Error::check_size("a parameter's row", shape.1, block.ncols())?;
        }
        if let Some(shared) = &self.noise.shared {
            Error::check_size("the shared noise's column", states, shared.nrows())?;
        }
        if let Some(covariance) = &self.covariance {
            let size = constants + if covariance.nrows() > constants { points * driven } else { 0 };
            Error::check_size("the posterior's column", size, covariance.nrows())?;
            Error::check_size("the posterior's row", size, covariance.ncols())?;
        }
        self.blend.iter().try_for_each(|blend| blend.check(compiled.inputs(), outputs))?;
        check_belief(&self.initial, states)?;
        check_belief(&self.belief, states)?;
        [
            (states, &self.noise.process),
            (outputs, &self.noise.measurement),
            (states + outputs, &self.noise.sizes),
            (constants, &self.constant_prior),
            (outputs, &self.widening),
        ]
        .into_iter()
        .try_for_each(|(size, list)| Error::check_size("a list of parameters", size, list.len()))
    }
}

pub(crate) fn check_belief(belief: &Gaussian, size: usize) -> Result<(), Error> {
    [belief.mean.len(), belief.covariance.nrows(), belief.covariance.ncols()]
        .into_iter()
        .try_for_each(|found| Error::check_size("a belief", size, found))
}
