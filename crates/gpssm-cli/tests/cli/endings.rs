//! However a run ends, the plant is left safe and nothing is lost.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::run::desk;
use crate::{Desk, numbers};

const ANSWER: &str = r#"echo '{"y": [0.5]}'"#;

fn wait_for(is_so: impl Fn() -> bool) {
    let naps = (0..6000).map(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(naps.take_while(|()| !is_so()).count() < 6000);
}

fn requests(desk: &Desk) -> usize {
    std::fs::read_to_string(desk.path("requests")).map_or(0, |text| text.lines().count())
}

/// A run that goes on until it is stopped, once its plant has had 13 requests.
fn start(desk: &Desk, launcher: &[&str]) -> Child {
    let arguments = "run run.toml --out out --set run.rows=1000000 --set plant.timeout=600 --set control.parting.u=-0.25";
    let mut command = Command::new("env");
    command.args(launcher).arg(env!("CARGO_BIN_EXE_gpssm")).args(arguments.split(' '));
    let child =
        command.current_dir(desk.path("")).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    wait_for(|| requests(desk) >= 13);
    child.unwrap()
}

fn signal(child: &Child, name: &str) {
    let kill = format!("kill -{name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[test]
fn a_kill_leaves_the_log_and_a_model_that_the_next_run_takes() {
    let desk = desk(ANSWER);
    let mut child = start(&desk, &[]);
    wait_for(|| requests(&desk) > 200);
    child.kill().unwrap();
    child.wait().unwrap();
    // The reset has no row, and one control may have been on its way.
    assert!(numbers(&desk.read("out/log.csv")).len() + 2 >= requests(&desk));
    desk.ok("run run.toml --model out --out again");
}

#[test]
fn a_stop_is_obeyed_while_the_plant_is_silent() {
    let desk = desk(":");
    let mut child = start(&desk, &[]);
    signal(&child, "TERM");
    assert!(child.wait().unwrap().success());
    assert!(desk.read("requests").ends_with("{\"u\":[-0.25]}\n"));
    assert_eq!(desk.json("inspect out")["model"]["rows"], 12);
}

#[test]
fn a_hang_up_ends_a_run_unless_it_is_under_nohup() {
    for launcher in [&["--default-signal=HUP"][..], &["nohup"]] {
        let desk = desk(ANSWER);
        let mut child = start(&desk, if cfg!(target_os = "linux") { launcher } else { &["nohup"] });
        signal(&child, "HUP");
        if launcher == ["nohup"] || !cfg!(target_os = "linux") {
            let before = requests(&desk);
            wait_for(|| requests(&desk) > before + 2000);
            signal(&child, "TERM");
        }
        assert!(child.wait().unwrap().success());
        assert!(desk.read("out/summary.json").contains("\"interrupted\": true"));
    }
}

#[test]
fn a_trip_sends_the_parting_control_and_the_plant_has_time_to_make_itself_safe() {
    let desk = desk(r#"echo '{"y": [9]}'"#);
    desk.write("plant.sh", desk.read("plant.sh") + "; sleep 3; echo safe > state");
    let keys = "--set run.trip.y.max=8 --set control.parting.u=-1 --set control.max_step=0.1";
    desk.fails(1, &format!("run run.toml --out out {keys}"), "tripped at row 13: `y` read 9");
    assert!(desk.read("requests").ends_with("{\"u\":[-1.0]}\n") && desk.read("state") == "safe\n");
    assert!(desk.read("out/log.csv").ends_with(",parting\n"));
}

#[test]
fn an_out_that_cannot_be_written_is_found_before_the_plant_starts() {
    let desk = desk(ANSWER);
    std::fs::create_dir_all(desk.path("out/log.csv")).unwrap();
    desk.fails(2, "run run.toml --out out", "cannot be written");
    assert_eq!(requests(&desk), 0);
}

#[test]
fn a_run_in_which_no_plan_works_fails_with_or_without_a_fallback() {
    let desk = Desk::new();
    let config = r#"
        data = { inputs = ["u"], outputs = ["y"] }
        plant = { next.y = "0.8*y + u", measurement_noise = 1e-4 }
        cost.state = "sqrt(-1 - y^2)"
        control = { min = -1, max = 1 }
        run.rows = 300
    "#;
    desk.write("run.toml", config);
    desk.fails(1, "run run.toml --out out", "cannot plan");
    assert!(numbers(&desk.read("out/log.csv")).len() < 200);
    desk.fails(1, "run run.toml --out out --set control.fallback.u=0", "cannot plan");
    assert_eq!(desk.read("out/log.csv").matches("fallback").count(), 300);
}
