//! Closing a channel: running calls finish, and new ones are declined.

use std::time::{Duration, Instant};

use super::link::{LINGER, Phase};
use super::{Channel, ConnectionId, Event, Timer, sorted};
use crate::ErrorCode;
use crate::config::MAX_DURATION;

/// How long calls that were sent before the notice arrived are waited for, to be declined. On a
/// closed connection they would fail as if they might have run.
const NOTICE: Duration = Duration::from_millis(100);
/// A peer's kernel takes this much whether or not its program reads.
const SURELY_DELIVERED: usize = 64 * 1024;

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
                self.withdraw_adverts(now);
                self.stop_lookups();
                self.stage = Stage::Draining(limit);
                self.announce_drain(now);
                self.listening = None;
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

    fn announce_drain(&mut self, now: Instant) {
        let upkeep = self.calls.iter().filter(|(_, call)| call.is_upkeep());
        for id in sorted(upkeep.map(|(id, _)| *id)) {
            self.end_call(now, id, Ok(Default::default()));
        }
        for id in sorted(self.links.keys().copied()) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            link.suspected = None;
            if link.owes_answers && now < link.last_heard + NOTICE && self.notice_ends.is_none() {
                self.timers.set(*self.notice_ends.insert(now + NOTICE), Timer::Notice);
            }
            // Peers call a listening channel over the connections that it dialed, too.
            let dialed = link.accepted_from.is_none();
            if let Some(wire) = link.wire.as_mut().filter(|_| !dialed || self.listening.is_some()) {
                wire.announce_drain(dialed);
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
            && self.notice_ends.is_none()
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
                // With no answer to deliver there is nothing to wait for: closing cancels, too.
                Phase::Open if link.owes_answers => {
                    link.phase = Phase::Flushing;
                    self.set_link_timer(id, None);
                    self.touch(id);
                }
                Phase::Opening | Phase::Open => self.close_link(id),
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
        self.notice_ends.take().inspect(|due| self.timers.clear(*due, Timer::Notice));
        self.advance_drain();
        let due = now + LINGER;
        let slow = self.links.iter().filter(|(_, link)| link.timer.is_none_or(|set| due < set));
        for id in sorted(slow.map(|(id, _)| *id)) {
            self.set_link_timer(id, Some(due));
        }
    }

    /// The peer has not hung up. If it may still be reading long answers, it has the drain's time.
    pub(super) fn end_linger(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get(&id) else { return };
        let (written, when) = link.recent_output;
        match self.stage {
            Stage::Flushing(limit)
                if now < limit
                    && written > SURELY_DELIVERED
                    && now < when + self.config.drain_timeout =>
            {
                if !link.wire.as_ref().is_some_and(|wire| wire.may_shut_down()) {
                    self.events.push_back(Event::Shutdown(id));
                }
                self.set_link_timer(id, Some(limit));
            }
            _ => self.close_link(id),
        }
    }
}
