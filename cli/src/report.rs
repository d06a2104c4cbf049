//! What `tchannel bench` found.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::json;
use tchannel_rs::{BoxError, Error};

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("max", 100.0)];
const BAR_WIDTH: u64 = 40;

pub struct Report {
    /// Microseconds, of failed calls too.
    latencies: Histogram<u64>,
    errors: BTreeMap<String, u64>,
    first_error: Option<Error>,
}

impl Default for Report {
    fn default() -> Self {
        let latencies = Histogram::new(3).expect("three digits are allowed");
        Self { latencies, errors: BTreeMap::new(), first_error: None }
    }
}

impl Report {
    pub fn calls(&self) -> u64 {
        self.latencies.len()
    }

    pub fn record(&mut self, latency: Duration, error: Option<Error>) {
        _ = self.latencies.record(latency.as_micros() as u64);
        if let Some(error) = error {
            *self.errors.entry(format!("{:?}", error.kind())).or_default() += 1;
            self.first_error.get_or_insert(error);
        }
    }

    /// In a `closed_loop`, a slow call holds back those that would have followed it at the usual
    /// pace. They are added, or a stall would count only once.
    fn corrected(&self, closed_loop: bool) -> Histogram<u64> {
        let usual = self.latencies.value_at_percentile(50.0);
        self.latencies.clone_correct(if closed_loop { usual } else { 0 })
    }

    /// Prints it, and fails with the first call that did.
    pub fn print(
        self,
        elapsed: Duration,
        closed_loop: bool,
        as_json: bool,
    ) -> Result<(), BoxError> {
        let (calls, seconds, latencies) =
            (self.calls(), elapsed.as_secs_f64(), self.corrected(closed_loop));
        let millis = |micros: u64| micros as f64 / 1000.0;
        let percentiles =
            PERCENTILES.map(|(name, at)| (name, millis(latencies.value_at_percentile(at))));
        // Each bucket ends at twice the last.
        let buckets = latencies
            .iter_log(1, 2.0)
            .map(|b| (millis(b.value_iterated_to() + 1), b.count_since_last_iteration()));
        let buckets: Vec<_> = buckets.skip_while(|(_, count)| *count == 0).collect();

        let (mut out, rate) = (io::stdout().lock(), calls as f64 / seconds);
        if as_json {
            let histogram: Vec<_> = buckets
                .iter()
                .map(|(below, count)| json!({"below_ms": below, "count": count}))
                .collect();
            let report = json!({
                "calls": calls, "seconds": seconds, "calls_per_second": rate, "errors": self.errors,
                "latency_ms": BTreeMap::from(percentiles), "histogram": histogram,
            });
            writeln!(out, "{report}")?;
        } else {
            writeln!(out, "{calls} calls in {seconds:.2} s: {rate:.0} calls/s")?;
            self.errors
                .iter()
                .try_for_each(|(kind, count)| writeln!(out, "{count} failed: {kind}"))?;
            writeln!(
                out,
                "\n{}\n",
                percentiles.map(|(name, millis)| format!("{name} {millis:.3} ms")).join("   ")
            )?;
            let tallest = buckets.iter().map(|(_, count)| *count).max().unwrap_or(1);
            for (below, count) in buckets {
                let (share, bar) = (
                    100.0 * count as f64 / latencies.len() as f64,
                    (count * BAR_WIDTH).div_ceil(tallest),
                );
                writeln!(out, "< {below:>9.3} ms {share:>6.2}% {}", "█".repeat(bar as usize))?;
            }
        }
        self.first_error.map_or(Ok(()), |error| Err(error.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_in_a_closed_loop_counts_for_the_calls_that_it_held_back() {
        let mut report = Report::default();
        (0..1000).for_each(|_| report.record(Duration::from_millis(1), None));
        report.record(Duration::from_secs(1), None);
        assert_eq!(report.corrected(false).value_at_percentile(99.0), 1000);
        // The server stood still for half of the run.
        assert!((490_000..510_000).contains(&report.corrected(true).value_at_percentile(75.0)));
    }
}
