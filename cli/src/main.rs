//! The `tchannel` command.

mod bench;
mod call;
mod client;
mod decode;
mod echo;
mod exit;
mod health;
mod input;
mod method;
mod output;
mod ping;
mod report;
mod request;
mod time;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Calls, serves and inspects TChannel services.
#[derive(Parser)]
#[command(name = "tchannel", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Call(call::Options),
    Health(health::Options),
    Ping(ping::Options),
    Echo(echo::Options),
    Bench(bench::Options),
    Decode(decode::Options),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(tchannel completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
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
            Command::Call(options) => call::run(options).await,
            Command::Health(options) => health::run(options).await,
            Command::Bench(options) => bench::run(options).await,
            Command::Decode(options) => decode::run(&options),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "tchannel", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Command::Echo(options) => echo::run(options).await,
            Command::Ping(options) => ping::run(options).await,
        }
    });
    // A name that is still being resolved must not hold up the exit.
    runtime.shutdown_background();
    outcome.map_or_else(|error| exit::failure(&error), |()| ExitCode::SUCCESS)
}

#[test]
fn the_flags_are_consistent() {
    Cli::command().debug_assert();
}
