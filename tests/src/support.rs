//! Plants and comparisons that several tests use.

use burn::tensor::Device;
use gpssm_core::{Compute, Series};
use gpssm_expr::{Function, Graph, NoisyFunction};
use gpssm_model::{Learner, Model, Propagation, Setup};
use gpssm_runner::SimulatedPlant;
use nalgebra::DMatrix;
use proptest::test_runner::{Config, RngSeed};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

pub(crate) fn cpu() -> Compute {
    #[allow(deprecated)]
    Compute::new(Device::ndarray())
}

/// wgpu can be started only once in a process.
#[cfg(feature = "wgpu")]
pub(crate) fn gpu() -> Device {
    static DEVICE: std::sync::OnceLock<Device> = std::sync::OnceLock::new();
    DEVICE.get_or_init(|| Device::wgpu_options().init().unwrap()).clone()
}

pub(crate) fn both_paths() -> [Compute; 2] {
    [cpu(), cpu().with_fused(false)]
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A source of standard normal draws.
pub(crate) fn normals(seed: u64) -> impl FnMut() -> f64 {
    let mut generator = Xoshiro256PlusPlus::seed_from_u64(seed);
    move || generator.sample(StandardNormal)
}

pub(crate) fn random_matrix(rows: usize, columns: usize, seed: u64) -> DMatrix<f64> {
    let mut draw = normals(seed);
    DMatrix::from_fn(rows, columns, |_, _| draw())
}

#[track_caller]
pub(crate) fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (i, (a, b)) in found.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= tolerance * (1.0 + b.abs()), "entry {i}: {a} against {b}");
    }
}

/// A graph in which each of the space-separated `names` is an input.
pub(crate) fn graph(names: &str) -> Graph {
    let mut graph = Graph::new();
    for (index, name) in names.split(' ').enumerate() {
        graph.define(name, graph.input(index));
    }
    graph
}

pub(crate) fn function(names: &str, equations: &[&str]) -> Function {
    let mut graph = graph(names);
    let outputs: Vec<_> = equations.iter().map(|text| graph.parse(text).unwrap()).collect();
    Function::new(&mut graph, names.split(' ').count(), &outputs)
}

pub(crate) fn noisy(names: &str, equations: &[&str], noise: DMatrix<f64>) -> NoisyFunction {
    NoisyFunction::new(function(names, equations), noise).unwrap()
}

/// A config's table, or its default if it has none.
pub(crate) fn section<T: for<'de> serde::Deserialize<'de> + Default>(
    config: &str,
    name: &str,
) -> T {
    let table: toml::Table = config.parse().unwrap();
    table.get(name).map_or_else(T::default, |section| section.clone().try_into().unwrap())
}

/// For a plant with the input `u` and the output `y`.
pub(crate) fn setup(config: &str) -> Setup {
    let mut setup = Setup::new(&["u"], &["y"]);
    (setup.model, setup.learn) = (section(config, "model"), section(config, "learn"));
    setup
}

/// The log and the true states of a config's plant.
pub(crate) fn simulate(config: &str, rows: usize, seed: u64) -> (Series, Vec<Vec<f64>>) {
    let mut plant =
        SimulatedPlant::new(&section(config, "plant"), &["u".into()], &["y".into()]).unwrap();
    plant.record(rows, seed).unwrap()
}

pub(crate) fn trained(setup: Setup, data: &[Series]) -> Learner {
    let mut learner = Learner::new(setup, &cpu()).unwrap();
    learner.train(data, &|_| ()).unwrap();
    learner
}

pub(crate) fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let squares: Vec<f64> = values.into_iter().map(|value| value * value).collect();
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The first output's free-run RMSE after `shown` rows, and the share of rows within the 95% band.
pub(crate) fn free_run(model: &Model, log: &Series, shown: usize) -> (f64, f64) {
    let forecast = model.predict(&log.hide_outputs_from(shown), Propagation::Samples).unwrap();
    let errors: Vec<(f64, f64)> = (shown..log.len())
        .filter_map(|row| {
            Some((log.output(row)[0]? - forecast.mean[(row, 0)], forecast.sd[(row, 0)]))
        })
        .collect();
    let inside = errors.iter().filter(|(error, sd)| error.abs() <= 1.96 * sd).count();
    (rms(errors.iter().map(|pair| pair.0)), inside as f64 / errors.len() as f64)
}

/// A lightly damped oscillator whose input saturates. Its output's spread is about 1.
pub(crate) const OSCILLATOR: &str = r#"
[plant]
next = { p = "p + 0.3*v", v = "0.8*v - 0.3*p + 0.4*tanh(2*u)" }
measure.y = "p"
measurement_noise = 0.0025
drive.u = "sin(0.13*t) + 0.8*sin(0.41*t + 1) + 0.5*sin(0.029*t)"
"#;
