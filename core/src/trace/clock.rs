//! The time of day, from the moments that the engine is given.

use std::time::Instant;

pub(super) struct Clock {
    /// A moment, and its microseconds since 1970.
    origin: (Instant, i64),
    /// The last answer. All the calls of one read or one turn have the same moment.
    last: (Instant, i64),
}

impl Clock {
    pub fn new(now: Instant, micros: i64) -> Self {
        Self { origin: (now, micros), last: (now, micros / 1000) }
    }

    /// The milliseconds since 1970.
    #[inline(always)]
    pub fn millis(&mut self, now: Instant) -> i64 {
        if now != self.last.0 {
            self.last = (now, self.micros(now) / 1000);
        }
        self.last.1
    }

    /// Another thread may have set the clock since `now` was read.
    fn micros(&self, now: Instant) -> i64 {
        let (moment, micros) = self.origin;
        match now.checked_duration_since(moment) {
            Some(later) => micros + later.as_micros() as i64,
            None => micros - (moment - now).as_micros() as i64,
        }
    }
}
