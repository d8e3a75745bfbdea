//! Logs of other shapes and names, from `columns` to a closed loop.

use crate::{Desk, TRAIN, log, numbers, timed};

#[test]
fn a_log_of_tags_is_listed_learned_and_followed_as_its_wide_form_is() {
    let desk = Desk::new();
    let long = |rows| {
        let readings =
            |row: Vec<f64>| format!("u,{},{t}\ny,{},{t}\n", row[1], row[2], t = 1e3 * row[0]);
        format!(
            "tag,value,time_ms\n{}",
            numbers(&timed(rows)).into_iter().map(readings).collect::<String>()
        )
    };
    desk.write("log.csv", timed(0..300));
    desk.write("long.csv", long(0..300));
    let listed = desk.ok("columns long.csv");
    assert!(
        listed
            .lines()
            .any(|line| line.split_whitespace().take(4).eq(["y", "300", "0.5000", "2.000"])),
        "{listed}"
    );
    let quick = "--set learn.iterations=20";
    let wide = desk.json(&format!("{TRAIN} --time t {quick}"));
    let (out, err) = desk.exits(
        0,
        &format!("train --data long.csv --inputs u --outputs y --out long --json {quick}"),
    );
    assert!(err.contains("long.csv: the period is 0.5 s; `time_ms` counts milliseconds"), "{err}");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&out).unwrap()["model"], wide["model"]);
    assert!(desk.ok("predict long --data long.csv").starts_with("y_mean,y_sd,time_ms\n"));

    desk.write("later.csv", long(290..320));
    let output = desk
        .command("update long --data - --json")
        .stdin(std::fs::File::open(desk.path("later.csv")).unwrap())
        .output();
    let summary: serde_json::Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!((&summary["rows"], &summary["skipped"]), (&20.into(), &10.into()));
}

#[test]
fn validate_takes_the_flags_that_name_columns_and_labels_its_scores_by_them() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --set learn.iterations=20"));
    desk.write("other.csv", timed(0..300).replacen("t,u,y", "t,valve,level", 1));
    let own = desk.json("validate fit --data log.csv");
    let flags = "validate fit --data other.csv --inputs valve --outputs level --time t";
    assert_eq!(desk.json(flags)["outputs"]["level"], own["outputs"]["y"]);
    assert!(desk.ok(flags).contains("\nlevel "));
    let page = desk.read("fit/validation/report.html");
    assert!(page.contains("other.csv") && page.contains("valve → level") && !page.contains('`'));
    let keys =
        desk.json("validate fit --data other.csv --set data.inputs=valve --set data.outputs=level");
    assert_eq!(keys["outputs"], own["outputs"]);
}

#[test]
fn a_report_has_figures_of_the_same_rows_and_speaks_only_of_what_it_draws() {
    let desk = Desk::new();
    let summary = desk.json("train --data log.csv --outputs y --out fit");
    let figure = |key: &str| summary["held_out"]["y"][key].as_f64().unwrap();
    let last: Vec<f64> = numbers(&log(240..300, 300)).iter().map(|row| row[1]).collect();
    let mean = last.iter().sum::<f64>() / 60.0;
    let spread = (last.iter().map(|y| (y - mean).powi(2)).sum::<f64>() / 60.0).sqrt();
    assert!((figure("spread") - spread).abs() < 1e-9);
    assert!((figure("fit_percent") - 100.0 * (1.0 - figure("rmse") / spread)).abs() < 1e-6);
    let page = desk.read("fit/report.html");
    assert!(page.contains("log.csv") && !page.contains("an input's past"));
    assert_eq!(page.contains("Holding the last reading"), page.contains("last reading held"));

    // python-control needs a column in B and D, even with no inputs.
    let linear: serde_json::Value = serde_json::from_str(&desk.ok("linearize fit")).unwrap();
    assert_eq!(
        (&linear["B"][0], &linear["D"]),
        (&serde_json::json!([0.0]), &serde_json::json!([[0.0]]))
    );
    assert!(desk.json(&format!("{TRAIN} --method none"))["verdict"].is_null());
}

#[test]
fn a_column_of_any_name_can_be_controlled() {
    let desk = Desk::new();
    let config = r#"
        data = { inputs = ["heater.power"], outputs = ["Oven temp [°C]", "t"] }
        plant.next."Oven temp [°C]" = "0.8*`Oven temp [°C]` + 40*`heater.power`"
        plant.next.t = "0.5*`t` + `heater.power`"
        plant.measurement_noise = 1e-4
        cost = { state = "(`Oven temp [°C]` - 150)^2", limits.t = { max = 5, risk = 0.01 } }
        control = { min = 0, max = 1, horizon = 10, excitation = 0.2 }
        run.rows = 260
    "#;
    desk.write("oven.toml", config);
    desk.ok("run oven.toml --out oven --set control.fallback.`heater.power`=0.6+0*`t`");
    assert!((numbers(&desk.read("oven/log.csv")).pop().unwrap()[1] - 150.0).abs() < 1.0);
}
