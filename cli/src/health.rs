//! `tchannel health`.

use std::io::{self, Write};

use serde_json::Value;
use tchannel_core::text::printable;
use tchannel_rs::{BoxError, Bytes};

use crate::client::{self, Client};
use crate::exit::Reported;
use crate::method::Method;

/// Ask a service whether it is healthy
///
/// Prints OK or NOT OK, and any message. For NOT OK the exit code is 124.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tchannel health -p localhost:4040 kv --traffic")]
pub struct Options {
    /// The TChannel service; npm tchannel and tchannel-java answer only under their own name
    #[arg(default_value = "tchannel")]
    service: String,
    /// Ask whether it wants traffic, not just whether it runs
    #[arg(long)]
    traffic: bool,
    #[command(flatten)]
    client: client::Options,
}

pub async fn run(options: Options) -> Result<(), BoxError> {
    check(&Client::new(options.client, &options.service)?, options.traffic).await
}

pub async fn check(client: &Client, traffic: bool) -> Result<(), BoxError> {
    let method = Method::of_meta("Meta::health")?;
    let call = method
        .encode(Bytes::new(), if traffic { r#"{"hr": {"type": "TRAFFIC"}}"# } else { "{}" })?;
    let status: Value =
        serde_json::from_str(&method.decode(&client.send(&call).await?.body, false)?)?;
    let ok = status["ok"] == true;
    let message = status["message"].as_str().filter(|message| !message.is_empty());
    let message = message.map(|message| format!(": {}", printable(message))).unwrap_or_default();
    writeln!(io::stdout(), "{}{message}", if ok { "OK" } else { "NOT OK" })?;
    if ok { Ok(()) } else { Err(Reported::UNHEALTHY.into()) }
}
