//! The client's half of the contract in ../../measuring.py.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;

/// The command line's numbers.
#[derive(Clone, Copy)]
pub struct Load {
    pub in_flight: usize,
    pub size: usize,
    pub start: Instant,
    pub end: Instant,
}

/// How many calls have ended in the measured time, and how long the last of them took.
#[derive(Default)]
pub struct Tally(usize, Vec<Duration>);

impl Load {
    pub fn begin() -> Self {
        let numbers =
            Vec::from_iter(std::env::args().skip(3).map(|number| number.parse().unwrap()));
        let [in_flight, size, warm_up, measured] = numbers[..] else {
            panic!("expected four numbers")
        };
        println!("started");
        let start = Instant::now() + Duration::from_millis(warm_up as u64);
        Self { in_flight, size, start, end: start + Duration::from_millis(measured as u64) }
    }

    /// Counts a call that was `sent` and has just ended. Returns the time, unless that is up.
    pub fn count(&self, tally: &mut Tally, sent: Instant) -> Option<Instant> {
        let now = Some(Instant::now()).filter(|now| *now < self.end)?;
        if now >= self.start {
            match tally.1.get_mut(tally.0 % (65_536 / self.in_flight).max(1)) {
                Some(oldest) => *oldest = now - sent,
                None => tally.1.push(now - sent),
            }
            tally.0 += 1;
        }
        Some(now)
    }
}

pub fn report(tallies: Vec<Tally>) {
    let mut times = Vec::from_iter(tallies.iter().flat_map(|tally| &tally.1));
    times.sort();
    let [p50, p99] = [50, 99].map(|percent| {
        times.get(times.len() * percent / 100).map_or(0.0, |time| time.as_secs_f64() * 1e6)
    });
    println!("{} {p50} {p99}", tallies.iter().map(|tally| tally.0).sum::<usize>());
}

/// Keeps calls to `echo` in flight, and prints what it measured.
pub async fn run<B, F>(echo: impl Fn(B) -> F + Clone + Send + 'static)
where
    B: Clone + FromIterator<u8> + PartialEq + Send + 'static,
    F: Future<Output = B> + Send,
{
    let (load, mut workers) = (Load::begin(), JoinSet::new());
    for worker in 0..load.in_flight {
        let (echo, body) =
            (echo.clone(), B::from_iter((0..load.size).map(|index| (index + worker) as u8)));
        workers.spawn(async move {
            let (mut tally, mut sent) = (Tally::default(), Some(Instant::now()));
            while let Some(at) = sent {
                assert!(echo(body.clone()).await == body, "wrong answer");
                sent = load.count(&mut tally, at);
            }
            tally
        });
    }
    report(workers.join_all().await);
}
