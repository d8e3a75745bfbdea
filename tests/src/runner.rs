//! The receding-horizon loop.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use burn::tensor::Tensor;
use gpssm_core::{Cost, HostCost, Quadratic, Stage};
use gpssm_expr::EquationCost;
use gpssm_model::{Learner, Setup};
use gpssm_runner::{
    CostConfig, Error, Observation, Plant, PlantError, Record, Runner, SimulatedPlant,
};
use nalgebra::DMatrix;

use crate::support::*;

/// A tank with a leak that the model is not told of, whose level must follow a step.
const TANK: &str = r#"
[plant]
dt = 0.001
next.y = "y + 0.2*u - 0.1*tanh(y)"
process_noise = 1e-5
measurement_noise = 1e-4

[model]
dt = 0.001
next.y = "y + 0.2*u"
gp_inputs = ["y"]
lengthscale = 1
signal_sd = 0.1
process_noise.variance = 1e-5
measurement_noise.variance = 1e-4
initial = { mean = 0, variance = 0.01 }

[learn]
method = "recursive"

[cost]
state = "(y - 1 - step(t - 0.0995))^2"
control_weight = 0.01

[control]
horizon = 20
execute = 5
min = -1
max = 1

[run]
rows = 200
"#;

fn tank(config: &str) -> SimulatedPlant {
    SimulatedPlant::new(&section(config, "plant"), &["u".into()], &["y".into()]).unwrap()
}

fn parts(config: &str, setup: Setup) -> (Learner, EquationCost) {
    let learner = Learner::new(setup, &cpu()).unwrap();
    let cost = section::<CostConfig>(config, "cost").compile(&learner).unwrap();
    (learner, cost)
}

fn run_with(
    config: &str,
    learner: Learner,
    cost: &(dyn Cost + Sync),
    plant: &mut dyn Plant,
) -> (Result<(), Error>, Record, Learner) {
    let mut runner =
        Runner::new(learner, cost, section(config, "control"), section(config, "run")).unwrap();
    let _: &(dyn Send + Sync) = &runner;
    (runner.run(plant, &mut |_| true), runner.record().clone(), runner.learner().clone())
}

fn run(config: &str) -> Record {
    let (learner, cost) = parts(config, setup(config));
    let (result, record, _) = run_with(config, learner, &cost, &mut tank(config));
    result.unwrap();
    record
}

/// How far the last episode's last rows are from the level of 2.
fn miss(record: &Record) -> f64 {
    rms(record.episodes.last().unwrap().states.iter().rev().take(40).map(|state| state[0] - 2.0))
}

/// A cost that calls `hook` with the row whenever the planner sets up a step.
struct Hooked<F>(EquationCost, F);

impl<F: Fn(usize)> Cost for Hooked<F> {
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic {
        self.0.expand(stage, rows, points)
    }

    fn uncertainty(&self, stage: Stage, row: usize, _: &mut DMatrix<f64>) {
        (stage == Stage::Terminal).then(|| self.1(row));
    }

    fn host(&self) -> Option<&dyn HostCost> {
        self.0.host()
    }
}

/// A plant whose answers pass through `hook`, with the number of steps taken.
struct Watched<F>(SimulatedPlant, usize, F);

impl<F: FnMut(usize, Observation) -> Result<Observation, PlantError>> Plant for Watched<F> {
    fn reset(&mut self, seed: u64) -> Result<Observation, PlantError> {
        self.0.reset(seed)
    }

    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError> {
        assert!(control[0].abs() <= 1.0);
        self.1 += 1;
        self.2(self.1, self.0.step(control)?)
    }

    fn is_simulated(&self) -> bool {
        true
    }
}

#[test]
fn learning_removes_the_error_that_the_prior_mean_leaves() {
    let open_loop = TANK.replace("execute = 5", "execute = 5\nfeedback = false");
    let online =
        |config: &str| config.replace("\"recursive\"", "\"online\"\nbatch_size = 5\nmemory = 20");
    for config in [TANK.into(), open_loop.clone(), online(TANK), online(&open_loop)] {
        let (learned, blind) = (
            miss(&run(&config)),
            miss(&run(&config
                .replace("\"recursive\"", "\"none\"")
                .replace("\"online\"", "\"none\""))),
        );
        assert!(learned < 0.05 && blind > 0.1, "{learned} {blind}\n{config}");
    }
}

#[test]
fn a_model_with_no_equations_starts_from_random_controls_and_carries_over() {
    let (before, after) = (
        TANK.split_once("next.y = \"y + 0.2*u\"").unwrap().0,
        TANK.split_once("[learn]").unwrap().1,
    );
    let record = run(&format!("{before}[learn]{after}episodes = 3"));
    assert!(record.cycles[0].stop.is_none() && record.episodes[0].costs[0].is_none());
    assert!(record.episodes[1].costs[0].is_some());
    assert!(miss(&record) < 0.05, "{}", miss(&record));
}

#[test]
fn a_simulated_run_does_not_depend_on_the_threads_timing() {
    let (learner, cost) = parts(TANK, setup(TANK));
    let pause =
        |step: usize| std::thread::sleep(Duration::from_millis(step.is_multiple_of(7).into()));
    let slow_planner =
        run_with(TANK, learner.clone(), &Hooked(cost.clone(), pause), &mut tank(TANK)).1;
    let mut slow_plant = Watched(tank(TANK), 0, |step, observation| {
        pause(step);
        Ok(observation)
    });
    assert_eq!(
        run_with(TANK, learner, &cost, &mut slow_plant).1.episodes[0].log,
        slow_planner.episodes[0].log
    );
}

#[test]
fn in_real_time_a_late_plan_never_stalls_the_loop() {
    let config = format!("{TANK}real_time = true");
    let (learner, cost) = parts(&config, setup(&config));
    // Every plan after the first waits for the plant's 50th step, which a stalled loop would never take.
    let (steps, stepped) = (Mutex::new(0), Condvar::new());
    let cost = Hooked(cost, |row| {
        drop(stepped.wait_while(steps.lock().unwrap(), |steps| row > 20 && *steps < 50))
    });
    let mut plant = Watched(tank(&config), 0, |step, observation| {
        *steps.lock().unwrap() = step;
        stepped.notify_all();
        Ok(observation)
    });
    let (result, record, learner) = run_with(&config, learner, &cost, &mut plant);
    result.unwrap();
    assert!(record.late_plans >= 8, "{}", record.late_plans);
    assert_eq!((record.episodes[0].log.len(), learner.rows()), (200, 200));
}

#[test]
fn a_worker_that_panics_ends_the_run_with_the_parting_control() {
    for keys in ["", "real_time = true"] {
        let config = format!("{TANK}{keys}").replace("max = 1", "max = 1\nparting.u = -0.25");
        let (learner, cost) = parts(&config, setup(&config));
        let cost = Hooked(cost, |row| assert!(row < 25, "out of order"));
        let config = config.replace("rows = 200", "rows = 100000");
        let (result, record, _) = run_with(&config, learner, &cost, &mut tank(&config));
        assert!(matches!(&result, Err(Error::Worker(why)) if why == "out of order"), "{result:?}");
        let log = &record.episodes[0].log;
        assert_eq!(log.input(log.len() - 1), [-0.25]);
    }
}

#[test]
fn after_a_failed_plan_the_one_before_goes_on() {
    let record = run(&TANK.replace("))^2\"", "))^2 + 1e-9*sqrt(abs(t - 0.05) - 0.0001)\""));
    assert!(
        record.failed_plans >= 4 && record.failures[0].contains("not finite"),
        "{:?}",
        record.failures
    );
    assert!(miss(&record) < 0.05);
}

#[test]
fn a_plant_that_fails_ends_the_run_and_loses_nothing() {
    let faults: [fn(Observation) -> Result<Observation, PlantError>; 3] = [
        |_| Err("on fire".into()),
        |_| Ok(Observation::new(vec![Some(f64::NAN)])),
        |_| Ok(Observation::new(vec![None, None])),
    ];
    for fault in faults {
        let (learner, cost) = parts(TANK, setup(TANK));
        let mut plant =
            Watched(
                tank(TANK),
                0,
                |step, observation| if step == 33 { fault(observation) } else { Ok(observation) },
            );
        let (result, record, learner) = run_with(TANK, learner, &cost, &mut plant);
        assert!(matches!(result, Err(Error::Plant { episode: 1, row: 34, .. })), "{result:?}");
        assert_eq!((record.episodes[0].log.len(), learner.rows()), (33, 33));
    }
}

#[test]
fn a_cost_that_names_x4_controls_a_model_of_another_order_with_dead_time() {
    let config = r#"
        [plant]
        next = { y = "0.8*y + 0.2*b", b = "a", a = "u" }
        measurement_noise = 1e-4
        drive.u = "sign(sin(0.3*t) + sin(0.71*t) + sin(0.13*t))"
        [model]
        delay = 2
        [cost]
        state = "(y - 0.5)^2 + 1e-9*x4^2"
        uncertainty_weight = [1, 0, 0, 0]
        [control]
        horizon = 15
        min = -1
        max = 1
        [run]
        rows = 80
    "#;
    let (mut learner, early) = parts(config, setup(config));
    learner.train(&[simulate(config, 400, 1).0], &|_| ()).unwrap();
    assert_eq!(learner.states(), ["x1", "u[t-1]", "u[t-2]"]);
    let late = section::<CostConfig>(config, "cost").compile(&learner).unwrap();
    for cost in [early, late] {
        let (result, record, _) = run_with(config, learner.clone(), &cost, &mut tank(config));
        result.unwrap();
        let miss = rms((60..80).map(|row| record.episodes[0].log.output(row)[0].unwrap() - 0.5));
        assert!(miss < 0.03 && record.failed_plans == 0, "{miss}");
    }
}

#[test]
fn a_config_gives_the_papers_cost() {
    let config = r#"
        model = { dt = 0.5, states = ["p", "v"] }
        [cost]
        constants.c = 3
        state = "c*y*u"
        control_weight = "1 + t"
        uncertainty_weight = [2, "t"]
        limits.v = { min = -1, max = "t", weight = 10 }
        goal = ["c", 0]
        goal_weight = [4, 0]
        terminal = "v"
    "#;
    let cost = parts(config, setup(config)).1;
    let at = |stage, point: &[f64]| cost.evaluate(stage, 4, point, None, &mut Vec::new());
    assert_eq!(at(Stage::Running, &[1.0, 5.0, 2.0]), 6.0 + 3.0 * 4.0 + 10.0 * 9.0);
    assert_eq!(at(Stage::Terminal, &[1.0, -3.0]), 4.0 * 4.0 - 3.0 + 10.0 * 4.0);
    let mut weights = DMatrix::zeros(2, 2);
    cost.uncertainty(Stage::Terminal, 8, &mut weights);
    assert_eq!(weights.as_slice(), [2.0, 0.0, 0.0, 4.0]);
}

#[test]
fn the_aircraft_learns_the_wind_and_holds_its_circle() {
    let config = include_str!("../../configs/uav.toml").replace("rows = 6000", "rows = 2400");
    let mut setup = Setup::new(&["bank_rate"], &["gps_east", "gps_north"]);
    (setup.model, setup.learn) = (section(&config, "model"), section(&config, "learn"));
    let mut plant =
        SimulatedPlant::new(&section(&config, "plant"), &setup.inputs, &setup.outputs).unwrap();
    let (learner, cost) = parts(&config, setup);
    let (_, record, learner) = run_with(&config, learner, &cost, &mut plant);
    // The wind-blind aircraft is about 2.8 m off, and the one that knows the wind 1.4 m.
    let distance = rms(record.episodes[0].states[1200..].iter().map(|x| x[0].hypot(x[1]) - 20.0));
    assert!(distance < 1.9, "{distance}");
    assert_close(
        (learner.model().unwrap().gp_at(&[20.0, 0.0]).unwrap().mean * 10.0).as_slice(),
        &[1.5, -0.596],
        0.2,
    );
}
