//! Control of plants that the model is told nothing of.

use std::time::{Duration, Instant};

use gpssm_model::{Learner, Setup};
use gpssm_runner::{Controller, Driver, Error, Observation, Plant, PlantError, Runner, Signals};

use crate::lag::{Lag, TRACKING, assert_warns, build, controller};
use crate::support::*;

#[test]
fn the_fallback_probes_until_the_model_is_trusted_and_a_load_leaves_no_offset() {
    for (pole, gain, delay) in [(0.9, 0.1, 0), (0.8, 0.2, 12)] {
        let (mut controller, mut plant) = (controller(TRACKING), Lag::new(pole, gain, delay));
        plant.run(&mut controller, 300, 1.0);
        let start = plant.rows.iter().take_while(|row| row.1.driver == Driver::Fallback);
        assert!(start.clone().all(|row| (row.1.control[0] - 0.5).abs() <= 0.4));
        assert!(
            (150..230).contains(&start.count()) && plant.miss(1.0) < 0.02,
            "{}",
            plant.miss(1.0)
        );
        plant.load = -0.8;
        plant.run(&mut controller, 400, 1.0);
        assert!(plant.miss(1.0) < 0.03 && plant.largest_move(0) <= 0.5, "{}", plant.miss(1.0));
        assert_eq!(controller.learner().model().unwrap().delays(), [delay]);
        assert_eq!((controller.warnings(), plant.rows[399].1.set_points[0]), (vec![], Some(1.0)));
    }
}

#[test]
fn an_integrator_and_an_unstable_plant_need_no_settings() {
    let config = TRACKING.replace("fallback.u = 0.5", "fallback.u = \"1.5*(goal - y)\"");
    for pole in [1.0, 1.08] {
        let (mut controller, mut plant) = (controller(&config), Lag::new(pole, 0.2, 1));
        plant.run(&mut controller, 220, 0.5);
        plant.load = 0.4;
        plant.run(&mut controller, 340, 1.5);
        let offset = plant.rows[280..].iter().map(|row| row.0 - 1.5).sum::<f64>() / 60.0;
        assert_eq!(plant.driver(), Driver::Plan);
        assert!(offset.abs() < 0.02 && plant.miss(1.5) < 0.08, "{offset} {}", plant.miss(1.5));
    }
}

#[test]
fn the_hand_over_has_no_bump_even_where_moves_are_free() {
    let config = TRACKING.replace("move_weight = 0.3", "").replace("max_step = 0.5", "");
    let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 0));
    plant.run(&mut controller, 250, 2.0);
    let first = plant.rows.iter().position(|row| row.1.driver == Driver::Plan).unwrap();
    let [before, after] = [first - 1, first].map(|row| plant.rows[row].1.control[0]);
    // The plan itself wants the limit of 3 at once.
    assert!((after - before).abs() < 0.5 && plant.miss(2.0) < 0.03, "{before} {after}");
}

#[test]
fn a_set_point_beyond_a_limit_is_approached_as_closely_as_the_risk_allows() {
    let config = TRACKING.replace("[control]", "limits.y = { max = 1, risk = 0.01 }\n[control]");
    let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 2));
    (plant.kicks, plant.level) = (0.02, 1.5);
    plant.run(&mut controller, 1200, 2.0);
    let levels: Vec<f64> = plant.rows[300..].iter().map(|row| row.0).collect();
    let mean = levels.iter().sum::<f64>() / 900.0;
    let (past, sd) = (
        levels.iter().filter(|&&level| level > 1.0).count(),
        rms(levels.iter().map(|level| level - mean)),
    );
    assert!(past <= 18 && 1.0 - mean < 4.0 * sd, "{past} {mean} {sd}");
    assert_warns(&controller, "`y` was past its limit");
    assert_warns(&controller, "the limit on `y` held it back");
    // Thrown far outside, it is steered back.
    plant.level = 2.5;
    plant.run(&mut controller, 1260, 2.0);
    assert!(plant.level < 1.05, "{}", plant.level);
}

#[test]
fn a_control_that_does_nothing_is_never_trusted_and_is_named() {
    let (mut controller, mut plant) = (controller(TRACKING), Lag::new(0.9, 0.0, 0));
    plant.run(&mut controller, 520, 1.0);
    assert!(plant.rows.iter().all(|row| row.1.driver == Driver::Fallback));
    assert_warns(&controller, "has not earned trust");
    assert_warns(&controller, "`u` has no modelled effect");
}

#[test]
fn a_goal_out_of_reach_is_called_an_offset_and_saturation() {
    let (mut controller, mut plant) = (controller(TRACKING), Lag::new(0.9, 0.1, 0));
    plant.run(&mut controller, 330, 5.0);
    assert_warns(&controller, "`y` kept an offset");
    assert_warns(&controller, "`u` was at its limit");
    assert_warns(&controller, "`u` was saturated");
}

#[test]
fn forgetting_does_not_erase_the_model_at_a_steady_set_point() {
    let config = format!("learn.forgetting_time = 100\n{TRACKING}");
    let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 0));
    plant.run(&mut controller, 3000, 1.0);
    plant.run(&mut controller, 3050, -1.0);
    assert!(plant.rows[300..].iter().all(|row| row.1.driver == Driver::Plan));
    assert!(plant.miss(-1.0) < 0.05, "{}", plant.miss(-1.0));
}

#[test]
fn a_plant_at_rest_keeps_its_model() {
    let (mut controller, mut plant) = (controller(TRACKING), Lag::new(0.9, 0.1, 0));
    let mut candidates = |end: usize| {
        plant.run(&mut controller, end, 1.0);
        controller.learner().model().unwrap().describe().unwrap().structure.candidates
    };
    assert_eq!(candidates(330), candidates(1000));
}

#[test]
fn previews_let_it_move_before_a_disturbance_or_a_set_point_does() {
    let error = |preview: usize| {
        let signals = Signals::new(&["draught"], &["goal"]);
        let mut controller =
            build(TRACKING, Setup::new(&["u", "draught"], &["y"]), signals).unwrap();
        let square = |period: usize, row: usize| {
            (row..=row + preview)
                .map(|row| f64::from(row % period < period / 2))
                .collect::<Vec<_>>()
        };
        let (mut level, mut draw, mut errors) = (0.0, normals(1), Vec::new());
        for row in 0..400 {
            let (draught, goal) = (square(46, row), square(70, row));
            let seen = Observation::new(vec![Some(level + 0.01 * draw())]);
            let control = controller
                .step(&seen.with_disturbance(&draught).with_reference(&goal))
                .unwrap()
                .control[0];
            errors.push(level - goal[0]);
            level = 0.8 * level + 0.2 * (control - draught[0]);
        }
        rms(errors.split_off(250))
    };
    assert!(error(15) < 0.6 * error(0), "{} {}", error(15), error(0));
}

#[test]
fn a_cost_may_name_an_output_that_an_equation_gives() {
    let config = r#"
        [model]
        next.x = "0.9*x + 0.1*u"
        measure.y = "x^3 + x"
        lengthscale = 1
        signal_sd = 1e-3
        process_noise.variance = 1e-6
        measurement_noise.variance = 1e-4
        initial = { mean = 0, variance = 0.01 }
        [cost]
        state = "(y - goal)^2"
        move_weight = 0.1
        [control]
        horizon = 10
        max_step = 0.7
    "#;
    let controls = both_paths().map(|compute| {
        let learner = Learner::new(setup(config), &compute).unwrap();
        let signals = Signals::new(&[], &["goal"]);
        let mut controller =
            Controller::new(learner, &section(config, "cost"), section(config, "control"), signals)
                .unwrap();
        let mut plant = Lag::new(0.9, 0.1, 0);
        plant.run_with(&mut controller, 40, 2.0, |x| Some(x.powi(3) + x));
        assert!((plant.level - 1.0).abs() < 0.02, "{}", plant.level);
        plant.rows.iter().map(|row| row.1.control[0]).collect::<Vec<_>>()
    });
    assert_close(&controls[0], &controls[1], 1e-3);
}

#[test]
fn curiosity_finds_a_goal_that_no_plan_can_see() {
    let found = |exploration: &str, seed: u64| {
        let config = format!(
            r#"
            model = {{ next.y = "y", gp_inputs = ["y", "u"], lengthscale = [1, 3], signal_sd = 0.1, inducing_points = 40 }}
            learn.warm_up = 30
            cost = {{ state = "1 - exp(-(abs(y) - goal)^2 / 0.1)", control_weight = 1e-3 }}
            control = {{ horizon = 10, min = -1, max = 1, random_start = true{exploration} }}
            "#
        );
        let mut setup = setup(&config);
        setup.seed = seed;
        let mut controller = build(&config, setup, Signals::new(&[], &["goal"])).unwrap();
        let mut plant = Lag::new(0.985, 0.1, 0);
        plant.run(&mut controller, 500, 4.0);
        (plant.level.abs() - 4.0).abs() < 0.2
    };
    // It is a search, and about one in five ends on the wrong side of a plateau.
    let count = |exploration| (0..6).filter(|&seed| found(exploration, seed)).count();
    let (curious, plain) = (count(""), count(", exploration = 0"));
    assert!(curious >= 3 && plain == 0, "{curious} {plain}");
}

#[test]
fn settings_that_cannot_work_are_refused_by_their_key() {
    let cases = [
        ("fallback.u = 0.5", "fallback.v = 0.5", "control.fallback.v"),
        ("fallback.u = 0.5", "fallback.u = \"u\"", "control.fallback.u"),
        ("fallback.u = 0.5", "", "control.excitation"),
        ("max_step = 0.5", "max_step = 0", "control.max_step"),
        ("max_step = 0.5", "parting.u = 4", "control.parting.u"),
        ("fallback.u = 0.5\nexcitation = 0.4", "advisory = true", "control.advisory"),
        ("max_step = 0.5", "levels.v = [0, 1]", "control.levels.v"),
        ("max_step = 0.5", "levels.u = [1, 1]", "control.levels.u"),
        ("max_step = 0.5", "levels.u = [0, 4]", "control.levels.u"),
        ("max_step = 0.5", "levels.u = [0, nan]", "control.levels.u"),
        ("min = -3", "levels.u = [0, 1]", "control.levels.u"),
        ("max_step = 0.5", "levels.u = [0, 1]\nparting.u = 0.5", "control.parting.u"),
        ("move_weight = 0.3", "move_weight = -1", "cost.move_weight"),
        ("move_weight = 0.3", "limits.y = { max = 1 }", "cost.limits.y"),
        ("move_weight = 0.3", "limits.y = { max = 1, risk = 0.9 }", "cost.limits.y.risk"),
    ];
    for (old, new, key) in cases {
        match build(&TRACKING.replace(old, new), setup(""), Signals::new(&[], &["goal"])) {
            Err(Error::Config(error)) => assert_eq!(error.key, key),
            _ => panic!("{new} was taken"),
        }
    }
    let error = controller(TRACKING).step(&Observation::new(vec![Some(0.0)])).unwrap_err();
    assert!(error.to_string().contains("0 entries in `r`"), "{error}");
}

/// An integrator whose equations are known, under a tuning that a row of latency would upset.
const TIMED: &str = r#"
[model]
dt = 0.004
next.y = "y + u"
lengthscale = 1
signal_sd = 1e-4
process_noise.variance = 1e-4
measurement_noise.variance = 1e-6
initial = { mean = 0, variance = 1 }

[cost]
state = "(y - 1)^2"
control_weight = 1e-3

[control]
horizon = 200
mean_only = true
integral = false
min = -2
max = 2

[run]
rows = 80
"#;

/// It either measures as soon as a control has come, or waits for the next tick of its own clock.
struct Live {
    level: f64,
    tick: Option<Instant>,
}

impl Plant for Live {
    fn reset(&mut self, _: u64) -> Result<Observation, PlantError> {
        Ok(Observation::new(vec![Some(self.level)]))
    }

    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError> {
        let before = self.level;
        self.level += control[0];
        if let Some(tick) = &mut self.tick {
            *tick += Duration::from_millis(4);
            std::thread::sleep(tick.saturating_duration_since(Instant::now()));
        }
        Ok(Observation::new(vec![Some(if self.tick.is_some() { self.level } else { before })]))
    }

    fn measures_at_once(&self) -> bool {
        true
    }
}

#[test]
fn in_real_time_the_model_is_told_when_each_control_acts_and_overruns_are_counted() {
    let miss = |keys: &str, tick: Option<Instant>| {
        let config = format!("{TIMED}{keys}");
        let controller = build(&config, setup(&config), Signals::default()).unwrap();
        let mut runner = Runner::with_controller(controller, section(&config, "run")).unwrap();
        let mut dawdle = |fraction: f64| {
            std::thread::sleep(Duration::from_millis(if fraction == 0.5 { 20 } else { 0 }));
            true
        };
        runner.run(&mut Live { level: 0.0, tick }, &mut dawdle).unwrap();
        assert!(runner.record().overruns >= 1);
        rms((60..80).map(|row| runner.record().episodes[0].log.output(row)[0].unwrap() - 1.0))
    };
    assert!(miss("real_time = true", None) < 0.01);
    assert!(miss("real_time = true\nlatency = 0", None) > 0.1);
    assert!(miss("real_time = \"plant\"", Some(Instant::now())) < 0.01);
}
