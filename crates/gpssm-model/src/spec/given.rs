//! The sizes that a config gives, in the model's units.

use gpssm_core::Gaussian;
use gpssm_expr::{ConfigError, Numbers};

use super::equations::Feature;
use super::layout::NameLayout;
use super::scaling::{Affine, Scaling};
use crate::{Error, NoiseConfig, Setup};

/// No noise is smaller than this, so that its logarithm exists.
const LEAST_SD: f64 = 1e-12;

/// What the config says about sizes, in the model's units.
#[derive(Debug)]
pub(crate) struct Given {
    pub(crate) lengthscale: Option<Vec<f64>>,
    pub(crate) signal_sd: Option<Vec<f64>>,
    pub(crate) process_sd: Option<Vec<f64>>,
    pub(crate) measurement_sd: Option<Vec<f64>>,
    pub(crate) initial: Option<Gaussian>,
}

impl Given {
    pub(super) fn new(
        setup: &Setup,
        layout: &NameLayout,
        scaling: &Scaling,
        features: &[Feature],
    ) -> Result<Self, Error> {
        let model = &setup.model;
        let positive = |key: &str, numbers: &Option<Numbers>, names: &[String], units: Vec<f64>| {
            let convert = |numbers: &Numbers| {
                let values = numbers.finite(key, names)?.into_iter().zip(units);
                values
                    .map(|(v, unit)| ConfigError::check_positive(key, v).map(|()| v / unit))
                    .collect()
            };
            numbers.as_ref().map(convert).transpose()
        };
        let names: Vec<String> = features.iter().map(|feature| feature.name.clone()).collect();
        let driven_units = layout.driven.iter().map(|&state| scaling.states[state].scale).collect();
        let initial = model.initial.as_ref().map(|initial| -> Result<Gaussian, Error> {
            let mean = initial.mean.finite("model.initial.mean", &layout.states)?;
            let mean: Vec<f64> =
                mean.iter().zip(&scaling.states).map(|(&m, affine)| affine.inward(m)).collect();
            let sds =
                sds("model.initial.variance", &initial.variance, &layout.states, &scaling.states)?;
            Ok(Gaussian::diagonal(&mean, &sds.iter().map(|sd| sd * sd).collect::<Vec<_>>())?)
        });
        Ok(Self {
            lengthscale: positive(
                "model.lengthscale",
                &model.lengthscale,
                &names,
                features.iter().map(|f| f.unit.scale).collect(),
            )?,
            signal_sd: positive(
                "model.signal_sd",
                &model.signal_sd,
                &layout.driven_names(),
                driven_units,
            )?,
            process_sd: noise_sds(
                "model.process_noise",
                &model.process_noise,
                &layout.states,
                &scaling.states,
            )?,
            measurement_sd: noise_sds(
                "model.measurement_noise",
                &model.measurement_noise,
                &setup.outputs,
                &scaling.outputs,
            )?,
            initial: initial.transpose()?,
        })
    }
}

fn sds(
    key: &str,
    variances: &Numbers,
    names: &[String],
    units: &[Affine],
) -> Result<Vec<f64>, ConfigError> {
    let variances = variances.not_negative(key, names)?.into_iter().zip(units);
    Ok(variances.map(|(variance, unit)| (variance.sqrt() / unit.scale).max(LEAST_SD)).collect())
}

fn noise_sds(
    key: &str,
    noise: &NoiseConfig,
    names: &[String],
    units: &[Affine],
) -> Result<Option<Vec<f64>>, ConfigError> {
    match &noise.variance {
        Some(variances) => sds(&format!("{key}.variance"), variances, names, units).map(Some),
        None if noise.is_learned() => Ok(None),
        None => Err(ConfigError::new(key, "noise that is not learned needs a `variance`")),
    }
}
