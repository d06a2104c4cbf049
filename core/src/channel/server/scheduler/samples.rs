//! A sliding window over the last few measurements of a time.

use std::time::Duration;

const WINDOW: usize = 5;

/// Starts as zeroes, so its median is 0 until most of the window has been measured.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Samples {
    nanos: [u64; WINDOW],
    next: usize,
}

impl Samples {
    #[inline]
    pub fn record(&mut self, time: Duration) {
        self.nanos[self.next % WINDOW] = time.as_nanos() as u64;
        self.next += 1;
    }

    /// A typical value, which one or two outliers do not move.
    pub fn median(&self) -> Duration {
        let mut sorted = self.nanos;
        sorted.sort_unstable();
        Duration::from_nanos(sorted[WINDOW / 2])
    }

    pub fn max(&self) -> Duration {
        Duration::from_nanos(self.nanos.into_iter().max().unwrap_or_default())
    }
}
