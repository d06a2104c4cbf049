//! A server that finishes its running calls on SIGTERM.

use std::time::Duration;

use signal_hook::consts::SIGTERM;
use signal_hook::iterator::Signals;
use tchannel_rs::{BoxError, Channel, Request, Response};

async fn echo(request: Request) -> Result<Response, BoxError> {
    tokio::time::sleep(Duration::from_millis(500)).await;
    Ok(Response::new(request.body))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut signals = Signals::new([SIGTERM])?;
    let channel = Channel::new("slow")?;
    channel.raw().register("echo", echo)?;
    println!("listening on {}", channel.listen("127.0.0.1:0").await?);

    tokio::task::spawn_blocking(move || signals.forever().next()).await?;
    channel.close().await;
    Ok(())
}
