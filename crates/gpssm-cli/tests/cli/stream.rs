//! `update`.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::{Desk, TRAIN, log};

#[test]
fn a_live_stream_checkpoints_and_after_ctrl_c_equals_an_unbroken_one() {
    let desk = Desk::new();
    desk.ok(&format!("{} --method recursive", TRAIN.replace("fit", "whole")));
    desk.write("log.csv", log(0..50, 50));
    desk.ok(&format!("{TRAIN} --method recursive"));

    let mut update = desk.command("update fit --data - --checkpoint 1");
    let mut child = update.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(log(50..201, 300).as_bytes()).unwrap();
    while desk.json("inspect fit")["model"]["rows"] != 201 {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("stopped"));

    desk.write("rest.csv", log(201..300, 300));
    desk.ok("update fit --data rest.csv");
    assert!(desk.read("fit/model.json") == desk.read("whole/model.json"));
}

#[test]
fn a_failed_update_is_reported_and_learning_goes_on() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --set learn.iterations=50"));
    desk.write("spike.csv", log(300..310, 310) + "0,1e200\n0,100\n");
    let (out, err) = desk.exits(0, "update fit --data spike.csv --out next --json");
    assert!(
        err.contains("spike.csv, line 12") && err.contains("keeping the last good model"),
        "{err}"
    );
    let summary: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert_eq!((&summary["failed_updates"], &summary["method"]), (&1.into(), &"recursive".into()));
    assert_eq!(desk.json("inspect fit")["model"]["rows"], 300);
}

#[test]
fn garbage_on_standard_input_ends_the_stream_and_keeps_what_came_before() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --method recursive"));
    desk.write("rows.csv", log(300..320, 320) + "1,what\n");
    let output = desk
        .command("update fit --data -")
        .stdin(std::fs::File::open(desk.path("rows.csv")).unwrap())
        .output()
        .unwrap();
    assert!(
        output.status.code() == Some(2)
            && String::from_utf8_lossy(&output.stderr).contains("standard input, line 22")
    );
    assert_eq!(desk.json("inspect fit")["model"]["rows"], 320);
}

/// `text` with the cell of this column changed in these rows.
fn spoiled(
    text: &str,
    column: usize,
    rows: std::ops::Range<usize>,
    cell: impl Fn(f64) -> String,
) -> String {
    let line = |(at, line): (usize, &str)| {
        let mut cells: Vec<String> = line.split(',').map(String::from).collect();
        if at > 0 && rows.contains(&(at - 1)) {
            cells[column] = cell(cells[column].parse().unwrap());
        }
        cells.join(",") + "\n"
    };
    text.lines().enumerate().map(line).collect()
}

/// [`log`] from a noisy sensor. A model of exact readings is too sure of itself to be harmed.
fn noisy(rows: std::ops::Range<usize>) -> String {
    spoiled(&log(rows, usize::MAX), 1, 0..usize::MAX, |y| (y + 0.07 * (1e5 * y).sin()).to_string())
}

/// The free-run RMSE on rows that no model here has seen.
fn error(desk: &Desk, model: &str) -> f64 {
    desk.write("test.csv", log(900..1200, 1200));
    let scores = desk.json(&format!("validate {model} --data test.csv"));
    scores["outputs"]["y"]["free_run"]["rmse"].as_f64().unwrap()
}

#[test]
fn faulty_values_are_named_and_teach_nothing() {
    let (desk, clean) = (Desk::new(), noisy(300..600));
    desk.write("log.csv", noisy(0..300));
    desk.ok(TRAIN);
    desk.write("later.csv", &clean);
    assert_eq!(desk.json("update fit --data later.csv --out clean")["set_aside"], 0);
    let usual = error(&desk, "clean").max(error(&desk, "fit"));
    let stuck = clean.lines().nth(100).unwrap().split(',').nth(1).unwrap();
    let input = "the input `u` were set aside, and its last good one held";
    for (column, rows, cell, message) in [
        (0, 100..101, "-9999", format!("{input}: 1 as sentinel")),
        (0, 0..30, "-9999", format!("{input}: 30 as sentinel")),
        (0, 100..101, "480", format!("{input}: 1 as spikes")),
        (0, 100..140, "", "40 missing inputs in `u`".into()),
        (1, 100..160, stuck, "`y` were set aside: 56 as those of a frozen".into()),
        (1, 100..130, "0", "`y` were set aside: 30 as sentinel".into()),
    ] {
        desk.write("later.csv", spoiled(&clean, column, rows, |_| cell.into()));
        desk.fails(0, "update fit --data later.csv --out next", &message);
        let error = error(&desk, "next");
        assert!(error < (2.0 * usual).max(0.1), "{message}: {error} against {usual}");
        let (forecast, told) = desk.exits(0, "predict fit --data later.csv");
        assert!(told.contains(&message), "{told}");
        assert!(
            crate::numbers(&forecast).iter().all(|row| (row[0] - 100.0).abs() < 15.0),
            "{message}"
        );
    }
    desk.write("log.csv", spoiled(&noisy(0..300), 0, 100..101, |_| "-9999".into()));
    desk.fails(0, TRAIN, &format!("{input}: 1 as sentinel"));
    assert!(error(&desk, "fit") < 0.2);
}

#[test]
fn a_harmful_update_leaves_the_model_alone_and_a_changed_plant_is_followed() {
    let (desk, clean) = (Desk::new(), noisy(300..900));
    desk.write("log.csv", noisy(0..300));
    desk.ok(TRAIN);
    let good = desk.read("fit/model.json");
    // Readings within their usual range, which owe nothing to the input.
    let noise = |y: f64| (100.0 + 4.0 * (1e4 * y).sin()).to_string();
    desk.write("noise.csv", spoiled(&clean, 1, 0..600, noise));
    desk.fails(1, "update fit --data noise.csv", "600 rows made the model worse");
    assert!(desk.read("fit/model.json") == good);
    desk.exits(1, "update fit --data noise.csv --out next");
    assert!(!desk.path("next").exists());
    desk.ok("update fit --data noise.csv --out forced --force");
    assert!(error(&desk, "forced") > 3.0 * error(&desk, "fit"));

    // At a checkpoint, a bad stretch is undone and the rows after it are learned.
    desk.write("both.csv", spoiled(&noisy(300..1100), 1, 0..600, noise));
    let summary = desk.json("update fit --data both.csv --out both --checkpoint 0");
    assert_eq!((&summary["undone"], &summary["rows"]), (&600.into(), &200.into()));
    assert!(error(&desk, "both") < 0.15);

    desk.write(
        "changed.csv",
        spoiled(&clean, 1, 0..600, |y| (100.0 + 1.5 * (y - 100.0)).to_string()),
    );
    desk.fails(
        0,
        "update fit --data changed.csv --set learn.forgetting_time=100",
        "seems to have changed",
    );
    assert_eq!(desk.json("inspect fit")["model"]["rows"], 900);
}
