//! The `tchannel` command as a program of its own.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tchannel_cli::run(std::env::args_os().skip(1)).into()
}
