//! A saved model's signals, matched by name.

use crate::{Desk, numbers};

/// Each output answers one control, and `y` a load too.
const PLANT: &str = r#"
[plant]
next = { y = "0.8*y + 0.2*a + 0.1*load", z = "0.5*z - 2*b" }
measurement_noise = 1e-5
"#;
const LOOP: &str = r#"
disturbances.load = "1"
[cost]
state = "(y - 1)^2 + (z + 2)^2"
move_weight = 0.01
[control]
horizon = 15
min = [0, -1]
max = [3, 1]
parting = { a = 3, b = -1 }
[run]
rows = 80
"#;
const OWN: &str =
    r#"data = { inputs = ["a", "b"], outputs = ["y", "z"], disturbances = ["load"] }"#;

/// With a model in `fit`, whose signals are in the reverse of the loop's order.
fn desk() -> Desk {
    let desk = Desk::new();
    let drive =
        r#"drive = { a = "2*sign(sin(t/7))", b = "sign(sin(t/3.1))", load = "sign(sin(t/11.3))" }"#;
    let data = r#"data = { inputs = ["load", "b", "a"], outputs = ["z", "y"], rows = 400 }"#;
    desk.write("train.toml", format!("{data}\nmodel.gp = false\n{PLANT}{drive}"));
    desk.ok("train train.toml --out fit");
    desk.write("run.toml", format!("{OWN}{PLANT}{LOOP}"));
    desk
}

#[test]
fn a_run_keeps_the_configs_order_and_its_model_keeps_the_disturbance() {
    let desk = desk();
    desk.ok("run run.toml --model fit --out out");
    let log = desk.read("out/log.csv");
    assert!(log.starts_with("a,b,load,z,y,"), "{log}");
    let last = numbers(&log).pop().unwrap();
    for (found, wanted) in last.iter().zip([0.5, 0.5, 1.0, -2.0, 1.0]) {
        assert!((found - wanted).abs() < 0.1, "{last:?}");
    }
    assert_eq!(desk.json("inspect out")["disturbances"], serde_json::json!(["load"]));

    desk.write("bare.toml", format!("{PLANT}{LOOP}"));
    desk.ok("run bare.toml --model out --out bare --set run.rows=3");
    assert!(numbers(&desk.read("bare/log.csv")).iter().all(|row| row[2] == 1.0));
    let all = r#"--set data.inputs=["a","b","load"]"#;
    desk.fails(2, &format!("run bare.toml --model out {all}"), "has `load` as a disturbance");
    desk.fails(
        2,
        r#"run run.toml --model fit --set data.inputs=["a","c"]"#,
        "name the same signals",
    );
    desk.fails(
        2,
        r#"run run.toml --model fit --set data.outputs=["y","w"]"#,
        "name the same signals",
    );
}

#[cfg(unix)]
#[test]
fn an_external_plant_is_spoken_to_in_the_configs_order() {
    let desk = desk();
    let answer = r#"echo '{"y": [1, -2], "d": [0.5]}'"#;
    desk.write("plant.sh", format!("while read -r line; do echo \"$line\" > last; {answer}; done"));
    desk.ok(r#"run run.toml --model fit --out out --set run.rows=3 --set plant.command=["sh","plant.sh"]"#);
    assert_eq!(desk.read("last"), "{\"u\":[3.0,-1.0]}\n");
    assert_eq!(numbers(&desk.read("out/log.csv"))[0][2..5], [0.5, -2.0, 1.0]);
}

#[test]
fn a_later_logs_columns_go_by_name_where_they_have_the_models() {
    let desk = desk();
    let (predict, names) = ("predict fit --data fit/log.csv", "--inputs a,load,b --outputs y,z");
    assert!(desk.ok(&format!("{predict} {names}")) == desk.ok(predict));
    let validate = "validate fit --data fit/log.csv";
    assert_eq!(desk.json(&format!("{validate} {names}")), desk.json(validate));
    desk.ok("update fit --data fit/log.csv --new-experiment --out plain");
    desk.ok(&format!("update fit --data fit/log.csv --new-experiment --out named {names}"));
    assert!(desk.read("named/model.json") == desk.read("plain/model.json"));

    desk.write("other.csv", desk.read("fit/log.csv").replacen("load", "draught", 1));
    assert!(desk.ok("predict fit --data other.csv --inputs draught,b,a") == desk.ok(predict));
    desk.fails(2, "predict fit --data other.csv --inputs a,b,draught", "has its own `a`");
}
