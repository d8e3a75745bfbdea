//! `--device`, in a build that has every backend.

use crate::{Desk, TRAIN, log, numbers};

#[test]
fn a_model_that_wgpu_trained_predicts_the_same_on_every_device() {
    let desk = Desk::new();
    desk.write("log.csv", log(0..24, 24));
    let summary = desk.json(&format!("{TRAIN} --device wgpu --no-fused --set model.states=1 --set model.inducing_points=3 --set learn.iterations=3"));
    assert_eq!(
        (&summary["device"]["precision"], &summary["device"]["path"]),
        (&"f32".into(), &"tensor".into())
    );
    let on = |device: &str| {
        numbers(&desk.ok(&format!("predict fit --data log.csv --device {device}"))).concat()
    };
    let expected = on("ndarray");
    for device in ["flex", "wgpu", "wgpu --no-fused"] {
        assert!(on(device).iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-3), "{device}");
    }
}

#[test]
fn a_default_train_and_run_give_the_same_on_every_device_and_say_what_ran() {
    let desk = Desk::new();
    desk.write("log.csv", log(0..300, 300));
    desk.write("uav.toml", desk.ok("example uav"));
    let on = |device: &str| {
        let fit = desk.json(&format!(
            "train --data log.csv --inputs u --outputs y --out {device} --device {device}"
        ));
        let run = desk
            .json(&format!("run uav.toml --set run.rows=200 --out run-{device} --device {device}"));
        assert_eq!(
            (&fit["device"]["path"], &fit["device"]["accelerated_batches"]),
            (&"fused".into(), &0.into())
        );
        [&fit["held_out"]["y"]["rmse"], &run["episodes"][0]["mean_cost"]]
            .map(|value| value.as_f64().unwrap())
    };
    let expected = on("ndarray");
    for device in ["flex", "wgpu"] {
        assert_eq!(on(device), expected, "{device}");
    }
}

#[test]
fn a_large_batch_goes_to_the_gpu() {
    let desk = Desk::new();
    desk.write("log.csv", log(0..24, 24));
    let sizes =
        "--set model.inducing_points=64 --set learn.particles=4096 --set learn.iterations=2";
    let [gpu, cpu] =
        ["wgpu", "ndarray"].map(|device| desk.json(&format!("{TRAIN} --device {device} {sizes}")));
    assert_eq!(gpu["device"]["accelerated_batches"], 2);
    let [gpu, cpu] = [gpu, cpu].map(|fit| fit["model"]["lengthscales"]["u"].as_f64().unwrap());
    assert!((gpu / cpu - 1.0).abs() < 0.01, "{gpu} {cpu}");
}

#[cfg(target_os = "linux")]
#[test]
fn having_no_adapter_is_a_clear_error() {
    let desk = Desk::new();
    let mut command = desk.command(&format!("{TRAIN} --device wgpu"));
    let hidden = ["VK_ICD_FILENAMES", "VK_DRIVER_FILES", "__EGL_VENDOR_LIBRARY_FILENAMES"]
        .map(|name| (name, desk.path("absent.json")));
    let output = command.envs(hidden).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("wgpu found no graphics adapter"));
}
