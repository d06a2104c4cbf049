//! Our Rust front end, on tokio's default runtime. ../../measuring.py has the contract.

mod floor;
mod load;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tchannel_rs::{BoxError, Bytes, Channel, Request, Response};

/// A struct with one binary field, as generated code would write it.
fn encode(field: u8, data: &[u8]) -> Bytes {
    [&[11, 0, field][..], &(data.len() as u32).to_be_bytes(), data, &[0]].concat().into()
}

fn decode(field: u8, body: &Bytes) -> Result<Bytes, BoxError> {
    match **body {
        [11, 0, id, a, b, c, d, ref data @ .., 0]
            if id == field && u32::from_be_bytes([a, b, c, d]) as usize == data.len() =>
        {
            Ok(body.slice_ref(data))
        }
        _ => Err("not a struct with one binary field".into()),
    }
}

/// A number in the environment.
fn setting(name: &str) -> Option<usize> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

async fn serve() -> Result<(), BoxError> {
    let work = Duration::from_micros(setting("WORK_MICROS").unwrap_or(0) as u64);
    let (mut channels, mut addresses) = (Vec::new(), Vec::new());
    for _ in 0..setting("PEERS").unwrap_or(1) {
        let channel = Channel::new("echo")?;
        channel.raw().register("echo", move |request: Request| async move {
            if !work.is_zero() {
                let until = Instant::now() + work;
                while Instant::now() < until {}
            }
            Ok(Response::new(request.body).with_headers(request.headers))
        })?;
        channel.thrift().register("Echo", "echo", |request| async move {
            Ok(Response::new(encode(0, &decode(1, &request.body)?)))
        })?;
        addresses.push(channel.listen("").await?);
        channels.push(channel);
    }
    println!("listening on {}", addresses.join(","));
    channels[0].closed().await;
    Ok(())
}

async fn call_thrift(peer: String) -> Result<(), BoxError> {
    let channel = Channel::builder("echo").peers([peer]).build()?;
    load::run(move |body: Bytes| {
        let call = channel.thrift().call("echo", "Echo", "echo", encode(1, &body)).into_future();
        async { decode(0, &call.await.unwrap().body).unwrap() }
    })
    .await;
    Ok(())
}

/// Each of `count` channels has a connection, and they take turns.
async fn call_on_many(address: &str, count: usize) -> Result<(), BoxError> {
    let mut channels = Vec::new();
    for _ in 0..count {
        let channel = Channel::builder("echo").peers([address]).build()?;
        channel.raw().call("echo", "echo", "").await?;
        channels.push(channel);
    }
    let shared = Arc::new((channels, AtomicUsize::new(0)));
    load::run(move |body: Bytes| {
        let channel = &shared.0[shared.1.fetch_add(1, Ordering::Relaxed) % count];
        let call = channel.raw().call("echo", "echo", body).into_future();
        async { call.await.unwrap().body }
    })
    .await;
    Ok(())
}

async fn call(addresses: &str) -> Result<(), BoxError> {
    let channel = Channel::builder("echo").peers(addresses.split(',')).build()?;
    if let Some(len) = setting("BESIDE_BYTES") {
        let (channel, body) = (channel.clone(), Bytes::from(vec![1; len]));
        tokio::spawn(async move {
            while channel.raw().call("echo", "echo", body.clone()).await.is_ok() {}
        });
    }
    load::run(move |body: Bytes| {
        let call = channel.raw().call("echo", "echo", body).into_future();
        async { call.await.unwrap().body }
    })
    .await;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    match (std::env::args().nth(2), std::env::var("MODE").unwrap_or_default().as_str()) {
        (None, "floor") => Ok(floor::serve()?),
        (Some(address), "floor") => Ok(floor::call(&address)?),
        (None, _) => serve().await,
        (Some(address), "multiplex") => {
            call_thrift(format!("ttheader://{address}?multiplex")).await
        }
        (Some(address), "pooled") => call_thrift(format!("ttheader://{address}")).await,
        (Some(address), _) => match setting("CONNECTIONS") {
            Some(count) => call_on_many(&address, count).await,
            None => call(&address).await,
        },
    }
}
