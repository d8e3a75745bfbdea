//! One module for each command.

mod columns;
mod export;
mod inspect;
mod linearize;
mod predict;
mod run;
mod train;
mod update;
mod validate;

use clap::CommandFactory;
use gpssm_workflow::{Failure, Settings};

use crate::args::{Args, Command, Example};
use crate::device;
use crate::output::print;

pub(crate) fn execute(args: Args) -> Result<(), Failure> {
    let device = || device::choose(&args.hardware);
    match &args.command {
        Command::Train(train) => train::execute(train, &device()?),
        Command::Update(update) => update::execute(update, &device()?),
        Command::Predict(predict) => predict::execute(predict, &device()?),
        Command::Validate(validate) => validate::execute(validate, &device()?),
        Command::Linearize(linearize) => linearize::execute(linearize, &device()?),
        Command::Run(run) => run::execute(run, &device()?),
        Command::Inspect(inspect) => inspect::execute(inspect, &device()?),
        Command::Export(export) => export::execute(export, &device()?),
        Command::Columns(list) => columns::execute(list),
        Command::Example { name } => print(match name {
            Example::Tank => include_str!("../../configs/tank.toml"),
            Example::Toy => include_str!("../../configs/toy.toml"),
            Example::Uav => include_str!("../../configs/uav.toml"),
            Example::UavPaper => include_str!("../../configs/uav-paper.toml"),
            Example::Pendulum => include_str!("../../configs/pendulum.toml"),
            Example::Heater => include_str!("../../configs/heater.toml"),
            Example::CartPole => include_str!("../../configs/cart-pole.toml"),
            Example::InvertedPendulum => include_str!("../../configs/inverted-pendulum.toml"),
        }),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Args::command(), "gpssm", &mut script);
            print(script)
        }
    }
}

/// Applies `--set`, for a `command` that may change only how a log is read.
fn apply_data_keys(
    command: &str,
    settings: &mut Settings,
    overrides: &[String],
) -> Result<(), Failure> {
    if let Some(other) = overrides.iter().find(|text| !text.trim_start().starts_with("data.")) {
        return Err(Failure::Input(format!("--set {other}: {command} takes only data keys")));
    }
    settings.apply(overrides)
}
