//! A first estimate, from the config and the first rows.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, Series, dense};
use rand::RngExt;
use rand_distr::{Distribution, StandardNormal};

use super::guess::rough_estimate;
use super::stiffness::stiffened;
use super::subspace::{self, Transitions};
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::modes::stabilize;
use crate::gp::basis::{Basis, exponent};
use crate::gp::parameters::{ModuleParameters, factor, log_row, stored};
use crate::learn::calibrate;
use crate::learn::data::regression::regress;
use crate::random::Generator;
use crate::spec::compiled::CompiledSetup;
use crate::spec::form::Form;
use crate::spec::scaling::{Affine, applied, measured, moments};
use crate::{Error, MeanKind, Method};

/// Without equations, a lengthscale starts at this many standard deviations of its input. With them
/// the GP often has few inputs, and it starts at the root of 1.5 times their number.
const LENGTHSCALE: f64 = 3.0;
/// Without equations, the GP starts with at least this share of its states' size.
const LEAST_SIGNAL: f64 = 0.05;
/// With no rows to size it by, it starts with this share.
const BLIND_SIGNAL: f64 = 0.3;
/// A GP that wakes under a searched model has this share of the sensor's noise.
const QUIET_SIGNAL: f64 = 0.03;
/// The rows of each recording that a start under equations looks at.
const SURVEY_ROWS: usize = 2000;
/// The most inducing points that a stream's own fits start with. Rows add more, up to the budget.
const STREAM_POINTS: usize = 100;

/// The inducing points that the bound is fitted with.
pub(crate) fn starting_points(compiled: &CompiledSetup) -> usize {
    let is_budget = matches!(compiled.setup.learn.method, Method::Online | Method::Recursive);
    compiled.setup.model.inducing_points.min(if is_budget { STREAM_POINTS } else { usize::MAX })
}

/// An estimate whose GP is switched off, and what is needed to switch it on.
pub(crate) struct Start {
    pub(crate) estimate: Estimate,
    /// The states that the rows suggest, if there were rows.
    transitions: Option<Transitions>,
    signal_sd: Vec<f64>,
    /// The process noise that would explain all that the mean does not.
    pub(crate) unexplained: Vec<f64>,
}

/// Whether the config gives every size, so that a model can start before any row.
pub(crate) fn needs_no_rows(compiled: &CompiledSetup) -> bool {
    let (given, setup) = (&compiled.given, &compiled.setup);
    let gp = setup.learn.method == Method::None
        || given.lengthscale.is_some() && given.signal_sd.is_some();
    let noise = given.process_sd.is_some() && given.measurement_sd.is_some();
    gp && noise
        && given.initial.is_some()
        && !(compiled.layout.is_linear() || compiled.layout.is_partial())
        && setup.model.has_equations()
}

/// Fails if some output has too few values to start from.
pub(crate) fn check_rows(compiled: &CompiledSetup, data: &[Series]) -> Result<(), Error> {
    let needed = match compiled.setup.model.has_equations() {
        _ if needs_no_rows(compiled) => 0,
        true => 5,
        false => 2 * compiled.width() + 6,
    };
    let counts = compiled
        .setup
        .outputs
        .iter()
        .enumerate()
        .map(|(output, name)| (measured(data, output).count(), name));
    match counts.min() {
        Some((found, name)) if found < needed => {
            Err(Error::TooFewRows { column: name.clone(), found, needed })
        }
        _ => Ok(()),
    }
}

/// `context` with the step that its rates need, and with the sizes that rows which the equations leave out
/// are learned in. A state's comes from how far the filter moves it while those rows are still zero.
pub(crate) fn sized(context: &Context, data: &[Series]) -> Result<Context, Error> {
    let stiff =
        stiffened(&context.compiled, data)?.map(|form| context.reformed(form)).transpose()?;
    let context = stiff.as_ref().unwrap_or(context);
    let compiled = &*context.compiled;
    if !compiled.layout.is_partial() {
        return Ok(context.clone());
    }
    let with_states = |states: Vec<Affine>| {
        let inputs = (0..compiled.inputs()).map(|i| Affine::of(applied(data, i)));
        let outputs = (0..compiled.outputs()).map(|o| Affine::of(measured(data, o)));
        let sizes = states.into_iter().chain(inputs).chain(outputs).collect();
        context.reformed(Form { sizes, ..compiled.form.clone() })
    };
    let first = Start::new(&with_states(vec![Affine::IDENTITY; compiled.states()])?, data, 10)?;
    let size = |state: usize| {
        first
            .transitions
            .as_ref()
            .map_or(Affine::IDENTITY, |t| Affine::of(t.next.row(state).iter().copied()))
    };
    with_states((0..compiled.states()).map(size).collect())
}

impl Start {
    /// `horizon` is that of the subspace fit, which starts a model that has no equations.
    pub(crate) fn new(context: &Context, data: &[Series], horizon: usize) -> Result<Self, Error> {
        Self::from_values(context, data, horizon, None)
    }

    /// With θ taken from `values`, if there are any.
    pub(crate) fn from_values(
        context: &Context,
        data: &[Series],
        horizon: usize,
        values: Option<&Estimate>,
    ) -> Result<Self, Error> {
        let compiled = &*context.compiled;
        let mut estimate = rough_estimate(compiled, data)?;
        let guesses =
            estimate.parameters.constants.columns(0, compiled.layout.unknowns.len()).into_owned();
        values.into_iter().for_each(|values| {
            estimate.parameters.constants.clone_from(&values.parameters.constants)
        });
        let transitions = if !compiled.setup.model.has_equations() {
            Some(start_from_subspace(compiled, &mut estimate, data, horizon)?)
        } else if data.iter().any(|series| series.len() > 1) {
            Some(survey(context, &mut estimate, data)?)
        } else {
            None
        };

        let driven = compiled.layout.driven.iter();
        let unexplained = driven.map(|&state| {
            let least = LEAST_SIGNAL
                * estimate.noise.sizes[state]
                * f64::from(!compiled.setup.model.has_equations());
            estimate.noise.process[state].max(least)
        });
        let signal_sd = compiled.given.signal_sd.clone().unwrap_or_else(|| unexplained.collect());
        if let Some(transitions) = &transitions {
            describe(compiled, &mut estimate, transitions)?;
        }
        let mut start = Self::finish(compiled, estimate, transitions, signal_sd, data.len().max(1));
        start.estimate.constant_prior[..guesses.len()].copy_from_slice(guesses.as_slice());
        Ok(start)
    }

    fn finish(
        compiled: &CompiledSetup,
        mut estimate: Estimate,
        transitions: Option<Transitions>,
        signal_sd: Vec<f64>,
        starts: usize,
    ) -> Self {
        let unexplained = estimate.noise.process.clone();
        if let Some(given) = &compiled.given.process_sd {
            estimate.noise.process.clone_from(given);
        }
        estimate.parameters = estimate.for_filter();
        estimate.parameters.reset_starts(starts);
        estimate.constant_prior = estimate.parameters.constants.as_slice().to_vec();
        estimate.belief = estimate.initial.clone();
        Self { estimate, transitions, signal_sd, unexplained }
    }

    /// The estimate that a stream starts from, with the GP at its prior.
    pub(crate) fn for_stream(&self, compiled: &CompiledSetup) -> Estimate {
        let mut estimate = self.estimate.clone();
        if compiled.setup.model.process_noise.is_learned() && !compiled.layout.is_linear() {
            // Most of what such a mean leaves is the GP's to explain, and learned noise rises far
            // faster than it falls.
            compiled.layout.driven.iter().for_each(|&state| estimate.noise.process[state] *= 0.2);
            estimate.parameters = estimate.for_filter();
        }
        self.switch_on(&mut estimate.parameters);
        estimate
    }

    /// One for states and inputs of about the sizes that the config suggests, or else of unit size.
    pub(crate) fn without_rows(
        compiled: &CompiledSetup,
        generator: &mut Generator,
    ) -> Result<Self, Error> {
        let (mut estimate, states) = (rough_estimate(compiled, &[])?, compiled.states());
        let (centre, sizes) = (estimate.initial.mean.clone(), estimate.noise.sizes.clone());
        let points = DMatrix::from_fn(compiled.width(), SURVEY_ROWS, |i, _| {
            let draw: f64 = StandardNormal.sample(generator);
            if i < states { centre[i] + sizes[i] * draw } else { draw }
        });
        // The next states end as the mean's own, so that the GP starts by adding nothing.
        let mut transitions = Transitions { next: DMatrix::zeros(states, SURVEY_ROWS), points };
        let means = -residuals(compiled, &estimate.parameters, &transitions);
        transitions.next = transitions.points.rows(0, states).into_owned();
        describe(compiled, &mut estimate, &transitions)?;
        transitions.next = means;
        let driven = compiled.layout.driven.iter().map(|&state| BLIND_SIGNAL * sizes[state]);
        let signal_sd = compiled.given.signal_sd.clone().unwrap_or_else(|| driven.collect());
        Ok(Self::finish(compiled, estimate, Some(transitions), signal_sd, 1))
    }

    /// The estimate with the noise that a descent of the bound should start from.
    pub(crate) fn loosened(&self, compiled: &CompiledSetup) -> Estimate {
        let (mut estimate, [process, measurement]) =
            (self.estimate.clone(), calibrate::learned(compiled));
        if measurement {
            // Rollouts drift further than one step's noise explains, and a tight start would only shrink them.
            let logs = estimate.parameters.log_measurement_sd.iter_mut();
            logs.zip(&estimate.noise.sizes[compiled.states()..])
                .for_each(|(log, size)| *log = log.max((0.1 * size).ln()));
        }
        if process {
            // It starts as all that the mean leaves unexplained, some or most of which is the GP's to explain.
            let share: f64 = if compiled.layout.is_linear() { 0.5 } else { 0.03 };
            estimate.parameters.log_process_sd.add_scalar_mut(share.ln());
        }
        estimate
    }

    /// Makes the GP of `parameters` ready for a descent of the bound.
    pub(crate) fn wake(
        &self,
        compiled: &CompiledSetup,
        parameters: &mut ModuleParameters,
        generator: &mut Generator,
    ) -> Result<(), Error> {
        self.switch_on(parameters);
        self.spread_points(compiled, parameters, generator);
        parameters.q_factor.fill_diagonal(0.3_f64.ln());
        self.regress_posterior(compiled, parameters)
    }

    /// Gives the GP its prior size, with the one inducing point that it has.
    pub(crate) fn switch_on(&self, parameters: &mut ModuleParameters) {
        parameters.output_factor =
            DMatrix::from_diagonal(&log_row(&self.signal_sd).row(0).transpose());
    }

    /// Spreads the inducing points over the rows, each drawn with a chance that grows with the square
    /// of its distance from those before, as k-means++ does.
    pub(crate) fn spread_points(
        &self,
        compiled: &CompiledSetup,
        parameters: &mut ModuleParameters,
        generator: &mut Generator,
    ) {
        let scales: Vec<f64> = parameters.log_lengthscale.iter().map(|log| log.exp()).collect();
        let candidates = self
            .transitions
            .as_ref()
            .map_or_else(|| parameters.inducing.transpose(), |t| features(compiled, t));
        let scaled = DMatrix::from_fn(scales.len(), candidates.ncols(), |f, i| {
            candidates[(f, i)] / scales[f]
        });
        let mut chances = vec![1e6; scaled.ncols()];
        let mut points = DMatrix::zeros(starting_points(compiled), scales.len());
        for mut point in points.row_iter_mut() {
            let mut left = generator.random::<f64>() * chances.iter().sum::<f64>();
            let chosen = chances.iter().take_while(|&&chance| {
                left -= chance;
                left > 0.0
            });
            let chosen = scaled.column(chosen.count().min(chances.len() - 1));
            for (chance, other) in chances.iter_mut().zip(scaled.column_iter()) {
                *chance = chance.min(-exponent(other.as_slice(), chosen.as_slice()));
            }
            // The scatter parts points that a short or resting log would put in one place.
            for (f, value) in point.iter_mut().enumerate() {
                let scatter: f64 = StandardNormal.sample(generator);
                *value = (chosen[f] + 0.02 * scatter) * scales[f];
            }
        }
        parameters.reset_points(points);
    }

    /// Sets q(z) by regression on the suggested states. A zero or identity mean leaves the GP the
    /// whole of the dynamics, which rollouts from its prior would be slow to find.
    pub(crate) fn regress_posterior(
        &self,
        compiled: &CompiledSetup,
        parameters: &mut ModuleParameters,
    ) -> Result<(), Error> {
        let plain = matches!(compiled.layout.mean, Some(MeanKind::Zero | MeanKind::Identity));
        let Some(transitions) = self.transitions.as_ref().filter(|_| plain) else { return Ok(()) };
        let basis = Basis::new(compiled, parameters)?;
        let features = features(compiled, transitions);
        let design: Vec<DVector<f64>> =
            features.column_iter().map(|at| basis.project(at.as_slice())).collect();
        let design = DMatrix::from_columns(&design);
        let residuals =
            residuals(compiled, parameters, transitions).select_rows(&compiled.layout.driven);
        let targets = dense::invert_lower(&factor(&parameters.output_factor))? * residuals;
        let noise = 0.05;
        parameters.q_mean = regress(&targets, &design, noise)?.transpose();
        let precision =
            &design * design.transpose() / noise + DMatrix::identity(basis.len(), basis.len());
        parameters.q_factor = stored(dense::cholesky(&dense::invert(&precision)?)?);
        Ok(())
    }
}

fn features(compiled: &CompiledSetup, transitions: &Transitions) -> DMatrix<f64> {
    let values =
        transitions.points.column_iter().flat_map(|point| compiled.features.call(point.as_slice()));
    DMatrix::from_iterator(compiled.feature_names.len(), transitions.points.ncols(), values)
}

/// x′ − m(x, u) at each step.
fn residuals(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
    transitions: &Transitions,
) -> DMatrix<f64> {
    let mean =
        |point: &[f64]| compiled.mean.call(&[point, parameters.constants.as_slice()].concat());
    let means = transitions.points.as_slice().chunks_exact(compiled.width()).flat_map(mean);
    &transitions.next - DMatrix::from_iterator(compiled.states(), transitions.next.ncols(), means)
}

fn start_from_subspace(
    compiled: &CompiledSetup,
    estimate: &mut Estimate,
    data: &[Series],
    horizon: usize,
) -> Result<Transitions, Error> {
    let transitions = subspace::transitions(compiled, data, horizon)?;
    if compiled.layout.is_linear() {
        let weights = subspace::linear_weights(compiled, &transitions)?.transpose();
        let constants = estimate.parameters.constants.as_mut_slice();
        constants[compiled.layout.unknowns.len()..].copy_from_slice(weights.as_slice());
        stabilize(compiled, constants, 1.0);
    }
    let residuals = residuals(compiled, &estimate.parameters, &transitions);
    let rms = |state: usize| {
        (residuals.row(state).norm_squared() / residuals.ncols() as f64).sqrt().max(1e-3)
    };
    estimate.noise.process = (0..compiled.states()).map(rms).collect();
    Ok(transitions)
}

/// Filters the rows under the prior mean, with as much process noise as that takes. The noise
/// measures what the GP will have to explain.
fn survey(
    context: &Context,
    estimate: &mut Estimate,
    data: &[Series],
) -> Result<Transitions, Error> {
    let compiled = &*context.compiled;
    let data: Vec<Series> = data.iter().map(|series| series.slice(0..SURVEY_ROWS)).collect();
    // Learned measurement noise could otherwise pass a poor mean's errors off as its own.
    calibrate::fit_noise(context, estimate, &data.iter().collect::<Vec<_>>(), [true, false], 12)?;
    let dynamics = context.dynamics(estimate)?;
    let (mut points, mut next) = (Vec::new(), Vec::new());
    for series in &data {
        for (row, pair) in
            dynamics.filter(&estimate.initial, series)?.updated.windows(2).enumerate()
        {
            points.extend(pair[0].mean.iter().chain(series.input(row)));
            next.extend(pair[1].mean.iter());
        }
    }
    let steps = next.len() / compiled.states();
    Ok(Transitions {
        points: DMatrix::from_vec(compiled.width(), steps, points),
        next: DMatrix::from_vec(compiled.states(), steps, next),
    })
}

/// Sets what the config left open from where the states went: lengthscales, and a p(x₀) that is
/// wider than their range.
fn describe(
    compiled: &CompiledSetup,
    estimate: &mut Estimate,
    transitions: &Transitions,
) -> Result<(), Error> {
    let features = features(compiled, transitions);
    gpssm_core::Error::check_finite("model.gp_inputs on the first rows", features.as_slice())?;
    if compiled.given.lengthscale.is_none() {
        let spreads = if compiled.setup.model.has_equations() {
            (1.5 * features.nrows() as f64).sqrt()
        } else {
            LENGTHSCALE
        };
        let lengthscale = |f: usize| spreads * Affine::of(features.row(f).iter().copied()).scale;
        estimate.parameters.log_lengthscale =
            log_row(&(0..features.nrows()).map(lengthscale).collect::<Vec<_>>());
    }
    estimate.parameters.reset_points(features.columns(0, 1).transpose());
    if compiled.given.initial.is_none() {
        let (mean, variances): (Vec<f64>, Vec<f64>) = (0..compiled.states())
            .map(|state| {
                let (mean, sd) = moments(transitions.next.row(state).iter().copied());
                match compiled.layout.state_periods[state] {
                    Some(period) => {
                        (0.0, (0.3 * period / compiled.scaling.states[state].scale).powi(2))
                    }
                    None => (mean, 2.0 * sd.max(0.1 * estimate.noise.sizes[state]).powi(2)),
                }
            })
            .unzip();
        estimate.initial = Gaussian::diagonal(&mean, &variances)?;
    }
    Ok(())
}

/// `estimate` ready for a stream: a GP that was switched off gets the size of the process noise, or
/// the config's, so that it can learn what later rows show.
pub(crate) fn awakened(compiled: &CompiledSetup, estimate: &Estimate) -> Estimate {
    let mut estimate = estimate.clone();
    let parameters = &mut estimate.parameters;
    if !parameters.has_signal() {
        for (g, &state) in compiled.layout.driven.iter().enumerate() {
            let least = estimate.noise.measurement.iter().copied().fold(f64::INFINITY, f64::min)
                * QUIET_SIGNAL;
            let sd = compiled
                .given
                .signal_sd
                .as_ref()
                .map_or(estimate.noise.process_sd(state), |given| given[g]);
            // A search has just found no use for a GP, so it wakes faint, and grows on evidence.
            let is_faint = compiled.form.is_searched && compiled.given.signal_sd.is_none();
            let sd = if is_faint { least } else { sd };
            parameters.output_factor[(g, g)] = sd.ln();
        }
    }
    estimate
}
