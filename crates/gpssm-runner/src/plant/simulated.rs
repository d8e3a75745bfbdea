//! A plant made of equations and noise.

use std::collections::VecDeque;

use gpssm_core::Series;
use gpssm_expr::{ConfigError, Expr, Function, Graph, Numbers};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};

use super::{Observation, Plant, PlantConfig, PlantError};
use crate::{Error, Signals};

/// The rows of each signal that are shown ahead by default.
const PREVIEW: usize = 100;

/// Simulates the equations of a [`PlantConfig`]. Its noise depends on the seed alone, so two
/// controllers meet the same disturbances.
#[derive(Clone, Debug)]
pub struct SimulatedPlant {
    names: Vec<String>,
    /// Each is a function of (x, t, u).
    next: Function,
    measure: Function,
    drive: Option<Function>,
    /// The disturbances and then the references, as a function of t; and how many are disturbances.
    signals: (Function, usize),
    /// Their values from this row on, and the number of rows ahead.
    coming: VecDeque<Vec<f64>>,
    preview: usize,
    dt: f64,
    initial: Vec<f64>,
    process_variance: Vec<f64>,
    measurement_variance: Vec<f64>,
    state: Vec<f64>,
    row: usize,
    generator: Xoshiro256PlusPlus,
}

impl SimulatedPlant {
    /// Compiles the equations, for a plant with these columns.
    pub fn new(
        config: &PlantConfig,
        inputs: &[String],
        outputs: &[String],
    ) -> Result<Self, ConfigError> {
        let named = |equations: &gpssm_expr::Equations| equations.keys().cloned().collect();
        let mut disturbances: Vec<String> = inputs.to_vec();
        disturbances.retain(|name| config.disturbances.contains_key(name));
        let signals = Signals { disturbances, references: named(&config.references) };
        Self::with_signals(config, inputs, outputs, &signals)
    }

    /// For a plant that also reports these `signals`. The disturbances are the last of its inputs.
    pub fn with_signals(
        config: &PlantConfig,
        inputs: &[String],
        outputs: &[String],
        signals: &Signals,
    ) -> Result<Self, ConfigError> {
        let (controls, preview) = (signals.controls(inputs)?, config.preview.unwrap_or(PREVIEW));
        ConfigError::check_range("plant.preview", preview, 0..=10_000)?;
        let written = || config.next.keys().chain(config.rates.keys()).cloned().collect();
        let names: Vec<String> = config.states.clone().unwrap_or_else(written);
        let dt = config.dt.unwrap_or(1.0);
        ConfigError::check_positive("plant.dt", dt)?;
        let mut graph = Graph::with_definitions(&config.define);
        graph.provide("t", graph.input(names.len()));
        for (name, index) in names.iter().zip(0..).chain(inputs.iter().zip(names.len() + 1..)) {
            graph.declare("plant.states", name, graph.input(index))?;
        }
        for (name, &value) in &config.constants {
            graph.declare(&format!("plant.constants.{name}"), name, value)?;
        }
        graph.provide("dt", dt);
        let next =
            graph.next_states("plant", [&config.next, &config.rates], &names, config.dt, true)?;
        let next = next.ok_or_else(|| {
            ConfigError::new("plant", "needs equations in `next` or `rates`, or a `command`")
        })?;

        inputs.iter().for_each(|name| graph.forget(name));
        let measure: Vec<Expr> = if config.measure.is_empty() {
            let state = |name: &String| {
                Ok(graph.input(ConfigError::position("plant.measure", name, "state", &names)?))
            };
            outputs.iter().map(state).collect::<Result<_, ConfigError>>()?
        } else {
            graph.equations("plant.measure", &config.measure, "output", outputs)?
        };
        let driven = !config.drive.is_empty() || controls.is_empty();
        let drive = driven
            .then(|| graph.equations("plant.drive", &config.drive, "input", controls))
            .transpose()?;
        let mut compile =
            |outputs: &[Expr]| Function::new(&mut graph, names.len() + 1 + inputs.len(), outputs);
        let zero = Numbers::All(0.0);
        Ok(Self {
            next: compile(&next),
            measure: compile(&measure),
            drive: drive.as_deref().map(compile),
            signals: (timetable(config, signals, dt)?, signals.disturbances.len()),
            coming: VecDeque::new(),
            preview,
            initial: config.initial.as_ref().unwrap_or(&zero).finite("plant.initial", &names)?,
            process_variance: config
                .process_noise
                .as_ref()
                .unwrap_or(&zero)
                .not_negative("plant.process_noise", &names)?,
            measurement_variance: config
                .measurement_noise
                .as_ref()
                .unwrap_or(&zero)
                .not_negative("plant.measurement_noise", outputs)?,
            state: vec![0.0; names.len()],
            row: 0,
            generator: Xoshiro256PlusPlus::seed_from_u64(0),
            names,
            dt,
        })
    }

    /// Runs the plant under `plant.drive`, and returns its log and its true state at each row.
    pub fn record(&mut self, rows: usize, seed: u64) -> Result<(Series, Vec<Vec<f64>>), Error> {
        let missing = || {
            ConfigError::new(
                "plant.drive",
                "a log from the simulated plant needs an equation for each input; or give --data",
            )
        };
        let drive = self.drive.clone().ok_or_else(missing)?;
        let (mut log, mut states) = (
            Series::new(drive.outputs().len() + self.signals.1, self.measure.outputs().len()),
            Vec::new(),
        );
        let mut observation = self.reset(seed);
        for row in 1..=rows {
            let failed = |source| Error::Plant { episode: 1, row, source };
            let Observation { outputs, state, .. } = observation.map_err(failed)?;
            let control = drive.call(&self.point(&[]));
            log.push(&self.inputs(&control), &outputs).map_err(|error| failed(error.into()))?;
            states.push(state);
            observation = self.step(&control);
        }
        Ok((log, states))
    }

    /// The controls, and then this row's disturbances.
    fn inputs(&self, control: &[f64]) -> Vec<f64> {
        [control, self.coming.front().map_or(&[], |now| &now[..self.signals.1])].concat()
    }

    fn point(&self, control: &[f64]) -> Vec<f64> {
        [&self.state, &[self.row as f64 * self.dt][..], control].concat()
    }

    fn observe(&mut self) -> Result<Observation, PlantError> {
        if let Some(state) = self.state.iter().position(|value| !value.is_finite()) {
            return Err(format!("its state `{}` is no longer finite", self.names[state]).into());
        }
        let outputs = disturb(
            self.measure.call(&self.point(&[])),
            &self.measurement_variance,
            &mut self.generator,
        );
        let (signals, disturbances) = (&self.signals.0, self.signals.1);
        let rows = self.row + self.coming.len()..=self.row + self.preview;
        let rows = rows.take_while(|_| !signals.outputs().is_empty());
        self.coming.extend(rows.map(|row| signals.call(&[row as f64 * self.dt])));
        let column = |k: usize| self.coming.iter().map(|values| values[k]).collect();
        Ok(Observation {
            disturbances: (0..disturbances).map(column).collect(),
            references: (disturbances..signals.outputs().len()).map(column).collect(),
            state: self.state.clone(),
            ..Observation::new(outputs.into_iter().map(Some).collect())
        })
    }
}

/// The disturbances and the references as a function of the time alone, so that they can be seen ahead.
fn timetable(config: &PlantConfig, signals: &Signals, dt: f64) -> Result<Function, ConfigError> {
    let mut graph = Graph::with_definitions(&config.define);
    graph.provide("t", graph.input(0));
    graph.provide("dt", dt);
    for (name, &value) in &config.constants {
        graph.declare(&format!("plant.constants.{name}"), name, value)?;
    }
    let mut all = graph.equations(
        "plant.disturbances",
        &config.disturbances,
        "disturbance",
        &signals.disturbances,
    )?;
    all.extend(graph.equations(
        "plant.references",
        &config.references,
        "reference",
        &signals.references,
    )?);
    Ok(Function::new(&mut graph, 1, &all))
}

fn disturb(
    mut values: Vec<f64>,
    variances: &[f64],
    generator: &mut Xoshiro256PlusPlus,
) -> Vec<f64> {
    for (value, variance) in values.iter_mut().zip(variances) {
        let draw: f64 = StandardNormal.sample(generator);
        *value += variance.sqrt() * draw;
    }
    values
}

impl Plant for SimulatedPlant {
    fn is_simulated(&self) -> bool {
        true
    }

    fn reset(&mut self, seed: u64) -> Result<Observation, PlantError> {
        (self.state, self.row) = (self.initial.clone(), 0);
        self.coming.clear();
        self.generator = Xoshiro256PlusPlus::seed_from_u64(seed);
        self.observe()
    }

    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError> {
        self.state = disturb(
            self.next.call(&self.point(&self.inputs(control))),
            &self.process_variance,
            &mut self.generator,
        );
        self.row += 1;
        self.coming.pop_front();
        self.observe()
    }

    fn state_names(&self) -> &[String] {
        &self.names
    }
}
