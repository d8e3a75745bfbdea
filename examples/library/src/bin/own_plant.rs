//! Drives a `Plant` of your own: an oven, about which the model is told nothing.

use gpssm_library::{Result, cpu};
use gpssm_model::{Learner, Method, Numbers, Setup};
use gpssm_runner::{ControlConfig, CostConfig, Observation, Plant, PlantError, RunConfig, Runner};

/// A real one would talk to hardware here.
#[derive(Default)]
struct Oven {
    element: f64,
    air: f64,
}

impl Plant for Oven {
    fn reset(&mut self, _seed: u64) -> std::result::Result<Observation, PlantError> {
        (self.element, self.air) = (20.0, 20.0);
        Ok(Observation::new(vec![Some(self.air)]))
    }

    fn step(&mut self, control: &[f64]) -> std::result::Result<Observation, PlantError> {
        self.air += 0.2 * (self.element - self.air) - 0.05 * (self.air - 20.0);
        self.element += 40.0 * control[0].powf(1.5) - 0.3 * (self.element - self.air);
        Ok(Observation::new(vec![Some(self.air)]))
    }
}

fn main() -> Result<()> {
    let mut setup = Setup::new(&["power"], &["temperature"]);
    setup.learn.method = Method::Recursive;
    let learner = Learner::new(setup, &cpu())?;

    let mut cost = CostConfig::default();
    cost.state = Some("(temperature - 180)^2 + 100*power^2".into());
    let cost = cost.compile(&learner)?;
    let (mut control, mut run) = (ControlConfig::default(), RunConfig::default());
    (control.min, control.max) = (Some(Numbers::All(0.0)), Some(Numbers::All(1.0)));
    // This oven is only a simulation. Give a real one a `control.fallback` instead.
    control.random_start = true;
    run.rows = 400;

    let mut oven = Oven::default();
    Runner::new(learner, &cost, control, run)?.run(&mut oven, &mut |_| true)?;
    println!("the oven is at {:.1} °C, for a set-point of 180", oven.air);
    if (oven.air - 180.0).abs() < 3.0 {
        Ok(())
    } else {
        Err("the oven missed its set-point".into())
    }
}
