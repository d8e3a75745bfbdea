//! How time and memory grow with each size, beside the order that the algorithm has.

use std::process::Command;

use gpssm_core::Compute;

use crate::control::Flight;
use crate::workloads::{Sizes, online_step, recursive_row};
use crate::{Result, megabytes};

#[derive(Clone, Copy, Debug)]
enum Work {
    OnlineStep,
    RecursiveRow,
    PlannerIteration,
}

const USUAL: Sizes = Sizes::USUAL;
/// The work, the change, the sizes, and the most that the time should grow. The first case of each
/// kind of work is its reference.
const CASES: [(Work, &str, Sizes, &str); 11] = [
    (Work::OnlineStep, "none", USUAL, "1"),
    (Work::OnlineStep, "10 × rows", Sizes { rows: 300, ..USUAL }, "10: linear"),
    (Work::OnlineStep, "10 × particles", Sizes { particles: 160, ..USUAL }, "10: linear"),
    (
        Work::OnlineStep,
        "10 × inducing points",
        Sizes { points: 200, ..USUAL },
        "100 for rollouts, 1,000 for KL terms",
    ),
    (Work::OnlineStep, "12 states", Sizes { states: 12, ..USUAL }, "9: square"),
    (Work::RecursiveRow, "none", USUAL, "1"),
    (
        Work::RecursiveRow,
        "10 × inducing points",
        Sizes { points: 200, ..USUAL },
        "59 for rows, 450 for upkeep",
    ),
    (Work::RecursiveRow, "12 states", Sizes { states: 12, ..USUAL }, "15 for rows, 59 for upkeep"),
    (Work::PlannerIteration, "none", USUAL, "1"),
    (Work::PlannerIteration, "10 × horizon", Sizes { horizon: 1000, ..USUAL }, "10: linear"),
    (Work::PlannerIteration, "12 states", Sizes { states: 12, ..USUAL }, "27: cube"),
];

pub(crate) fn run(compute: &Compute, device: &str, case: Option<usize>) -> Result<()> {
    if let Some(&(work, _, sizes, _)) = case.and_then(|case| CASES.get(case)) {
        let milliseconds = match work {
            Work::OnlineStep => online_step(compute, sizes, 100)?,
            Work::RecursiveRow => recursive_row(compute, sizes, 1000)?,
            Work::PlannerIteration => {
                Flight::new(compute, sizes.states)?.iteration(sizes.horizon)?
            }
        };
        println!("{}", serde_json::json!([milliseconds, megabytes("VmHWM")]));
        return Ok(());
    }
    println!(
        "| work | change | ms | growth | expected at most | peak MB |\n|---|---|---|---|---|---|"
    );
    let mut reference = 1.0;
    for (case, (work, change, _, expected)) in CASES.into_iter().enumerate() {
        let output = Command::new(std::env::current_exe()?)
            .args(["growth", "--device", device, "--case", &case.to_string()])
            .output()?;
        let (milliseconds, peak): (f64, Option<f64>) = serde_json::from_slice(&output.stdout)
            .map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?;
        if change == "none" {
            reference = milliseconds;
        }
        let peak = peak.map_or("–".into(), |peak| format!("{peak:.0}"));
        println!(
            "| {work:?} | {change} | {milliseconds:.3} | {:.1} | {expected} | {peak} |",
            milliseconds / reference
        );
    }
    Ok(())
}
