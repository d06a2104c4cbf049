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
/// A limiter that the program has not asked for stops this long after the last lag, and twice that
/// lag later, since a process that lags may not be heard from sooner.
const LAG_MEMORY: Duration = Duration::from_millis(100);
/// A limit that has not mattered for this long is lifted.
const UNUSED_LIMIT_LIFE: Duration = Duration::from_secs(1);
/// The target latency is half of the deadline, but between these multiples of the baseline.
const TOLERANCE: [f64; 2] = [1.5, 4.0];
/// Latency up to this many seconds is tolerated whatever the baseline, if the deadline allows it.
const ALWAYS_TOLERATED: f64 = 0.05;
/// A moving average covers about this many requests.
const AVERAGE_SPAN: u32 = 12;
/// An average of fewer requests is too noisy for a lasting baseline, or for a limit.
const BASELINE_SAMPLES: u32 = 4;
/// Starts may be this much closer together than their spacing, since timers are no finer.
const SPACING_SLACK: Duration = Duration::from_millis(2);
/// All handlers share the spacing, so a slow one adds no more than this.
const MAX_SPACING: Duration = Duration::from_millis(10);
/// A latency counts as at most this many times its target, so that one outlier sets no limit.
const OUTLIER: f64 = 4.0;

/// What is kept of a handler's start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Permit {
    since: Instant,
    /// The handlers that ran then, itself included.
    concurrency: u32,
    epoch: u32,
}

/// A handler that has answered, or has missed its deadline.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    pub handler: HandlerId,
    /// The time that its caller allowed.
    pub ttl: Duration,
    /// If it missed its deadline, how long after that the channel learned of it.
    pub overdue: Option<Duration>,
}

/// One request's part in the gradient. Times are seconds.
#[derive(Clone, Copy)]
struct Sample {
    concurrency: f64,
    target: f64,
    seconds: f64,
    is_late: bool,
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
struct Limit {
    handlers: usize,
    /// When the limit was set, or last mattered: it was reached, or more requests than that waited.
    last_used: Instant,
    /// When a handler last started or ended.
    last_progress: Instant,
    /// The time before which no further handler starts.
    next_start: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Limiter {
    /// The program has asked for a limiter. Otherwise it acts only while the process lags.
    always_on: bool,
    latencies: Vec<Latency>,
    gradient: Gradient,
    limit: Option<Limit>,
    /// The running handlers that count against the limit, which are those of the current epoch.
    running: usize,
    epoch: u32,
    /// Until when the process is taken to lag.
    lags_until: Option<Instant>,
    /// When a handler answered dangerously late, if the driver has not polled since.
    slow_answer: Option<Instant>,
}

impl Limiter {
    pub fn new(always_on: bool) -> Self {
        Self { always_on, ..Self::default() }
    }

    /// Forgets the latency of a handler that is new or has been replaced.
    pub fn add_handler(&mut self, handler: HandlerId) {
        match self.latencies.get_mut(handler.0 as usize) {
            Some(old) => *old = Latency::default(),
            None => self.latencies.push(Latency::default()),
        }
    }

    pub fn limit(&self) -> Option<usize> {
        self.limit.as_ref().map(|limit| limit.handlers)
    }

    pub fn typical_latency(&self, handler: HandlerId) -> Duration {
        self.latencies[handler.0 as usize].recent.median()
    }

    /// Whether a handler may start for one of the requests that are `waiting`.
    #[inline]
    pub fn has_room(&mut self, now: Instant, waiting: usize) -> bool {
        self.limit.is_none() || self.has_room_under_limit(now, waiting)
    }

    fn has_room_under_limit(&mut self, now: Instant, waiting: usize) -> bool {
        let is_on = self.is_on(now);
        let in_use = |limit: &&mut Limit| is_on && now <= limit.last_used + UNUSED_LIMIT_LIFE;
        let Some(limit) = self.limit.as_mut().filter(in_use) else {
            (self.gradient, self.limit) = Default::default();
            return true;
        };
        if self.running >= limit.handlers || waiting > limit.handlers {
            limit.last_used = now;
        }
        if self.running >= limit.handlers {
            // Handlers that hang must not hold the limit for ever. They are written off.
            let patience = Duration::from_secs_f64(2.0 * self.gradient.target.value);
            if now < limit.last_progress + patience.min(UNUSED_LIMIT_LIFE) {
                return false;
            }
            (self.running, self.epoch) = (0, self.epoch.wrapping_add(1));
        }
        limit.next_start <= now
    }

    /// When the next handler may start, if that is after `now`.
    pub fn next_start(&self, now: Instant) -> Option<Instant> {
        self.limit.as_ref().map(|limit| limit.next_start).filter(|next| now < *next)
    }

    /// Counts a start. Under a limit, starts are spread over the handler's latency, as BBR paces its
    /// packets. Handlers that start together would otherwise all wait, and all work, at once.
    #[inline]
    pub fn start(&mut self, now: Instant, handler: HandlerId) -> Permit {
        if let Some(limit) = &mut self.limit {
            let spacing = self.latencies[handler.0 as usize].baseline / limit.handlers as f64;
            let last = limit.next_start.max(now.checked_sub(SPACING_SLACK).unwrap_or(now));
            limit.next_start = last + Duration::from_secs_f64(spacing).min(MAX_SPACING);
            limit.last_progress = now;
        }
        self.running += 1;
        Permit { since: now, concurrency: self.running as u32, epoch: self.epoch }
    }

    /// A handler has ended.
    #[inline]
    pub fn end(&mut self, now: Instant, permit: Permit) {
        self.running -= usize::from(permit.epoch == self.epoch);
        self.limit.iter_mut().for_each(|limit| limit.last_progress = now);
    }

    /// The driver polls, as it does as soon as it can after an answer.
    #[inline]
    pub fn record_poll(&mut self, now: Instant) {
        if let Some(answered) = self.slow_answer.take() {
            self.record_lag(now, now - answered);
        }
    }

    /// A timer has fired `lateness` after it was due. That keeps a limit, but never starts one.
    pub fn record_timer(&mut self, now: Instant, lateness: Duration) {
        if self.limit.is_some() {
            self.record_lag(now, lateness);
        }
    }

    /// While handlers are close to their deadlines, something that was ready to run has waited for `lag`.
    pub fn record_lag(&mut self, now: Instant, lag: Duration) {
        if lag >= LAG {
            let until = now + LAG_MEMORY + 2 * lag.min(UNUSED_LIMIT_LIFE);
            self.lags_until = self.lags_until.max(Some(until));
        }
    }

    /// Learns from a handler that has answered or missed its deadline, before it is counted as ended.
    #[inline]
    pub fn record(&mut self, now: Instant, permit: Permit, outcome: Outcome) {
        let Outcome { handler, ttl, overdue } = outcome;
        let (own, latency) = (&mut self.latencies[handler.0 as usize], now - permit.since);
        // How long a late handler would have taken is unknown, and is taken to be twice its time.
        let seconds = overdue.map_or(latency, |_| latency.max(2 * ttl)).as_secs_f64();
        own.recent.record(latency);
        own.average.add(seconds);
        if own.average.count <= BASELINE_SAMPLES {
            own.baseline = own.average.value;
        } else if permit.concurrency == 1 && self.running == 1 {
            // It has waited for no other handler, so its latency is a baseline even if it is higher.
            own.baseline = own.baseline.midpoint(seconds);
        }
        own.baseline = own.baseline.min(own.average.value);

        let (baseline, ttl) = (own.baseline, ttl.as_secs_f64());
        let is_slow = seconds > (ttl / 2.0).max(TOLERANCE[0] * baseline);
        if is_slow {
            self.slow_answer.get_or_insert(now);
            overdue.into_iter().for_each(|overdue| self.record_lag(now, overdue));
        }
        if is_slow || self.is_on(now) {
            let (concurrency, target) = (permit.concurrency.into(), target(baseline, ttl));
            self.adjust(now, Sample { concurrency, target, seconds, is_late: overdue.is_some() });
        }
    }

    #[inline]
    fn is_on(&self, now: Instant) -> bool {
        self.always_on || self.lags_until.is_some_and(|until| now < until)
    }

    fn adjust(&mut self, now: Instant, sample: Sample) {
        let Gradient { concurrency, target, latency, peak } = &mut self.gradient;
        let seconds = sample.seconds.min(OUTLIER * sample.target).max(1e-6);
        concurrency.add(sample.concurrency);
        target.add(sample.target);
        latency.add(seconds);
        let (concurrency, gradient) = (concurrency.value, target.value / latency.value);
        let is_exact = !sample.is_late && sample.seconds <= seconds;
        *peak = match gradient < 0.95 && is_exact {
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
        if let Some(Limit { handlers, .. }) = &mut self.limit {
            // The averages lag behind, so the limit rises only as far as this request bears out.
            let borne_out = (sample.concurrency * sample.target / seconds).ceil() as usize;
            *handlers =
                ideal.min(if sample.is_late { *handlers } else { borne_out.max(*handlers) });
        } else if gradient < 1.0 && latency.count >= BASELINE_SAMPLES {
            let (last_used, last_progress, next_start) = (now, now, now);
            self.limit = Some(Limit { handlers: ideal, last_used, last_progress, next_start });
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
