//! The `gpssm` command.

// burn's autograd allocates many times for each operation, which is a sixth of a small model's step under the
// system's allocator.
#[cfg(unix)]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    gpssm_cli::main(std::env::args_os()).into()
}
