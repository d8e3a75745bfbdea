//! `train`, `predict` and `inspect`.

use crate::{Desk, TRAIN, log, numbers};

#[test]
fn a_log_gives_a_model_that_forecasts_in_the_logs_units() {
    let desk = Desk::new();
    let summary = desk.json(&format!("{TRAIN} --set learn.iterations=400"));
    assert_eq!(
        (&summary["iterations"], &summary["rows"], &summary["device"]["path"]),
        (&400.into(), &300.into(), &"fused".into())
    );
    desk.write("test.csv", log(0..400, 300));
    for propagate in ["samples", "mean"] {
        let forecast = desk.ok(&format!("predict fit --data test.csv --propagate {propagate}"));
        assert!(forecast.starts_with("y_mean,y_sd\n"));
        let rows = numbers(&forecast);
        assert_eq!(rows.len(), 400);
        assert!(
            rows.iter().zip(numbers(&log(0..400, 400))).skip(300).all(|(row, truth)| (row[0]
                - truth[1])
                .abs()
                < 0.2
                && row[1] > 0.0)
        );
    }
    assert!(desk.ok("inspect fit/model.json").contains("inducing points       20"));
    assert_eq!(desk.json("inspect fit")["setup"]["outputs"][0], "y");
}

#[test]
fn a_seed_reproduces_a_run() {
    let desk = Desk::new();
    desk.write("toy.toml", desk.ok("example toy"));
    let model = |seed: u64| {
        desk.ok(&format!("train toy.toml --out fit --seed {seed}"));
        desk.read("fit/model.json")
    };
    assert!(model(3) == model(3) && model(3) != model(4));
    assert_eq!(
        desk.json("train toy.toml --data fit/log.csv --data log.csv --method recursive")["rows"],
        400
    );
}

#[test]
fn bad_input_names_its_place_and_overwrites_nothing() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --method recursive"));
    let before = desk.read("fit/model.json");
    desk.write("cell.csv", log(0..300, 300) + "1,oops\n");
    desk.write("short.csv", log(0..6, 6));
    desk.fails(
        2,
        &TRAIN.replace("--inputs u", "--inputs uu"),
        "log.csv: no column is named `uu`; did you mean `u`?",
    );
    desk.fails(2, &TRAIN.replace("log.csv", "cell.csv"), "cell.csv, line 302: column `y`: `oops`");
    desk.fails(2, "update fit --data cell.csv", "cell.csv, line 302");
    for method in ["batch", "online", "recursive"] {
        desk.fails(
            2,
            &format!("{} --method {method}", TRAIN.replace("log.csv", "short.csv")),
            "short.csv: too few rows",
        );
    }
    desk.fails(2, &TRAIN.replace("log.csv", "absent.csv"), "absent.csv: cannot read it");
    desk.fails(
        1,
        &format!("{TRAIN} --set learn.iterations=50 --set learn.learning_rate=1e6"),
        "diverged",
    );
    desk.fails(2, "train --data log.csv --outputs y --out log.csv", "is a file");
    desk.fails(
        2,
        "update fit --data log.csv --set model.states=2",
        "only model.inducing_points and learn can change",
    );
    assert!(desk.read("fit/model.json") == before);

    desk.write("cut.json", &before[..before.len() / 2]);
    desk.fails(2, "predict cut.json --data log.csv", "cut.json: the model file is cut short");
    desk.fails(2, "inspect log.csv", "not a gpssm model file");
}

#[test]
fn an_input_that_was_constant_is_warned_of() {
    let desk = Desk::new();
    let with_idle = |value: &str| {
        log(0..300, 300).replace('\n', &format!(",{value}\n")).replacen(value, "idle", 1)
    };
    desk.write("log.csv", with_idle("0.7"));
    desk.write("test.csv", with_idle("900"));
    desk.fails(
        0,
        "train --data log.csv --inputs u,idle --outputs y --out fit --method recursive",
        "the input `idle` is always 0.7",
    );
    desk.fails(
        0,
        "predict fit --data test.csv",
        "test.csv, line 2: the input `idle` is 900.0, but was constant",
    );
}

#[test]
fn the_time_column_travels_with_the_model() {
    let desk = Desk::new();
    let timed = |period: f64, skip: std::ops::Range<usize>| {
        let rows = log(0..300, 300)
            .lines()
            .skip(1)
            .enumerate()
            .filter(|(row, _)| !skip.contains(row))
            .map(|(row, line)| format!("{},{line}\n", row as f64 * period))
            .collect::<String>();
        desk.write("log.csv", format!("t,u,y\n{rows}"));
    };
    timed(0.5, 100..140);
    assert_eq!(desk.json(&format!("{TRAIN} --time t --method recursive"))["recordings"], 2);
    timed(0.5, 100..102);
    assert_eq!(numbers(&desk.ok("predict fit --data log.csv")).len(), 298);
    timed(1.0, 0..0);
    desk.fails(2, "predict fit --data log.csv", "but the model's are 0.5000 s apart");
}

#[cfg(unix)]
#[test]
fn a_save_that_runs_out_of_room_leaves_the_old_model_whole() {
    let desk = Desk::new();
    desk.ok(&format!("{TRAIN} --method recursive"));
    let before = desk.read("fit/model.json");
    for trap in ["trap '' XFSZ;", ""] {
        let script =
            format!("{trap} ulimit -c 0; ulimit -f 8; exec \"$0\" update fit --data log.csv");
        let mut shell = std::process::Command::new("sh");
        let output = shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_gpssm")])
            .current_dir(desk.path(""))
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(desk.read("fit/model.json") == before);
    }
}
