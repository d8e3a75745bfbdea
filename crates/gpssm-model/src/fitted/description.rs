//! What a model has learned, for people and for other programs.

use gpssm_core::dense;
use gpssm_core::nalgebra::DMatrix;
use indexmap::IndexMap;
use serde::Serialize;

use super::modes::radius;
use crate::gp::parameters::factor;
use crate::spec::layout::Unknown;
use crate::{Alternative, Error, Model};

/// A constant is undetermined if its standard deviation is above this share of its size, or of its prior's.
const UNDETERMINED: f64 = 0.3;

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
    /// The learned constants that the rows say little of, or that a limit holds.
    pub undetermined: Vec<String>,
    /// The factor on each output's free-run band that fits it to the errors on held-out rows.
    pub band_widening: IndexMap<String, f64>,
    /// The least and the greatest value that each input has had.
    pub input_ranges: IndexMap<String, (f64, f64)>,
    /// The readings that were set aside.
    pub set_aside: u64,
    /// What was set or found of its structure.
    pub structure: Structure,
}

/// A model's structure.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Structure {
    /// The states that the inputs reach. Feedthrough takes one of them.
    pub order: usize,
    /// The rows of dead time of each input.
    pub delays: IndexMap<String, usize>,
    /// For each output, the rows of dead time from each input that moves it. It is empty unless the model was fitted
    /// pair by pair. `delays` are then what all of an input's pairs share.
    pub pair_delays: IndexMap<String, IndexMap<String, f64>>,
    /// The inputs that the outputs answer in the same row.
    pub feedthrough: Vec<String>,
    /// The outputs that integrate.
    pub integrators: Vec<String>,
    /// Whether each output has a load that drifts.
    pub drift: bool,
    /// Whether the rows showed a growing mode.
    pub unstable: bool,
    /// Whether the log was found to be under feedback, and so was judged by the filter's errors.
    pub under_feedback: bool,
    /// The learned directions that the GP acts along, or 0 if it acts on its inputs as they are.
    pub gp_directions: usize,
    /// The time constant of a linear mean's slowest mode, in rows, if that dies away.
    pub slowest_mode: Option<f64>,
    /// The chosen candidate, then the runners-up. There are none if nothing was compared.
    pub candidates: Vec<Alternative>,
}

impl Model {
    /// The time constant of the slowest mode that is no integrator or load, at the centre of the
    /// states. A model with equations or with growing modes has none to speak of.
    pub(crate) fn slowest_mode(&self) -> Option<f64> {
        let compiled = &self.context.compiled;
        if compiled.setup.model.has_equations()
            || !compiled.layout.is_linear()
            || compiled.form.growing
        {
            return None;
        }
        let moving = compiled.moving_states();
        let size = radius(&self.central_slopes().select_rows(&moving).select_columns(&moving));
        (size > 0.0).then(|| if size < 1.0 - 1e-9 { -1.0 / size.ln() } else { f64::INFINITY })
    }

    fn structure(&self) -> Structure {
        let (form, setup) = (&self.context.compiled.form, self.setup());
        let delays = || {
            setup
                .inputs
                .iter()
                .cloned()
                .zip(form.delays.iter().copied().chain(std::iter::repeat(0)))
        };
        let moving = |rows: &Vec<Option<f64>>| {
            setup
                .inputs
                .iter()
                .zip(rows)
                .filter_map(|(name, rows)| Some((name.clone(), (*rows)?)))
                .collect()
        };
        Structure {
            pair_delays: setup
                .outputs
                .iter()
                .cloned()
                .zip(form.pair_delays.iter().map(moving))
                .collect(),
            order: self.context.compiled.states() - form.loads,
            delays: delays().map(|(name, delay)| (name, delay.max(0) as usize)).collect(),
            feedthrough: delays().filter(|(_, delay)| *delay < 0).map(|(name, _)| name).collect(),
            integrators: form
                .integrators
                .iter()
                .map(|&output| setup.outputs[output].clone())
                .collect(),
            drift: form.loads > 0,
            unstable: form.growing,
            under_feedback: form.under_feedback,
            gp_directions: form
                .directions
                .as_ref()
                .map_or(0, |directions| directions.inputs.nrows()),
            slowest_mode: self.slowest_mode().filter(|rows| rows.is_finite()),
            candidates: form.candidates.clone(),
        }
    }

    /// What it has learned.
    pub fn describe(&self) -> Result<Description, Error> {
        let (compiled, estimate) = (&*self.context.compiled, &self.estimate);
        let (layout, scaling, parameters) =
            (&compiled.layout, &compiled.scaling, &estimate.parameters);
        let named = |names: &[String], value: &dyn Fn(usize) -> f64| {
            names.iter().cloned().zip((0..names.len()).map(value)).collect()
        };
        let pushes = if compiled.form.directions.is_some() && compiled.form.points.is_none() {
            compiled.feature_names.iter().take(layout.driven.len()).cloned().collect()
        } else {
            layout.driven_names()
        };
        let output_factor = factor(&parameters.output_factor);
        let identity = DMatrix::identity(compiled.constants, compiled.constants);
        let covariance = dense::invert(&(&estimate.information + identity))?;
        let constants = layout.unknowns.iter().enumerate().map(|(k, unknown)| {
            let known = estimate.covariance.as_ref().map(|known| known[(k, k)].abs().sqrt());
            let sd = known.unwrap_or(unknown.sd * covariance[(k, k)].sqrt());
            (unknown.name.clone(), (parameters.constants[k], sd))
        });
        let constants: IndexMap<String, (f64, f64)> = constants.collect();
        let is_undetermined = |unknown: &&Unknown| {
            let (value, sd) = constants[&unknown.name];
            // A guess of zero has no size of its own to be known within.
            let size = if unknown.guess == 0.0 { unknown.sd } else { value.abs().min(unknown.sd) };
            sd > UNDETERMINED * size || value == unknown.limits.0 || value == unknown.limits.1
        };
        Ok(Description {
            rows: self.seen.rows,
            set_aside: self.seen.set_aside,
            structure: self.structure(),
            states: layout.states.clone(),
            uses_gp: parameters.has_signal(),
            inducing_points: parameters.inducing.nrows(),
            lengthscales: named(&compiled.feature_names, &|f| {
                parameters.log_lengthscale[f].exp() * compiled.feature_units[f].scale
            }),
            signal_sd: named(&pushes, &|g| {
                output_factor.row(g).norm() * scaling.states[layout.driven[g]].scale
            }),
            process_noise_sd: named(&layout.states, &|i| {
                estimate.noise.process_sd(i) * scaling.states[i].scale
            }),
            measurement_noise_sd: named(&self.setup().outputs, &|o| {
                estimate.noise.measurement[o] * scaling.outputs[o].scale
            }),
            undetermined: layout
                .unknowns
                .iter()
                .filter(is_undetermined)
                .map(|own| own.name.clone())
                .collect(),
            constants,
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
