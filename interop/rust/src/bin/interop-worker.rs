//! Our Rust front end as a worker. ../../../README.md has the contract.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use tchannel_rs::*;
use tokio::sync::Semaphore;
use tokio::time::sleep;

const MS: Duration = Duration::from_millis(1);

static STARTED: AtomicU64 = AtomicU64::new(0);
static LATE: AtomicU64 = AtomicU64::new(0);
static SLOTS: Semaphore = Semaphore::const_new(4);

fn begin(deadline: &str) {
    STARTED.fetch_add(1, Relaxed);
    let now = UNIX_EPOCH.elapsed().unwrap().as_micros();
    LATE.fetch_add(deadline.parse().is_ok_and(|deadline: u128| now > deadline).into(), Relaxed);
}

fn spin() {
    let began = Instant::now();
    while began.elapsed() < 5 * MS {}
}

async fn work(channel: &Channel, name: &str, body: Bytes, context: Context) -> Vec<u8> {
    let line = body.split(|byte| *byte == b'\n').next().filter(|line| line.len() < 4096);
    let text = String::from_utf8_lossy(line.unwrap_or_default()).into_owned();
    if ["compute", "mixed", "query", "hold", "produce"].contains(&name) {
        begin(&text);
    }
    match name {
        "compute" => spin(),
        "mixed" => {
            sleep(10 * MS).await;
            spin();
        }
        "query" => {
            let _slot = SLOTS.acquire().await;
            sleep(20 * MS).await;
        }
        "block" if text == "briefly" => spin(),
        "block" => {
            while text.starts_with('/') && !Path::new(&text).exists() {
                std::thread::sleep(5 * MS);
            }
        }
        // A task of its own outlives the handler's cancellation.
        "hold" => {
            _ = tokio::spawn(async move {
                while !Path::new(&text).exists() {
                    sleep(100 * MS).await;
                }
                drop((body, context));
            })
            .await
        }
        "produce" => {
            if !body.is_empty() {
                sleep(100 * MS).await;
            }
            return vec![b'x'; 8 << 20];
        }
        "flood" => {
            let body = Bytes::from(vec![0; 1 << 20]);
            let call = || channel.raw().call("worker", "block", body.clone()).peer(&text);
            let calls = Vec::from_iter((0..64).map(|_| call().timeout(2000 * MS).into_future()));
            let mut busy = 0;
            for call in calls {
                busy += u32::from(call.await.is_err_and(|error| error.kind() == ErrorKind::Busy));
            }
            return busy.to_string().into();
        }
        _ => return format!("{} {}", STARTED.load(Relaxed), LATE.load(Relaxed)).into(),
    }
    Vec::new()
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    env_logger::builder().parse_filters("warn").init();
    let mut builder = Channel::builder("worker");
    for word in std::env::args().skip(1) {
        builder = match word.split_once('=').ok_or("expected NAME=VALUE")? {
            ("max_concurrent_calls", "adaptive") => builder.max_concurrent_calls_adaptive(),
            ("max_concurrent_calls", limit) => builder.max_concurrent_calls(limit.parse()?),
            ("max_channel_buffer_bytes", limit) => builder.max_channel_buffer_bytes(limit.parse()?),
            ("max_queued_bytes", limit) => builder.max_queued_bytes(limit.parse()?),
            (name, _) => return Err(format!("unknown option {name}").into()),
        };
    }
    let channel: &Channel = Box::leak(Box::new(builder.build()?));
    for name in "compute mixed query block hold produce flood counts".split(' ') {
        channel.raw().register(name, move |request: Request| async move {
            Ok(Response::new(work(channel, name, request.body, request.context).await))
        })?;
    }
    // The arguments and the result are each a struct of one binary field.
    channel.thrift().register("Echo", "echo", move |request: ThriftRequest| async move {
        let data = request.body.slice(7..request.body.len() - 1);
        let space = data.iter().position(|byte| *byte == b' ').ok_or("no space")?;
        let name = str::from_utf8(&data[..space])?;
        let result = work(channel, name, data.slice(space + 1..), request.context).await;
        let len = u32::try_from(result.len())?.to_be_bytes();
        Ok(Response::new([&[11, 0, 0][..], &len, &result, &[0]].concat())
            .with_headers(request.headers))
    })?;
    println!("listening on {}", channel.listen("").await?);
    channel.closed().await;
    Ok(())
}
