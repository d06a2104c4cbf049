//! The client's half of the contract in ../../run.py.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;

/// Reads the command line, keeps calls to `echo` in flight, and prints their count.
pub async fn run<B, F>(echo: impl Fn(B) -> F + Clone + Send + 'static)
where
    B: Clone + FromIterator<u8> + PartialEq + Send + 'static,
    F: Future<Output = B> + Send,
{
    let numbers = Vec::from_iter(std::env::args().skip(3).map(|number| number.parse().unwrap()));
    let [in_flight, size, warm_up, measured] = numbers[..] else { panic!("expected four numbers") };
    let start = Instant::now() + Duration::from_millis(warm_up);
    let end = start + Duration::from_millis(measured);
    let mut workers = JoinSet::new();
    for worker in 0..in_flight {
        let (echo, body) =
            (echo.clone(), B::from_iter((0..size).map(|index| (index + worker) as u8)));
        workers.spawn(async move {
            let mut count = 0;
            loop {
                let answer = echo(body.clone()).await;
                assert!(answer == body, "wrong answer");
                match Instant::now() {
                    now if now >= end => return count,
                    now => count += u64::from(now >= start),
                }
            }
        });
    }
    println!("{}", workers.join_all().await.iter().sum::<u64>());
}
