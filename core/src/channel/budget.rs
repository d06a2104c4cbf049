//! Keeps retries from multiplying the load on a service that is failing.

use std::time::{Duration, Instant};

/// Calls count for between one and two of these.
const WINDOW: Duration = Duration::from_secs(5);
/// Retries that are allowed however few calls there were.
const RESERVE: usize = 100;

#[derive(Debug, Default)]
pub(super) struct RetryBudget {
    ends: Option<Instant>,
    /// In this window, and in the one before.
    calls: [usize; 2],
    retries: [usize; 2],
}

impl RetryBudget {
    #[inline]
    pub fn count_call(&mut self, now: Instant) {
        self.advance(now);
        self.calls[0] += 1;
    }

    pub fn allows(&mut self, now: Instant, percent: usize) -> bool {
        self.advance(now);
        let [calls, retries] = [self.calls, self.retries].map(|[this, last]| this + last);
        retries < RESERVE + calls.saturating_mul(percent) / 100
    }

    /// Counts a retry, if one is allowed.
    pub fn spend(&mut self, now: Instant, percent: usize) -> bool {
        let allowed = self.allows(now, percent);
        self.retries[0] += usize::from(allowed);
        allowed
    }

    #[inline]
    fn advance(&mut self, now: Instant) {
        if self.ends.is_none_or(|ends| ends <= now) {
            let recent = self.ends.replace(now + WINDOW).is_some_and(|ends| now < ends + WINDOW);
            for counts in [&mut self.calls, &mut self.retries] {
                *counts = [0, if recent { counts[0] } else { 0 }];
            }
        }
    }
}
