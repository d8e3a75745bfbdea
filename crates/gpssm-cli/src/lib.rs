//! The `gpssm` command, as a function that the binary and the Python package both call.

mod args;
mod commands;
mod console;
mod device;
mod earlier;
mod folder;
mod lock;
mod output;
mod stop;

use std::ffi::OsString;

use clap::Parser;

/// Runs the command, whose own name is the first of the `arguments`, and returns its exit code.
///
/// It takes over the process's signals and standard streams, so it is for a process that does nothing else.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    match commands::execute(args::Args::parse_from(arguments)) {
        Ok(()) => 0,
        Err(failure) => {
            output::say(format_args!("error: {failure}"));
            if failure.is_bad_input() { 2 } else { 1 }
        }
    }
}
