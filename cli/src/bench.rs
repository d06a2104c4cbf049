//! `tchannel bench`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tchannel_rs::BoxError;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::client::{self, Client, Encoded};
use crate::report::Report;
use crate::request;
use crate::signals::Signals;

const DEFAULT_TIME: Duration = Duration::from_secs(10);
const BAR_STEPS: f64 = 1000.0;

/// Repeat a call, and report throughput and latency
///
/// With --rate, a call that could not start on time counts from when it should have. Without it, a
/// stall also counts for the calls that it held back. Ctrl-C ends the run early, with its report.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  tchannel bench -p localhost:4040 echo echo -r hello --time 5s
  tchannel bench -p localhost:4040 kv KeyValue::get '{"key": "a"}' --rate 2000 --json"#)]
pub struct Options {
    #[command(flatten)]
    request: request::Options,
    /// The most calls in flight
    #[arg(short, long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    concurrency: u32,
    /// Calls to start each second; by default as many as are answered
    #[arg(long, visible_alias = "rps", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Stop after this many calls
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Stop after this time [default: 10s, unless --requests is given]
    #[arg(short = 'd', long, visible_alias = "duration", value_parser = tchannel_core::parse_duration)]
    time: Option<Duration>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: client::Options,
}

struct Run {
    client: Client,
    call: Encoded,
    start: Instant,
    rate: Option<u32>,
    requests: Option<u64>,
    time: Option<Duration>,
    /// How many calls have been started, and what became of them.
    progress: Mutex<(u64, Report)>,
}

pub async fn run(options: Options) -> Result<(), BoxError> {
    let Options { rate, requests, .. } = options;
    let client = Client::new(options.client, &options.request.service)?;
    let (call, _) = options.request.encode(&client).await?;
    // This dials, and shows a mistake once, not thousands of times.
    client.send(&call).await?;

    let time = options.time.or(requests.is_none().then_some(DEFAULT_TIME));
    let run = Arc::new(Run {
        client,
        call,
        start: Instant::now(),
        rate,
        requests,
        time,
        progress: Mutex::default(),
    });
    let mut interrupt = Signals::interrupt()?;
    let workers: JoinSet<()> = (0..options.concurrency).map(|_| Arc::clone(&run).work()).collect();
    let bar = ProgressBar::new(BAR_STEPS as u64)
        .with_style(ProgressStyle::with_template("{bar:40} {percent}% {msg}")?);
    tokio::select! {
        _ = workers.join_all() => {}
        () = interrupt.next() => {}
        () = run.show_progress(&bar) => {}
    }
    bar.finish_and_clear();

    let (elapsed, report) = (run.start.elapsed(), std::mem::take(&mut run.progress().1));
    report.print(elapsed, rate.is_none(), options.json)
}

impl Run {
    async fn work(self: Arc<Self>) {
        while let Some(due) = self.next_due() {
            // A timer's own lateness is not the server's.
            let start = if Instant::now() < due {
                tokio::time::sleep_until(due).await;
                Instant::now()
            } else {
                due
            };
            let outcome = self.client.send(&self.call).await;
            self.progress().1.record(start.elapsed(), outcome.err());
            // A call that fails at once would never let the other tasks run.
            tokio::task::consume_budget().await;
        }
    }

    /// When the next call is to start, if there is one.
    fn next_due(&self) -> Option<Instant> {
        let (started, elapsed) = (&mut self.progress().0, self.start.elapsed());
        let due = self.rate.map_or(elapsed, |rate| Duration::from_secs(*started) / rate);
        let over = self.time.is_some_and(|time| due.max(elapsed) >= time)
            || self.requests == Some(*started);
        *started += u64::from(!over);
        (!over).then(|| self.start + due)
    }

    /// Draws only on a terminal, and never returns.
    async fn show_progress(&self, bar: &ProgressBar) {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let (calls, elapsed) = (self.progress().1.calls(), self.start.elapsed());
            let by_time = self.time.map_or(0.0, |time| elapsed.div_duration_f64(time));
            let by_count = self.requests.map_or(0.0, |requests| calls as f64 / requests as f64);
            bar.set_message(format!("{calls} calls"));
            bar.set_position((by_time.max(by_count) * BAR_STEPS) as u64);
        }
    }

    fn progress(&self) -> MutexGuard<'_, (u64, Report)> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
