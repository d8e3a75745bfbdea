//! Instruction sets, cores, and sizes that would take too long.

use gpssm_core::simd::Set;

use crate::{Desk, TRAIN, log, numbers};

/// The first line on standard error, and a sampled forecast, with this variable set.
fn forecast(desk: &Desk, (name, value): (&str, &str)) -> (String, Vec<f64>) {
    let output = desk.command("predict fit --data test.csv").env(name, value).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (err.lines().next().unwrap().to_owned(), numbers(&out).concat())
}

#[test]
fn each_instruction_set_is_named_and_gives_the_same_forecast() {
    let desk = Desk::new();
    desk.write("test.csv", log(0..300, 50));
    desk.ok(&format!("{TRAIN} --set learn.iterations=30"));
    let expected = forecast(&desk, ("RAYON_NUM_THREADS", "1")).1;
    assert_eq!(forecast(&desk, ("RAYON_NUM_THREADS", "3")).1, expected);
    for set in Set::all() {
        let (device, found) = forecast(&desk, ("GPSSM_SIMD", set.name()));
        assert!(device.ends_with(set.name()), "{device}");
        assert!(
            found.len() == 600 && found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-7),
            "{device}"
        );
    }
    let refusal = desk.command(TRAIN).env("GPSSM_SIMD", "fast").output().unwrap();
    assert_eq!(refusal.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("GPSSM_SIMD is `fast`"));
}

#[test]
fn sizes_that_together_would_take_too_long_are_refused_by_name() {
    let desk = Desk::new();
    for (setting, message) in [
        ("model.inducing_points=1000", "model.inducing_points: with the other sizes"),
        ("learn.particles=4096", "learn.particles: with the other sizes"),
        ("model.states=64", "4224 linear weights, and the limit is 2000"),
    ] {
        desk.fails(2, &format!("{TRAIN} --set {setting}"), message);
    }
    // In a stream the number is only a budget.
    let summary = desk.json(&format!(
        "{TRAIN} --method online --set model.inducing_points=1000 --set learn.iterations=2"
    ));
    assert!(summary["model"]["inducing_points"].as_u64().unwrap() < 300);
}
