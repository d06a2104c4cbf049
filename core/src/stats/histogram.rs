//! A log-linear latency histogram, with four buckets for each doubling of the microseconds.

use std::time::Duration;

/// Enough for the longest deadline.
const BUCKETS: usize = 4 * 42;

#[derive(Clone, Debug)]
pub(super) struct Histogram {
    pub count: u64,
    micros: u64,
    longest: u64,
    buckets: [u64; BUCKETS],
}

impl Default for Histogram {
    fn default() -> Self {
        Self { count: 0, micros: 0, longest: 0, buckets: [0; BUCKETS] }
    }
}

/// The microseconds at which a bucket ends.
fn end_of(bucket: usize) -> u64 {
    if bucket < 4 { bucket as u64 + 1 } else { (5 + bucket as u64 % 4) << (bucket / 4 - 1) }
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, time: Duration) {
        let micros = time.as_secs() * 1_000_000 + u64::from(time.subsec_micros());
        let shift = (micros | 4).ilog2() as usize - 2;
        self.buckets[(4 * shift + (micros >> shift) as usize).min(BUCKETS - 1)] += 1;
        self.count += 1;
        self.micros = self.micros.saturating_add(micros);
        self.longest = self.longest.max(micros);
    }

    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.micros)
    }

    /// How many times were below `micros`, a power of two.
    pub fn count_below(&self, micros: u64) -> u64 {
        (0..BUCKETS).take_while(|bucket| end_of(*bucket) <= micros).map(|at| self.buckets[at]).sum()
    }

    pub fn quantile(&self, share: f64) -> Duration {
        let (wanted, mut seen) = ((share * self.count as f64).ceil() as u64, 0);
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen >= wanted
        });
        Duration::from_micros(bucket.map_or(0, end_of).min(self.longest))
    }
}

#[test]
fn quantiles_are_rounded_up_by_a_quarter_at_most() {
    for micros in (0..40).map(|power| (1.9f64.powi(power)) as u64) {
        let mut histogram = Histogram::default();
        [0, micros, 1 << 40].into_iter().for_each(|us| histogram.record(Duration::from_micros(us)));
        let median = histogram.quantile(0.5).as_micros() as u64;
        assert!((micros..=micros + micros / 4 + 1).contains(&median), "{micros} gave {median}");
        assert_eq!(histogram.count_below(1024), 1 + u64::from(micros < 1024));
    }
}
