//! The work that is timed. Each function returns the median milliseconds of one unit of it.

use std::time::Instant;

use gpssm_core::{Compute, Series};
use gpssm_model::{Learner, Method, Objective, Setup, States, Window};
use gpssm_runner::SimulatedPlant;

use crate::Result;

#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub(crate) states: usize,
    pub(crate) points: usize,
    /// In a window.
    pub(crate) rows: usize,
    /// Per window.
    pub(crate) particles: usize,
    pub(crate) horizon: usize,
}

impl Sizes {
    pub(crate) const USUAL: Self =
        Self { states: 4, points: 20, rows: 30, particles: 16, horizon: 100 };
}

/// Repeats `work`, which returns the units that it did, seven times or for about three seconds.
pub(crate) fn time(mut work: impl FnMut() -> Result<usize>) -> Result<f64> {
    let (mut spans, began) = (Vec::new(), Instant::now());
    while spans.len() < 3 || spans.len() < 7 && began.elapsed().as_secs() < 3 {
        let began = Instant::now();
        let units = work()?;
        spans.push(1e3 * began.elapsed().as_secs_f64() / units as f64);
    }
    spans.sort_by(f64::total_cmp);
    Ok(spans[spans.len() / 2])
}

/// How many units to do at once: few where each takes long.
pub(crate) fn repeats(compute: &Compute, fused: usize) -> usize {
    if compute.is_fused() { fused } else { fused.div_ceil(100) }
}

/// The log of a plant with the input `u` and the output `y`.
pub(crate) fn simulate(plant: &str, rows: usize, seed: u64) -> Result<Series> {
    Ok(SimulatedPlant::new(&toml::from_str(plant)?, &["u".into()], &["y".into()])?
        .record(rows, seed)?
        .0)
}

fn log(rows: usize) -> Result<Series> {
    let plant = r#"
        next = { p = "p + 0.3*v", v = "0.8*v - 0.3*sin(p) + 0.3*tanh(2*u)" }
        measure.y = "p"
        process_noise = 1e-3
        measurement_noise = 0.01
        drive.u = "sin(0.13*t) + 0.8*sin(0.41*t + 1) + 0.5*sin(0.029*t)"
    "#;
    simulate(plant, rows, 0)
}

/// A learner with a linear mean and all its inducing points in use, set to go on by `method`.
fn started(compute: &Compute, sizes: Sizes, method: Method, iterations: usize) -> Result<Learner> {
    let mut setup = Setup::new(&["u"], &["y"]);
    (setup.model.states, setup.model.inducing_points) =
        (Some(States::Count(sizes.states)), sizes.points);
    setup.learn.iterations = Some(repeats(compute, 20));
    let mut learner = Learner::new(setup.clone(), compute)?;
    learner.train(&[log(200)?], &|_| ())?;
    (setup.learn.method, setup.learn.iterations, setup.learn.particles) =
        (method, Some(iterations), Some(sizes.particles));
    (setup.learn.batch_size, setup.learn.memory) = (sizes.rows, 4 * sizes.rows);
    learner.reconfigure(setup)?;
    Ok(learner)
}

fn feed(learner: &mut Learner, rows: &Series) -> Result<()> {
    Ok(rows.iter().try_for_each(|(input, output)| learner.push(input, output))?)
}

/// One rollout of 30 steps and 64 particles, with its gradient through burn's autograd.
pub(crate) fn rollout(compute: &Compute) -> Result<f64> {
    let model = started(compute, Sizes::USUAL, Method::Batch, 0)?.model()?;
    let (module, windows) =
        (model.module(), [Window::new(model.scale(&log(31)?)?, model.scaled_prior())?]);
    time(|| {
        let count = repeats(compute, 1000);
        for seed in 0..count {
            module
                .negative_bound(&Objective::new(&windows, seed as u64).with_particles(64))?
                .backward();
        }
        compute.device().sync()?;
        Ok(count)
    })
}

/// One optimiser step of `online` on four windows: a whole update's time, over its steps.
pub(crate) fn online_step(compute: &Compute, sizes: Sizes, steps: usize) -> Result<f64> {
    let (steps, log) = (repeats(compute, steps), log(11 * sizes.rows)?);
    let mut learner = started(compute, sizes, Method::Online, 1)?;
    feed(&mut learner, &log.slice(0..4 * sizes.rows))?;
    let mut setup = learner.setup().clone();
    setup.learn.iterations = Some(steps);
    learner.reconfigure(setup)?;
    let mut batches = (4..).map(|batch| log.slice(batch * sizes.rows..(batch + 1) * sizes.rows));
    time(|| batches.next().map_or(Ok(()), |batch| feed(&mut learner, &batch)).map(|()| steps))
}

/// One row of `recursive`, with its share of the upkeep.
pub(crate) fn recursive_row(compute: &Compute, sizes: Sizes, rows: usize) -> Result<f64> {
    let (mut learner, log) = (started(compute, sizes, Method::Recursive, 0)?, log(rows)?);
    time(|| {
        learner.restart().map_err(Into::into).and_then(|()| feed(&mut learner, &log)).map(|()| rows)
    })
}
