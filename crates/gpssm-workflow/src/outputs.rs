//! A plant's readings come in the config's order, and a saved model may have another.

use gpssm_model::Setup;
use gpssm_runner::{Observation, Plant, PlantError};

use crate::config::Config;
use crate::names;

/// The outputs in the order that the plant sends them.
#[derive(Clone, Debug)]
pub struct OutputOrder {
    names: Vec<String>,
    /// The plant's place for each of the model's outputs.
    places: Vec<usize>,
}

impl OutputOrder {
    /// For the `setup` that [`controller`](crate::controller) gave for this config.
    pub fn new(config: &Config, setup: &Setup) -> Self {
        let given = &config.data.outputs;
        let places = names::order(&setup.outputs, given);
        let (places, mut names) =
            (places.unwrap_or_else(|| (0..setup.outputs.len()).collect()), setup.outputs.clone());
        places.iter().zip(&setup.outputs).for_each(|(&at, name)| names[at].clone_from(name));
        Self { names, places }
    }

    /// The model's names for them.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Whether the model has the same order.
    pub(crate) fn is_same(&self) -> bool {
        self.places.is_sorted()
    }

    /// Puts the readings in the model's order. The wrong number of them is left for the controller to refuse.
    pub fn arrange(&self, mut observation: Observation) -> Observation {
        if !self.is_same() && observation.outputs.len() == self.places.len() {
            observation.outputs = self.places.iter().map(|&at| observation.outputs[at]).collect();
        }
        observation
    }

    /// `plant`, with its readings [arranged](Self::arrange).
    pub fn arranging(self, plant: Box<dyn Plant>) -> Box<dyn Plant> {
        if self.is_same() { plant } else { Box::new(Arranged { plant, order: self }) }
    }
}

struct Arranged {
    plant: Box<dyn Plant>,
    order: OutputOrder,
}

impl Plant for Arranged {
    fn reset(&mut self, seed: u64) -> Result<Observation, PlantError> {
        Ok(self.order.arrange(self.plant.reset(seed)?))
    }

    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError> {
        Ok(self.order.arrange(self.plant.step(control)?))
    }

    fn state_names(&self) -> &[String] {
        self.plant.state_names()
    }

    fn part(&mut self, control: Option<&[f64]>) {
        self.plant.part(control);
    }

    fn is_simulated(&self) -> bool {
        self.plant.is_simulated()
    }

    fn measures_at_once(&self) -> bool {
        self.plant.measures_at_once()
    }

    fn stray_answers(&self) -> usize {
        self.plant.stray_answers()
    }
}
