//! An adaptive concurrency limiter, for handlers that queue on something that the channel cannot
//! see. It owns the limit, and each handler's latency without load, which is its baseline.
//!
//! By Little's law, the latency of a saturated resource grows with the number of requests in it. A
//! request that started beside `concurrency` others and took `latency` therefore says that the limit
//! should be `concurrency × target / latency`. This is the gradient of Envoy's and bRPC's limiters.
//! Unlike theirs, this one sets no limit until latency has passed the target, and takes the target
//! from the callers' deadlines as well as from the baseline.

use std::time::{Duration, Instant};

use super::samples::Samples;
use crate::HandlerId;

/// A timer or an answer that is this late shows that the process lacks CPU time.
const LAG: Duration = Duration::from_millis(3);
/// A limiter that the program has not asked for stops this long after the last lag.
const LAG_MEMORY: Duration = Duration::from_millis(100);
/// A limit that has held no request back for this long is lifted.
const UNUSED_LIMIT_LIFE: Duration = Duration::from_secs(1);
/// The target latency is half of the deadline, but between these multiples of the baseline.
const TOLERANCE: [f64; 2] = [1.5, 4.0];
/// Latency up to this many seconds is tolerated whatever the baseline, if the deadline allows it.
const ALWAYS_TOLERATED: f64 = 0.05;
/// A moving average covers about this many requests.
const AVERAGE_SPAN: u32 = 12;
/// An average of fewer requests is too noisy to stay as a baseline.
const BASELINE_SAMPLES: u32 = 4;
/// Starts may be this much closer together than their spacing, since timers are no finer.
const SPACING_SLACK: Duration = Duration::from_millis(2);

/// A handler that has answered, or has missed its deadline.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    pub handler: HandlerId,
    /// The handlers that ran when it started, itself included.
    pub concurrency: usize,
    /// No other ran when it started or when it ended.
    pub was_alone: bool,
    pub latency: Duration,
    /// The time that its caller allowed.
    pub ttl: Duration,
    /// If it missed its deadline, how long after that the channel learned of it.
    pub overdue: Option<Duration>,
}

/// An exponentially weighted moving average, which begins as a plain one.
#[derive(Clone, Copy, Debug, Default)]
struct Average {
    value: f64,
    count: u32,
}

impl Average {
    #[inline]
    fn add(&mut self, sample: f64) {
        self.count = AVERAGE_SPAN.min(self.count + 1);
        self.value += (sample - self.value) / f64::from(self.count);
    }
}

/// One handler's latency. The average and the baseline are in seconds.
#[derive(Debug, Default)]
struct Latency {
    recent: Samples,
    average: Average,
    /// The lowest that the average has been.
    baseline: f64,
}

/// Averages over the requests of all handlers.
#[derive(Debug, Default)]
struct Gradient {
    concurrency: Average,
    target: Average,
    latency: Average,
    /// The highest concurrency and latency since latency was last on target.
    peak: (f64, f64),
}

#[derive(Debug)]
pub(super) struct Limiter {
    /// The program has asked for a limiter. Otherwise it acts only while the process lags.
    always_on: bool,
    latencies: Vec<Latency>,
    gradient: Gradient,
    /// The limit, and when it was set or last held a request back.
    limit: Option<(usize, Instant)>,
    last_lag: Option<Instant>,
    /// Under a limit, the time before which no further handler starts.
    next_start: Option<Instant>,
}

impl Limiter {
    pub fn new(always_on: bool) -> Self {
        let (latencies, gradient, limit, last_lag, next_start) = Default::default();
        Self { always_on, latencies, gradient, limit, last_lag, next_start }
    }

    /// Forgets the latency of a handler that is new or has been replaced.
    pub fn add_handler(&mut self, handler: HandlerId) {
        match self.latencies.get_mut(handler.0 as usize) {
            Some(old) => *old = Latency::default(),
            None => self.latencies.push(Latency::default()),
        }
    }

    pub fn limit(&self) -> Option<usize> {
        self.limit.map(|(limit, _)| limit)
    }

    pub fn typical_latency(&self, handler: HandlerId) -> Duration {
        self.latencies[handler.0 as usize].recent.median()
    }

    /// Whether another handler may start beside those that are `running`.
    #[inline]
    pub fn has_room(&mut self, now: Instant, running: usize) -> bool {
        self.limit.is_none() || self.has_room_under_limit(now, running)
    }

    fn has_room_under_limit(&mut self, now: Instant, running: usize) -> bool {
        let is_on = self.is_on(now);
        self.limit.take_if(|(_, used)| !is_on || now > *used + UNUSED_LIMIT_LIFE);
        let reached = self.limit.as_mut().filter(|(limit, _)| running >= *limit);
        reached.map(|(_, used)| *used = now).is_none() && self.next_start(now).is_none()
    }

    /// When the next handler may start, if that is after `now`.
    pub fn next_start(&self, now: Instant) -> Option<Instant> {
        self.next_start.filter(|next| now < *next && self.limit.is_some())
    }

    /// Counts a start. Under a limit, starts are spread over the handler's latency, as BBR paces its
    /// packets. Handlers that start together would otherwise all wait, and all work, at once.
    #[inline]
    pub fn start(&mut self, now: Instant, handler: HandlerId) {
        if let Some((limit, _)) = self.limit {
            let spacing = self.latencies[handler.0 as usize].baseline / limit as f64;
            let earliest = now.checked_sub(SPACING_SLACK).unwrap_or(now);
            let last = self.next_start.map_or(earliest, |next| next.max(earliest));
            self.next_start = Some(last + Duration::from_secs_f64(spacing));
        }
    }

    /// A timer has fired `lateness` after it was due. That keeps a limit, but never starts one.
    pub fn record_timer(&mut self, now: Instant, lateness: Duration) {
        if lateness >= LAG && self.limit.is_some() {
            self.last_lag = Some(now);
        }
    }

    #[inline]
    pub fn record(&mut self, now: Instant, outcome: Outcome) {
        let Outcome { handler, was_alone, latency, ttl, overdue, .. } = outcome;
        let own = &mut self.latencies[handler.0 as usize];
        // How long a late handler would have taken is unknown, and is taken to be twice its time.
        let seconds = overdue.map_or(latency, |_| latency.max(2 * ttl)).as_secs_f64();
        own.recent.record(latency);
        own.average.add(seconds);
        if own.average.count <= BASELINE_SAMPLES {
            own.baseline = own.average.value;
        } else if was_alone {
            // It has waited for no other handler, so its latency is a baseline even if it is higher.
            own.baseline = own.baseline.midpoint(seconds);
        }
        own.baseline = own.baseline.min(own.average.value);
        let baseline = own.baseline;
        if overdue.is_some_and(|overdue| overdue >= LAG) {
            if !self.is_on(now) {
                self.gradient = Gradient::default();
            }
            self.last_lag = Some(now);
        }
        if self.is_on(now) {
            self.adjust(now, outcome, seconds, target(baseline, ttl.as_secs_f64()));
        }
    }

    #[inline]
    fn is_on(&self, now: Instant) -> bool {
        self.always_on || self.last_lag.is_some_and(|lag| now < lag + LAG_MEMORY)
    }

    fn adjust(&mut self, now: Instant, outcome: Outcome, seconds: f64, wanted: f64) {
        let Gradient { concurrency, target, latency, peak } = &mut self.gradient;
        concurrency.add(outcome.concurrency as f64);
        target.add(wanted);
        latency.add(seconds);
        let (concurrency, gradient) = (concurrency.value, target.value / latency.value.max(1e-6));
        *peak = match gradient < 0.95 && outcome.overdue.is_none() {
            true => (peak.0.max(concurrency), peak.1.max(latency.value)),
            false => (0.0, 0.0),
        };
        if concurrency <= peak.0 / 2.0 && latency.value >= 0.8 * peak.1 {
            // Half the concurrency was no quicker, so the handlers are slow for another reason.
            self.latencies.iter_mut().for_each(|own| own.baseline = own.average.value);
            (self.gradient, self.limit) = Default::default();
            return;
        }
        let ideal = concurrency * gradient;
        let ideal = (if gradient < 1.0 { ideal.floor() } else { ideal.ceil() } as usize).max(1);
        match &mut self.limit {
            // The averages lag behind, so the limit rises only as far as this request bears out.
            Some((limit, _)) => {
                let borne_out = (outcome.concurrency as f64 * wanted / seconds.max(1e-6)).ceil();
                let highest = if outcome.overdue.is_some() {
                    *limit
                } else {
                    (*limit).max(borne_out as usize)
                };
                *limit = ideal.min(highest);
            }
            None => self.limit = (gradient < 1.0).then_some((ideal, now)),
        }
    }
}

/// The latency to aim for. All three times are seconds.
fn target(baseline: f64, ttl: f64) -> f64 {
    let [least, most] = TOLERANCE.map(|factor| factor * baseline);
    let tolerated = (ttl / 2.0).clamp(least, most.max(ALWAYS_TOLERATED));
    tolerated.min((0.8 * ttl).max(1.1 * baseline))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_follows_the_deadline_within_multiples_of_the_baseline() {
        // In milliseconds: the baseline, the deadline and the target.
        for (baseline, ttl, expected) in [
            (20, 100, 50),
            (20, 30_000, 80),
            (1, 30_000, 50),
            (1, 20, 10),
            (50, 100, 75),
            (60, 100, 80),
            (200, 100, 220),
        ] {
            let seconds = target(f64::from(baseline) / 1e3, f64::from(ttl) / 1e3);
            assert_eq!((seconds * 1e3).round() as i32, expected, "{baseline} ms of {ttl}");
        }
    }
}
