//! The `gpssm` command.

mod args;
mod commands;
mod config;
mod device;
mod failure;
mod folder;
mod lock;
mod log;
mod output;
mod report;
mod source;
mod stop;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::execute(args::Args::parse()) {
        Err(failure) if failure.code() != 0 => {
            output::say(format_args!("error: {failure}"));
            ExitCode::from(failure.code())
        }
        _ => ExitCode::SUCCESS,
    }
}
