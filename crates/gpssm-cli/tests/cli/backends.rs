//! `--device`, in a build that has every backend.

use crate::{Desk, TRAIN, log, numbers};

#[test]
fn a_model_that_wgpu_trained_predicts_the_same_on_every_device() {
    let desk = Desk::new();
    desk.write("log.csv", log(0..24, 24));
    let summary = desk.json(&format!("{TRAIN} --device wgpu --set model.states=1 --set model.inducing_points=3 --set learn.iterations=3"));
    assert_eq!(
        (&summary["device"]["precision"], &summary["device"]["path"]),
        (&"f32".into(), &"tensor".into())
    );
    let on = |device: &str| {
        numbers(&desk.ok(&format!("predict fit --data log.csv --device {device}"))).concat()
    };
    let expected = on("ndarray");
    for device in ["flex", "wgpu"] {
        assert!(on(device).iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-3), "{device}");
    }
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
