//! Limits under control: against any cost, by priority, on sums of controls, and as operators change them.

use gpssm_model::Setup;
use gpssm_runner::{Action, Controller, Driver, Error, Observation, Reason, Signals};

use crate::lag::{Lag, TRACKING, assert_warns, build, controller};
use crate::support::*;

fn limited(limits: &str) -> String {
    TRACKING.replace("[control]", &format!("{limits}\n[control]"))
}

/// Two lags, each with a control of its own, under the references `goal` and `cap` of each row.
fn pair(
    config: &str,
    rows: usize,
    references: impl Fn(usize) -> [f64; 2],
) -> (Controller<'static>, Vec<([f64; 2], Action)>) {
    let (setup, signals) =
        (Setup::new(&["a", "b"], &["x", "y"]), Signals::new(&[], &["goal", "cap"]));
    let (mut controller, mut levels, mut draw) =
        (build(config, setup, signals).unwrap(), [0.3; 2], normals(2));
    let row = |row: usize| {
        let [goal, cap] = references(row);
        let seen = Observation::new(levels.map(|level| Some(level + 0.003 * draw())).into());
        let (before, action) = (
            levels,
            controller.step(&seen.with_reference(&[goal]).with_reference(&[cap])).unwrap(),
        );
        levels.iter_mut().zip(&action.control).for_each(|(level, u)| *level += 0.15 * (u - *level));
        (before, action)
    };
    let rows = (0..rows).map(row).collect();
    (controller, rows)
}

const PAIR: &str = r#"
[cost]
state = "(x - goal)^2 + (y - goal)^2"
move_weight = 0.1

[control]
horizon = 15
execute = 2
min = 0
max = 1
max_step = 0.25
fallback = { a = 0.35, b = 0.35 }
excitation = 0.15
"#;

#[test]
fn a_mistyped_set_point_does_not_pass_a_limit_though_the_fallback_would() {
    let config = limited("limits.y = { max = 1.5, risk = 0.001 }")
        .replace("u = 0.5", "u = \"0.5 + 0.5*(goal - y)\"");
    for goal in [15.0, 1500.0] {
        let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 1));
        plant.run(&mut controller, 400, 1.0);
        plant.run(&mut controller, 600, goal);
        let peak = plant.rows.iter().map(|row| row.0).fold(0.0, f64::max);
        assert!(peak < 1.505 && plant.miss(1.5) < 0.05, "{peak} {}", plant.miss(1.5));
        assert!(plant.largest_move(500) < 0.25, "{}", plant.largest_move(500));
        plant.run(&mut controller, 700, 1.0);
        assert!(plant.miss(1.0) < 0.02, "{}", plant.miss(1.0));
    }
}

#[test]
fn with_an_exact_model_a_slow_plant_settles_just_inside_its_limit() {
    let config = r#"
        cost = { state = "(y - goal)^2", limits.y = { max = 155, risk = 0.01 } }
        control = { min = 0, max = 100 }
        [model]
        next.y = "y + (2*u - y)/500"
        lengthscale = 100
        signal_sd = 1e-6
        process_noise.variance = 1e-6
        measurement_noise.variance = 1e-4
        initial = { mean = 150, variance = 1 }
    "#;
    let (mut controller, mut plant) = (controller(config), Lag::new(0.998, 0.004, 0));
    plant.level = 150.0;
    plant.run(&mut controller, 400, 200.0);
    assert!(
        plant.rows.iter().all(|row| row.0 < 155.01) && plant.miss(155.0) < 0.05,
        "{}",
        plant.level
    );
}

#[test]
fn a_limit_that_falls_below_the_fallback_is_kept_by_plans() {
    let config = PAIR.replace("[control]", "limits.x = { max = \"cap\", risk = 0.01 }\n[control]");
    let (_, rows) = pair(&config, 700, |row| [0.4, if row < 350 { 0.9 } else { 0.2 }]);
    assert!(rows[375..].iter().all(|row| row.0[0] < 0.2 && row.1.driver == Driver::Plan));
    assert!(rows[699].0[0] > 0.18 && (rows[699].0[1] - 0.4).abs() < 0.02, "{:?}", rows[699].0);
}

#[test]
fn a_fallback_that_holds_the_plant_outside_a_limit_loses_it_to_the_first_model() {
    let config = limited("limits.y = { max = 0, risk = 0.01 }");
    let (mut controller, mut plant) = (controller(&config), Lag::new(0.9, 0.1, 0));
    plant.run(&mut controller, 260, 1.0);
    let first = plant.first(0, |action| action.driver == Driver::Plan).unwrap();
    assert_eq!(plant.rows[first].1.reason, Reason::KeepsLimit);
    assert!(plant.rows[first + 25..].iter().all(|row| row.0 < 0.01), "{first}");
}

#[test]
fn a_fallback_that_is_beyond_a_hard_limit_still_probes() {
    let config = format!("{PAIR}limits.fuse = {{ of = \"a + b\", max = 0.3 }}");
    let (_, rows) = pair(&config, 300, |_| [0.1, 0.0]);
    assert_close(&rows[299].0, &[0.1, 0.1], 0.01);
}

#[test]
fn the_limit_of_lower_priority_gives_way_and_the_user_is_told_to_what() {
    // From row 300 on, the sum cannot be 1.1 while each is below 0.4.
    let limits = "limits.x = { max = 0.4, risk = 0.01 }\nlimits.y = { max = 0.4, risk = 0.01 }";
    for (priority, sum) in [(-1, 0.8), (1, 1.1)] {
        let total = format!(
            "limits.total = {{ of = \"x + y\", min = \"cap\", risk = 0.01, priority = {priority} }}"
        );
        let config = PAIR.replace("[control]", &format!("{limits}\n{total}\n[control]"));
        let (controller, rows) = pair(&config, 600, |row| [0.3, if row < 300 { 0.0 } else { 1.1 }]);
        let [x, y] = rows[599].0;
        assert!((x - y).abs() < 0.05, "{x} {y}");
        let reached: f64 = rows[599].0.iter().sum();
        assert!(
            (reached - sum).abs() < 0.05 && (reached - sum) * f64::from(priority) > 0.0,
            "{reached}"
        );
        assert_warns(
            &controller,
            if priority < 0 {
                "it gave way to the limit on `x`"
            } else {
                "it gave way to the limit on `total`"
            },
        );
    }
}

#[test]
fn a_limit_on_an_equation_in_outputs_and_controls_is_ridden() {
    let config = PAIR.replace(
        "[control]",
        "limits.power = { of = \"a*x + b*y\", max = 0.5, risk = 0.01 }\n[control]",
    );
    let (controller, rows) = pair(&config, 600, |_| [0.9, 0.0]);
    let power = |(levels, action): &([f64; 2], Action)| {
        levels[0] * action.control[0] + levels[1] * action.control[1]
    };
    assert!(rows.iter().all(|row| power(row) < 0.505));
    assert_close(&rows[599].0, &[0.5, 0.5], 0.015);
    assert!(controller.warnings().iter().all(|text| !text.contains("past its limit")));
}

#[test]
fn limits_on_controls_bind_every_driver_and_follow_their_references() {
    let config = format!("{PAIR}limits.fuse = {{ of = \"a + 2*b\", max = \"cap\" }}")
        .replace("max = 1\n", "max = [\"cap/2\", 1]\n");
    let cap = |row: usize| if row < 400 { 1.1 } else { 1.5 };
    let (controller, rows) = pair(&config, 650, |row| [0.8, cap(row)]);
    for (row, (_, Action { control, .. })) in rows.iter().enumerate() {
        assert!(
            control[0] + 2.0 * control[1] <= cap(row) + 1e-12 && control[0] <= cap(row) / 2.0,
            "{row} {control:?}"
        );
    }
    // The nearest points to (0.8, 0.8) that are allowed.
    assert_close(&rows[399].0, &[0.54, 0.28], 0.015);
    assert_close(&rows[649].0, &[0.62, 0.44], 0.015);
    let parting = controller.parting().unwrap();
    assert!(rows[20].1.driver == Driver::Fallback && parting[0] + 2.0 * parting[1] <= 1.5);
}

#[test]
fn two_relays_on_one_fuse_take_turns_and_each_dwells() {
    let hard = "levels = { a = [0, 1], b = [0, 1] }\ndwell = { a = 3, b = 4 }\nlimits.fuse = { of = \"a + b\", max = 1 }";
    let config = PAIR.replace("max_step = 0.25", hard).replace("0.15", "0.5");
    let (_, rows) = pair(&config, 600, |_| [0.4, 0.0]);
    for (i, dwell) in [(0, 3), (1, 4)] {
        let runs: Vec<_> =
            rows.chunk_by(|a, b| a.1.control[i] == b.1.control[i]).map(<[_]>::len).collect();
        assert!(
            runs.len() > 50 && runs[..runs.len() - 1].iter().all(|&run| run >= dwell),
            "{runs:?}"
        );
        let mean = rows[400..].iter().map(|row| row.0[i]).sum::<f64>() / 200.0;
        assert!((mean - 0.4).abs() < 0.06, "{mean}");
    }
    assert!(rows.iter().all(|row| {
        [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]].contains(&[row.1.control[0], row.1.control[1]])
    }));
}

#[test]
fn a_move_weight_can_be_retuned_in_mid_run() {
    let config = PAIR.replace("move_weight = 0.1", "move_weight = \"cap\"");
    let (_, rows) = pair(&config, 700, |row| {
        [0.3 + 0.2 * f64::from(row % 100 >= 50), if row < 600 { 0.01 } else { 30.0 }]
    });
    let first_moves = |row: usize| rows[row + 1].1.control[0] - rows[row - 1].1.control[0];
    assert!(
        first_moves(550) > 0.3 && first_moves(650) < 0.1,
        "{} {}",
        first_moves(550),
        first_moves(650)
    );
}

#[test]
fn a_linear_cost_settles_in_its_corner_without_chatter() {
    let limits = "limits.sum = { of = \"x + y\", min = 0.7, risk = 0.05 }\nlimits.y = { max = 0.6, risk = 0.05 }\n[control]";
    let config = PAIR
        .replace("(x - goal)^2 + (y - goal)^2", "2*a + b")
        .replace("[control]", limits)
        .replace("weight = 0.1", "weight = 20");
    let (_, rows) = pair(&config, 600, |_| [0.0; 2]);
    let travel: f64 = rows[400..]
        .windows(2)
        .flat_map(|two| [0, 1].map(|i| (two[1].1.control[i] - two[0].1.control[i]).abs()))
        .sum();
    assert_close(&rows[599].0, &[0.1, 0.6], 0.025);
    assert!(travel < 1.0, "{travel}");
}

#[test]
fn spending_for_a_terminal_reward_is_not_held_against_plans() {
    // The fallback spends little and makes little. Each unit that is spent earns ten.
    let config = TRACKING
        .replace("\"(y - goal)^2\"", "\"0.01*u\"\nterminal = \"-y\"")
        .replace("0.3", "1e-3");
    let (mut controller, mut plant) = (controller(&config), Lag::new(1.0, 0.1, 0));
    plant.run(&mut controller, 400, 0.0);
    let late = &plant.rows[260..];
    assert!(late.iter().all(|row| row.1.driver == Driver::Plan && row.1.control[0] > 2.0));
    let net = late.iter().map(|row| row.1.net_cost.unwrap() + 0.09 * row.1.control[0]).sum::<f64>();
    assert!(net.abs() < 0.3, "{net}");
}

#[test]
fn the_risk_is_the_real_share_of_rows_under_heavy_tails() {
    let config =
        limited("limits.y = { max = 1, risk = 0.02 }").replace("execute = 2", "execute = 1");
    let (mut controller, mut plant, mut draw) =
        (controller(&config), Lag::new(0.8, 0.2, 0), normals(9));
    for row in 1..=4000 {
        plant.kicks = if draw() > 1.0 { 0.04 } else { 0.01 };
        plant.run(&mut controller, row, 1.3);
    }
    let share = plant.rows[1000..].iter().filter(|row| row.0 > 1.0).count() as f64 / 3000.0;
    assert!((0.012..0.026).contains(&share), "{share}");
}

#[test]
fn limits_that_cannot_work_are_refused_by_their_key() {
    let control = [
        ("limits.s = { of = \"a*b\", max = 1 }", "control.limits.s.of"),
        ("limits.s = { of = \"a + step(b)\", max = 1 }", "control.limits.s.of"),
        ("limits.s = { of = \"abs(a) + b\", max = 1 }", "control.limits.s.of"),
        ("limits.s = { of = \"a + x\", max = 1 }", "control.limits.s.of"),
        ("limits.s = { of = \"cap\", max = 1 }", "control.limits.s.of"),
        ("limits.s = { of = \"a + b\" }", "control.limits.s"),
        ("limits.s = { max = 1 }", "control.limits.s"),
        ("limits.s = { of = \"a\", max = \"b\" }", "control.limits.s.max"),
        ("limits.s = { of = \"a + b\", min = 2.5 }", "control.limits"),
        ("dwell.a = 5", "control.dwell.a"),
        ("dwell.c = 5", "control.dwell.c"),
    ];
    let cost = [
        ("limits.s = { of = \"x + z\", max = 1, risk = 0.1 }", "cost.limits.s.of"),
        ("limits.s = { of = \"x\", risk = 0.1 }", "cost.limits.s"),
        ("limits.x = { max = \"y\", risk = 0.1 }", "cost.limits.x.max"),
        ("limits.x = { max = 1, weight = 1, priority = 2 }", "cost.limits.x.priority"),
    ];
    let control = control.map(|(line, key)| (format!("{PAIR}{line}"), key));
    let cost =
        cost.map(|(line, key)| (PAIR.replace("[control]", &format!("{line}\n[control]")), key));
    let built = |config: &str| {
        build(config, Setup::new(&["a", "b"], &["x", "y"]), Signals::new(&[], &["goal", "cap"]))
    };
    for (config, key) in control.into_iter().chain(cost) {
        match built(&config) {
            Err(Error::Config(error)) => assert_eq!(error.key, key),
            _ => panic!("{config} was taken"),
        }
    }
    let mut controller = built(&PAIR.replace("max = 1\n", "max = \"sqrt(cap)\"\n")).unwrap();
    let seen = Observation::new(vec![Some(0.0); 2]).with_reference(&[0.0]).with_reference(&[-1.0]);
    assert_eq!(
        controller.step(&seen).unwrap_err().to_string(),
        "control.max: has no value at row 1"
    );
}

#[test]
fn limits_that_leave_no_control_are_counted_and_the_bounds_hold() {
    let config = format!("{PAIR}limits.s = {{ of = \"a + b\", min = \"cap\" }}");
    let (controller, rows) = pair(&config, 20, |row| [0.0, if row < 15 { 1.0 } else { 3.0 }]);
    assert_close(&rows[19].1.control, &[1.0, 1.0], 1e-12);
    assert_warns(
        &controller,
        "no control could keep all of control.limits and its own bounds at 5 rows",
    );
}
