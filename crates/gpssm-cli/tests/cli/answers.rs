//! `predict --ahead`, `validate`, `linearize`, and the manual's walk-through.

use crate::{Desk, TRAIN, log, numbers, timed};

#[test]
fn a_model_answers_in_the_logs_units_and_times() {
    let desk = Desk::new();
    desk.write("log.csv", timed(0..300));
    desk.write("test.csv", timed(300..500));
    assert_eq!(desk.json(&format!("{TRAIN} --time t"))["verdict"]["grade"], "good");

    // The plant is y′ = 0.8 y + tanh(u), read with an offset of 100.
    let linear: serde_json::Value =
        serde_json::from_str(&desk.ok("linearize fit --at u=1")).unwrap();
    let found =
        [&linear["dt"], &linear["y"][0], &linear["gains"][0][0], &linear["time_constants"][0]]
            .map(|value| value.as_f64().unwrap());
    for (found, wanted) in found.into_iter().zip([
        0.5,
        100.0 + 5.0 * 1_f64.tanh(),
        5.0 / 1_f64.cosh().powi(2),
        -0.5 / 0.8_f64.ln(),
    ]) {
        assert!((found - wanted).abs() < 0.05, "{found} against {wanted}");
    }
    desk.fails(2, "linearize fit --at u", "expected NAME=VALUE");
    desk.fails(2, "linearize fit --at v=1", "`v`");

    let (scores, ahead) = (
        desk.json("validate fit --data test.csv --ahead 7"),
        desk.ok("predict fit --data test.csv --ahead 7 --states"),
    );
    assert!(ahead.starts_with("y_mean,y_sd,x1_mean,x1_sd"));
    let (truth, scored) = (numbers(&log(300..500, 500)), scores["rows"].as_u64().unwrap() as usize);
    let squares = numbers(&ahead)
        .into_iter()
        .zip(truth)
        .skip(200 - scored)
        .map(|(row, truth)| (row[0] - truth[1]).powi(2));
    assert!(
        (scores["outputs"]["y"]["k_step"]["rmse"].as_f64().unwrap()
            - (squares.sum::<f64>() / scored as f64).sqrt())
        .abs()
            < 1e-9
    );
    assert!(desk.read("fit/validation/report.html").contains("This model is fit to use"));
    desk.fails(2, "predict fit --data test.csv --ahead 0", "1 or more");
}

#[test]
fn each_line_of_a_log_gets_its_forecast_in_the_logs_order() {
    let desk = Desk::new();
    desk.write("log.csv", timed(0..300));
    desk.ok(&format!("{TRAIN} --time t --set learn.iterations=20"));
    let (text, mut wanted) = (timed(0..300), numbers(&desk.ok("predict fit --data log.csv")));
    let mut lines: Vec<&str> = text.lines().collect();
    lines[1..].reverse();
    wanted.reverse();
    lines.insert(101, lines[101]);
    wanted.insert(100, wanted[100].clone());
    desk.write("untidy.csv", lines.join("\n"));
    assert_eq!(numbers(&desk.ok("predict fit --data untidy.csv")), wanted);
    assert_eq!(wanted[0][2], 149.5);
}

/// Runs the first so many shell `blocks` of a page of the manual, and returns what they said.
#[cfg(unix)]
fn follow(desk: &Desk, page: &str, blocks: usize) -> String {
    let page = std::fs::read_to_string(format!("{}/../../docs/{page}", env!("CARGO_MANIFEST_DIR")))
        .unwrap();
    let script: String = page
        .split("```sh\n")
        .skip(1)
        .take(blocks)
        .filter_map(|block| block.split("```").next())
        .collect();
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_gpssm"));
    let path =
        format!("{}:{}", program.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let done = std::process::Command::new("sh")
        .args(["-ec", &script])
        .env("PATH", path)
        .current_dir(desk.path(""))
        .output()
        .unwrap();
    let said = String::from_utf8(done.stderr).unwrap();
    assert!(done.status.success(), "{said}");
    said
}

#[cfg(unix)]
#[test]
fn the_manuals_first_example_earns_no_warning() {
    let said = follow(&Desk::new(), "logs.md", 1);
    assert!(said.contains("This model is fit to use") && !said.contains("warning"), "{said}");
}

#[cfg(unix)]
#[test]
fn the_walk_through_runs_as_written() {
    let desk = Desk::new();
    follow(&desk, "walk-through.md", usize::MAX);
    let linear: serde_json::Value = serde_json::from_str(&desk.read("oven.json")).unwrap();
    assert!((linear["gains"][0][0].as_f64().unwrap() - 2.0).abs() < 0.05, "{linear}");
    assert!((numbers(&desk.read("loop/log.csv")).pop().unwrap()[1] - 150.0).abs() < 1.0);
}
