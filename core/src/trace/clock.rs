//! Converts the engine's monotonic `Instant`s to wall-clock time, without reading a clock.

use std::time::Instant;

pub(super) struct Clock {
    /// A reference instant, and its Unix time in microseconds.
    origin: (Instant, i64),
    /// The latest conversion, in milliseconds. All calls in one read or one loop turn share an
    /// instant.
    last: (Instant, i64),
}

impl Clock {
    pub fn new(now: Instant, micros: i64) -> Self {
        Self { origin: (now, micros), last: (now, micros / 1000) }
    }

    /// The Unix time of `now`, in milliseconds.
    #[inline(always)]
    pub fn millis(&mut self, now: Instant) -> i64 {
        if now != self.last.0 {
            self.last = (now, self.micros(now) / 1000);
        }
        self.last.1
    }

    /// `now` may precede the origin, if another thread has set the clock since `now` was read.
    fn micros(&self, now: Instant) -> i64 {
        let (moment, micros) = self.origin;
        match now.checked_duration_since(moment) {
            Some(later) => micros + later.as_micros() as i64,
            None => micros - (moment - now).as_micros() as i64,
        }
    }
}
