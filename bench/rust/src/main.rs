//! Our Rust front end, on tokio's default runtime. ../../run.py has the contract.

use std::time::{Duration, Instant};

use tchannel_rs::{BoxError, Bytes, Channel, Request, Response};
use tokio::task::JoinSet;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let channel = Channel::new("echo")?;
    let arguments: Vec<String> = std::env::args().skip(2).collect();
    let Some((peer, numbers)) = arguments.split_first() else {
        channel.raw().register("echo", |request: Request| async {
            Ok(Response::new(request.body).with_headers(request.headers))
        })?;
        println!("listening on {}", channel.listen("").await?);
        channel.closed().await;
        return Ok(());
    };

    let numbers = numbers.iter().map(|number| number.parse()).collect::<Result<Vec<u64>, _>>()?;
    let [in_flight, size, warm_up, measured] = numbers[..] else {
        return Err("expected four numbers".into());
    };
    let start = Instant::now() + Duration::from_millis(warm_up);
    let end = start + Duration::from_millis(measured);
    let mut workers = JoinSet::new();
    for worker in 0..in_flight {
        let (channel, peer) = (channel.clone(), peer.clone());
        let body: Bytes = (0..size).map(|index| (index + worker) as u8).collect();
        workers.spawn(async move {
            let mut count = 0;
            loop {
                let call = channel.raw().call("echo", "echo", body.clone());
                let response = call.peer(&peer).timeout(Duration::from_secs(30)).await.unwrap();
                assert!(response.body == body, "wrong answer");
                match Instant::now() {
                    now if now >= end => return count,
                    now => count += u64::from(now >= start),
                }
            }
        });
    }
    println!("{}", workers.join_all().await.iter().sum::<u64>());
    Ok(())
}
