//! The `gpssm` command.

mod args;
mod commands;
mod config;
mod device;
mod failure;
mod log;
mod output;
mod report;
mod source;
mod stop;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::execute(args::Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
