//! `tchannel ping`.

use std::io::{self, Write};
use std::time::Duration;

use tchannel_core::Peer;
use tchannel_rs::{BoxError, Channel};

/// Check that a peer answers, and print how long it took
///
/// The first time includes dialing and the handshake. A peer that takes no ping frames (PyPI
/// tchannel, tchannel-java) is sent a Meta::health call instead, and any answer counts.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tchannel ping 127.0.0.1:4040\n  tchannel ping -p localhost:4040 -c 5"
)]
pub struct Options {
    #[command(flatten)]
    target: Target,
    /// How many pings to send; the first that fails ends the command
    #[arg(short, long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// The pause between pings
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = tchannel_core::parse_duration)]
    interval: Duration,
    /// How long to wait for each answer: milliseconds, or a time such as 1.5s
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = tchannel_core::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    tls: crate::tls::Options,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// The peer to ping
    #[arg(value_name = "HOST:PORT", value_parser = Peer::parse)]
    address: Option<Peer>,
    /// The same, as tcurl and yab take it
    #[arg(short, long, value_name = "HOST:PORT", value_parser = Peer::parse)]
    peer: Option<Peer>,
}

pub async fn run(options: Options) -> Result<(), BoxError> {
    let peer =
        options.target.address.or(options.target.peer).ok_or("no peer was given")?.to_string();
    let channel = options
        .tls
        .apply(Channel::builder("tchannel-cli"))
        .build()
        .map_err(|why| why.to_string())?;
    for index in 0..options.count {
        if index > 0 {
            tokio::time::sleep(options.interval).await;
        }
        let millis = channel.ping(&peer, options.timeout).await?.as_secs_f64() * 1000.0;
        writeln!(io::stdout(), "pong from {peer} in {millis:.2} ms")?;
    }
    channel.close().await;
    Ok(())
}
