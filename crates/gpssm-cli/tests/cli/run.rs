//! `run`, with simulated and external plants.

use crate::{Desk, numbers};

const CONFIG: &str = r#"
data = { inputs = ["u"], outputs = ["y"] }
plant = { command = ["sh", "plant.sh"] }
learn.method = "recursive"
cost = { state = "(y - 5)^2", control_weight = 0.1 }
control = { horizon = 10, execute = 2, min = -1, max = 1 }
run = { rows = 100, episodes = 2 }

[model]
next.y = "0.5*y + u"
lengthscale = 1
signal_sd = 0.1
process_noise.variance = 0.01
measurement_noise.variance = 0.01
initial = { mean = 0, variance = 1 }
"#;

/// A plant that answers twelve requests well, and then does `what` for each.
pub(crate) fn desk(what: &str) -> Desk {
    let desk = Desk::new();
    desk.write("run.toml", CONFIG);
    let answer = r#"echo '{"y": [0.5], "reward": -1}'"#;
    desk.write("plant.sh", format!("n=0; while read -r line; do echo \"$line\" >> requests; n=$((n+1)); if [ $n -le 12 ]; then {answer}; else {what}; fi; done"));
    desk
}

#[test]
fn an_external_plant_gets_resets_and_controls_within_their_limits() {
    let desk = desk(r#"echo '{"y": [null], "done": true}'"#);
    let summary = desk.json("run run.toml --out out");
    assert_eq!(
        (&summary["episodes"][0]["rows"], &summary["episodes"][0]["return"]),
        (&12.into(), &(-11.0).into())
    );
    let requests: Vec<serde_json::Value> =
        desk.read("requests").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (&requests[0]["reset"]["seed"], &requests[13]["reset"]["seed"]),
        (&0.into(), &1.into())
    );
    let sent: Vec<f64> =
        requests[1..13].iter().map(|request| request["u"][0].as_f64().unwrap()).collect();
    assert!(sent.iter().all(|u| u.abs() <= 1.0) && sent.contains(&1.0));
    assert_eq!(
        numbers(&desk.read("out/log.csv")).iter().map(|row| row[0]).collect::<Vec<_>>(),
        sent
    );
    assert!(!desk.read("out/model.json").contains("plant.sh"));
}

#[test]
fn the_log_holds_what_acted_who_drove_and_any_advice() {
    let desk = desk(r#"echo '{"y": [0.5], "u": [0.25], "manual": true}'"#);
    desk.ok("run run.toml --out out --set run.episodes=1 --set run.rows=15 --set control.advisory=true --set control.fallback.u=0 --set control.excitation=0");
    let log = desk.read("out/log.csv");
    let (lines, rows): (Vec<&str>, _) = (log.lines().collect(), numbers(&log));
    assert!(
        lines[0].ends_with("controller,reason,advised_u") && lines[15].contains("manual"),
        "{log}"
    );
    assert_eq!([rows[10][0], rows[11][0], *rows[10].last().unwrap()], [0.0, 0.25, 1.0]);
}

#[test]
fn a_run_leads_with_a_verdict_and_gives_its_error_beside_the_fallbacks() {
    let desk = Desk::new();
    desk.write("run.toml", include_str!("../../../../configs/heater.toml"));
    let summary = desk.json("run run.toml --out out --set run.rows=600");
    let error = |key: &str| summary["tracking"][0][key].as_f64().unwrap();
    assert!(error("error") < 0.5 * error("fallback_error"), "{}", summary["tracking"]);
    assert_eq!(summary["verdict"]["grade"], "good");
    assert!(desk.read("out/report.html").contains("<p class=\"verdict good\">"));
    let early = desk.json("run run.toml --out out --set run.rows=100");
    assert_eq!(early["verdict"]["headline"], "No plan was in control.");
}

#[test]
fn a_run_keeps_the_period_of_its_saved_model() {
    let desk = desk(r#"echo '{"y": [100]}'"#);
    desk.ok(&format!("{} --period 2", crate::TRAIN));
    let run = "run run.toml --model fit --out out --set run.episodes=1 --set run.rows=3";
    desk.ok(run);
    assert_eq!(numbers(&desk.read("out/log.csv"))[2][2], 4.0);
    desk.ok(&format!("{run} --set model.dt=2"));
    desk.fails(2, &format!("{run} --set model.dt=0.01"), "rows are 2.000 s apart");
}

#[test]
fn a_plant_that_misbehaves_ends_the_run_and_the_rows_so_far_are_saved() {
    let cases = [
        ("exit 3", "it ended with exit status: 3"),
        ("exec sleep 100", "it did not answer within 2 s"),
        ("echo hello", "it sent `hello`"),
        (r#"echo '{"y": [NaN]}'"#, "not finite"),
        (r#"echo '{"y": [1, 2]}'"#, "it sent 2 measurements"),
        ("exec cat /dev/zero", "a line of more than"),
    ];
    for (what, message) in cases {
        let desk = desk(what);
        let err = desk.exits(1, "run run.toml --out out --set plant.timeout=2").1;
        assert!(
            err.contains("the plant failed at row 13 of episode 1") && err.contains(message),
            "{err}"
        );
        assert_eq!(numbers(&desk.read("out/log.csv")).len(), 12);
        assert_eq!(desk.json("inspect out")["model"]["rows"], 12);
    }
    desk("").fails(2, "run run.toml --set plant.command=./absent", "cannot start `./absent`");
}

#[test]
fn an_extra_line_is_dropped_and_a_plant_that_is_always_done_is_an_error() {
    // Each answer counts the requests, and the thirteenth comes twice.
    let desk = desk(
        r#"line="{\"y\": [$n]}"; [ $n = 13 ] && printf '%s\n%s\n' "$line" "$line" || echo "$line""#,
    );
    let keys = "--set run.episodes=1 --set run.real_time=true --set model.dt=0.01";
    let summary = desk.json(&format!("run run.toml --out out {keys}"));
    assert_eq!(summary["stray_answers"], 1);
    assert_eq!(numbers(&desk.read("out/log.csv"))[99][1], 100.0);
    desk.write("plant.sh", r#"while read -r line; do echo '{"y": [0], "done": true}'; done"#);
    desk.fails(1, "run run.toml --out out", "`done` at every reset");
}

#[test]
fn disturbances_and_references_come_from_either_kind_of_plant_and_are_logged() {
    let desk = Desk::new();
    desk.write("heater.toml", desk.ok("example heater"));
    let summary = desk.json("run heater.toml --out out --set run.rows=420");
    assert!(
        summary["warnings"] == serde_json::json!([])
            && summary["episodes"][0]["first_plan_seconds"].is_f64()
    );
    let log = desk.read("out/log.csv");
    assert!(
        log.starts_with("power,room,temperature,")
            && log.contains(",fallback,")
            && log.contains(",plan,")
    );
    let last = numbers(&log).pop().unwrap();
    assert!((last[2] - last[last.len() - 1]).abs() < 0.3, "{last:?}");
    assert!(desk.read("out/plots/output-1.svg").contains("set-point"));
    desk.ok("train heater.toml --data out/log.csv --out fit");

    let external = "run heater.toml --model fit --out out --set run.rows=3 --set plant.command=[\"sh\",\"plant.sh\"]";
    let plant = |answer: &str| {
        desk.write("plant.sh", format!("while read -r line; do echo '{answer}'; done"))
    };
    plant(r#"{"y": [30], "d": [19.5], "r": [[35, 48]]}"#);
    desk.ok(external);
    assert!(
        desk.read("out/log.csv").contains(",19.5,30.0,")
            && desk.read("out/log.csv").ends_with(",35.0\n")
    );
    plant(r#"{"y": [30], "r": [35]}"#);
    desk.fails(1, external, "0 entries in `d`, but data.disturbances is [room]");
}

#[test]
fn a_cart_pole_is_swung_up_and_balanced_within_twenty_seconds() {
    let desk = Desk::new();
    desk.write("cart.toml", desk.ok("example cart-pole"));
    desk.ok("run cart.toml --out out --seed 1");
    let log = numbers(&desk.read("out/log.csv"));
    let ends_upright = |episode: &[Vec<f64>]| episode[60..].iter().all(|row| row[3].cos() > 0.98);
    assert!(log.len() == 400 && ends_upright(&log[320..]));
}

#[test]
fn a_runs_log_trains_a_model_that_the_next_run_starts_from() {
    let desk = Desk::new();
    desk.write("uav.toml", desk.ok("example uav"));
    let summary = desk.json("run uav.toml --out first --set run.rows=300 --set run.episodes=2");
    assert_eq!((&summary["failed_plans"], &summary["cycles"]), (&0.into(), &20.into()));
    assert_eq!(
        desk.json("train uav.toml --data first/log.csv --time time --out fit")["recordings"],
        2
    );
    assert_eq!(desk.json("run uav.toml --model fit --set run.rows=60")["model"]["rows"], 660);
}

#[test]
#[ignore = "needs Gymnasium: pip install gymnasium"]
fn gymnasiums_pendulum_is_learned_from_nothing() {
    let desk = Desk::new();
    let mut command = desk.command("run configs/pendulum.toml --json --out");
    let output = command
        .arg(desk.path("out"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let summary: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let total: f64 =
        (5..15).map(|episode| summary["episodes"][episode]["return"].as_f64().unwrap()).sum();
    assert!(total / 10.0 >= -250.0, "{}", total / 10.0);
}

#[test]
#[ignore = "needs Gymnasium: pip install gymnasium"]
fn the_gymnasium_adapter_refuses_controls_that_do_not_fit_the_action_space() {
    let desk = Desk::new();
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    let config = desk.ok("example pendulum").replace("examples/", &format!("{root}/examples/"));
    let cases = [
        ("max = 2", "max = 5", "set control.min and control.max within"),
        ("[\"torque\"]\n", "[\"torque\", \"spare\"]\n", "takes 1 controls, not 2"),
        ("\"Pendulum-v1\"", "\"CartPole-v1\"", "needs continuous ones"),
    ];
    for (old, new, message) in cases {
        desk.write("run.toml", config.replace(old, new));
        desk.fails(1, "run run.toml", message);
    }
}
