//! A first-order plant, and a controller for it.

use gpssm_model::{Learner, Method, Setup};
use gpssm_runner::{Action, Controller, Driver, Error, Observation, Signals};

use crate::support::*;

/// Follows `goal` with a fallback of 0.5.
pub(crate) const TRACKING: &str = r#"
[cost]
state = "(y - goal)^2"
move_weight = 0.3

[control]
horizon = 15
execute = 2
min = -3
max = 3
max_step = 0.5
fallback.u = 0.5
excitation = 0.4
"#;

pub(crate) fn build(
    config: &str,
    mut setup: Setup,
    signals: Signals,
) -> Result<Controller<'static>, Error> {
    setup.learn.method = Method::Recursive;
    let learner = Learner::new(setup, &cpu())?;
    Controller::new(learner, &section(config, "cost"), section(config, "control"), signals)
}

pub(crate) fn controller(config: &str) -> Controller<'static> {
    build(config, setup(config), Signals::new(&[], &["goal"])).unwrap()
}

/// y′ = pole·y + gain·(u + load), behind a dead time.
pub(crate) struct Lag {
    pole: f64,
    pub(crate) gain: f64,
    pub(crate) load: f64,
    pub(crate) kicks: f64,
    pub(crate) level: f64,
    /// Whether the actuator stays where it is, unknown to the controller.
    pub(crate) is_jammed: bool,
    acted: f64,
    pipe: Vec<f64>,
    draw: Box<dyn FnMut() -> f64>,
    /// Each row's true output and action.
    pub(crate) rows: Vec<(f64, Action)>,
}

impl Lag {
    pub(crate) fn new(pole: f64, gain: f64, delay: usize) -> Self {
        let (pipe, draw) = (vec![0.0; delay], Box::new(normals(4)));
        Self {
            pole,
            gain,
            load: 0.0,
            kicks: 0.0,
            level: 0.0,
            is_jammed: false,
            acted: 0.0,
            pipe,
            draw,
            rows: Vec::new(),
        }
    }

    /// Runs up to the row `end`, with each reading passed through `sensor`.
    pub(crate) fn run_with(
        &mut self,
        controller: &mut Controller,
        end: usize,
        goal: f64,
        sensor: impl Fn(f64) -> Option<f64>,
    ) {
        self.try_run_with(controller, end, goal, sensor).unwrap();
    }

    pub(crate) fn try_run_with(
        &mut self,
        controller: &mut Controller,
        end: usize,
        goal: f64,
        sensor: impl Fn(f64) -> Option<f64>,
    ) -> Result<(), Error> {
        while self.rows.len() < end {
            let reading = sensor(self.level + 0.01 * (self.draw)());
            let action =
                controller.step(&Observation::new(vec![reading]).with_reference(&[goal]))?;
            self.acted = if self.is_jammed { self.acted } else { action.control[0] };
            self.pipe.push(self.acted);
            self.rows.push((self.level, action));
            self.level = self.pole * self.level
                + self.gain * (self.pipe.remove(0) + self.load)
                + self.kicks * (self.draw)();
        }
        Ok(())
    }

    pub(crate) fn run(&mut self, controller: &mut Controller, end: usize, goal: f64) {
        self.run_with(controller, end, goal, Some);
    }

    /// The RMS distance of the last 30 rows from `goal`.
    pub(crate) fn miss(&self, goal: f64) -> f64 {
        rms(self.rows.iter().rev().take(30).map(|row| row.0 - goal))
    }

    /// The first row from `from` on whose action `is_so`.
    pub(crate) fn first(&self, from: usize, is_so: impl Fn(&Action) -> bool) -> Option<usize> {
        (from..self.rows.len()).find(|&row| is_so(&self.rows[row].1))
    }

    pub(crate) fn driver(&self) -> Driver {
        self.rows.last().unwrap().1.driver
    }

    pub(crate) fn largest_move(&self, from: usize) -> f64 {
        let moves =
            self.rows[from..].windows(2).map(|pair| pair[1].1.control[0] - pair[0].1.control[0]);
        moves.map(f64::abs).fold(0.0, f64::max)
    }
}

#[track_caller]
pub(crate) fn assert_warns(controller: &Controller, words: &str) {
    let warnings = controller.warnings();
    assert!(warnings.iter().any(|warning| warning.contains(words)), "{warnings:?}");
}
