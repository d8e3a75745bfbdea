//! Control of machines that are curved in many directions, and of plants that a plan could wreck.

use gpssm_model::{Learner, Setup};
use gpssm_runner::{Controller, Driver, Observation, Signals};

use crate::lag::build;
use crate::support::*;

/// Steps `controller` through so many rows. `plant` takes a row and the last controls, and gives the readings and
/// the set-point. Each row's readings, set-point, controls and driver come back.
fn run(
    controller: &mut Controller,
    rows: usize,
    mut plant: impl FnMut(usize, f64) -> (Vec<f64>, f64),
) -> Vec<(Vec<f64>, f64, f64, Driver)> {
    let mut control = 0.0;
    let row = |row: usize| {
        let (readings, goal) = plant(row, control);
        let seen = Observation::new(readings.iter().copied().map(Some).collect());
        let action = controller.step(&seen.with_reference(&[goal])).unwrap();
        control = action.control[0];
        (readings, goal, control, action.driver)
    };
    (0..rows).map(row).collect()
}

fn tracking(config: &str, outputs: &[&str], seed: u64) -> Controller<'static> {
    let mut setup = Setup::new(&["u"], outputs);
    setup.seed = seed;
    build(config, setup, Signals::new(&[], &["goal"])).unwrap()
}

fn chosen(learner: &Learner) -> String {
    learner.model().unwrap().describe().unwrap().structure.candidates[0].description.clone()
}

#[test]
fn a_pendulum_that_is_seen_by_its_sine_and_cosine_is_swung_up_under_the_plain_model() {
    let config = r#"
        cost = { state = "atan2(s, c)^2 + 0.1*speed^2", control_weight = 0.001 }
        control = { min = -2, max = 2, random_start = true }
    "#;
    let (mut controller, mut x) = (tracking(config, &["c", "s", "speed"], 0), [3.0_f64, 0.0]);
    let rows = run(&mut controller, 500, |_, torque| {
        x[1] += 0.05 * (15.0 * x[0].sin() + 3.0 * torque);
        x[0] += 0.05 * x[1];
        (vec![x[0].cos(), x[0].sin(), x[1]], 0.0)
    });
    assert!(rows[450..].iter().all(|row| row.0[0] > 0.99), "{:?}", rows[499]);
    let model = chosen(&controller.learner());
    assert!(model.contains("on the readings"), "{model}");
}

/// Henson and Seborg's reactor. Heating is the quickest way to use its reactant up, and runs it away.
#[test]
fn a_reactor_is_not_run_away_for_the_sake_of_its_set_point() {
    let config = r#"
        cost = { state = "(left - goal)^2", move_weight = 1e-6, limits.heat = { max = 385, risk = 0.01 } }
        [control]
        horizon = 15
        execute = 1
        min = -30
        max = 30
        fallback.u = "8*(min(380 - 60*goal, 384 - 60*left) - heat)"
    "#;
    for seed in 0..3 {
        let (mut x, mut draw) = ([0.87, 325.0_f64], normals(seed));
        let rows = run(&mut tracking(config, &["left", "heat"], seed), 700, |row, coolant| {
            for _ in 0..50 {
                let burned = -x[0] * (-7.2e7 * (-8750.0 / x[1]).exp()).exp_m1();
                x[0] += 1e-3 * (1.0 - x[0]) - burned;
                x[1] += 1e-3 * (350.0 - x[1] + 2.092 * (300.0 + coolant - x[1])) + 209.2 * burned;
            }
            let goal = [0.8, 0.75, 0.45, 0.85, 0.3, 0.7, 0.5][row / 60 % 7];
            (x.map(|value| value * (1.0 + 1e-3 * draw())).into(), goal)
        });
        let peak = rows.iter().map(|row| row.0[1]).fold(0.0, f64::max);
        let planned = rows.iter().filter(|row| row.3 == Driver::Plan).count();
        assert!(peak < 385.0 && planned > 250, "{seed}: {peak} {planned}");
    }
}

#[test]
fn a_peltier_plate_is_not_driven_past_its_best_current_until_it_heats() {
    let config = r#"
        cost = { state = "(y - goal)^2", move_weight = 0.002, limits.y = { max = 0.6, risk = 0.01 } }
        control = { horizon = 20, execute = 1, min = -7, max = 7, fallback.u = "y - goal" }
    "#;
    let (mut x, mut draw) = ([0.0; 2], normals(1));
    let rows = run(&mut tracking(config, &["y"], 0), 450, |row, current| {
        x = [x[0] + (x[1] - x[0]) / 12.0, x[1] + (current * current / 5.0 - current - x[1]) / 2.0];
        (vec![x[0] + 0.005 * draw()], if row < 220 { 0.0 } else { -0.9 })
    });
    let miss = rms(rows[400..].iter().map(|row| row.0[0] - row.1));
    assert!(rows.iter().all(|row| row.0[0] < 0.6) && miss < 0.05, "{miss}");
}

#[test]
fn a_plan_that_is_left_on_the_wrong_side_of_a_gain_reversal_comes_back() {
    let config = r#"
        [model]
        next.y = "0.8*y + 0.2*u*exp(-u^2/8)"
        lengthscale = 1
        signal_sd = 1e-4
        process_noise.variance = 1e-6
        measurement_noise.variance = 1e-5
        initial = { mean = 0, variance = 1 }
        [cost]
        state = "(y - goal)^2"
        move_weight = 0.01
        [control]
        horizon = 15
        min = -4
        max = 4
        fallback.u = 0
        excitation = 1
    "#;
    let mut controller = build(config, setup(config), Signals::new(&[], &["goal"])).unwrap();
    let (mut level, mut control) = (0.0, 0.0_f64);
    for row in 0..260 {
        // For a while an operator holds the control where more of it does less.
        let is_manual = (80..160).contains(&row);
        let seen =
            Observation::new(vec![Some(level)]).with_reference(&[-0.5]).with_manual(is_manual);
        let action = controller.step(&seen.with_applied(&[control])).unwrap();
        control = if is_manual { 4.0 } else { action.control[0] };
        level = 0.8 * level + 0.2 * control * (-control * control / 8.0).exp();
    }
    assert!((level + 0.5).abs() < 0.02, "{level} {control}");
}

#[test]
fn a_heading_is_held_through_north_by_a_model_that_finds_its_own_rate_of_turn() {
    let config = r#"
        model = { angles = ["heading"], integrators = ["heading"] }
        cost = { state = "wrap(heading - goal)^2", move_weight = 0.02 }
        control = { horizon = 15, execute = 1, min = -1, max = 1, fallback.u = "wrap(goal - heading)" }
    "#;
    let turned = |angle: f64| gpssm_core::wrap(angle, Some(std::f64::consts::TAU));
    let mut setup = Setup::new(&["u"], &["heading"]);
    setup.model = section(config, "model");
    let mut controller = build(config, setup, Signals::new(&[], &["goal"])).unwrap();
    let (mut x, mut draw) = ([2.5, 0.0], normals(2));
    let rows = run(&mut controller, 450, |row, rudder| {
        x = [x[0] + x[1], 0.8 * x[1] + 0.04 * rudder + 0.002];
        (vec![turned(x[0] + 0.002 * draw())], turned(2.5 + 1.5 * (row / 75) as f64))
    });
    let settled = rows[350..375].iter().chain(&rows[425..]);
    assert!(settled.clone().all(|row| row.3 == Driver::Plan));
    let miss = rms(settled.map(|row| turned(row.0[0] - row.1)));
    assert!(miss < 0.01 && chosen(&controller.learner()).contains("on the readings"), "{miss}");
}

#[test]
fn a_square_in_a_wrapped_error_has_its_set_point() {
    let config = r#"
        cost.state = "wrap(y - goal)^2"
        control = { min = -1, max = 1, fallback.u = 0 }
    "#;
    let seen = Observation::new(vec![Some(3.0)]).with_reference(&[-3.0]);
    let set_point = tracking(config, &["y"], 0).step(&seen).unwrap().set_points[0].unwrap();
    assert!((set_point + 3.0).sin().abs() < 1e-9 && (set_point + 3.0).cos() > 0.0, "{set_point}");
}

#[test]
fn a_heading_is_found_to_turn_the_speed_and_the_model_holds_at_headings_that_it_never_saw() {
    let config = r#"
        model.angles = ["heading"]
        cost = { state = "(north - goal)^2 + heading^2", move_weight = 0.1 }
        control = { horizon = 15, min = -1, max = 1, fallback.u = "0.5*(t/60 - heading)", excitation = 0.6 }
    "#;
    let mut setup = Setup::new(&["u"], &["east", "north", "heading"]);
    setup.model = section(config, "model");
    let mut controller = build(config, setup, Signals::new(&[], &["goal"])).unwrap();
    let (mut x, mut draw) = ([0.0_f64; 3], normals(5));
    let rows = run(&mut controller, 150, |_, rudder| {
        x = [x[0] + 0.5 * x[2].cos(), x[1] + 0.5 * x[2].sin(), x[2] + 0.2 * rudder];
        (x.map(|value| value + 0.002 * draw()).into(), 0.0)
    });
    assert!(rows.iter().all(|row| row.0[2] > -0.8));
    let learner = controller.learner();
    assert!(
        chosen(&learner).contains("`heading` steers `east` and `north`"),
        "{}",
        chosen(&learner)
    );
    // It has never been headed south.
    let mut log = gpssm_core::Series::new(1, 3);
    for row in 0..20 {
        let readings = [0.0, -0.5 * f64::from(row), -1.57].map(|y| Some(y).filter(|_| row < 10));
        log.push(&[0.0], &readings).unwrap();
    }
    let forecast = learner.model().unwrap().predict(&log, gpssm_model::Propagation::Mean).unwrap();
    assert!((forecast.mean[(19, 1)] + 9.5).abs() < 0.5, "{}", forecast.mean[(19, 1)]);
}

#[test]
fn a_flow_that_acts_by_its_ratios_is_found_to_and_is_taken_far_beyond_its_probes() {
    let config = r#"
        cost = { state = "(y - goal)^2", move_weight = 1e-7 }
        control = { horizon = 10, execute = 1, min = 2, max = 400, fallback.u = 40, excitation = 30 }
    "#;
    let (mut controller, mut y, mut draw) = (tracking(config, &["y"], 0), 3.7_f64, normals(3));
    let rows = run(&mut controller, 330, |row, flow| {
        y += 0.5 * (flow.max(2.0).ln() - y);
        (vec![y + 0.003 * draw()], if row < 230 { 3.7 } else { 5.8 })
    });
    let miss = rms(rows[290..].iter().map(|row| row.0[0] - row.1));
    let model = controller.learner().model().unwrap().describe().unwrap();
    assert!(miss < 0.01 && model.lengthscales.contains_key("ln u"), "{miss} {:?}", model.structure);
}

#[test]
fn the_fallback_has_the_plant_before_a_surprise_reaches_a_limit() {
    let config = r#"
        cost = { state = "(y - goal)^2", move_weight = 0.01, limits.y = { max = 1.5, risk = 0.01 } }
        control = { horizon = 15, execute = 1, min = -3, max = 3, fallback.u = 0 }
    "#;
    let (mut y, mut draw) = (0.0, normals(4));
    // At row 300 the control's sign reverses, so that each correction makes matters worse.
    let rows = run(&mut tracking(config, &["y"], 0), 340, |row, u| {
        y += 0.1 * (if row < 300 { u } else { -u } - y);
        (vec![y + 0.005 * draw()], -0.5)
    });
    let back = rows[299..].iter().position(|row| row.3 == Driver::Fallback);
    assert!(back.is_some_and(|rows| (1..=30).contains(&rows)), "{back:?}");
    assert!(rows.iter().all(|row| row.0[0] < 1.5));
}

#[test]
fn a_stop_cuts_plans_short_and_leaves_a_model() {
    use std::sync::atomic::{AtomicBool, Ordering};

    use gpssm_runner::{RunConfig, Runner, SimulatedPlant};

    static STOP: AtomicBool = AtomicBool::new(false);
    let config = r#"
        plant = { next.y = "0.9*y + 0.2*tanh(u)", measurement_noise = 1e-4 }
        cost = { state = "(y - 1)^2", move_weight = 0.1 }
        control = { horizon = 10, execute = 1, min = -2, max = 2 }
    "#;
    let setup = Setup::new(&["u"], &["y"]);
    let mut plant =
        SimulatedPlant::new(&section(config, "plant"), &setup.inputs, &setup.outputs).unwrap();
    let controller = build(config, setup, Signals::default()).unwrap();
    let mut runner =
        Runner::with_controller(controller, RunConfig::default()).unwrap().stopped_by(&STOP);
    // The first plan is due at the row after the warm-up, and the stop comes as that row begins.
    let mut rows = 0;
    let mut proceed = |_| {
        rows += 1;
        STOP.store(rows > 128, Ordering::Relaxed);
        true
    };
    runner.run(&mut plant, &mut proceed).unwrap();
    let last = runner.record().cycles.last().unwrap();
    assert_eq!((last.iterations, last.stop), (0, Some(gpssm_control::Stop::IterationLimit)));
    assert_eq!(runner.learner().model().unwrap().describe().unwrap().rows, 129);
}
