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
