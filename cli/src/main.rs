//! The `tchannel` command.

mod echo;
mod exit;
mod ping;
mod time;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Calls, serves and inspects TChannel services.
#[derive(Parser)]
#[command(name = "tchannel", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Echo(echo::Options),
    Ping(ping::Options),
}

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return exit::usage(&error),
    };
    env_logger::init_from_env(env_logger::Env::new().filter_or("TCHANNEL_LOG", "warn"));
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return exit::failure(&error.into()),
    };
    let outcome = runtime.block_on(async {
        match cli.command {
            Command::Echo(options) => echo::run(options).await,
            Command::Ping(options) => ping::run(options).await,
        }
    });
    // A name that is still being resolved must not hold up the exit.
    runtime.shutdown_background();
    outcome.map_or_else(|error| exit::failure(&error), |()| ExitCode::SUCCESS)
}
