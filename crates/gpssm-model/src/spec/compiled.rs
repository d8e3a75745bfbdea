//! The parts of a model that are never learned, compiled to functions in the model's units.

use std::f64::consts::TAU;

use gpssm_core::Gaussian;
use gpssm_expr::{Binary, ConfigError, Expr, Function, Graph, Numbers, Unary};

use crate::spec::config::MAX_WIDTH;
use crate::spec::layout::NameLayout;
use crate::spec::scaling::{Affine, Scaling};
use crate::{Constant, Error, MeanKind, Method, NoiseConfig, Setup};

/// No noise is smaller than this, so that its logarithm exists.
const LEAST_SD: f64 = 1e-12;
/// The prior standard deviation of a linear mean's weight about its start, in a stream.
const WEIGHT_SD: f64 = 0.03;
/// The most values in `recursive`'s Gaussian, whose covariance is then 128 MB.
const LARGEST_JOINT: usize = 4000;
/// The most rows × (inducing points + 3 states) in a rollout, whose tape is then about 200 MB.
const LONGEST_TAPE: usize = 1_000_000;

/// θ is the vector of learned constants: the config's, then a linear mean's weights, row by row
/// as \[A B c\].
#[derive(Debug)]
pub(crate) struct CompiledSetup {
    pub(crate) setup: Setup,
    pub(crate) layout: NameLayout,
    pub(crate) scaling: Scaling,
    /// m(x, u, θ).
    pub(crate) mean: Function,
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

/// What the config says about sizes, in the model's units.
#[derive(Debug)]
pub(crate) struct Given {
    pub(crate) lengthscale: Option<Vec<f64>>,
    pub(crate) signal_sd: Option<Vec<f64>>,
    pub(crate) process_sd: Option<Vec<f64>>,
    pub(crate) measurement_sd: Option<Vec<f64>>,
    pub(crate) initial: Option<Gaussian>,
}

/// One of the GP's inputs.
struct Feature {
    name: String,
    value: Expr,
    unit: Affine,
}

impl CompiledSetup {
    /// With the users' units as the model's.
    pub(crate) fn unscaled(setup: &Setup) -> Result<Self, Error> {
        Self::new(setup, Scaling::identity(setup, &NameLayout::new(setup)?))
    }

    pub(crate) fn new(setup: &Setup, scaling: Scaling) -> Result<Self, Error> {
        setup.learn.check()?;
        let (layout, model) = (NameLayout::new(setup)?, &setup.model);
        let (states, width) = (layout.states.len(), layout.states.len() + setup.inputs.len());
        let weights = if layout.is_linear() { states * (width + 1) } else { 0 };
        let constants = (layout.unknowns.len() + weights).max(1);

        let mut graph = named_graph(setup, &layout, &scaling)?;
        let tables = [&model.next, &model.rates];
        let next = graph.next_states("model", tables, &layout.states, model.dt, false)?;
        let next = next.unwrap_or_else(|| built_in_mean(&mut graph, &layout, width));

        let mut sensing = graph.clone();
        setup.inputs.iter().for_each(|name| sensing.forget(name));
        let outputs = if model.measure.is_empty() {
            layout.observed.iter().map(|&state| graph.input(state)).collect()
        } else {
            let outputs =
                sensing.equations("model.measure", &model.measure, "output", &setup.outputs)?;
            // g has no inputs between its states and θ.
            let shifted = (0..width + constants)
                .map(|i| graph.input(if i < width { i } else { i + states - width }));
            sensing.substitute(&outputs, &shifted.collect::<Vec<_>>())
        };
        let mean = Function::with_second_partials(&mut graph, width + constants, &next, width);

        layout.unknowns.iter().for_each(|unknown| graph.forget(&unknown.name));
        let features = features(&mut graph, setup, &layout, &scaling)?;
        check_memory(setup, &layout, constants)?;
        let periods = layout.output_periods.iter().zip(&scaling.outputs);
        Ok(Self {
            mean,
            features: Function::with_second_partials(
                &mut graph,
                width,
                &features.iter().map(|f| f.value).collect::<Vec<_>>(),
                width,
            ),
            measurement: Function::with_second_partials(
                &mut sensing,
                states + constants,
                &outputs,
                states,
            ),
            periods: periods.map(|(period, affine)| period.map(|p| p / affine.scale)).collect(),
            given: Given::new(setup, &layout, &scaling, &features)?,
            feature_units: features.iter().map(|feature| feature.unit).collect(),
            feature_names: features.into_iter().map(|feature| feature.name).collect(),
            setup: setup.clone(),
            constants,
            layout,
            scaling,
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
    pub(crate) fn plain_linear(&self) -> Option<usize> {
        let plain =
            self.layout.is_linear() && self.layout.state_periods.iter().all(Option::is_none);
        plain.then_some(self.layout.unknowns.len())
    }

    /// The prior standard deviation of each entry of θ.
    pub(crate) fn constant_sds(&self) -> Vec<f64> {
        let mut sds: Vec<f64> = self.layout.unknowns.iter().map(|unknown| unknown.sd).collect();
        sds.resize(self.constants, WEIGHT_SD);
        sds
    }

    /// A natural step for each entry of θ.
    pub(crate) fn constant_steps(&self) -> Vec<f64> {
        let mut steps: Vec<f64> =
            self.layout.unknowns.iter().map(|unknown| 0.5 * unknown.sd).collect();
        steps.resize(self.constants, 0.1);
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

/// A graph whose inputs are (x, u, θ), and whose names stand for values in the user's units.
fn named_graph(
    setup: &Setup,
    layout: &NameLayout,
    scaling: &Scaling,
) -> Result<Graph, ConfigError> {
    let mut graph = Graph::new();
    let model = &setup.model;
    if !model.has_equations() && model.gp_inputs.is_none() {
        // No equation will be read, so columns may have any names, even `pi`.
        return Ok(graph);
    }
    let variables =
        layout.states.iter().chain(&setup.inputs).zip(scaling.states.iter().chain(&scaling.inputs));
    for (index, (name, affine)) in variables.enumerate() {
        let value = graph.mul_add(affine.scale, graph.input(index), affine.centre);
        graph.declare("model.states", name, value)?;
    }
    let mut unknown = layout.states.len() + setup.inputs.len()..;
    for (name, constant) in &model.constants {
        let value = match *constant {
            Constant::Guess { learn: true, .. } => graph.input(unknown.next().unwrap_or_default()),
            Constant::Guess { value, .. } | Constant::Fixed(value) => value.into(),
        };
        graph.declare(&format!("model.constants.{name}"), name, value)?;
    }
    model.dt.map_or(Ok(()), |dt| graph.declare("model.dt", "dt", dt))?;
    Ok(graph)
}

fn built_in_mean(graph: &mut Graph, layout: &NameLayout, width: usize) -> Vec<Expr> {
    let is_angle = |i: usize| layout.state_periods.get(i).is_some_and(Option::is_some);
    let next = |state: usize| match layout.mean {
        Some(MeanKind::Linear) => {
            // An angle integrates, and nothing depends linearly on it: a full turn changes nothing.
            let weights = width + layout.unknowns.len() + state * (width + 1);
            let offset = graph.input(weights + width);
            let start = graph.mul_add(f64::from(is_angle(state)), graph.input(state), offset);
            (0..width)
                .filter(|&i| !is_angle(i))
                .fold(start, |sum, i| graph.mul_add(graph.input(weights + i), graph.input(i), sum))
        }
        Some(MeanKind::Zero) if !is_angle(state) => 0.0.into(),
        _ => graph.input(state),
    };
    (0..layout.states.len()).map(next).collect()
}

fn features(
    graph: &mut Graph,
    setup: &Setup,
    layout: &NameLayout,
    scaling: &Scaling,
) -> Result<Vec<Feature>, ConfigError> {
    if let Some(texts) = &setup.model.gp_inputs {
        ConfigError::check_range("the length of model.gp_inputs", texts.len(), 1..=MAX_WIDTH)?;
        let parse = |text: &String| {
            Ok(Feature {
                name: text.clone(),
                value: graph.equation("model.gp_inputs", text)?,
                unit: Affine::IDENTITY,
            })
        };
        return texts.iter().map(parse).collect();
    }
    let mut features = Vec::new();
    let variables =
        layout.states.iter().chain(&setup.inputs).zip(scaling.states.iter().chain(&scaling.inputs));
    for (index, (name, affine)) in variables.enumerate() {
        let Some(period) = layout.state_periods.get(index).copied().flatten() else {
            features.push(Feature { name: name.clone(), value: graph.input(index), unit: *affine });
            continue;
        };
        let radians = graph.binary(Binary::Mul, graph.input(index), TAU * affine.scale / period);
        for (function, operation) in [("sin", Unary::Sin), ("cos", Unary::Cos)] {
            features.push(Feature {
                name: format!("{function}({name})"),
                value: graph.unary(operation, radians),
                unit: Affine::IDENTITY,
            });
        }
    }
    Ok(features)
}

impl Given {
    fn new(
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
