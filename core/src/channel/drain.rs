//! Graceful shutdown: running calls finish, new ones are declined, and then the connections close.
//! This owns the stage that the shutdown is in, and its timers.

use std::time::{Duration, Instant};

use super::client::Client;
use super::context::Context;
use super::deps::Deps;
use super::event::Event;
use super::timers::{Deadline, Timer};

/// How long calls that crossed our drain notice are waited for, to be declined. On a closed
/// connection they would fail as if they might have run.
const NOTICE_TIME: Duration = Duration::from_millis(100);

/// ```text
/// Open ──▶ Draining ──▶ Flushing ──▶ Closed
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Open,
    /// Waits for running calls.
    Draining,
    /// Nothing runs; waits for the last answers to be written.
    Flushing,
    Closed,
}

#[derive(Debug, Default)]
pub struct Drain {
    stage: Stage,
    /// The deadline of both draining and flushing.
    limit: Deadline,
    /// Until this, connections are kept even if nothing runs.
    notice: Deadline,
}

impl Drain {
    /// Starts the drain, or brings its `limit` forward. Returns false if that changes nothing.
    pub fn start(
        &mut self,
        deps: &mut Deps,
        client: &mut Client,
        now: Instant,
        limit: Instant,
    ) -> bool {
        if self.stage == Stage::Open {
            client.withdraw_advertisements(deps, now);
            deps.services.discovery.stop_lookups(&mut deps.cx);
            (self.stage, deps.cx.closing) = (Stage::Draining, true);
            client.end_background_calls(deps, now);
            let last_heard = deps.conns.announce_drain(&deps.cx);
            if last_heard.is_some_and(|heard| now < heard + NOTICE_TIME) {
                self.notice = deps.cx.timers.start(Timer::DrainNotice, now + NOTICE_TIME);
            }
            deps.cx.listening = None;
        } else if self.limit.due().is_none_or(|earlier| earlier <= limit) {
            return false;
        }
        deps.cx.timers.reset(&mut self.limit, Timer::Drain, Some(limit));
        true
    }

    #[inline]
    pub fn is_under_way(&self) -> bool {
        matches!(self.stage, Stage::Draining | Stage::Flushing)
    }

    /// Until when connections may deliver their last answers, once that is all that is left.
    pub fn flush_limit(&self) -> Option<Instant> {
        self.limit.due().filter(|_| self.stage == Stage::Flushing)
    }

    pub fn end_notice(&mut self, cx: &mut Context) {
        cx.timers.clear(&mut self.notice, Timer::DrainNotice);
    }

    /// Moves on if the current stage has nothing left to wait for.
    pub fn advance(&mut self, Deps { cx, conns, .. }: &mut Deps, nothing_runs: bool) {
        if self.stage == Stage::Draining && nothing_runs && self.notice.due().is_none() {
            self.stage = Stage::Flushing;
            conns.flush_all(cx);
        }
        if self.stage == Stage::Flushing && conns.is_empty() {
            self.stage = Stage::Closed;
            cx.timers.clear(&mut self.limit, Timer::Drain);
            cx.events.push_back(Event::Closed);
        }
    }
}
