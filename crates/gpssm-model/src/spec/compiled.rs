//! The parts of a model that are never learned, compiled to functions in the model's units.

use gpssm_core::nalgebra::DMatrix;
use gpssm_expr::{ConfigError, Function, Tape};

use super::equations::{self, Link, built_in_mean, features, named_graph};
use super::form::Form;
use super::given::Given;
use super::layout::NameLayout;
use super::order::{is_permutation, permute};
use super::scaling::{Affine, Scaling};
use crate::{Error, Method, Setup};

/// The prior standard deviation of a linear mean's weight about its start, in a stream.
const WEIGHT_SD: f64 = 0.03;
/// The most values in `recursive`'s Gaussian, whose covariance is then 128 MB.
const LARGEST_JOINT: usize = 4000;
/// The most rows × (inducing points + 3 states) in a rollout, whose tape is then about 200 MB.
const LONGEST_TAPE: usize = 1_000_000;

/// θ is the vector of learned constants: the config's, then a linear mean's weights, row by row
/// as \[A B c\] or as the [plain form](super::plain) has them, then the rows of the states and outputs that the equations leave out.
#[derive(Debug)]
pub(crate) struct CompiledSetup {
    pub(crate) setup: Setup,
    pub(crate) layout: NameLayout,
    pub(crate) scaling: Scaling,
    pub(crate) form: Form,
    /// S, which puts the GP's outputs on the states.
    pub(crate) links: Vec<Link>,
    /// m(x, u, θ).
    pub(crate) mean: Function,
    /// The same, if it is so long that this is quicker. It then has no second derivatives of its own.
    pub(crate) tape: Option<Tape>,
    /// dx/dt at (x, u, θ), if the mean is its integral.
    pub(crate) rates: Option<Function>,
    /// φ(x, u).
    pub(crate) features: Function,
    /// g(x, θ).
    pub(crate) measurement: Function,
    pub(crate) feature_names: Vec<String>,
    /// Each feature in the user's units.
    pub(crate) feature_units: Vec<Affine>,
    /// One full turn of each output that is an angle.
    pub(crate) periods: Vec<Option<f64>>,
    /// The size of θ. It is at least one, because a tensor cannot be empty.
    pub(crate) constants: usize,
    pub(crate) given: Given,
}

impl CompiledSetup {
    /// Before any data: with the users' units as the model's, and nothing chosen.
    pub(crate) fn unscaled(setup: &Setup) -> Result<Self, Error> {
        let layout = NameLayout::new(setup, &Form::default())?;
        let guesses = layout.unknowns.iter().map(|unknown| unknown.guess).collect();
        let form = Form {
            delays: super::delays::least(&super::delays::limits(setup)?),
            midpoint: (!setup.model.rates.is_empty()).then_some(guesses),
            ..Form::default()
        };
        Self::new(setup, Scaling::identity(setup, &layout), form)
    }

    /// From parts that a file held, whose sizes are checked.
    pub(crate) fn stored(setup: &Setup, scaling: Scaling, form: Form) -> Result<Self, Error> {
        let (check, states) = (gpssm_core::Error::check_size, scaling.states.len());
        check("the inputs' scaling", setup.inputs.len(), scaling.inputs.len())?;
        check("the outputs' scaling", setup.outputs.len(), scaling.outputs.len())?;
        if !(scaling.places.is_empty() || is_permutation(&scaling.places, setup.inputs.len())) {
            return Err(ConfigError::new("the inputs' order", "must have each input once").into());
        }
        let compiled = Self::new(setup, scaling, form)?;
        check("the states' scaling", compiled.states(), states)?;
        Ok(compiled)
    }

    /// `scaling` may have been made for another number of states, of which the hidden ones have
    /// unit size.
    pub(crate) fn new(setup: &Setup, mut scaling: Scaling, form: Form) -> Result<Self, Error> {
        setup.learn.check()?;
        let (layout, model) = (NameLayout::new(setup, &form)?, &setup.model);
        let (states, width) = (layout.states.len(), layout.states.len() + setup.inputs.len());
        scaling.states.resize(states, Affine::IDENTITY);
        let weights = match &layout.lags {
            Some(lags) => lags.outputs * (lags.regressors(&layout.output_periods).len() + 1),
            None => usize::from(layout.is_linear()) * states * (width + 1),
        };
        if let Some(plain) = &form.plain {
            gpssm_core::Error::check_size("the weights' prior", weights, plain.weight_sds.len())?;
        }
        let written = layout.unknowns.len() + weights;
        let unwritten = layout.unwritten_states.len() * (width + 1)
            + layout.unwritten_outputs.len() * (states + 1);
        let constants = (written + unwritten).max(1);

        // The equations are written for the inputs in the order of the fit, and rewired last.
        let (fitted, mut units) = (&setup.permuted(&scaling.places), scaling.clone());
        permute(&mut units.inputs, &scaling.places);
        let mut graph = named_graph(fitted, &layout, &units)?;
        let [next, rates, measure] =
            equations::completed(&mut graph, fitted, &layout, &form, width + written);
        let next = graph.next_states("model", [&next, &rates], &layout.states, model.dt, false)?;
        let next = next.unwrap_or_else(|| built_in_mean(&mut graph, &layout, width));
        let rates = (!rates.is_empty())
            .then(|| graph.equations("model.rates", &rates, "state", &layout.states))
            .transpose()?;
        let next = match (&rates, model.dt) {
            (Some(rates), Some(dt)) if form.is_stiff => graph.stiff_step(rates, dt),
            _ => next,
        };
        let next = scaling.rewired(&mut graph, &next);
        let rates_function = rates.as_ref().map(|rates| {
            let rates = scaling.rewired(&mut graph, rates);
            Function::new(&mut graph, width + constants, &rates)
        });

        let mut sensing = graph.clone();
        setup.inputs.iter().for_each(|name| sensing.forget(name));
        let outputs = if model.measure.is_empty() {
            layout.observed.iter().map(|&state| graph.input(state)).collect()
        } else {
            let outputs = sensing.equations("model.measure", &measure, "output", &setup.outputs)?;
            // g has no inputs between its states and θ.
            let shifted = (0..width + constants)
                .map(|i| graph.input(if i < width { i } else { i + states - width }));
            sensing.substitute(&outputs, &shifted.collect::<Vec<_>>())
        };
        let mut mean = Function::new(&mut graph, width + constants, &next);
        let tape =
            Some(Tape::new(&mean, width)).filter(|tape| !layout.is_linear() && tape.pays(&mean));
        if tape.is_none() {
            mean = Function::with_second_partials(&mut graph, width + constants, &next, width);
        }

        layout.unknowns.iter().for_each(|unknown| graph.forget(&unknown.name));
        let mut features = features(&mut graph, fitted, &layout, &units, &form)?;
        let mut links = equations::links(&layout, &form);
        if let (Some(rates), Some(dt), Some(mut held)) = (rates, model.dt, form.midpoint.clone()) {
            held.resize(constants, 0.0);
            equations::correct_rates(
                &mut graph,
                &rates,
                (width, dt),
                &held,
                &mut features,
                &mut links,
            );
        }
        // A GP that moves no state learns nothing and adds no doubt, by any method.
        links.iter_mut().filter(|_| !model.gp).for_each(|link| link.weight = 0.0);
        check_memory(setup, &layout, constants)?;
        let values: Vec<_> = features.iter().map(|feature| feature.value).collect();
        let values = scaling.rewired(&mut graph, &values);
        let periods = layout.output_periods.iter().zip(&scaling.outputs);
        Ok(Self {
            mean,
            tape,
            rates: rates_function,
            features: Function::with_second_partials(&mut graph, width, &values, width),
            measurement: Function::with_second_partials(
                &mut sensing,
                states + constants,
                &outputs,
                states,
            ),
            periods: periods.map(|(period, affine)| period.map(|p| p / affine.scale)).collect(),
            given: Given::new(fitted, &layout, &scaling, &features)?,
            feature_units: features.iter().map(|feature| feature.unit).collect(),
            feature_names: features.into_iter().map(|feature| feature.name).collect(),
            setup: setup.clone(),
            constants,
            layout,
            scaling,
            form,
            links,
        })
    }

    #[inline]
    pub(crate) fn states(&self) -> usize {
        self.layout.states.len()
    }

    #[inline]
    pub(crate) fn inputs(&self) -> usize {
        self.setup.inputs.len()
    }

    #[inline]
    pub(crate) fn outputs(&self) -> usize {
        self.setup.outputs.len()
    }

    /// The size of (x, u).
    #[inline]
    pub(crate) fn width(&self) -> usize {
        self.states() + self.inputs()
    }

    /// Where a linear mean's weights start in θ, if the mean is exactly \[A B c\] (x, u, 1).
    pub(crate) fn full_linear(&self) -> Option<usize> {
        self.first_weight().filter(|_| self.scaling.places.is_empty())
    }

    /// \[A B c\] for these `constants`, if the mean is just that.
    pub(crate) fn linear_matrix(&self, constants: &[f64]) -> Option<DMatrix<f64>> {
        let (states, stride) = (self.states(), self.width() + 1);
        let weights = &constants[self.first_weight()?..][..states * stride];
        let fitted = DMatrix::from_row_slice(states, stride, weights);
        let mut matrix = fitted.clone();
        for (input, place) in self.scaling.places.iter().enumerate() {
            matrix.set_column(states + place, &fitted.column(states + input));
        }
        Some(matrix)
    }

    /// The GP's inputs as weights on (x, u), if it acts along learned directions and the inputs have not moved.
    pub(crate) fn projection(&self) -> Option<&DMatrix<f64>> {
        let directions = self.form.directions.as_ref();
        directions.filter(|_| self.scaling.places.is_empty()).map(|directions| &directions.inputs)
    }

    /// As [`full_linear`](Self::full_linear), but with the columns of B in the order of the fit.
    fn first_weight(&self) -> Option<usize> {
        let layout = &self.layout;
        let is_full = layout.lags.is_none() && layout.state_periods.iter().all(Option::is_none);
        (layout.is_linear() && is_full).then_some(layout.unknowns.len())
    }

    /// The most inducing points that a stream keeps.
    pub(crate) fn point_budget(&self) -> usize {
        let model = &self.setup.model;
        model.given_points().or(self.form.points).unwrap_or(model.inducing_points)
    }

    /// Whether φ is (x, u) itself.
    pub(crate) fn sees_all(&self) -> bool {
        self.features.outputs().iter().copied().eq(0..self.width())
    }

    /// The same setup and scaling, under another form.
    pub(crate) fn reformed(&self, form: Form) -> Result<Self, Error> {
        Self::new(&self.setup, self.scaling.clone(), form)
    }

    /// S, with a row for each state and a column for each of the GP's outputs.
    pub(crate) fn placement(&self) -> DMatrix<f64> {
        let mut placement = DMatrix::zeros(self.states(), self.layout.driven.len());
        self.links.iter().for_each(|link| placement[(link.state, link.output)] = link.weight);
        placement
    }

    /// Whether a linear mean may have growing modes.
    pub(crate) fn may_grow(&self) -> bool {
        self.form.growing
            || self.layout.lags.is_some()
            || !self.setup.model.stable
            || self.setup.model.unstable == Some(true)
    }

    /// The states of a linear mean whose modes are learned: not angles, integrators or loads.
    pub(crate) fn moving_states(&self) -> Vec<usize> {
        let moves = |i: &usize| {
            self.layout.state_periods[*i].is_none() && !self.form.integrators.contains(i)
        };
        (0..self.states() - self.form.loads).filter(moves).collect()
    }

    /// Whether an entry of θ may change. An integrator's column and a load's row are structure.
    pub(crate) fn is_learned(&self, constant: usize) -> bool {
        let Some(weight) = self.first_weight().and_then(|first| constant.checked_sub(first)) else {
            return true;
        };
        let (row, column) = (weight / (self.width() + 1), weight % (self.width() + 1));
        let is_load = (self.states() - self.form.loads..self.states()).contains(&row);
        !is_load && !self.form.integrators.contains(&column)
    }

    /// The prior standard deviation of each entry of θ.
    pub(crate) fn constant_sds(&self) -> Vec<f64> {
        if let Some(plain) = &self.form.plain {
            return plain.weight_sds.clone();
        }
        let mut sds: Vec<f64> = self.layout.unknowns.iter().map(|unknown| unknown.sd).collect();
        sds.extend((sds.len()..self.constants).map(|k| WEIGHT_SD * f64::from(self.is_learned(k))));
        sds
    }

    /// A natural step for each entry of θ.
    pub(crate) fn constant_steps(&self) -> Vec<f64> {
        let mut steps: Vec<f64> =
            self.layout.unknowns.iter().map(|unknown| 0.5 * unknown.sd).collect();
        steps.extend((steps.len()..self.constants).map(|k| 0.1 * f64::from(self.is_learned(k))));
        steps
    }

    /// φ at a state and an input.
    pub(crate) fn features_at(&self, state: &[f64], input: &[f64]) -> Vec<f64> {
        self.features.call(&[state, input].concat())
    }

    /// The factor by which this many rows of a stream shrink the weight of what came before.
    pub(crate) fn retention(&self, rows: usize) -> f64 {
        let elapsed = rows as f64 * self.setup.model.dt.unwrap_or(1.0);
        self.setup.learn.forgetting_time.map_or(1.0, |time| (-elapsed / time).exp())
    }
}

/// Refuses sizes that are each within their limit, but together would exhaust the memory.
fn check_memory(setup: &Setup, layout: &NameLayout, constants: usize) -> Result<(), ConfigError> {
    let (learn, points) = (&setup.learn, setup.model.inducing_points);
    let joint = constants + points * layout.driven.len() + layout.states.len();
    let tape = |rows: usize| rows * (points + 3 * layout.states.len());
    let (key, what) = match learn.method {
        Method::Recursive if joint > LARGEST_JOINT => (
            "model.inducing_points",
            format!(
                "`recursive` would hold a Gaussian over {joint} values, and its limit is {LARGEST_JOINT}"
            ),
        ),
        Method::Batch if tape(learn.window) > LONGEST_TAPE => (
            "learn.window",
            "this many rows, with so many inducing points, need too much memory".into(),
        ),
        Method::Online if tape(learn.batch_size) > LONGEST_TAPE => (
            "learn.batch_size",
            "this many rows, with so many inducing points, need too much memory".into(),
        ),
        _ => return Ok(()),
    };
    Err(ConfigError::new(key, what))
}
