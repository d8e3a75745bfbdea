//! The names in a [`Setup`] resolved to positions.

use std::f64::consts::TAU;

use gpssm_expr::ConfigError;

use crate::spec::config::MAX_WIDTH;
use crate::spec::form::Form;
use crate::spec::plain::Lags;
use crate::{Constant, MeanKind, Setup, States};

/// A constant that is learned, with its prior.
#[derive(Clone, Debug)]
pub(crate) struct Unknown {
    pub(crate) name: String,
    pub(crate) guess: f64,
    pub(crate) sd: f64,
    /// Whether the config gives `sd`, and so vouches for the guess.
    pub(crate) is_vouched: bool,
    /// Its least and its greatest value.
    pub(crate) limits: (f64, f64),
}

#[derive(Clone, Debug)]
pub(crate) struct NameLayout {
    pub(crate) states: Vec<String>,
    /// The state that each output is; empty if equations give the outputs.
    pub(crate) observed: Vec<usize>,
    /// For each of the GP's outputs, the state that it moves one for one.
    pub(crate) driven: Vec<usize>,
    /// One full turn of each state that is an angle, in the user's units.
    pub(crate) state_periods: Vec<Option<f64>>,
    pub(crate) output_periods: Vec<Option<f64>>,
    /// `None` if equations give the mean.
    pub(crate) mean: Option<MeanKind>,
    pub(crate) unknowns: Vec<Unknown>,
    /// Under the plain form, what its states hold.
    pub(crate) lags: Option<Lags>,
    /// The states and the outputs that lack an equation where others have one.
    pub(crate) unwritten_states: Vec<usize>,
    pub(crate) unwritten_outputs: Vec<usize>,
    /// The states, and then a name for each input that is still on its way to them.
    pub(crate) with_delayed: Vec<String>,
}

impl NameLayout {
    pub(crate) fn new(setup: &Setup, form: &Form) -> Result<Self, ConfigError> {
        let model = &setup.model;
        ConfigError::check_range("the number of inputs", setup.inputs.len(), 0..=MAX_WIDTH)?;
        ConfigError::check_range("the number of outputs", setup.outputs.len(), 1..=MAX_WIDTH)?;
        ConfigError::check_range("model.inducing_points", model.inducing_points, 1..=1000)?;
        model.dt.map_or(Ok(()), |dt| ConfigError::check_positive("model.dt", dt))?;
        distinct(
            "the inputs and outputs",
            &[setup.inputs.clone(), setup.outputs.clone()].concat(),
        )?;

        let states = state_names(setup, form)?;
        form.check(states.len(), setup.inputs.len(), setup.outputs.len())
            .map_err(|error| ConfigError::new("model", error.to_string()))?;
        check_structure(setup)?;
        let observed =
            if model.measure.is_empty() { observed_states(setup, &states)? } else { Vec::new() };
        let driven = model.gp_outputs.as_ref().unwrap_or(&states);
        ConfigError::check_range("the length of model.gp_outputs", driven.len(), 1..=MAX_WIDTH)?;
        distinct("model.gp_outputs", driven)?;
        let position =
            |name: &String| ConfigError::position("model.gp_outputs", name, "state", &states);
        let mut driven: Vec<usize> = driven.iter().map(position).collect::<Result<_, _>>()?;
        let (inputs, outputs) = (setup.inputs.len(), setup.outputs.len());
        let lags = form.plain.as_ref().map(|plain| Lags {
            outputs,
            inputs,
            memory: plain.memory,
            ratios: plain.ratios.clone(),
            vehicle: plain.vehicle,
        });
        driven.truncate(if lags.is_some() { outputs } else { states.len() - form.loads });
        if let Some(directions) = &form.directions {
            driven = directions.outputs.column_iter().map(|push| push.iamax()).collect();
        }

        let written = !(model.next.is_empty() && model.rates.is_empty());
        if written && model.mean.is_some() {
            return Err(ConfigError::new("model.mean", "the equations already give the mean"));
        }
        let has_equation = |name| model.next.contains_key(name) || model.rates.contains_key(name);
        let is_measured = |name| model.measure.contains_key(name) || states.contains(name);
        let on_its_way = |(name, &delay): (&String, &isize)| {
            (1..=delay).map(|rows| format!("{name}[t-{rows}]")).collect::<Vec<_>>()
        };
        let delayed = setup.inputs.iter().zip(&form.delays).flat_map(on_its_way);
        let mut layout = Self {
            unwritten_states: (0..states.len())
                .filter(|&i| written && !has_equation(&states[i]))
                .collect(),
            unwritten_outputs: (0..setup.outputs.len())
                .filter(|&o| !model.measure.is_empty() && !is_measured(&setup.outputs[o]))
                .collect(),
            with_delayed: states.iter().cloned().chain(delayed).collect(),
            state_periods: vec![None; states.len()],
            output_periods: vec![None; setup.outputs.len()],
            mean: (!written).then(|| model.mean.unwrap_or(MeanKind::Linear)),
            unknowns: unknowns(setup, form)?,
            lags,
            states,
            observed,
            driven,
        };
        layout.mark_angles(setup, "model.angles", &model.angles, TAU)?;
        layout.mark_angles(setup, "model.angles_in_degrees", &model.angles_in_degrees, 360.0)?;
        if layout.lags.is_some() && !layout.is_free(setup) {
            return Err(ConfigError::new("model", "its structure does not fit its settings"));
        }
        // Under a linear mean an angle integrates as it is.
        let is_angle = |name: &String| {
            let mut outputs = setup.outputs.iter().zip(&layout.output_periods);
            layout.is_linear() && outputs.any(|(own, period)| own == name && period.is_some())
        };
        let told = [
            ("model.integrators", !model.integrators.iter().flatten().all(is_angle)),
            ("model.drift", model.drift == Some(true)),
            ("model.gp_directions", model.gp_directions.is_some_and(|count| count > 0)),
        ];
        match told.into_iter().find(|(_, is_told)| *is_told && !layout.is_open(setup)) {
            Some((key, _)) => Err(ConfigError::new(
                key,
                "needs a linear mean whose hidden states no other key refers to",
            )),
            None => Ok(layout),
        }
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

    /// Whether the equations leave some rows to be learned.
    pub(crate) fn is_partial(&self) -> bool {
        !(self.unwritten_states.is_empty() && self.unwritten_outputs.is_empty())
    }

    pub(crate) fn driven_names(&self) -> Vec<String> {
        self.driven.iter().map(|&state| self.states[state].clone()).collect()
    }

    /// Whether a structure can be searched for: the states are [free](Self::is_free), and none is an angle.
    pub(crate) fn is_open(&self, setup: &Setup) -> bool {
        self.is_free(setup) && self.state_periods.iter().all(Option::is_none)
    }

    /// Whether the config leaves the states' meaning to the data. It does not if it names hidden
    /// states, or gives numbers for each, since those lean on their count and their basis.
    pub(crate) fn is_free(&self, setup: &Setup) -> bool {
        let model = &setup.model;
        let lists = [&model.lengthscale, &model.signal_sd, &model.process_noise.variance];
        self.is_linear()
            && !model.has_equations()
            && self.state_periods.iter().skip(setup.outputs.len()).all(Option::is_none)
            && self.observed.iter().copied().eq(0..setup.outputs.len())
            && lists.iter().all(|list| list.is_none())
            && (model.gp_inputs.is_none() && model.gp_outputs.is_none() && model.initial.is_none())
            && self.unknowns.is_empty()
    }
}

/// The number of states where neither the config nor the data has chosen.
pub(crate) fn default_states(outputs: usize) -> usize {
    (2 * outputs).clamp(4, MAX_WIDTH)
}

/// Checks the keys that set a linear mean's structure.
fn check_structure(setup: &Setup) -> Result<(), ConfigError> {
    let model = &setup.model;
    for name in model.integrators.iter().flatten() {
        ConfigError::position("model.integrators", name, "output", &setup.outputs)?;
    }
    distinct("model.integrators", model.integrators.as_deref().unwrap_or_default())?;
    ConfigError::check_range("model.gp_directions", model.gp_directions.unwrap_or(0), 0..=4)?;
    if model.unstable == Some(false) && !model.stable {
        return Err(ConfigError::new("model.unstable", "contradicts model.stable = false"));
    }
    let needs_gp = model.gp_directions.is_some()
        || matches!(model.mean, Some(MeanKind::Zero | MeanKind::Identity));
    if needs_gp && !model.gp {
        let message = "contradicts model.gp_directions, and leaves nothing to learn under a zero or identity mean";
        return Err(ConfigError::new("model.gp", message));
    }
    super::delays::limits(setup).map(drop)
}

fn distinct(key: &str, names: &[String]) -> Result<(), ConfigError> {
    match names.iter().enumerate().find(|(i, name)| names[..*i].contains(name)) {
        Some((_, name)) => Err(ConfigError::new(key, format!("`{name}` is named twice"))),
        None => Ok(()),
    }
}

fn state_names(setup: &Setup, form: &Form) -> Result<Vec<String>, ConfigError> {
    let model = &setup.model;
    let written: Vec<String> = model.next.keys().chain(model.rates.keys()).cloned().collect();
    let count = match &model.states {
        Some(States::Count(count)) => *count,
        Some(States::Names(names)) => names.len(),
        None if written.is_empty() => form.states.unwrap_or(default_states(setup.outputs.len())),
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
        _ if written.iter().any(|name| !(1..=count).any(|i| numbered(i) == *name)) => {
            let others = (1..).map(numbered).filter(|name| !written.contains(name));
            written.iter().cloned().chain(others).take(count).collect()
        }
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

fn unknowns(setup: &Setup, form: &Form) -> Result<Vec<Unknown>, ConfigError> {
    let mut unknowns = Vec::new();
    for (name, constant) in &setup.model.constants {
        let (value, learn, given_sd, min, max) = match *constant {
            Constant::Fixed(_) => continue,
            Constant::Guess { value, learn, sd } => (value, learn, sd, None, None),
            Constant::Bounded { value, learn, sd, min, max } => (value, learn, sd, min, max),
        };
        let key = format!("model.constants.{name}");
        let limits = (min.unwrap_or(f64::MIN), max.unwrap_or(f64::MAX));
        if ![value, limits.0, limits.1].iter().all(|number| number.is_finite()) {
            return Err(ConfigError::new(key, "must be finite"));
        }
        if !(limits.0..=limits.1).contains(&value) {
            return Err(ConfigError::new(
                key,
                format!("its value, {value}, is not within its min and max"),
            ));
        }
        if learn {
            let guess = form.guesses.get(unknowns.len()).copied().unwrap_or(value);
            let sd =
                given_sd.unwrap_or(if value == 0.0 { 1.0 } else { value.abs() }.max(guess.abs()));
            ConfigError::check_positive(&format!("{key}.sd"), sd)?;
            unknowns.push(Unknown {
                name: name.clone(),
                guess,
                sd,
                is_vouched: given_sd.is_some(),
                limits,
            });
        }
    }
    ConfigError::check_range("the number of learned model.constants", unknowns.len(), 0..=256)?;
    Ok(unknowns)
}
