//! Closing a channel: running calls finish, and new ones are declined.

use std::time::{Duration, Instant};

use super::link::{LINGER, Phase};
use super::{Channel, Event, Timer, sorted};
use crate::ErrorCode;
use crate::config::MAX_DURATION;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Open,
    /// Waits, until this time at most, for running calls.
    Draining(Instant),
    /// Nothing runs; waits, until this time at most, for the last answers to be written.
    Flushing(Instant),
    Closed,
}

impl Channel {
    /// Starts to close. What still runs after `timeout` (by default `drain_timeout`) is cancelled;
    /// closing again can only shorten that. The driver stops listening, and goes on until
    /// [`Event::Closed`].
    pub fn close(&mut self, now: Instant, timeout: Option<Duration>) {
        let limit = now + timeout.unwrap_or(self.config.drain_timeout).min(MAX_DURATION);
        match &mut self.stage {
            Stage::Open => {
                self.stage = Stage::Draining(limit);
                self.listening = None;
                self.announce_drain();
            }
            Stage::Draining(old) | Stage::Flushing(old) if limit < *old => {
                self.timers.clear(std::mem::replace(old, limit), Timer::Drain);
            }
            _ => return,
        }
        self.timers.set(limit, Timer::Drain);
        if limit <= now {
            self.handle_timeout(now);
        }
    }

    fn announce_drain(&mut self) {
        let keepalives = self.calls.iter().filter(|(_, call)| call.is_keepalive());
        for id in sorted(keepalives.map(|(id, _)| *id)) {
            self.end_call(id, Ok(Default::default()));
        }
        for id in sorted(self.links.keys().copied()) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            link.suspected = None;
            // npm `tchannel` stops serving a connection that is said to drain, and a running handler
            // may still need those that we dialed.
            if let (Some(wire), Some(_)) = (&mut link.wire, &link.accepted_from) {
                wire.announce_drain();
                self.touch(id);
            }
        }
    }

    /// Moves on once the current stage has nothing left to wait for.
    #[inline]
    pub(super) fn advance_drain(&mut self) {
        if let Stage::Draining(limit) = self.stage
            && self.calls.is_empty()
            && self.requests.is_empty()
        {
            self.stage = Stage::Flushing(limit);
            self.flush_links();
        }
        if let Stage::Flushing(limit) = self.stage
            && self.links.is_empty()
        {
            self.stage = Stage::Closed;
            self.timers.clear(limit, Timer::Drain);
            self.events.push_back(Event::Closed);
        }
    }

    fn flush_links(&mut self) {
        for id in sorted(self.links.keys().copied()) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            match link.phase {
                Phase::Opening => self.close_link(id),
                Phase::Open => {
                    link.phase = Phase::Flushing;
                    // With no answer to deliver, a peer that has stopped reading is not waited for.
                    let stalled = !link.owes_answers && !link.output.is_empty();
                    self.set_link_timer(id, None);
                    if stalled { self.close_link(id) } else { self.touch(id) }
                }
                Phase::Flushing | Phase::Lingering => {}
            }
        }
    }

    /// The drain's time is up.
    pub(super) fn end_drain(&mut self, now: Instant) {
        let error = ErrorCode::Cancelled.with("the channel closed before the call finished");
        for id in sorted(self.requests.keys().copied()) {
            self.abort_request(now, id, error.clone(), true);
        }
        for id in sorted(self.calls.keys().copied()) {
            self.abort_call(now, id, error.clone());
        }
        self.advance_drain();
        for id in
            sorted(self.links.iter().filter(|(_, link)| link.timer.is_none()).map(|(id, _)| *id))
        {
            self.set_link_timer(id, Some(now + LINGER));
        }
    }
}
