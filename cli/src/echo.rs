//! `tchannel echo`.

use std::io::{self, Write};
use std::time::Duration;

use tchannel_rs::{BoxError, Channel, Request, Response};
use tokio::signal::unix::{SignalKind, signal};

/// Serve echo::echo, raw and JSON, which returns a call's headers and body
///
/// SIGINT or SIGTERM drains the server; a second one ends it at once.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tchannel echo --listen 127.0.0.1:4040")]
pub struct Options {
    /// Where to listen; port 0 is any free port
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
    listen: String,
}

pub async fn run(options: Options) -> Result<(), BoxError> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut stop =
        async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };

    let channel = Channel::new("echo")?;
    // JSON goes back as the text that came, so that no number is rounded on the way.
    for scheme in ["raw", "json"] {
        channel.scheme(scheme).register("echo", |request: Request| async {
            Ok(Response::new(request.body).with_headers(request.headers))
        })?;
    }
    let address = channel.listen(&options.listen).await?;
    writeln!(io::stdout(), "listening on {address}")?;

    stop().await;
    tokio::select! {
        () = channel.close() => {}
        () = stop() => channel.close_within(Duration::ZERO).await,
    }
    Ok(())
}
