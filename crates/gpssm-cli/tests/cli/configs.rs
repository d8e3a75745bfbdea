//! Configs, flags and limits.

use crate::{Desk, TRAIN};

#[test]
fn a_mistake_is_shown_in_its_line() {
    let desk = Desk::new();
    let toy = desk.ok("example toy");
    let cases = [
        (
            "batch_size",
            "bach_size",
            "line 28, column 1: unknown key `bach_size`; did you mean `batch_size`?",
        ),
        ("[learn]", "[lern]", "unknown key `lern`; did you mean `learn`?"),
        ("\"online\"", "\"onlin\"", "unknown value `onlin`; did you mean `online`?"),
        ("0.8*x", "0.8*sine(x)", "    next.x = \"0.8*sine(x) + u\"\n                  ^^^^\n"),
        ("memory = 20", "memory = 20 20", "line 29"),
        (
            "variance = 0.1",
            "variance = [0.1, 0.2]",
            "line 22, column 26: model.process_noise.variance: needs one number",
        ),
    ];
    for (right, wrong, message) in cases {
        desk.write("bad.toml", toy.replace(right, wrong));
        desk.fails(2, "train bad.toml", message);
    }
    desk.fails(
        2,
        &format!("{TRAIN} --set model.state=3"),
        "--set model.state=3: unknown key `state`; did you mean `states`?",
    );
    assert!(!desk.path("gpssm-out").exists());
}

#[test]
fn a_config_may_have_a_byte_order_mark_and_windows_line_ends() {
    let desk = Desk::new();
    let toy = desk.ok("example toy");
    desk.write("plain.toml", &toy);
    desk.write("windows.toml", format!("\u{feff}{}", toy.replace('\n', "\r\n")));
    assert_eq!(desk.json("train plain.toml")["model"], desk.json("train windows.toml")["model"]);
}

#[test]
fn set_takes_toml_or_a_bare_word() {
    let desk = Desk::new();
    let flags = "--set learn.method=none --set model.states=[\"y\",\"v\"] --set data.outputs=y --set model.initial.mean=0 --set model.initial.variance=1";
    let summary = desk.json(&format!("train --data log.csv {flags}"));
    assert_eq!((&summary["method"], &summary["model"]["states"][1]), (&"none".into(), &"v".into()));
}

#[test]
fn a_size_past_its_limit_is_refused() {
    let desk = Desk::new();
    desk.write("uav.toml", desk.ok("example uav"));
    for key in ["model.states", "model.inducing_points", "learn.particles", "learn.memory"] {
        desk.fails(2, &format!("{TRAIN} --set {key}=1000000000"), &format!("{key}: must be from"));
    }
    desk.fails(
        2,
        &format!(
            "{TRAIN} --method recursive --set model.states=60 --set model.inducing_points=900"
        ),
        "model.inducing_points",
    );
    desk.fails(
        2,
        &format!("{TRAIN} --set learn.window=10000 --set model.inducing_points=1000"),
        "learn.window",
    );
    desk.fails(2, "run uav.toml --set control.horizon=1000000000", "control.horizon: must be from");
    desk.fails(
        2,
        &format!("run uav.toml --set cost.state={}east", "(".repeat(3000)),
        "nest at most",
    );
}

#[test]
fn the_built_in_configs_are_those_of_the_repository() {
    let desk = Desk::new();
    for name in
        ["tank", "toy", "uav", "uav-paper", "pendulum", "heater", "cart-pole", "inverted-pendulum"]
    {
        let file = format!("{}/../../configs/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(desk.ok(&format!("example {name}")), std::fs::read_to_string(file).unwrap());
    }
    assert!(desk.ok("completions bash").contains("--propagate"));
}

#[cfg(not(feature = "wgpu"))]
#[test]
fn a_backend_that_is_not_built_in_is_named() {
    Desk::new().fails(2, &format!("{TRAIN} --device wgpu"), "build it with --features wgpu");
}

#[test]
fn a_character_that_only_looks_plain_is_named() {
    let desk = Desk::new();
    desk.write("pasted.toml", "# a\u{a0}comment\n[data]\ninputs = [\"a\u{a0}b\",\u{a0}\"c\"]\n");
    desk.fails(2, "train pasted.toml", "line 3, column 17: this is a no-break space");
}

#[test]
fn a_definition_serves_every_table_and_travels_with_the_model() {
    let desk = Desk::new();
    let config = r#"
        data = { inputs = ["u"], outputs = ["y"] }
        define = { push = "tanh(u)", miss = "y - goal", goal = "1 + t/1000", room = "2*goal" }
        plant = { next.y = "0.8*y + push", measurement_noise = 1e-4 }
        model = { next.y = "0.7*y + push", gp_inputs = ["y", "push"] }
        cost = { state = "miss^2", move_weight = "goal/10", limits.over = { of = "miss", max = 1, risk = 0.1 } }
        control = { min = -1, max = "room", fallback.u = "0.2 - miss/10", limits.p = { of = "u - goal", max = 0 } }
        run.rows = 300
    "#;
    desk.write("defined.toml", config);
    let summary = desk.json("run defined.toml --out run");
    assert!(summary["episodes"][0]["planned_rows"].as_u64() > Some(50), "{summary}");
    let last = crate::numbers(&desk.read("run/log.csv"))[298][1];
    assert!((last - 1.3).abs() < 0.05, "{last}");
    assert!(desk.ok("inspect run").contains("push = tanh(u)"));
    assert_eq!(crate::numbers(&desk.ok("predict run --data run/log.csv")).len(), 300);
    desk.fails(
        2,
        "run defined.toml --set define.miss=y-gaol",
        "in define.miss: unknown name `gaol`",
    );
}
