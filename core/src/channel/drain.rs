//! Graceful shutdown: the channel turns unready, running calls finish while new ones are declined, and
//! then the connections close. This owns the stage that the shutdown is in, and its timers.

use std::time::{Duration, Instant};

use super::client::Client;
use super::conn::DRAIN_NOTICE_TIME;
use super::context::Context;
use super::deps::Deps;
use super::event::Event;
use super::timers::{Deadline, Timer};
use crate::Config;
use crate::config::MAX_DURATION;

/// ```text
/// Open ──▶ LameDuck ──▶ Draining ──▶ Flushing ──▶ Closed
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Open,
    /// Has left its routers and reports that it is unready, but serves as before for `shutdown_delay`.
    LameDuck,
    /// Waits for running calls.
    Draining,
    /// Nothing runs; waits for the last answers to be written.
    Flushing,
    Closed,
}

#[derive(Debug, Default)]
pub struct Drain {
    stage: Stage,
    /// The end of the lame duck stage.
    delay: Deadline,
    /// The deadline of all stages together.
    limit: Deadline,
    /// Until this, connections are kept even if nothing runs.
    notice: Deadline,
}

/// How long a channel that is told to close within `timeout` goes on serving, and how long it takes
/// at most. The delay gets no more than half of a given time, so that running calls have the rest.
fn schedule(config: &Config, listens: bool, timeout: Option<Duration>) -> [Duration; 2] {
    let delay = if listens { config.shutdown_delay } else { Duration::ZERO };
    match timeout.map(|timeout| timeout.min(MAX_DURATION)) {
        Some(timeout) => [delay.min(timeout / 2), timeout],
        None => [delay, delay + config.drain_timeout],
    }
}

impl Drain {
    /// Starts the shutdown, or shortens it. Returns its deadline if that has changed.
    pub fn close(
        &mut self,
        deps: &mut Deps,
        client: &mut Client,
        now: Instant,
        timeout: Option<Duration>,
    ) -> Option<Instant> {
        let [delay_ends, limit] =
            schedule(&deps.cx.config, deps.cx.listening.is_some(), timeout).map(|time| now + time);
        let is_first = self.stage == Stage::Open;
        if is_first {
            client.withdraw_advertisements(deps, now);
            (self.stage, deps.cx.leaving) = (Stage::LameDuck, true);
        }
        let is_earlier = is_first || self.limit.due().is_some_and(|set| limit < set);
        if is_earlier {
            deps.cx.timers.reset(&mut self.limit, Timer::Drain, Some(limit));
        }
        if self.stage == Stage::LameDuck {
            match self.delay.due().map_or(delay_ends, |earlier| earlier.min(delay_ends)) {
                ends if ends <= now => self.begin_draining(deps, client, now),
                ends => deps.cx.timers.reset(&mut self.delay, Timer::ShutdownDelay, Some(ends)),
            }
        }
        is_earlier.then_some(limit)
    }

    pub fn begin_draining(&mut self, deps: &mut Deps, client: &mut Client, now: Instant) {
        deps.cx.timers.clear(&mut self.delay, Timer::ShutdownDelay);
        if !deps.cx.config.shutdown_delay.is_zero() {
            deps.cx.events.push_back(Event::StopListening);
        }
        deps.services.discovery.stop_lookups(&mut deps.cx);
        (self.stage, deps.cx.closing) = (Stage::Draining, true);
        client.end_background_calls(deps, now);
        if deps.conns.announce_drain(&mut deps.cx, now) {
            self.notice = deps.cx.timers.start(Timer::DrainNotice, now + DRAIN_NOTICE_TIME);
        }
        deps.cx.listening = None;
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
            cx.report_dropped_log_lines();
            cx.events.push_back(Event::Closed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_adds_to_the_default_time_and_fits_into_a_given_one() {
        let mut config = Config::new("a");
        config.shutdown_delay = Duration::from_secs(5);
        for (listens, timeout, expected) in [
            (true, None, [5, 35]),
            (false, None, [0, 30]),
            (true, Some(20), [5, 20]),
            (true, Some(4), [2, 4]),
            (true, Some(0), [0, 0]),
        ] {
            let times = schedule(&config, listens, timeout.map(Duration::from_secs));
            assert_eq!(times, expected.map(Duration::from_secs), "{listens}, {timeout:?}");
        }
    }
}
