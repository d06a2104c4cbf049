//! Measures a turn of the event loop: how long the handlers that were started together have run.
//!
//! Plain handlers run while their events are handled, and coroutines in the loop's next iteration.
//! The program's other callbacks may run between the two, and do not count.

use std::time::{Duration, Instant};

use tchannel_core::driver::TURN;

#[derive(Default)]
pub struct TurnClock {
    /// None unless handlers have been started since the last turn ended.
    elapsed: Option<Duration>,
    running_since: Option<Instant>,
    last_write: Option<Instant>,
}

impl TurnClock {
    /// Handlers run from `now` on.
    pub fn run(&mut self, now: Instant) {
        self.running_since.get_or_insert(now);
    }

    pub fn record_write(&mut self, now: Instant) {
        self.last_write = Some(now);
    }

    /// Whether an answer should be written at once. After a slow handler, the next may be slow too.
    pub fn is_write_due(&self, now: Instant) -> bool {
        self.last_write.is_some_and(|last| now - last > TURN)
    }

    pub fn pause(&mut self, now: Instant) {
        if let Some(since) = self.running_since.take() {
            *self.elapsed.get_or_insert_default() += now - since;
        }
    }

    /// Ends the turn, and returns how long its handlers ran, if it had any.
    pub fn finish(&mut self, now: Instant) -> Option<Duration> {
        self.pause(now);
        self.elapsed.take()
    }
}
