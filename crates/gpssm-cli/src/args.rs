//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum};
use gpssm_workflow::{Failure, Settings};

/// Learn a plant from its logs as a Gaussian-process state-space model, and control it
#[derive(Debug, Parser)]
#[command(
    name = "gpssm",
    bin_name = "gpssm",
    version,
    after_help = "\
Examples:
  gpssm train --data log.csv --inputs u --outputs y --out fit
  gpssm predict fit --data test.csv > forecast.csv
  gpssm example uav > uav.toml && gpssm run uav.toml"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) hardware: Hardware,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Device")]
pub(crate) struct Hardware {
    /// The backend [default: the first that is built in]
    #[arg(long, global = true)]
    pub(crate) device: Option<Backend>,
    /// The tensors' precision [default: f64, or f32 on wgpu]
    #[arg(long, global = true)]
    pub(crate) precision: Option<Precision>,
    /// Use tensor operations only, not the fused CPU path
    #[arg(long, global = true)]
    pub(crate) no_fused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Backend {
    Ndarray,
    Flex,
    Wgpu,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Precision {
    F64,
    F32,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Learn a model from logs, or from a config's simulated plant
    #[command(after_help = "\
Examples:
  gpssm train --data log.csv --inputs u --outputs y --out fit
  gpssm train --data a.csv --data b.csv --inputs 1 --outputs 2,3 --set model.states=6
  gpssm train plant.toml --data log.csv --method recursive")]
    Train(Train),
    /// Go on learning from a saved model, with a file or a live standard input
    #[command(after_help = "\
Examples:
  gpssm update fit --data later.csv
  tail -n +1 -f live.csv | gpssm update fit --data - --set learn.forgetting_time=3600")]
    Update(Update),
    /// Predict each row of a log from the rows before it, as CSV
    #[command(after_help = "\
Where the log's outputs are empty, the prediction is a free-run forecast.

Examples:
  gpssm predict fit --data test.csv > forecast.csv
  gpssm predict fit --data test.csv --ahead 10 --states")]
    Predict(Predict),
    /// Score a model on other logs, and write a report
    #[command(
        after_help = "Example:\n  gpssm validate fit --data monday.csv --data tuesday.csv --ahead 20"
    )]
    Validate(Validate),
    /// Print a linear model at an operating point as JSON, with its poles, gains and dead times
    #[command(after_help = "\
Example:
  gpssm linearize fit --at valve=40 > plant.json

In Python, that is control.ss(m[\"A\"], m[\"B\"], m[\"C\"], m[\"D\"], m[\"dt\"]).")]
    Linearize(Linearize),
    /// Control a simulated or an external plant while learning it
    #[command(after_help = "\
Examples:
  gpssm example uav > uav.toml && gpssm run uav.toml --out flight
  gpssm run uav.toml --set learn.method=none --set control.feedback=false
  gpssm run plant.toml --model fit --set 'plant.command=[\"python3\", \"rig.py\"]'")]
    Run(Run),
    /// Show what a model has learned
    #[command(after_help = "Example:\n  gpssm inspect fit")]
    Inspect(Inspect),
    /// Write a model and its Kalman filter as C99, for a microcontroller or a PLC
    #[command(after_help = "\
Example:
  gpssm export fit --to c --name oven --out firmware
  cc -DOVEN_FLOAT -c firmware/oven.c")]
    Export(Export),
    /// List what a log holds: its columns, tags or topics, with their rates
    #[command(after_help = "Example:\n  gpssm columns flight.ulg | grep angular_velocity")]
    Columns(List),
    /// Print one of the built-in configs
    #[command(after_help = "Example:\n  gpssm example toy > toy.toml")]
    Example { name: Example },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(gpssm completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Example {
    /// A step test of a simulated tank, to try `train` on
    Tank,
    /// The paper's linear system, learned online
    Toy,
    /// The paper's aircraft, holding a circle in a wind that it learns
    Uav,
    /// The same flight, run the paper's way
    UavPaper,
    /// Gymnasium's pendulum, learned from nothing
    Pendulum,
    /// A process with set-points, limits and a fallback, and no model
    Heater,
    /// A cart-pole, swung up and balanced with no physics given
    CartPole,
    /// Gymnasium's InvertedPendulum, learned from nothing
    InvertedPendulum,
}

/// What the commands that learn have in common.
#[derive(Debug, clap::Args)]
pub(crate) struct Common {
    /// The folder for the results [default: gpssm-out; `update` writes over MODEL]
    #[arg(long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    /// The seed of every random choice
    #[arg(long, value_name = "N")]
    pub(crate) seed: Option<u64>,
    /// Print a summary as JSON
    #[arg(long)]
    pub(crate) json: bool,
    /// Override a config key; the value is TOML or a bare word
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub(crate) overrides: Vec<String>,
}

impl Common {
    pub(crate) fn folder(&self) -> PathBuf {
        self.out.clone().unwrap_or_else(|| "gpssm-out".into())
    }

    pub(crate) fn apply(&self, settings: &mut Settings) -> Result<(), Failure> {
        settings.set_seed(self.seed);
        settings.apply(&self.overrides)
    }
}

/// The flags that name a log's columns.
#[derive(Debug, clap::Args)]
pub(crate) struct Columns {
    /// The input columns, by name or by number from 1
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    inputs: Option<Vec<String>>,
    /// The output columns, by name or by number from 1
    #[arg(long, value_delimiter = ',', value_name = "C,D")]
    pub(crate) outputs: Option<Vec<String>>,
    /// The column of times, which gives the period and shows the gaps
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
    /// Resample the log by its time column, to rows this many seconds apart
    #[arg(long, value_name = "SECONDS")]
    period: Option<f64>,
}

impl Columns {
    pub(crate) fn apply(&self, settings: &mut Settings) -> Result<(), Failure> {
        let names = |names: &Vec<String>| {
            let names = names.iter().map(|name| name.trim());
            names.filter(|name| !name.is_empty()).collect::<Vec<_>>().into()
        };
        let flags = [
            ("data.inputs", self.inputs.as_ref().map(names)),
            ("data.outputs", self.outputs.as_ref().map(names)),
            ("data.time", self.time.clone().map(Into::into)),
            ("data.period", self.period.map(Into::into)),
        ];
        flags
            .into_iter()
            .try_for_each(|(key, value)| value.map_or(Ok(()), |value| settings.set(key, value)))
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct Train {
    /// A TOML config
    pub(crate) config: Option<PathBuf>,
    /// A log; each is a separate experiment on the same plant
    #[arg(long, value_name = "LOG")]
    pub(crate) data: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) columns: Columns,
    /// How to learn [default: batch]
    #[arg(long, value_parser = ["batch", "online", "recursive", "none"])]
    pub(crate) method: Option<String>,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Update {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// The rows that follow the model's last, or - for standard input
    #[arg(long, value_name = "LOG")]
    pub(crate) data: PathBuf,
    /// The log is a new experiment, and does not follow on from the model's last row
    #[arg(long)]
    pub(crate) new_experiment: bool,
    /// Keep what is learned even if it makes the model worse
    #[arg(long)]
    pub(crate) force: bool,
    /// The time between two saves of the model
    #[arg(long, value_name = "SECONDS", default_value_t = 5)]
    pub(crate) checkpoint: u64,
    #[command(flatten)]
    pub(crate) columns: Columns,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Predict {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// The log, or - for standard input
    #[arg(long, value_name = "LOG")]
    pub(crate) data: PathBuf,
    /// How to cross rows that have no measurements
    #[arg(long, default_value = "samples")]
    pub(crate) propagate: Propagate,
    /// Predict each row from the outputs up to this many rows before it
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = rows_ahead)]
    pub(crate) ahead: usize,
    /// Add each state's mean and standard deviation
    #[arg(long)]
    pub(crate) states: bool,
    #[command(flatten)]
    pub(crate) columns: Columns,
    /// Override a data key, such as data.decimal
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub(crate) overrides: Vec<String>,
}

fn rows_ahead(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|&rows| rows > 0).ok_or("it must be a whole number of rows, 1 or more")
}

#[derive(Debug, clap::Args)]
pub(crate) struct Validate {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// One or more logs that the model has not learned from
    #[arg(long, value_name = "LOG", required = true, num_args = 1..)]
    pub(crate) data: Vec<PathBuf>,
    /// The horizon that is scored beside one row and the free run
    #[arg(long, value_name = "K", default_value_t = 10, value_parser = rows_ahead)]
    pub(crate) ahead: usize,
    /// The folder for the report [default: `validation`, beside the model]
    #[arg(long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) columns: Columns,
    /// Print the scores as JSON
    #[arg(long)]
    pub(crate) json: bool,
    /// Override a data key, such as data.decimal
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub(crate) overrides: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Linearize {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// An input's value [default: its training mean], or a state's to seek the steady state from
    #[arg(long, value_name = "NAME=VALUE")]
    pub(crate) at: Vec<String>,
    /// It always prints JSON
    #[arg(long, hide = true)]
    pub(crate) json: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Propagate {
    /// Sample rollouts
    Samples,
    /// Follow the mean alone
    Mean,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Inspect {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Export {
    /// A model file, or the folder that holds one
    pub(crate) model: PathBuf,
    /// The language
    #[arg(long, value_name = "LANGUAGE", ignore_case = true)]
    pub(crate) to: Language,
    /// The files' name, and the start of every name in them
    #[arg(long, default_value = "model")]
    pub(crate) name: String,
    /// The folder for the files
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub(crate) out: PathBuf,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Language {
    C,
}

#[derive(Debug, clap::Args)]
pub(crate) struct List {
    /// The log, or - for standard input
    pub(crate) log: PathBuf,
    /// The column of times [default: the first that looks like one]
    #[arg(long, value_name = "COLUMN")]
    pub(crate) time: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
    /// Override a data key, such as data.time_unit
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub(crate) overrides: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Run {
    /// A TOML config
    pub(crate) config: PathBuf,
    /// A saved model to start from, in place of the config's own
    #[arg(long)]
    pub(crate) model: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) common: Common,
}
