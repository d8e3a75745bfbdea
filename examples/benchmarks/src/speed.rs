//! Speed as a ratio to a peer that is measured in the same run.

use std::path::Path;
use std::process::{Command, Stdio};

use gpssm_core::Compute;

use crate::Result;
use crate::workloads::{Sizes, online_step, planner_iteration, recursive_row, rollout};

/// The median milliseconds that a baseline script reports; `None` if it cannot run.
fn baseline(python: &str, script: &Path, arguments: &[&str]) -> Option<f64> {
    let output =
        Command::new(python).arg(script).args(arguments).stderr(Stdio::inherit()).output().ok()?;
    serde_json::from_slice::<serde_json::Value>(&output.stdout).ok()?["median_ms"].as_f64()
}

pub(crate) fn run(compute: &Compute, peer: Option<&Path>, python: &str) -> Result<()> {
    println!("| work | gpssm, ms | peer | peer, ms | ratio |\n|---|---|---|---|---|");
    let line = |work: &str, ours: f64, peer: &str, theirs: Option<f64>| {
        let theirs = theirs
            .map_or("not run | –".into(), |theirs| format!("{theirs:.3} | {:.1}", theirs / ours));
        println!("| {work} | {ours:.4} | {peer} | {theirs} |");
    };
    line(
        "rollout with gradient",
        rollout(compute)?,
        "the tensor path",
        Some(rollout(&compute.clone().with_fused(false))?),
    );
    let [jax, torch] = ["jax", "torch"].map(|library| baseline(python, peer?, &[library]));
    let step = online_step(compute, Sizes::USUAL, 500)?;
    line("`online` step", step, "JAX", jax);
    line("`online` step", step, "PyTorch", torch);
    line(
        "`recursive` row",
        recursive_row(compute, Sizes::USUAL, 5000)?,
        "JAX's `online` step",
        jax,
    );
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("planner_jax.py");
    line(
        "UAV planner iteration",
        planner_iteration(compute, Sizes::USUAL)?,
        "JAX",
        baseline(python, &script, &[]),
    );
    Ok(())
}
