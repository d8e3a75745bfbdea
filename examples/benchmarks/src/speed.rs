//! The times of the library's own units of work. `speed.py` puts them beside their peers'.

use std::path::Path;

use gpssm_core::Compute;

use crate::Result;
use crate::control::{Flight, controller_steps};
use crate::workloads::{Sizes, online_step, recursive_row, rollout};

pub(crate) fn run(compute: &Compute) -> Result<()> {
    println!("| work | ms |\n|---|---|");
    let line = |work: &str, milliseconds: f64| println!("| {work} | {milliseconds:.4} |");
    line("rollout with gradient", rollout(compute)?);
    line("the same on the tensor path", rollout(&compute.clone().with_fused(false))?);
    line("`online` step", online_step(compute, Sizes::USUAL, 500)?);
    line("`recursive` row", recursive_row(compute, Sizes::USUAL, 5000)?);
    line("UAV planner iteration", Flight::new(compute, 4)?.iteration(Sizes::USUAL.horizon)?);
    Ok(())
}

/// Saves the UAV's model, and prints what a baseline must find from it and the time that it took here.
pub(crate) fn planner(compute: &Compute, path: &Path) -> Result<()> {
    let (flight, horizon) = (Flight::new(compute, 4)?, Sizes::USUAL.horizon);
    flight.learner.save(path)?;
    let plan = flight.plan(&flight.learner.model()?, horizon, Flight::ITERATIONS)?;
    let controls: Vec<f64> = (0..horizon).map(|step| plan.control(step)[0]).collect();
    let summary = serde_json::json!({
        "iterations": plan.iterations(),
        "cost": plan.cost(),
        "controls": controls,
        "ms": flight.iteration(horizon)?,
        "ms_at_ten_times": flight.iteration(10 * horizon)?,
    });
    println!("{summary}");
    Ok(())
}

/// Prints the percentiles of a controller's step, in microseconds.
pub(crate) fn controller(compute: &Compute) -> Result<()> {
    let (times, cycles) = controller_steps(compute)?;
    let [step, sum] = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        let at = |share: f64| times[((times.len() - 1) as f64 * share).ceil() as usize];
        serde_json::json!({ "median": at(0.5), "99": at(0.99), "99.9": at(0.999), "most": at(1.0) })
    });
    let summary = serde_json::json!({ "cycles": cycles, "step": step, "fixed_sum": sum });
    println!("{summary}");
    Ok(())
}

/// Saves a model of 100 points, and prints the starts, the costs and the median time of warm plans on it.
pub(crate) fn replans(compute: &Compute, path: &Path) -> Result<()> {
    let flight = Flight::large(compute)?;
    if flight.learner.save(path)?.inducing_points().nrows() < 100 {
        return Err("the flight left some inducing points unused".into());
    }
    let (plain, believed) = (flight.replans(true)?, flight.replans(false)?);
    let [ms, belief_ms] = [&plain, &believed].map(|plans| {
        let mut times: Vec<f64> = plans[1..].iter().map(|(_, time)| *time).collect();
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    });
    let (starts, costs): (Vec<_>, Vec<_>) =
        plain.iter().map(|(plan, _)| (plan.mean(0), plan.cost())).unzip();
    println!(
        "{}",
        serde_json::json!({ "starts": starts, "costs": costs, "ms": ms, "belief_ms": belief_ms })
    );
    Ok(())
}
