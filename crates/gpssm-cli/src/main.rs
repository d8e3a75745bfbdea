//! The `gpssm` command.

fn main() -> std::process::ExitCode {
    gpssm_cli::main(std::env::args_os()).into()
}
