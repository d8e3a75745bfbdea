//! Benchmarks: units of work, growth with size, and long streams.

mod constrained;
mod control;
mod growth;
mod soak;
mod speed;
mod workloads;

use std::path::PathBuf;

use burn::tensor::Device;
use clap::{Parser, Subcommand};
use gpssm_core::Compute;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Args {
    #[command(subcommand)]
    command: Command,
    /// ndarray, or flex or wgpu if built with that feature
    #[arg(long, global = true, default_value = "ndarray")]
    device: String,
}

#[derive(Subcommand)]
enum Command {
    /// The rollout, the online step, a recursive row and a planner iteration
    Speed,
    /// The UAV's plan and its time, as JSON for speed.py
    Planner {
        /// Where to save the model
        model: PathBuf,
    },
    /// Warm plans on a GP of 100 points, as JSON for speed.py
    Replans {
        /// Where to save the model
        model: PathBuf,
    },
    /// Plans for the problems on standard input, as JSON for constrained.py
    Constrained,
    /// The percentiles of a controller's step, as JSON for speed.py
    Controller,
    /// A controller's steps and their times, as JSON for python_step.py
    Steps {
        /// The milliseconds to sleep before each
        pause: u64,
    },
    /// How time and memory grow with each size
    Growth {
        /// Runs one case, so that its peak memory is its own
        #[arg(long, hide = true)]
        case: Option<usize>,
    },
    /// A million rows through `recursive`, and 2,000 updates through `online`
    Soak,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let compute = Compute::new(match args.device.as_str() {
        #[allow(deprecated)]
        "ndarray" => Device::ndarray(),
        #[cfg(feature = "flex")]
        "flex" => Device::flex(),
        #[cfg(feature = "wgpu")]
        "wgpu" => Device::wgpu_options().init()?,
        other => {
            return Err(format!("{other} is not built in; build with --features {other}").into());
        }
    });
    match args.command {
        Command::Speed => speed::run(&compute),
        Command::Planner { model } => speed::planner(&compute, &model),
        Command::Replans { model } => speed::replans(&compute, &model),
        Command::Constrained => constrained::run(&compute),
        Command::Controller => speed::controller(&compute),
        Command::Steps { pause } => {
            control::print_steps(&compute, std::time::Duration::from_millis(pause))
        }
        Command::Growth { case } => growth::run(&compute, &args.device, case),
        Command::Soak => soak::run(&compute),
    }
}

/// A figure of this process's memory in MB, such as `VmRSS`; `None` where there is no /proc.
fn megabytes(figure: &str) -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with(figure))?;
    Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? / 1024.0)
}
