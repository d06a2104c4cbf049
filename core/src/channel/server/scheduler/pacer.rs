//! Pacing: gives the driver about a millisecond of handlers at a time. It owns the estimate of how
//! long each handler keeps its thread before it returns or first waits.
//!
//! Between two such turns the driver writes finished answers and reads its sockets. Requests
//! therefore wait here, where their age is known and a cancellation can reach them, and not in a
//! socket's buffer or a runtime's queue of tasks.

use std::mem;
use std::time::Duration;

use super::samples::Samples;
use crate::HandlerId;
use crate::driver::TURN;

const TURN_NANOS: u64 = TURN.as_nanos() as u64;
/// However quick handlers have been, a turn has at most this many for each worker.
const MAX_PER_TURN: u64 = 128;

#[derive(Debug)]
struct Estimate {
    /// Recent times of one request.
    times: Samples,
    /// What one request counts against a turn, in nanoseconds: the longest of `times`, within
    /// bounds. An unknown handler has a turn to itself.
    weight: u64,
    /// Requests that the driver has been given, and has not yet reported on.
    unreported: usize,
}

#[derive(Debug)]
pub(super) struct Pacer {
    /// The threads that run handlers. With 0 the driver reports nothing, and is not paced.
    workers: usize,
    estimates: Vec<Estimate>,
    /// The handlers that have unreported requests, and the total weight of those.
    busy: Vec<HandlerId>,
    load: u64,
    /// A request has had to wait since the driver last had nothing to report.
    was_full: bool,
}

impl Pacer {
    pub fn new(workers: usize) -> Self {
        Self { workers, estimates: Vec::new(), busy: Vec::new(), load: 0, was_full: false }
    }

    /// Forgets the times of a handler that is new or has been replaced.
    pub fn add_handler(&mut self, handler: HandlerId) {
        let unknown = || Estimate { times: Samples::default(), weight: TURN_NANOS, unreported: 0 };
        match self.estimates.get_mut(handler.0 as usize) {
            Some(old) => *old = Estimate { unreported: old.unreported, ..unknown() },
            None => self.estimates.push(unknown()),
        }
        self.recount();
    }

    /// Whether the driver has reported on every request that it was given.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    /// Whether a request has had to wait for a report that has not come yet.
    pub fn is_full(&self) -> bool {
        self.was_full
    }

    /// Whether one more request of `handler` fits into this turn.
    #[inline]
    pub fn has_room(&mut self, handler: HandlerId) -> bool {
        let fits = self.is_idle()
            || self.load + self.estimates[handler.0 as usize].weight
                <= TURN_NANOS * self.workers as u64;
        self.was_full |= !fits;
        fits
    }

    /// Counts a request that the driver is given.
    #[inline]
    pub fn start(&mut self, handler: HandlerId) {
        if self.workers > 0 {
            let estimate = &mut self.estimates[handler.0 as usize];
            if estimate.unreported == 0 {
                self.busy.push(handler);
            }
            estimate.unreported += 1;
            self.load += estimate.weight;
        }
    }

    /// Frees the room of `count` requests of `handler`. Each took `time`, if that is known.
    pub fn report(&mut self, handler: HandlerId, count: usize, time: Option<Duration>) {
        if let Some(estimate) = self.estimates.get_mut(handler.0 as usize) {
            estimate.unreported = estimate.unreported.saturating_sub(count);
            time.inspect(|time| estimate.record(*time));
            self.recount();
        }
    }

    /// Frees the room of all requests. If they are known to have taken `time` together, that is
    /// shared out by their weights.
    pub fn end_turn(&mut self, time: Option<Duration>) {
        for handler in self.busy.drain(..) {
            let estimate = &mut self.estimates[handler.0 as usize];
            estimate.unreported = 0;
            let share = time.map(|time| time.mul_f64(estimate.weight as f64 / self.load as f64));
            // Go can measure only how long a request waited for a thread. That is short whenever
            // one is free, which says nothing about the handler unless more requests were waiting.
            if let Some(share) =
                share.filter(|share| self.was_full || *share > estimate.times.max())
            {
                estimate.record(share);
            }
        }
        (self.load, self.was_full) = (0, false);
    }

    /// A long answer takes time to write, whatever it took to make. Each MiB counts as a turn.
    #[inline]
    pub fn record_answer(&mut self, handler: HandlerId, len: usize) {
        if len < 1 << 16 {
            return;
        }
        let time = TURN.mul_f64(len as f64 / (1 << 20) as f64);
        let estimate = &mut self.estimates[handler.0 as usize];
        if time > estimate.times.max() {
            estimate.record(time);
            self.recount();
        }
    }

    /// How long a request of `handler` typically holds up the requests behind it.
    pub fn delay_of(&self, handler: HandlerId) -> Duration {
        self.estimates[handler.0 as usize].times.median() / self.workers.max(1) as u32
    }

    fn recount(&mut self) {
        let Self { estimates, busy, .. } = self;
        busy.retain(|handler| estimates[handler.0 as usize].unreported > 0);
        let busy_estimates = busy.iter().map(|handler| &estimates[handler.0 as usize]);
        self.load =
            busy_estimates.map(|estimate| estimate.unreported as u64 * estimate.weight).sum();
        self.was_full = mem::take(&mut self.was_full) && !self.is_idle();
    }
}

impl Estimate {
    fn record(&mut self, time: Duration) {
        self.times.record(time);
        let longest = self.times.max().as_nanos() as u64;
        // The weight rises at once and at most halves, so a window opens as in TCP's slow start.
        self.weight = longest.max(self.weight / 2).clamp(TURN_NANOS / MAX_PER_TURN, TURN_NANOS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HANDLER: HandlerId = HandlerId(0);

    /// The sizes of a pacer's turns, if each request of a turn takes as many microseconds as given.
    fn turns(workers: usize, micros: &[u64]) -> Vec<u32> {
        let mut pacer = Pacer::new(workers);
        pacer.add_handler(HANDLER);
        let turn = |micros: &u64| {
            let start = |_: &_| pacer.has_room(HANDLER).then(|| pacer.start(HANDLER)).is_some();
            let count = (0..1000).take_while(start).count() as u32;
            pacer.end_turn(Some(count * Duration::from_micros(*micros)));
            count
        };
        micros.iter().map(turn).collect()
    }

    #[test]
    fn turns_grow_while_handlers_are_quick_and_shrink_at_once() {
        for (workers, micros, sizes) in [
            (1, &[5000; 3][..], &[1, 1, 1][..]),
            (4, &[5000; 3], &[4, 4, 4]),
            (1, &[99; 6], &[1, 2, 4, 8, 10, 10]),
            (1, &[1; 9], &[1, 2, 4, 8, 16, 32, 64, 128, 128]),
            (1, &[1, 1, 1, 5000, 1, 1, 1, 1, 1, 1], &[1, 2, 4, 8, 1, 1, 1, 1, 1, 2]),
            (0, &[5000; 2], &[1000, 1000]),
        ] {
            assert_eq!(turns(workers, micros), sizes, "{workers} workers, {micros:?}");
        }
    }
}
