//! What is written where, and what is never lost.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use crate::{Desk, TRAIN, log, timed};

const RUN: &str = "run heater.toml --set run.rows=20 --out";

fn desk() -> Desk {
    let desk = Desk::new();
    desk.write("heater.toml", desk.ok("example heater"));
    desk.write("toy.toml", desk.ok("example toy"));
    desk
}

#[test]
fn a_users_own_files_are_never_replaced() {
    let desk = desk();
    desk.fails(2, &format!("{RUN} ."), "log.csv is not as gpssm wrote it");
    desk.fails(2, "train toy.toml --out .", "log.csv is not as gpssm wrote it");
    desk.ok("train --data log.csv --inputs u --outputs y --method none --out .");
    desk.fails(2, "train toy.toml --out .", "log.csv is not as gpssm wrote it");
    assert_eq!(desk.read("log.csv"), log(0..300, 300));

    desk.ok("train toy.toml --out toy");
    desk.ok("train toy.toml --out toy --seed 1");
    desk.write("toy/log.csv", desk.read("toy/log.csv") + "1,2\n");
    desk.fails(2, "train toy.toml --out toy", "would be lost");
    for name in ["model.json", "report.html", "summary.json"] {
        fs::create_dir(desk.path(&format!("own-{name}"))).unwrap();
        desk.write(&format!("own-{name}/{name}"), "mine");
        desk.fails(2, &format!("{RUN} own-{name}"), "would be lost");
    }
    desk.fails(
        2,
        &format!("{} --out /proc/fit", TRAIN.replace(" --out fit", "")),
        "cannot be written",
    );
}

#[test]
fn an_earlier_commands_files_go_unless_they_are_read() {
    let desk = desk();
    desk.ok(&format!("{RUN} fit"));
    desk.write("fit/plots/mine.svg", "<svg/>");
    desk.ok(
        "train --data fit/log.csv --inputs power --outputs temperature --method none --out fit",
    );
    let has = |name: &str| desk.path(&format!("fit/{name}")).exists();
    assert!(
        has("log.csv") && has("plots/mine.svg") && !has("summary.json") && !has("plots/cost.svg")
    );
    desk.ok(&format!("{TRAIN} --method none"));
    assert!(!has("log.csv") && has("plots/forecast-1.svg"));
}

#[test]
fn an_earlier_model_or_log_is_moved_aside() {
    let desk = desk();
    desk.ok("train --data log.csv --inputs u --outputs y --method none");
    let trained = desk.read("gpssm-out/model.json");
    desk.fails(0, &format!("{RUN} gpssm-out"), "model.json, report.html to gpssm-out/earlier/1");
    assert!(desk.read("gpssm-out/earlier/1/model.json") == trained);

    desk.ok("run heater.toml --set run.rows=200 --out x");
    let files =
        |folder: &str| ["model.json", "log.csv"].map(|name| desk.read(&format!("{folder}/{name}")));
    let first = files("x");
    desk.fails(2, &format!("{RUN} x --set plant.command=./absent"), "cannot start");
    assert!(files("x") == first && !desk.path("x/earlier").exists());
    desk.ok(&format!("{RUN} x --model x"));
    assert!(files("x/earlier/1") == first && desk.json("inspect x")["model"]["rows"] == 220);

    let second = files("x");
    desk.ok("update gpssm-out/earlier/1 --data log.csv --out x");
    assert!(files("x/earlier/2") == second && !desk.path("x/log.csv").exists());
    let updated = desk.read("x/model.json");
    desk.ok("train toy.toml --out x");
    assert!(desk.read("x/earlier/3/model.json") == updated);
}

#[test]
fn a_save_keeps_the_mode_and_follows_a_link() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --set learn.iterations=20"));
    fs::set_permissions(desk.path("fit/model.json"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("fit/model.json", desk.path("current.json")).unwrap();
    desk.ok("update current.json --data log.csv");
    assert!(
        desk.path("current.json").is_symlink() && desk.json("inspect fit")["model"]["rows"] == 600
    );
    assert_eq!(desk.path("fit/model.json").metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn two_updates_at_once_keep_the_rows_of_both() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --method online --set learn.iterations=100"));
    let start = |_| {
        desk.command("update fit --data log.csv --new-experiment")
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    assert!([0, 1, 2].map(start).iter_mut().all(|child| child.wait().unwrap().success()));
    assert_eq!(desk.json("inspect fit")["model"]["rows"], 1200);
}

#[test]
fn no_row_is_learned_twice_and_a_stream_keeps_the_period() {
    let desk = Desk::new();
    desk.write("log.csv", timed(0..300));
    desk.ok(&format!("{TRAIN} --time t --set learn.iterations=20"));
    desk.write("grown.csv", timed(0..350));
    let summary = desk.json("update fit --data grown.csv");
    assert_eq!((&summary["rows"], &summary["skipped"]), (&50.into(), &300.into()));

    let piped = |text: String| {
        let mut child = desk
            .command("update fit --data -")
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap()
    };
    assert!(piped(timed(200..380)).contains("150 rows skipped"));
    let sparse: Vec<String> = timed(380..500).lines().step_by(2).map(String::from).collect();
    assert!(piped(sparse.join("\n")).contains("but the model's are 0.5000 s apart"));
    assert_eq!(desk.json("inspect fit")["model"]["rows"], 380);
}

#[test]
fn a_summary_that_cannot_be_written_is_a_failure() {
    let desk = Desk::new();
    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    for out in [Stdio::from(closed), fs::File::open(desk.path("log.csv")).unwrap().into()] {
        let status = desk
            .command(&format!("{TRAIN} --method none --json"))
            .stdout(out)
            .stderr(Stdio::null())
            .status();
        assert_eq!(status.unwrap().code(), Some(1));
    }
}
