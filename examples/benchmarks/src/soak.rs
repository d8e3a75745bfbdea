//! Long streams: time, memory and forecasts as the rows go by.
//!
//! The plant works around one level for its first 1,000 rows, and never returns there. It then works
//! around another, except for a rest at one operating point from 30% to 60% of the stream.

use std::time::Instant;

use gpssm_core::{Compute, Series};
use gpssm_model::{Learner, Method, Model, Propagation, Setup};
use gpssm_runner::{Plant, SimulatedPlant};

use crate::workloads::simulate;
use crate::{Result, megabytes};

const PLANT: &str = r#"
    next.x = "0.7*x + u + 0.5*sin(x)"
    measure.y = "x"
    process_noise = 1e-3
    measurement_noise = 0.01
"#;
/// The GP learns the sine, and the noise is learned too.
const PHYSICS: &str = r#"
    next.x = "0.7*x + u"
    measure.y = "x"
"#;
const EARLY_ROWS: usize = 1000;
const LEVELS: [f64; 2] = [1.5, -1.5];

fn sweep(row: usize) -> f64 {
    0.6 * (0.21 * row as f64).sin() + 0.5 * (0.047 * row as f64).sin()
}

fn free_run(model: &Model, log: &Series) -> Result<f64> {
    let forecast = model.predict(&log.hide_outputs_from(30), Propagation::Samples)?;
    let squares =
        (30..log.len()).filter_map(|row| Some((log.output(row)[0]? - forecast.mean[row]).powi(2)));
    Ok((squares.sum::<f64>() / (log.len() - 30) as f64).sqrt())
}

pub(crate) fn run(compute: &Compute) -> Result<()> {
    let test = |level| {
        simulate(
            &format!("{PLANT}drive.u = '{level} + 0.6*sin(0.21*t) + 0.5*sin(0.047*t)'"),
            300,
            1,
        )
    };
    let tests = [test(LEVELS[0])?, test(LEVELS[1])?];
    println!(
        "| method | mean | rows | µs per row | MB | RMSE, early region | RMSE, later region |\n|---|---|---|---|---|---|---|"
    );
    for (method, rows) in [(Method::Recursive, 1_000_000), (Method::Online, 60_000)] {
        for (mean, model) in [("equations", PHYSICS), ("linear", "")] {
            let mut setup = Setup::new(&["u"], &["y"]);
            (setup.model, setup.learn.method) = (toml::from_str(model)?, method);
            let mut plant =
                SimulatedPlant::new(&toml::from_str(PLANT)?, &setup.inputs, &setup.outputs)?;
            let (mut learner, mut observation) =
                (Learner::new(setup, compute)?, plant.reset(0).map_err(|error| error.to_string())?);
            let mut first = 0;
            for end in [EARLY_ROWS, rows * 3 / 10, rows * 6 / 10, rows] {
                let (began, resting) = (Instant::now(), end == rows * 6 / 10);
                for row in first..end {
                    let input = [LEVELS[usize::from(row >= EARLY_ROWS)]
                        + if resting { 0.0 } else { sweep(row) }];
                    learner.push(&input, &observation.outputs)?;
                    observation = plant.step(&input).map_err(|error| error.to_string())?;
                }
                let (per_row, model) =
                    (1e6 * began.elapsed().as_secs_f64() / (end - first) as f64, learner.model()?);
                let memory = megabytes("VmRSS").map_or("–".into(), |size| format!("{size:.1}"));
                let [early, later] = [free_run(&model, &tests[0])?, free_run(&model, &tests[1])?];
                println!(
                    "| {method} | {mean} | {end}{} | {per_row:.1} | {memory} | {early:.3} | {later:.3} |",
                    if resting { ", after the rest" } else { "" }
                );
                first = end;
            }
        }
    }
    Ok(())
}
