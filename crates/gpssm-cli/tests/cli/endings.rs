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

fn has_parted(desk: &Desk) -> bool {
    desk.read("requests").ends_with("{\"u\":[-0.25]}\n")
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
    signal_process(&child.id().to_string(), name);
}

fn signal_process(id: &str, name: &str) {
    let kill = format!("kill -{name} {id}");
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
    for name in ["TERM", "QUIT", "USR1"] {
        let desk = desk(":");
        let mut child = start(&desk, &[]);
        signal(&child, name);
        assert!(child.wait().unwrap().success());
        assert!(has_parted(&desk), "{name}");
        assert_eq!(desk.json("inspect out")["model"]["rows"], 12);
    }
}

#[test]
fn a_second_ctrl_c_waits_for_the_parting_control() {
    let desk = desk(ANSWER);
    // The run is held up at its first row, by a log that is a pipe with no reader.
    std::fs::create_dir(desk.path("out")).unwrap();
    desk.write("plant.sh", format!("mkfifo out/log.csv; {}", desk.read("plant.sh")));
    let arguments = "run run.toml --out out --set control.parting.u=-0.25";
    let mut child = desk.command(arguments).stderr(Stdio::null()).spawn().unwrap();
    wait_for(|| requests(&desk) >= 2);
    for _ in 0..3 {
        signal(&child, "INT");
        std::thread::sleep(Duration::from_millis(300));
    }
    assert!(child.try_wait().unwrap().is_none());
    // The pipe is opened by its other name, so that the run does not read from it too.
    std::fs::rename(desk.path("out/log.csv"), desk.path("pipe")).unwrap();
    let _reader = std::fs::File::open(desk.path("pipe")).unwrap();
    wait_for(|| has_parted(&desk));
    child.wait().unwrap();
}

#[test]
fn a_log_that_outgrows_its_limit_ends_the_run_with_the_parting_control() {
    let desk = desk(ANSWER);
    desk.write("plant.sh", format!("ulimit -S -f unlimited; {}", desk.read("plant.sh")));
    let mut child = start(&desk, &["sh", "-c", "ulimit -S -f 40; exec \"$0\" \"$@\""]);
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert!(has_parted(&desk));
}

#[cfg(target_os = "linux")]
#[test]
fn a_hung_plant_is_killed_behind_its_wrapper() {
    for keys in ["", " --set control.parting.u=0"] {
        let desk = desk("sh -c 'echo $$ > hung; exec sleep 600 2> /dev/null'");
        desk.fails(1, &format!("run run.toml --set plant.timeout=1{keys}"), "did not answer");
        let status = format!("/proc/{}/status", desk.read("hung").trim());
        wait_for(|| std::fs::read_to_string(&status).map_or(true, |text| text.contains("zombie")));
    }
}

#[test]
fn under_nohup_a_plant_behind_a_shell_outlives_a_hang_up() {
    let desk = desk(ANSWER);
    // A shell unblocks every signal for the program that it starts.
    desk.write("inner.sh", format!("echo $$ > plant; {}", desk.read("plant.sh")));
    desk.write("plant.sh", "sh inner.sh; :");
    let mut child = start(&desk, &["nohup"]);
    signal_process(desk.read("plant").trim(), "HUP");
    let before = requests(&desk);
    wait_for(|| requests(&desk) > before + 100);
    signal(&child, "TERM");
    assert!(child.wait().unwrap().success() && has_parted(&desk));
}

#[test]
fn a_warning_is_told_as_it_arises_and_a_blocked_console_holds_up_no_row() {
    // The plant fills standard error, and then its sensor sends a code.
    let fill = "[ $n = 13 ] && { head -c 2000000 /dev/zero >&2 & sleep 0.5; }";
    let desk = desk(&format!(r#"{fill}; [ $n = 14 ] && echo '{{"y": [-9999]}}' || {ANSWER}"#));
    let arguments = "run run.toml --out out --set run.episodes=1 --set run.rows=300";
    let child = desk.command(arguments).stderr(Stdio::piped()).spawn().unwrap();
    wait_for(|| desk.path("out/summary.json").exists());
    assert_eq!(requests(&desk), 301);
    let told = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    let told = told.replace('\0', "");
    assert!(
        told.find("warning: set aside 1 wild reading of `y`").unwrap()
            < told.find("episode 1").unwrap(),
        "{told}"
    );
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
    assert!(desk.read("out/log.csv").ends_with(",parting,ending\n"));
}

#[test]
fn a_dead_sensor_ends_the_run_with_the_fallbacks_control_and_a_poor_verdict() {
    let desk = desk(r#"echo '{"y": [null]}'"#);
    let run = "run run.toml --out out --set control.fallback.u=0.25-y";
    desk.fails(1, run, "`y` has had no good reading");
    assert!(desk.read("requests").ends_with("{\"u\":[-0.25]}\n"));
    let summary: serde_json::Value = serde_json::from_str(&desk.read("out/summary.json")).unwrap();
    assert_eq!(summary["verdict"]["grade"], "poor");
    assert_eq!(summary["handovers"][0]["reason"], "ending");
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
    assert_eq!(desk.read("out/log.csv").matches(",fallback,").count(), 300);
}
