//! One module for each command.

mod inspect;
mod later;
mod linearize;
mod predict;
mod run;
mod train;
mod update;
mod validate;

use std::path::Path;

use clap::CommandFactory;
use gpssm_core::Compute;
use gpssm_model::{Learner, Model};

use crate::args::{Args, Command, Example};
use crate::device;
use crate::failure::Failure;
use crate::folder::model_at;
use crate::output::print;

pub(crate) fn execute(args: Args) -> Result<(), Failure> {
    if matches!(args.command, Command::Run(_) | Command::Update(_)) {
        crate::stop::respect_nohup();
    }
    let device = || device::choose(&args.hardware);
    match &args.command {
        Command::Train(train) => train::execute(train, &device()?),
        Command::Update(update) => update::execute(update, &device()?),
        Command::Predict(predict) => predict::execute(predict, &device()?),
        Command::Validate(validate) => validate::execute(validate, &device()?),
        Command::Linearize(linearize) => linearize::execute(linearize, &device()?),
        Command::Run(run) => run::execute(run, &device()?),
        Command::Inspect(inspect) => inspect::execute(inspect, &device()?),
        Command::Example { name } => print(match name {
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

/// Reads a `MODEL` argument.
fn load(path: &Path, compute: &Compute) -> Result<(Learner, Model), Failure> {
    Ok(Learner::load(&model_at(path), compute)?)
}

/// A later log may name its columns differently, but must have as many as the model.
fn check_columns(format: &crate::log::Format, setup: &gpssm_model::Setup) -> Result<(), Failure> {
    if (format.inputs.len(), format.outputs.len()) == (setup.inputs.len(), setup.outputs.len()) {
        return Ok(());
    }
    Err(Failure::Input(format!(
        "the model needs columns for the inputs {:?} and the outputs {:?}",
        setup.inputs, setup.outputs
    )))
}
