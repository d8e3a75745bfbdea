//! Between a second-order fit and the estimate that forecasts, filters and goes on learning.

use std::sync::Arc;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, dense};

use super::descent::Fit;
use super::gp::{Gp, Span};
use super::predictor::{Gain, Mean, Predictor};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::{Estimate, Noise};
use crate::fitted::steps::Step;
use crate::gp::parameters::{ModuleParameters, factor, log_row, stored};
use crate::learn::Training;
use crate::learn::data::record::Record;
use crate::learn::data::regression::regress;
use crate::learn::init::guess::SILENT;
use crate::spec::compiled::CompiledSetup;
use crate::spec::delays::Delays;
use crate::spec::form::{Directions, Form};

/// What a second-order fit that stopped being finite is reported as.
pub(crate) const LOST: Error = Error::Diverged { step: 1 };

/// The context of a linear mean's fit: `base` with the structure that the fit has.
pub(crate) fn context_of(
    base: &Context,
    fit: &Fit,
    delays: &Delays,
    under_feedback: bool,
) -> Result<Context, Error> {
    let Some(shape) = fit.predictor.shape() else { return Ok(base.clone()) };
    let narrow = fit.predictor.gp.as_ref().filter(|gp| gp.span == Span::Directions);
    let directions = narrow.map(|gp| {
        let (mut inputs, mut outputs) = (gp.map.clone(), gp.mix.clone());
        inputs.row_iter_mut().for_each(|mut row| row /= row.norm());
        outputs.column_iter_mut().for_each(|mut push| push /= push[push.iamax()]);
        Directions { inputs, outputs }
    });
    base.reformed(Form {
        is_searched: true,
        under_control: base.compiled.form.under_control,
        states: Some(shape.states),
        delays: delays.clone(),
        integrators: shape.integrators.clone(),
        loads: shape.loads,
        growing: shape.growing,
        under_feedback,
        directions,
        ..Form::default()
    })
}

/// What a second-order fit has to report.
pub(crate) fn training_of(fit: &Fit) -> Training {
    Training {
        iterations: fit.losses.len(),
        losses: fit.losses.clone(),
        linear_only: fit.predictor.gp.is_none(),
        ..Training::default()
    }
}

/// Writes the GP's kernel, points and mean. Returns the sign that each of its outputs has taken.
fn write_gp(
    compiled: &CompiledSetup,
    gp: &Gp,
    parameters: &mut ModuleParameters,
) -> Result<Vec<f64>, Error> {
    let scale =
        |f: usize| if gp.span == Span::Directions { gp.map.row(f).norm() } else { gp.map[(f, f)] };
    let scales: Vec<f64> = (0..gp.map.nrows()).map(scale).collect();
    parameters.log_lengthscale =
        -log_row(&scales.iter().map(|scale| scale.abs()).collect::<Vec<_>>());
    let mut mix = regress(&gp.mix.transpose(), &compiled.placement().transpose(), 0.0)?
        .transpose()
        .lower_triangle();
    let signs: Vec<f64> = mix.diagonal().iter().map(|entry| entry.signum()).collect();
    mix.column_iter_mut().zip(&signs).for_each(|(mut column, sign)| column *= *sign);
    parameters.output_factor = stored(mix);
    parameters.reset_points(gp.points.map_with_location(|_, f, value| value / scales[f]));
    parameters.q_mean = gp.weights.map_with_location(|_, g, value| value * signs[g]);
    Ok(signs)
}

/// `like` with the values of `fit`, and with its curvature as their posterior.
pub(crate) fn estimate_of(
    context: &Context,
    fit: &Fit,
    like: &Estimate,
) -> Result<Estimate, Error> {
    let (compiled, mut estimate) = (&*context.compiled, like.clone());
    let (parameters, constants) = (&mut estimate.parameters, compiled.constants);
    parameters.constants.copy_from_slice(&fit.predictor.constants);
    let gp = fit.predictor.gp.as_ref();
    let signs = gp.map_or(Ok(Vec::new()), |gp| write_gp(compiled, gp, parameters))?;
    let (points, outputs) = (parameters.q_mean.nrows(), signs.len());
    // A model keeps no uncertainty of the GP's directions, so the rest is taken given them.
    let mut given = fit.clone();
    given.predictor.gp.iter_mut().for_each(|gp| gp.span = Span::Held);
    let (covariance, precision) = given.posterior(constants + points * outputs).ok_or(LOST)?;

    // A fit holds W column by column, and an estimate row by row.
    let place = |k: usize| match k.checked_sub(constants) {
        None => (k, 1.0),
        Some(k) => (constants + k % outputs * points + k / outputs, signs[k % outputs]),
    };
    estimate.covariance = Some(covariance.map_with_location(|i, j, _| {
        covariance[(place(i).0, place(j).0)] * place(i).1 * place(j).1
    }));
    if outputs > 0 {
        // q(z) is the posterior given θ. The marginal one would charge every step for what θ undoes.
        let block = |g: usize| {
            precision.view((constants + g * points, constants + g * points), (points, points))
        };
        let each = (0..outputs)
            .map(|g| dense::invert(&block(g).into_owned()))
            .collect::<Result<Vec<_>, _>>()?;
        parameters.q_factor =
            stored(dense::cholesky(&(each.into_iter().sum::<DMatrix<f64>>() / outputs as f64))?);
    }
    let sds = DVector::from_vec(compiled.constant_sds());
    estimate.information =
        precision.view((0, 0), (constants, constants)).component_mul(&(&sds * sds.transpose()));
    let unknowns = compiled.layout.unknowns.len();
    (0..unknowns).for_each(|k| estimate.information[(k, k)] -= 1.0);
    estimate.constant_prior[unknowns..].copy_from_slice(&fit.predictor.constants[unknowns..]);
    if compiled.given.initial.is_none() && compiled.layout.state_periods.iter().all(Option::is_none)
    {
        estimate.initial = fit.visited().ok_or(LOST)?;
    }
    estimate.belief = estimate.initial.clone();
    gpssm_core::Error::check_finite("the fit's posterior", covariance.as_slice())?;
    estimate.parameters.is_finite().then_some(estimate).ok_or(LOST)
}

/// An estimate of the right sizes for a linear mean's fit: its GP is off, and its noise is what the
/// fit's errors and gain suggest.
pub(crate) fn blank(compiled: &CompiledSetup, fit: &Fit) -> Result<Estimate, Error> {
    let (states, outputs, driven) =
        (compiled.states(), compiled.outputs(), compiled.layout.driven.len());
    let (features, errors) =
        (compiled.feature_names.len(), DVector::from_vec(fit.variances.clone()).map(f64::sqrt));
    let shared = match &fit.predictor.gain {
        Gain::Learned(gain) | Gain::Fixed(gain) => Some(gain * DMatrix::from_diagonal(&errors)),
        _ => None,
    };
    let is_white = shared.is_none() && fit.is_white();
    let measured = errors.iter().map(|error| error * if is_white { 1.0 } else { 0.5 });
    let tempered = errors.iter().zip(&fit.memory).map(|(error, memory)| error * memory.sqrt());
    let tempered = tempered.filter(|_| matches!(fit.predictor.gain, Gain::None)).collect();
    let noise = Noise {
        process: vec![errors.min() * if is_white { 1e-4 } else { 0.05 }; states],
        measurement: compiled.given.measurement_sd.clone().unwrap_or_else(|| measured.collect()),
        sizes: vec![1.0; states + outputs],
        shared,
        tempered,
    };
    let mut parameters = ModuleParameters {
        log_lengthscale: log_row(&vec![3.0; features]),
        output_factor: DMatrix::from_diagonal_element(driven, driven, SILENT.ln()),
        constants: DMatrix::zeros(1, compiled.constants),
        log_process_sd: log_row(&noise.process),
        log_measurement_sd: log_row(errors.as_slice()),
        ..ModuleParameters::default()
    };
    parameters.reset_points(DMatrix::zeros(1, features));
    parameters.reset_starts(1);
    let initial = Gaussian::clone(&fit.start_prior);
    Ok(Estimate {
        parameters,
        noise,
        belief: initial.clone(),
        initial,
        constant_prior: vec![0.0; compiled.constants],
        information: DMatrix::zeros(compiled.constants, compiled.constants),
        blend: None,
        widening: vec![1.0; outputs],
        covariance: None,
    })
}

/// The second-order fit that starts from `estimate`, and follows the gains of its filter.
pub(crate) fn fit_of(
    context: &Context,
    estimate: &Estimate,
    record: &Record,
) -> Result<Fit, Error> {
    let (compiled, parameters) = (&context.compiled, &estimate.parameters);
    let (states, outputs) = (compiled.states(), compiled.outputs());
    let (dynamics, stride) = (context.dynamics(estimate)?, (states + 1) * outputs);
    let (mut table, mut starts) = (vec![0.0; record.rows.len() * stride], Vec::new());
    for piece in &record.pieces {
        let rows = record.rows.slice(piece.clone());
        let filtered = dynamics.filter(&estimate.initial, &rows)?;
        for (step, row) in Step::along(&dynamics, &filtered, &rows).zip(piece.clone()) {
            let (step, entries) = (step?, &mut table[row * stride..][..stride]);
            for (k, &output) in step.measured.iter().enumerate() {
                entries[output * states..][..states]
                    .copy_from_slice(step.gain.column(k).as_slice());
                let spread = filtered.outputs[row - piece.start].covariance[(output, output)];
                entries[states * outputs + output] =
                    estimate.noise.sizes[states + output] / spread.sqrt();
            }
        }
        starts.push(filtered.updated[0].mean.clone());
    }
    let gp = parameters.has_signal().then(|| gp_of(compiled, parameters)).transpose()?;
    let predictor = Predictor {
        mean: Mean::Compiled(compiled.clone()),
        constants: parameters.constants.as_slice().to_vec(),
        gain: Gain::Filtered(Arc::new(table)),
        gp,
    };
    let mut prior = estimate.initial.clone();
    if record.pieces.len() > 1 || compiled.given.initial.is_none() {
        let sizes = DVector::from_column_slice(&estimate.noise.sizes[..states]);
        prior.covariance += DMatrix::from_diagonal(&sizes.map(|size| 25.0 * size * size));
    }
    let sizes = estimate.noise.sizes[states..].to_vec();
    let mut fit = Fit::new(predictor, record.clone(), prior, sizes);
    fit.starts = starts;
    Ok(fit)
}

pub(crate) fn gp_of(compiled: &CompiledSetup, parameters: &ModuleParameters) -> Result<Gp, Error> {
    let map = DMatrix::from_diagonal(
        &parameters.log_lengthscale.row(0).map(|log| (-log).exp()).transpose(),
    );
    let (points, mix) =
        (&parameters.inducing * &map, compiled.placement() * factor(&parameters.output_factor));
    let gp = Gp::new(compiled.setup.model.kernel, Span::Held, map, mix);
    gp.with_points(points, parameters.q_mean.clone()).ok_or(LOST)
}
