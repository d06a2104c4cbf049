//! A retry budget: keeps retries and backup requests from multiplying the load on a service that is
//! failing. It owns the counts of the service's recent calls and retries.

use std::time::{Duration, Instant};

/// The counts cover the current window and the one before.
const WINDOW: Duration = Duration::from_secs(5);
/// Retries that are allowed however few calls there were.
const RESERVE: usize = 100;

#[derive(Debug, Default)]
pub struct RetryBudget {
    window_ends: Option<Instant>,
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

    /// Whether one more retry would stay within the reserve and `percent` of the calls.
    pub fn allows(&mut self, now: Instant, percent: usize) -> bool {
        self.advance(now);
        let [calls, retries] = [self.calls, self.retries].map(|[this, last]| this + last);
        retries < RESERVE + calls.saturating_mul(percent) / 100
    }

    /// Counts a retry if one is allowed, and returns whether it was.
    pub fn try_spend(&mut self, now: Instant, percent: usize) -> bool {
        let allowed = self.allows(now, percent);
        self.retries[0] += usize::from(allowed);
        allowed
    }

    #[inline]
    fn advance(&mut self, now: Instant) {
        if self.window_ends.is_none_or(|ends| ends <= now) {
            let last_end = self.window_ends.replace(now + WINDOW);
            let recent = last_end.is_some_and(|ends| now < ends + WINDOW);
            for counts in [&mut self.calls, &mut self.retries] {
                *counts = [0, if recent { counts[0] } else { 0 }];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_are_a_reserve_and_a_share_of_recent_calls() {
        // Calls and retries at second 0, the percentage, and the retries left some seconds later.
        for (calls, spent, percent, later, left) in [
            (0, 0, 20, 0, 100),
            (1000, 0, 20, 0, 300),
            (1000, 0, 0, 0, 100),
            (1000, 250, 20, 4, 50),
            (1000, 250, 20, 9, 50),
            (1000, 250, 20, 10, 100),
        ] {
            let (mut budget, start) = (RetryBudget::default(), Instant::now());
            (0..calls).for_each(|_| budget.count_call(start));
            assert!((0..spent).all(|_| budget.try_spend(start, percent)));
            let now = start + Duration::from_secs(later);
            let allowed = (0..1000).filter(|_| budget.try_spend(now, percent)).count();
            assert_eq!(allowed, left, "{calls} calls, {spent} spent, {percent}%, after {later} s");
        }
    }
}
