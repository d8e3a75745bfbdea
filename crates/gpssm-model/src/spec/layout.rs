//! The names in a [`Setup`] resolved to positions.

use std::f64::consts::TAU;

use gpssm_expr::ConfigError;

use crate::spec::config::MAX_WIDTH;
use crate::{Constant, MeanKind, Setup, States};

/// A constant that is learned, with its prior.
#[derive(Clone, Debug)]
pub(crate) struct Unknown {
    pub(crate) name: String,
    pub(crate) guess: f64,
    pub(crate) sd: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct NameLayout {
    pub(crate) states: Vec<String>,
    /// The state that each output is; empty if equations give the outputs.
    pub(crate) observed: Vec<usize>,
    /// The states that the GP acts on.
    pub(crate) driven: Vec<usize>,
    /// One full turn of each state that is an angle, in the user's units.
    pub(crate) state_periods: Vec<Option<f64>>,
    pub(crate) output_periods: Vec<Option<f64>>,
    /// `None` if equations give the mean.
    pub(crate) mean: Option<MeanKind>,
    pub(crate) unknowns: Vec<Unknown>,
}

impl NameLayout {
    pub(crate) fn new(setup: &Setup) -> Result<Self, ConfigError> {
        let model = &setup.model;
        ConfigError::check_range("the number of inputs", setup.inputs.len(), 0..=MAX_WIDTH)?;
        ConfigError::check_range("the number of outputs", setup.outputs.len(), 1..=MAX_WIDTH)?;
        ConfigError::check_range("model.inducing_points", model.inducing_points, 1..=1000)?;
        model.dt.map_or(Ok(()), |dt| ConfigError::check_positive("model.dt", dt))?;
        distinct(
            "the inputs and outputs",
            &[setup.inputs.clone(), setup.outputs.clone()].concat(),
        )?;

        let states = state_names(setup)?;
        let observed =
            if model.measure.is_empty() { observed_states(setup, &states)? } else { Vec::new() };
        let driven = model.gp_outputs.as_ref().unwrap_or(&states);
        ConfigError::check_range("the length of model.gp_outputs", driven.len(), 1..=MAX_WIDTH)?;
        distinct("model.gp_outputs", driven)?;
        let position =
            |name: &String| ConfigError::position("model.gp_outputs", name, "state", &states);
        let driven = driven.iter().map(position).collect::<Result<_, _>>()?;

        let written = !(model.next.is_empty() && model.rates.is_empty());
        if written && model.mean.is_some() {
            return Err(ConfigError::new("model.mean", "the equations already give the mean"));
        }
        let mut layout = Self {
            state_periods: vec![None; states.len()],
            output_periods: vec![None; setup.outputs.len()],
            mean: (!written).then(|| model.mean.unwrap_or(MeanKind::Linear)),
            unknowns: unknowns(setup)?,
            states,
            observed,
            driven,
        };
        layout.mark_angles(setup, "model.angles", &model.angles, TAU)?;
        layout.mark_angles(setup, "model.angles_in_degrees", &model.angles_in_degrees, 360.0)?;
        Ok(layout)
    }

    fn mark_angles(
        &mut self,
        setup: &Setup,
        key: &str,
        names: &[String],
        period: f64,
    ) -> Result<(), ConfigError> {
        for name in names {
            ConfigError::position(
                key,
                name,
                "state or output",
                &[&self.states[..], &setup.outputs].concat(),
            )?;
            let marked = self.state_periods.iter_mut().zip(&self.states);
            let marked = marked.chain(self.output_periods.iter_mut().zip(&setup.outputs));
            marked.filter(|(_, known)| *known == name).for_each(|(slot, _)| *slot = Some(period));
        }
        for (output, &state) in self.output_periods.iter_mut().zip(&self.observed) {
            *output = output.or(self.state_periods[state]);
            self.state_periods[state] = *output;
        }
        Ok(())
    }

    pub(crate) fn is_linear(&self) -> bool {
        self.mean == Some(MeanKind::Linear)
    }

    pub(crate) fn driven_names(&self) -> Vec<String> {
        self.driven.iter().map(|&state| self.states[state].clone()).collect()
    }
}

fn distinct(key: &str, names: &[String]) -> Result<(), ConfigError> {
    match names.iter().enumerate().find(|(i, name)| names[..*i].contains(name)) {
        Some((_, name)) => Err(ConfigError::new(key, format!("`{name}` is named twice"))),
        None => Ok(()),
    }
}

fn state_names(setup: &Setup) -> Result<Vec<String>, ConfigError> {
    let model = &setup.model;
    let written: Vec<String> = model.next.keys().chain(model.rates.keys()).cloned().collect();
    let count = match &model.states {
        Some(States::Count(count)) => *count,
        Some(States::Names(names)) => names.len(),
        None if written.is_empty() => (2 * setup.outputs.len()).clamp(4, MAX_WIDTH),
        None => written.len(),
    };
    ConfigError::check_range("model.states", count, 1..=MAX_WIDTH)?;
    let numbered = |i: usize| {
        let mut name = format!("x{i}");
        // A column may be called `x1` too.
        while setup.inputs.contains(&name) || setup.outputs.contains(&name) {
            name.push('_');
        }
        name
    };
    let names = match &model.states {
        Some(States::Names(names)) => names.clone(),
        _ if written.len() == count => written,
        _ => (1..=count).map(numbered).collect(),
    };
    distinct("model.states", &names).map(|()| names)
}

/// An output is the state of its own name, or else the first state that is still free.
fn observed_states(setup: &Setup, states: &[String]) -> Result<Vec<usize>, ConfigError> {
    let mut free = (0..states.len()).filter(|&i| !setup.outputs.contains(&states[i]));
    let observed = setup
        .outputs
        .iter()
        .map(|name| states.iter().position(|s| s == name).or_else(|| free.next()));
    observed.collect::<Option<_>>().ok_or_else(|| {
        let outputs = setup.outputs.len();
        ConfigError::new(
            "model.states",
            format!("{outputs} outputs need as many states, or model.measure"),
        )
    })
}

fn unknowns(setup: &Setup) -> Result<Vec<Unknown>, ConfigError> {
    let mut unknowns = Vec::new();
    for (name, constant) in &setup.model.constants {
        if let Constant::Guess { value, learn: true, sd } = *constant {
            let key = format!("model.constants.{name}");
            if !value.is_finite() {
                return Err(ConfigError::new(key, "must be finite"));
            }
            let sd = sd.unwrap_or(if value == 0.0 { 1.0 } else { value.abs() });
            ConfigError::check_positive(&format!("{key}.sd"), sd)?;
            unknowns.push(Unknown { name: name.clone(), guess: value, sd });
        }
    }
    ConfigError::check_range("the number of learned model.constants", unknowns.len(), 0..=256)?;
    Ok(unknowns)
}
