//! From a CSV file to a closed loop, through a `GpSsm` that your own optimiser trains.
//!
//! The built-in module goes back into a model file and a `Controller`. One with a neural mean cannot be
//! saved so, but forecasts, filters and plans in the log's units all the same.

use std::path::Path;

use burn::module::Module;
use burn::nn::{Linear, LinearConfig};
use burn::optim::{AdamConfig, GradientsParams};
use burn::tensor::{Device, FloatDType, Tensor};
use gpssm_control::{Planner, Start};
use gpssm_core::Series;
use gpssm_library::{Result, cpu};
use gpssm_model::{
    GpSsm, GpSsmConfig, Kernel, Learner, MeanFunction, Numbers, Objective, Setup, States,
};
use gpssm_runner::{ControlConfig, Controller, CostConfig, Observation, Signals};

const GOAL: f64 = 120.0;

/// A tank's level in cm, a row after its pump was at so many percent.
fn tank(level: f64, pump: f64) -> f64 {
    (level + 0.5 * pump - 2.5 * level.sqrt()).max(0.0)
}

/// Stands in for a logger.
fn record(path: &Path) -> Result<()> {
    let (mut file, mut level) = (csv::Writer::from_path(path)?, 100.0);
    file.write_record(["pump", "level"])?;
    for row in 0..400_u32 {
        let pump = f64::from(20 + (row / 12).pow(2) * 37 % 61);
        file.serialize((pump, level + f64::from(row * row * 7919 % 101) / 100.0 - 0.5))?;
        level = tank(level, pump);
    }
    Ok(file.flush()?)
}

fn read(path: &Path) -> Result<Series> {
    let mut log = Series::new(1, 1);
    for row in csv::Reader::from_path(path)?.deserialize() {
        let (pump, level): (f64, Option<f64>) = row?;
        log.push(&[pump], &[level])?;
    }
    Ok(log)
}

#[derive(Module, Debug)]
struct Network {
    hidden: Linear,
    output: Linear,
}

impl MeanFunction for Network {
    fn forward(&self, points: Tensor<2>) -> Option<Tensor<2>> {
        Some(self.output.forward(self.hidden.forward(points).tanh()) * 0.05)
    }
}

fn train<K: Kernel, M: MeanFunction>(
    config: &GpSsmConfig,
    mut module: GpSsm<K, M>,
    log: &Series,
    steps: u64,
) -> Result<GpSsm<K, M>> {
    let (mut windows, mut optimizer) = (Vec::new(), AdamConfig::new().init());
    for step in 0..steps {
        if step % 100 == 0 {
            windows = config.windows(&module, log, 15)?;
        }
        let loss = module.negative_bound(&Objective::new(&windows, step).with_particles(2))?;
        let gradients = GradientsParams::from_grads(loss.backward(), &module);
        module = optimizer.step(0.01 * (1.0 - step as f64 / steps as f64), module, gradients);
    }
    Ok(module)
}

fn check(what: &str, error: f64) -> Result<()> {
    println!("{what}: {error:.2} cm");
    if error.abs() < 3.0 { Ok(()) } else { Err(format!("{what} is too large").into()) }
}

fn main() -> Result<()> {
    #[allow(deprecated)]
    let mut device = Device::ndarray();
    device.configure(FloatDType::F64)?;
    let (device, folder) = (device.autodiff(), tempfile::tempdir()?);
    device.seed(0);
    record(&folder.path().join("log.csv"))?;
    let log = read(&folder.path().join("log.csv"))?;
    let fitted = [log.slice(0..300)];

    let mut setup = Setup::new(&["pump"], &["level"]);
    setup.model.states = Some(States::Count(1));
    let config = GpSsmConfig::sized_for(&setup, &fitted, &cpu())?;
    let module = train(&config, config.init(&device), &fitted[0], 600)?;

    // The `gpssm` command opens this file too.
    config.learner(&module, &fitted)?.save(&folder.path().join("model.json"))?;
    let (learner, model) = Learner::load(&folder.path().join("model.json"), &cpu())?;
    let scores = model.validate(&[log.slice(300..400)], 10, &|_| ())?;
    check(
        "the saved model's free-run error",
        scores.outputs[0].score.as_ref().ok_or("no score")?.rmse,
    )?;

    let (mut cost, mut control) = (CostConfig::default(), ControlConfig::default());
    cost.state = Some(format!("(level - {GOAL})^2 + 1e-4 * pump^2"));
    (control.min, control.max, control.horizon) =
        (Some(Numbers::All(20.0)), Some(Numbers::All(80.0)), 15);
    let planner_cost = cost.compile(&learner)?;
    let (mut controller, mut level) =
        (Controller::new(learner, &cost, control, Signals::default())?, 60.0);
    for _ in 0..60 {
        level = tank(level, controller.step(&Observation::new(vec![Some(level)]))?.control[0]);
    }
    check("the controller's error", level - GOAL)?;

    let network = Network {
        hidden: LinearConfig::new(2, 8).init(&device),
        output: LinearConfig::new(8, 1).init(&device),
    };
    let own = config.model(&train(&config, module.with_mean(network), &fitted[0], 200)?)?;
    let forecast = own.predict(&log.slice(290..400).hide_outputs_from(10))?;
    check(
        "the neural model's error after 100 rows",
        forecast.mean[(109, 0)] - log.output(399)[0].ok_or("no reading")?,
    )?;

    let planner = Planner::new(own.transition(), own.measurement(), &planner_cost, 6, &cpu());
    let (planner, mut belief, mut level) =
        (planner.with_limits(vec![(20.0, 80.0)]).with_iterations(5), own.initial_belief()?, 60.0);
    for row in 0..15 {
        let pump =
            planner.plan(&own.update(&belief, &[Some(level)])?, row, Start::Zero)?.control(0)[0];
        let mut seen = Series::new(1, 1);
        seen.push(&[pump], &[Some(level)])?;
        (belief, level) = (own.filter(&belief, &seen)?.next, tank(level, pump));
    }
    check("the neural model's error in its own loop", level - GOAL)
}
