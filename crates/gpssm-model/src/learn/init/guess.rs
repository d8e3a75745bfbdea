//! An estimate from the config and the outputs' sizes alone, before anything is fitted.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{Gaussian, HostLinearization, HostMap, Series};

use crate::Error;
use crate::fitted::estimate::{Estimate, Noise};
use crate::gp::parameters::{ModuleParameters, log_row};
use crate::learn::data::regression::regress;
use crate::spec::compiled::CompiledSetup;
use crate::spec::scaling::{Affine, bridged, measured, moments};

/// A GP that is switched off has this share of its states' size as its own.
pub(crate) const SILENT: f64 = 1e-9;

/// The config's values, and guesses from each output's size and roughness for the rest.
pub(crate) fn rough_estimate(compiled: &CompiledSetup, data: &[Series]) -> Result<Estimate, Error> {
    let (states, given) = (compiled.states(), &compiled.given);
    let spread =
        |output: usize| match (Affine::of(measured(data, output)).scale, &given.measurement_sd) {
            (scale, Some(noise)) => scale.max(noise[output]),
            (scale, None) => scale,
        };
    let output_sizes: Vec<f64> = (0..compiled.outputs()).map(spread).collect();
    let roughness = |output: usize| {
        let curves = data.iter().map(|series| bridged(series, output, compiled.periods[output]));
        let bends: Vec<f64> = curves
            .flat_map(|y| y.windows(3).map(|w| w[0] - 2.0 * w[1] + w[2]).collect::<Vec<_>>())
            .collect();
        // White noise of variance σ² has second differences of variance 6σ².
        (moments(bends.into_iter()).1 / 6f64.sqrt()).max(0.003 * output_sizes[output])
    };
    let measurement = given
        .measurement_sd
        .clone()
        .unwrap_or_else(|| (0..compiled.outputs()).map(roughness).collect());

    let mut constants = DMatrix::zeros(1, compiled.constants);
    compiled
        .layout
        .unknowns
        .iter()
        .enumerate()
        .for_each(|(k, unknown)| constants[k] = unknown.guess);
    if compiled.layout.is_linear() && compiled.layout.lags.is_none() {
        (0..states).for_each(|i| {
            constants[compiled.layout.unknowns.len() + i * (compiled.width() + 2)] = 0.9
        });
    }
    // A state with no equation starts as a weak lag of the inputs, and an output as blind to all.
    let (layout, stride) = (&compiled.layout, compiled.width() + 1);
    for (k, &state) in layout.unwritten_states.iter().enumerate() {
        let row = layout.unknowns.len() + k * stride;
        constants[row + state] = -0.05 * (k + 1) as f64 / layout.unwritten_states.len() as f64;
        (states..compiled.width()).for_each(|input| constants[row + input] = 0.01);
    }
    let mut parameters = ModuleParameters {
        log_lengthscale: log_row(
            given.lengthscale.as_ref().unwrap_or(&vec![1.0; compiled.feature_names.len()]),
        ),
        log_process_sd: DMatrix::zeros(1, states),
        log_measurement_sd: log_row(&measurement),
        output_factor: DMatrix::zeros(compiled.layout.driven.len(), compiled.layout.driven.len()),
        constants,
        ..ModuleParameters::default()
    };
    let (centre, state_sizes) = state_ranges(compiled, &parameters, data, &output_sizes)?;
    for (g, &state) in compiled.layout.driven.iter().enumerate() {
        parameters.output_factor[(g, g)] = (SILENT * state_sizes[state]).ln();
    }
    let broad = Gaussian::diagonal(
        &centre,
        &state_sizes.iter().map(|size| 4.0 * size * size).collect::<Vec<_>>(),
    )?;
    let initial = given.initial.clone().unwrap_or(broad);
    let first_input = data
        .iter()
        .find(|series| !series.is_empty())
        .map_or(vec![0.0; compiled.inputs()], |s| s.input(0).to_vec());
    let first_point = compiled.features_at(initial.mean.as_slice(), &first_input);
    parameters.reset_points(DMatrix::from_row_slice(1, first_point.len(), &first_point));
    parameters.reset_starts(1);
    Ok(Estimate {
        parameters,
        noise: Noise {
            process: state_sizes.iter().map(|size| 0.05 * size).collect(),
            measurement,
            sizes: [state_sizes, output_sizes].concat(),
            shared: None,
            tempered: Vec::new(),
        },
        belief: initial.clone(),
        initial,
        constant_prior: Vec::new(),
        information: DMatrix::zeros(compiled.constants, compiled.constants),
        blend: None,
        widening: vec![1.0; compiled.outputs()],
        covariance: None,
    })
}

/// Each state's centre and size as the outputs suggest them through g's slope. A state that no
/// output sees is as large as the mean of those that one does.
fn state_ranges(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
    data: &[Series],
    output_sizes: &[f64],
) -> Result<(Vec<f64>, Vec<f64>), Error> {
    let mut centre = compiled
        .given
        .initial
        .as_ref()
        .map_or(DVector::zeros(compiled.states()), |given| given.mean.clone());
    let mut sensor = HostLinearization::new(compiled.states(), compiled.outputs());
    crate::fitted::dynamics::sensor(compiled, parameters)?
        .linearize_into(centre.as_slice(), &mut sensor);
    if !sensor.mean.iter().chain(sensor.jacobian.iter()).all(|value| value.is_finite()) {
        let message = "model.measure or its slope is not finite at the initial mean; give a mean where both are";
        return Err(gpssm_expr::ConfigError::new("model.initial", message).into());
    }
    let size = |state: usize| {
        let ratios = output_sizes
            .iter()
            .zip(sensor.jacobian.column(state))
            .map(|(size, slope)| size / slope.abs());
        Some(ratios.fold(f64::INFINITY, f64::min)).filter(|size| *size < 1e100)
    };
    let seen: Vec<Option<f64>> = (0..compiled.states()).map(size).collect();
    let usual =
        Some(moments(seen.iter().flatten().copied()).0).filter(|&size| size > 0.0).unwrap_or(1.0);
    let errors = DMatrix::from_fn(1, compiled.outputs(), |_, o| {
        moments(measured(data, o)).0 - sensor.mean[o]
    });
    centre += regress(&errors, &sensor.jacobian.transpose(), 1e-12)?.row(0).transpose();
    Ok((centre.data.into(), seen.into_iter().map(|size| size.unwrap_or(usual)).collect()))
}

/// A p(x₀) that is twice as wide as these `states`, one in each column.
pub(crate) fn visited(mut states: DMatrix<f64>) -> Result<Gaussian, Error> {
    let mean = states.column_mean();
    states.column_iter_mut().for_each(|mut state| state -= &mean);
    let mut covariance = states.squared() * (4.0 / states.ncols() as f64);
    covariance.set_diagonal(&covariance.diagonal().map(|variance| variance * 1.0001 + 1e-10));
    Ok(Gaussian::new(mean, covariance)?)
}
