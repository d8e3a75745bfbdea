//! Control of a plant whose sensor or actuator fails, that is upset, or that changes.

use gpssm_model::Setup;
use gpssm_runner::{Controller, Driver, Error, Observation, Reason, Signals, Status};

use crate::lag::{Lag, TRACKING, assert_warns, build, controller};
use crate::support::*;

/// A lag that plans have held at 1 up to row 300.
fn settled(config: &str) -> (Controller<'static>, Lag) {
    let (mut controller, mut plant) = (controller(config), Lag::new(0.9, 0.1, 0));
    plant.run(&mut controller, 300, 1.0);
    assert_eq!(plant.driver(), Driver::Plan);
    (controller, plant)
}

#[test]
fn a_spike_a_code_and_a_drop_to_zero_move_nothing() {
    let (mut controller, mut plant) = settled(TRACKING);
    plant.run_with(&mut controller, 301, 1.0, |y| Some(y + 3.0));
    plant.run(&mut controller, 310, 1.0);
    plant.run_with(&mut controller, 318, 1.0, |_| Some(-999.0));
    plant.run(&mut controller, 330, 1.0);
    assert_warns(&controller, "9 wild readings of `y`");
    plant.run_with(&mut controller, 370, 1.0, |_| Some(0.0));
    plant.run(&mut controller, 380, 1.0);
    assert!(plant.largest_move(290) < 0.05, "{}", plant.largest_move(290));
    assert_warns(&controller, "49 wild readings of `y`");
}

#[test]
fn the_model_stands_in_for_a_silent_sensor_and_earlier_outages_do_not_blunt_the_check() {
    let (mut controller, mut plant) = settled(TRACKING);
    let mut told = Vec::new();
    for (start, goal) in [(300, 0.5), (400, 1.0), (500, 0.5)] {
        plant.run_with(&mut controller, start + 20, goal, |_| None);
        told.push(controller.warnings());
        plant.run_with(&mut controller, start + 60, goal, |_| None);
        assert!(plant.miss(goal) < 0.08, "{}", plant.miss(goal));
        plant.run(&mut controller, start + 100, goal);
    }
    // Each outage was counted by its 20th row.
    let lost = |all: &Vec<String>| all[0].split(' ').find_map(|word| word.parse::<usize>().ok());
    let lost: Vec<usize> = told.iter().filter_map(lost).collect();
    assert!(lost[0] > 0 && lost[1] > lost[0] + 40 && lost[2] > lost[1] + 40, "{told:?}");
    assert_warns(&controller, "`y` stayed missing");
    assert!(plant.driver() == Driver::Plan && plant.miss(0.5) < 0.03);
}

#[test]
fn a_frozen_sensor_is_named_and_does_not_take_the_plant_past_its_limit() {
    let config = TRACKING.replace("[control]", "limits.y = { max = 1.8, risk = 0.01 }\n[control]");
    // The second sensor is coarse, so that only the model can tell that it must have moved.
    for step in [1e-9, 0.08] {
        let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 0));
        let sensor = |y: f64| Some((y / step).round() * step);
        plant.run_with(&mut controller, 400, 1.0, sensor);
        assert_eq!(controller.warnings(), [""; 0]);
        plant.run_with(&mut controller, 470, 1.4, |_| sensor(1.0));
        let named = plant.first(0, |action| action.statuses[0] == Status::Frozen);
        assert!(named.is_some_and(|row| (400..420).contains(&row)), "{step}: {named:?}");
        assert_warns(&controller, "`y` was frozen");
        plant.run_with(&mut controller, 540, 1.4, sensor);
        let peak = plant.rows.iter().map(|row| row.0).fold(0.0, f64::max);
        assert!(peak < 1.8 && plant.miss(1.4) < 0.06, "{step}: {peak} {}", plant.miss(1.4));
    }
}

#[test]
fn a_run_stops_once_no_estimate_can_stand_in_for_a_lost_sensor() {
    let config = TRACKING.replace("fallback.u = 0.5", "fallback.u = \"1.5*(goal - y)\"");
    // The first plant has no model yet. The second is unstable, so that its estimate soon says nothing.
    for (pole, rows, words) in [(0.9, 50, "no model has been trusted"), (1.08, 300, "band")] {
        let (mut controller, mut plant) = (controller(&config), Lag::new(pole, 0.2, 0));
        plant.run(&mut controller, rows, 0.5);
        let error = plant.try_run_with(&mut controller, rows + 100, 0.5, |_| None).unwrap_err();
        assert!(
            matches!(error, Error::Blind { .. }) && error.to_string().contains(words),
            "{error}"
        );
        assert!(plant.level.abs() < 1.5, "{}", plant.level);
    }
}

#[test]
fn a_jam_that_the_plant_does_not_report_is_found_and_teaches_nothing() {
    let (mut controller, mut plant) = settled(TRACKING);
    plant.is_jammed = true;
    plant.run(&mut controller, 450, 0.0);
    let named = plant.first(0, |action| action.reason == Reason::Jam);
    assert!(named.is_some_and(|row| (300..330).contains(&row)), "{named:?}");
    assert_eq!(plant.rows[449].1.statuses, [Status::Good, Status::Good, Status::Jammed]);
    assert_warns(&controller, "`u` seemed jammed");
    plant.is_jammed = false;
    plant.run(&mut controller, 600, 0.0);
    assert!(plant.driver() == Driver::Plan && plant.miss(0.0) < 0.02, "{}", plant.miss(0.0));
}

#[test]
fn a_kick_is_no_reason_to_doubt_the_model() {
    let (mut controller, mut plant) = settled(TRACKING);
    for (row, kick) in [(360, -1.0), (420, 0.8), (480, -1.5), (560, 0.0)] {
        plant.run(&mut controller, row, 1.0);
        plant.level += kick;
    }
    assert_eq!(plant.first(300, |action| action.driver != Driver::Plan), None);
    assert!(plant.miss(1.0) < 0.02, "{}", plant.miss(1.0));
}

#[test]
fn a_plant_that_reverses_goes_back_to_the_fallback_and_its_first_model_is_kept() {
    let (mut controller, mut plant) = settled(TRACKING);
    plant.gain = -0.1;
    plant.run(&mut controller, 335, 1.0);
    assert_eq!(plant.driver(), Driver::Fallback);
    assert_warns(&controller, "took the plant back 1 time because plans kept costing more");
    plant.run(&mut controller, 750, 1.0);
    assert!(matches!(plant.rows[400].1.reason, Reason::WrongGain | Reason::Outdone));
    assert!(plant.driver() == Driver::Plan && plant.miss(1.0) < 0.03, "{}", plant.miss(1.0));
    // A new model would take 120 rows of doubt, and 30 more to be tested.
    plant.gain = 0.1;
    plant.run(&mut controller, 950, 1.0);
    let back = plant.first(795, |action| action.driver == Driver::Plan);
    assert!(back.is_some_and(|row| row < 900) && plant.miss(1.0) < 0.03, "{back:?}");
    assert_eq!(controller.record().handovers[&(Driver::Plan, Reason::Trusted)], 3);
    assert_eq!(controller.record().handovers.values().sum::<usize>(), 5);
}

#[test]
fn plans_that_cost_more_than_the_fallback_lose_the_plant() {
    // The model is exact, but a plan of two rows never finds a move worth its price.
    let config = r#"
        [model]
        next.y = "y + 0.1*(u + 1)"
        lengthscale = 1
        signal_sd = 1e-4
        process_noise.variance = 4e-4
        measurement_noise.variance = 1e-4
        initial = { mean = 0, variance = 1 }
        [cost]
        state = "(y - goal)^2"
        control_weight = 0.3
        [control]
        horizon = 2
        execute = 1
        min = -3
        max = 3
        fallback.u = "3*(goal - y)"
        excitation = 0.3
    "#;
    let (mut controller, mut plant) = (controller(config), Lag::new(1.0, 0.1, 0));
    (plant.kicks, plant.load) = (0.02, 1.0);
    plant.run(&mut controller, 1500, 0.0);
    assert!(plant.first(0, |action| action.reason == Reason::Outdone).is_some());
    let planned = plant.rows.iter().filter(|row| row.1.driver == Driver::Plan).count();
    assert!((1..200).contains(&planned), "{planned}");
    assert_warns(&controller, "plans kept costing more");
}

#[test]
fn a_bad_disturbance_or_reference_is_set_aside_and_named() {
    let signals = Signals::new(&["draught"], &["goal"]);
    let mut controller = build(TRACKING, Setup::new(&["u", "draught"], &["y"]), signals).unwrap();
    let (mut level, mut draw) = (0.0, normals(1));
    for row in 0..400 {
        let draught = 2.0 + 0.3 * (f64::from(row) / 9.0).sin();
        let (told, goal) = match row {
            330..335 => (-9999.0, 1.0),
            345 => (f64::NAN, f64::NAN),
            360..365 => (draught, 9999.0),
            _ => (draught, 1.0),
        };
        let seen = Observation::new(vec![Some(level + 0.01 * draw())]);
        let action = controller.step(&seen.with_disturbance(&[told]).with_reference(&[goal]));
        level = 0.8 * level + 0.2 * (action.unwrap().control[0] - draught + 2.0);
        assert!(row < 320 || (level - 1.0).abs() < 0.15, "{row}: {level}");
    }
    assert_warns(&controller, "5 wild readings of `draught`");
    assert_warns(&controller, "5 wild readings of `goal`");
}

#[test]
fn the_parting_control_is_the_fallbacks_unless_the_config_says_otherwise() {
    let law = TRACKING.replace("fallback.u = 0.5", "fallback.u = \"goal - y\"");
    let parting = |keys: &str| {
        let mut controller = controller(&format!("{law}{keys}"));
        let seen = Observation::new(vec![Some(0.25)]).with_reference(&[1.0]);
        (controller.step(&seen).unwrap().control, controller.parting().unwrap())
    };
    assert_eq!([parting("").1, parting("parting.u = -2").1], [[0.75], [-2.0]]);
    let (sent, held) = parting("parting.u = 'hold'");
    assert!(sent == held && sent != [0.75]);
}

#[test]
fn random_controls_are_refused_unless_the_config_allows_them() {
    let config = TRACKING.replace("fallback.u = 0.5\nexcitation = 0.4", "");
    let seen = Observation::new(vec![Some(0.0)]).with_reference(&[1.0]);
    let error = controller(&config).step(&seen).unwrap_err();
    assert!(error.to_string().contains("control.random_start"), "{error}");
    let action = controller(&format!("{config}random_start = true")).step(&seen).unwrap();
    assert_eq!(action.driver, Driver::Random);
}

#[test]
fn a_plant_that_is_too_large_to_fit_is_refused_before_it_is_probed() {
    let names = |stem: &str| (0..20).map(|k| format!("{stem}{k}")).collect::<Vec<_>>();
    let (inputs, outputs) = (names("u"), names("y"));
    let laws: String = inputs.iter().map(|name| format!("fallback.{name} = 0\n")).collect();
    let config = format!("cost.state = 'y0^2'\n[control]\nmin = -1\nmax = 1\n{laws}");
    let [inputs, outputs] =
        [&inputs, &outputs].map(|all| Vec::from_iter(all.iter().map(String::as_str)));
    let error = build(&config, Setup::new(&inputs, &outputs), Signals::default());
    let error = error.err().unwrap().to_string();
    assert!(error.contains("the limit is"), "{error}");
}

#[test]
fn a_load_on_a_plant_that_first_answers_the_wrong_way_does_not_cost_plans_the_plant() {
    let config = TRACKING.replace("horizon = 15", "horizon = 80");
    let (mut controller, mut x, mut draw) = (controller(&config), [0.0; 2], normals(2));
    for row in 0..700 {
        let level = 2.0 * x[0] - x[1];
        let seen = Observation::new(vec![Some(level + 0.01 * draw())]).with_reference(&[1.0]);
        let action = controller.step(&seen).unwrap();
        x = [
            0.95 * x[0] + 0.05 * (action.control[0] + 0.3 * f64::from(row > 450)),
            0.7 * x[1] + 0.3 * action.control[0],
        ];
        assert!(row < 400 || action.driver == Driver::Plan, "{row}: {}", action.reason);
        assert!(row < 620 || (level - 1.0).abs() < 0.1, "{row}: {level}");
    }
}
