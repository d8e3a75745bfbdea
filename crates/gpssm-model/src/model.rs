//! A learned model: what it predicts, and what it consists of.

use gpssm_core::{Gaussian, Series, dense, wrap};
use indexmap::IndexMap;
use serde::Serialize;

use crate::dynamics::Dynamics;
use crate::estimate::Estimate;
use crate::learn::Context;
use crate::learner::Seen;
use crate::parameters::factor;
use crate::{Error, Forecast, GpSsm, NoMean, Propagation, Setup, Stationary};

/// A model at one moment of its learning. [`Learner::model`](crate::Learner::model) gives one.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    pub(crate) dynamics: Dynamics,
    seen: Seen,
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
    /// The least and the greatest value that each input has had.
    pub input_ranges: IndexMap<String, (f64, f64)>,
}

impl Model {
    pub(crate) fn new(context: Context, estimate: Estimate, seen: Seen) -> Result<Self, Error> {
        Ok(Self { dynamics: context.dynamics(&estimate)?, context, estimate, seen })
    }

    /// The settings that it was learned with.
    pub fn setup(&self) -> &Setup {
        &self.context.structure.setup
    }

    /// Predicts each row of a recording from the rows before it, starting from the initial belief.
    /// Where the outputs are missing, that is a free run.
    pub fn predict(&self, series: &Series, propagation: Propagation) -> Result<Forecast, Error> {
        let structure = &self.context.structure;
        let mut forecast = Forecast::new(
            &self.dynamics,
            &self.estimate.initial,
            &self.scale(series)?,
            propagation,
        )?;
        forecast.widen(series, &self.estimate.widening);
        for (output, affine) in structure.scaling.outputs.iter().enumerate() {
            forecast.mean.column_mut(output).apply(|mean| {
                *mean = wrap(affine.outward(*mean), structure.layout.output_periods[output])
            });
            forecast.sd.column_mut(output).scale_mut(affine.scale);
        }
        Ok(forecast)
    }

    /// The model as a burn module with autograd on, to train with your own optimiser.
    pub fn module(&self) -> GpSsm<Stationary, NoMean> {
        GpSsm::new(&self.context.structure, &self.estimate.parameters, &self.context.compute)
    }

    /// A recording in the units of [`module`](Self::module). They are the user's own if the model
    /// has equations, and standardised otherwise.
    pub fn scale(&self, series: &Series) -> Result<Series, Error> {
        self.context.structure.scaling.series(series)
    }

    /// p(x₀) in the units of [`module`](Self::module).
    pub fn scaled_prior(&self) -> &Gaussian {
        &self.estimate.initial
    }

    /// What it has learned.
    pub fn describe(&self) -> Result<Description, Error> {
        let (structure, estimate) = (&*self.context.structure, &self.estimate);
        let (layout, scaling, parameters) =
            (&structure.layout, &structure.scaling, &estimate.parameters);
        let named = |names: &[String], value: &dyn Fn(usize) -> f64| {
            names.iter().cloned().zip((0..names.len()).map(value)).collect()
        };
        let output_factor = factor(&parameters.output_factor);
        let identity =
            gpssm_core::nalgebra::DMatrix::identity(structure.constants, structure.constants);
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
            inducing_points: parameters.inducing.nrows(),
            lengthscales: named(&structure.feature_names, &|f| {
                parameters.log_lengthscale[f].exp() * structure.feature_units[f]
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
