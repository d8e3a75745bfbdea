//! The `gpssm` command.

mod args;
mod commands;
mod device;
mod folder;
mod lock;
mod output;
mod stop;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::execute(args::Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::say(format_args!("error: {failure}"));
            ExitCode::from(if failure.is_bad_input() { 2 } else { 1 })
        }
    }
}
