//! A learned model: what it predicts, and what it consists of.

use gpssm_control::Filtered;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Measurement, Series, Transition, dense, wrap};
use gpssm_expr::{Function, Graph, NoisyFunction};
use indexmap::IndexMap;
use serde::Serialize;

use crate::fitted::context::Context;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::estimate::Estimate;
use crate::fitted::seen::Seen;
use crate::gp::parameters::factor;
use crate::spec::units::{InUserUnits, outward};
use crate::{Error, Forecast, GpSsm, NoMean, Propagation, Setup, Stationary};

/// A model at one moment of its learning. [`Learner::model`](crate::Learner::model) gives one.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    transition: InUserUnits<ScaledDynamics>,
    sensor: InUserUnits<NoisyFunction>,
    /// x′ = x.
    still: NoisyFunction,
    pub(crate) seen: Seen,
}

/// What a model has learned, in the user's units. A state that no output or equation names has unit
/// size.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Description {
    /// The rows that it has seen.
    pub rows: u64,
    /// The states' names.
    pub states: Vec<String>,
    /// Whether the GP has learned anything. If not, the prior mean alone predicts.
    pub uses_gp: bool,
    /// The inducing points in use.
    pub inducing_points: usize,
    /// The lengthscale of each of the GP's inputs.
    pub lengthscales: IndexMap<String, f64>,
    /// The GP's prior standard deviation on each state that it drives, per row.
    pub signal_sd: IndexMap<String, f64>,
    /// The process noise's standard deviation on each state, per row.
    pub process_noise_sd: IndexMap<String, f64>,
    /// The measurement noise's standard deviation on each output.
    pub measurement_noise_sd: IndexMap<String, f64>,
    /// Each learned constant's value and standard deviation.
    pub constants: IndexMap<String, (f64, f64)>,
    /// The factor by which each output's free-run band was widened to fit held-out rows.
    pub band_widening: IndexMap<String, f64>,
    /// The least and the greatest value that each input has had.
    pub input_ranges: IndexMap<String, (f64, f64)>,
}

impl Model {
    pub(crate) fn new(context: Context, estimate: Estimate, seen: Seen) -> Result<Self, Error> {
        let (dynamics, layout, scaling) =
            (context.dynamics(&estimate)?, &context.compiled.layout, &context.compiled.scaling);
        let sensor = InUserUnits::new(
            dynamics.sensor.clone(),
            scaling.states.clone(),
            &scaling.outputs,
            &layout.output_periods,
        );
        let transition = InUserUnits::new(
            dynamics,
            [&scaling.states[..], &scaling.inputs].concat(),
            &scaling.states,
            &layout.state_periods,
        );
        let (mut graph, states) = (Graph::new(), layout.states.len());
        let same: Vec<_> = (0..states).map(|state| graph.input(state)).collect();
        let still = NoisyFunction::new(
            Function::new(&mut graph, states, &same),
            DMatrix::zeros(states, states),
        )?;
        Ok(Self { context, estimate, transition, sensor, still, seen })
    }

    /// The settings that it was learned with.
    pub fn setup(&self) -> &Setup {
        &self.context.compiled.setup
    }

    /// Predicts each row of a recording from the rows before it, starting from the initial belief.
    /// Where the outputs are missing, that is a free run.
    pub fn predict(&self, series: &Series, propagation: Propagation) -> Result<Forecast, Error> {
        let compiled = &self.context.compiled;
        let mut forecast = Forecast::new(
            &self.transition.inner,
            &self.estimate.initial,
            &self.scale(series)?,
            propagation,
        )?;
        forecast.widen(series, &self.estimate.widening);
        for (output, affine) in compiled.scaling.outputs.iter().enumerate() {
            forecast.mean.column_mut(output).apply(|mean| {
                *mean = wrap(affine.outward(*mean), compiled.layout.output_periods[output])
            });
            forecast.sd.column_mut(output).scale_mut(affine.scale);
        }
        Ok(forecast)
    }

    /// The transition, for the filter and the planner. Its noise includes the GP's own uncertainty.
    pub fn transition(&self) -> &dyn Transition {
        &self.transition
    }

    /// The measurement, for the filter and the planner.
    pub fn measurement(&self) -> &dyn Measurement {
        &self.sensor
    }

    /// The belief about the state at a recording's first row.
    pub fn initial_belief(&self) -> Result<Gaussian, Error> {
        Ok(outward(&self.estimate.initial, &self.context.compiled.scaling.states)?)
    }

    /// The belief about the state at the row after the last one learned from.
    pub fn belief(&self) -> Result<Gaussian, Error> {
        Ok(outward(&self.estimate.belief, &self.context.compiled.scaling.states)?)
    }

    /// Filters `series` from `prior`. If the prior is too wide for a nonlinear sensor's linearisation,
    /// its mean is first moved to where the first measurement points.
    pub fn filter(&self, prior: &Gaussian, series: &Series) -> Result<Filtered, Error> {
        Ok(crate::fitted::locate::filter(
            &self.transition,
            &self.sensor,
            &self.context.compute,
            prior,
            series,
        )?)
    }

    /// `belief` after one row's measurements.
    pub fn update(&self, belief: &Gaussian, output: &[Option<f64>]) -> Result<Gaussian, Error> {
        Ok(self.observe(belief, output)?.updated.remove(0))
    }

    /// g at the mean of `belief`.
    pub fn expected_outputs(&self, belief: &Gaussian) -> Result<Vec<f64>, Error> {
        Ok(self
            .observe(belief, &vec![None; self.sensor.outputs()])?
            .outputs
            .remove(0)
            .mean
            .data
            .into())
    }

    /// Filters one row with a transition that changes nothing.
    fn observe(&self, belief: &Gaussian, output: &[Option<f64>]) -> Result<Filtered, Error> {
        let mut row = Series::new(0, self.sensor.outputs());
        row.push(&[], output)?;
        Ok(crate::fitted::locate::filter(
            &self.still,
            &self.sensor,
            &self.context.compute,
            belief,
            &row,
        )?)
    }

    /// The model as a burn module with autograd on, to train with your own optimiser.
    pub fn module(&self) -> GpSsm<Stationary, NoMean> {
        GpSsm::new(&self.context.compiled, &self.estimate.parameters, &self.context.compute)
    }

    /// A recording in the units of [`module`](Self::module). They are the user's own if the model
    /// has equations, and standardised otherwise.
    pub fn scale(&self, series: &Series) -> Result<Series, Error> {
        self.context.compiled.scaling.series(series)
    }

    /// p(x₀) in the units of [`module`](Self::module).
    pub fn scaled_prior(&self) -> &Gaussian {
        &self.estimate.initial
    }

    /// The inducing points, one in each row, with a column for each of the GP's inputs.
    pub fn inducing_points(&self) -> DMatrix<f64> {
        let (points, units) =
            (&self.estimate.parameters.inducing, &self.context.compiled.feature_units);
        DMatrix::from_fn(points.nrows(), points.ncols(), |point, f| {
            units[f].outward(points[(point, f)])
        })
    }

    /// What the GP adds to the prior mean of each state that it drives, at these values of its inputs.
    pub fn gp_at(&self, inputs: &[f64]) -> Result<Gaussian, Error> {
        let (compiled, parameters) = (&*self.context.compiled, &self.estimate.parameters);
        gpssm_core::Error::check_size(
            "the GP's input",
            compiled.feature_units.len(),
            inputs.len(),
        )?;
        let host = &self.transition.inner.host;
        let a = host.basis.project(
            &inputs
                .iter()
                .zip(&compiled.feature_units)
                .map(|(&value, unit)| unit.inward(value))
                .collect::<Vec<_>>(),
        );
        let variance = (1.0 - a.norm_squared()).max(0.0)
            + factor(&parameters.q_factor).tr_mul(&a).norm_squared();
        let mut spread = host.output_factor.clone();
        for (mut row, &state) in spread.row_iter_mut().zip(&compiled.layout.driven) {
            row *= compiled.scaling.states[state].scale;
        }
        Ok(Gaussian::new(
            &spread * parameters.q_mean.tr_mul(&a),
            &spread * spread.transpose() * variance,
        )?)
    }

    /// What it has learned.
    pub fn describe(&self) -> Result<Description, Error> {
        let (compiled, estimate) = (&*self.context.compiled, &self.estimate);
        let (layout, scaling, parameters) =
            (&compiled.layout, &compiled.scaling, &estimate.parameters);
        let named = |names: &[String], value: &dyn Fn(usize) -> f64| {
            names.iter().cloned().zip((0..names.len()).map(value)).collect()
        };
        let output_factor = factor(&parameters.output_factor);
        let identity = DMatrix::identity(compiled.constants, compiled.constants);
        let covariance = dense::invert(&(&estimate.information + identity))?;
        let constants = layout.unknowns.iter().enumerate().map(|(k, unknown)| {
            (
                unknown.name.clone(),
                (parameters.constants[k], unknown.sd * covariance[(k, k)].sqrt()),
            )
        });
        Ok(Description {
            rows: self.seen.rows,
            states: layout.states.clone(),
            uses_gp: parameters.has_signal(),
            inducing_points: parameters.inducing.nrows(),
            lengthscales: named(&compiled.feature_names, &|f| {
                parameters.log_lengthscale[f].exp() * compiled.feature_units[f].scale
            }),
            signal_sd: named(&layout.driven_names(), &|g| {
                output_factor.row(g).norm() * scaling.states[layout.driven[g]].scale
            }),
            process_noise_sd: named(&layout.states, &|i| {
                estimate.noise.process[i] * scaling.states[i].scale
            }),
            measurement_noise_sd: named(&self.setup().outputs, &|o| {
                estimate.noise.measurement[o] * scaling.outputs[o].scale
            }),
            constants: constants.collect(),
            band_widening: named(&self.setup().outputs, &|o| estimate.widening[o]),
            input_ranges: self
                .setup()
                .inputs
                .iter()
                .cloned()
                .zip(self.seen.input_ranges.iter().copied())
                .collect(),
        })
    }
}
