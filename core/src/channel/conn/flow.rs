//! Backpressure on one connection: when to write, when to stop reading, and who waits for room.
//!
//! Neither protocol has flow control for a single call, so a stream's reader that falls behind
//! stops its whole connection from being read. Our own streamed calls therefore each have a
//! connection to themselves, from a pool.

use std::collections::BTreeSet;
use std::mem;
use std::time::{Duration, Instant};

use super::Connections;
use super::link::{Link, Phase};
use super::wire::Wire;
use crate::channel::context::{Context, ReadersBehind, Work};
use crate::channel::event::{ConnectionId, Event};
use crate::channel::timers::ConnectionTimer;
use crate::tchannel::Backlog;
use crate::{Config, Error, StreamId};

/// How often a connection that waits for its readers is looked at, and its peer pinged.
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A run queue up to this length never slows a peer.
const MIN_LONG_QUEUE: usize = 8;
/// The approximate framing overhead of one message, in bytes.
const MESSAGE_OVERHEAD: usize = 128;

/// How much output may be queued before the limits must see it: too little to matter to any of them.
pub(super) fn max_uncounted_output(config: &Config) -> usize {
    let limits = [config.max_unsent_bytes, config.max_unread_responses(), config.max_queued_bytes];
    limits.into_iter().fold(16 * 1024, |most, limit| most.min(limit / 64))
}

#[derive(Debug, Default)]
pub(super) struct FlowControl {
    /// The driver has been told to write, and has not yet found the end of the output.
    writing: bool,
    /// The driver has been told not to read.
    paused: bool,
    /// The end that dialed uses the connection for unary calls, or for several calls at once.
    shared: bool,
    /// Our unary calls that wait for their answers.
    unary_calls: usize,
    /// Streams that wait for room to write.
    blocked_writers: BTreeSet<StreamId>,
    /// Reading waits until another connection has written the frames relayed from this one.
    waits_for_relay_target: bool,
    /// Reading waits until the handlers have caught up with the run queue.
    waits_for_handlers: bool,
    /// Relay sources paused until this connection's send queue drains.
    paused_relay_sources: Vec<ConnectionId>,
}

impl FlowControl {
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.paused
    }

    #[inline]
    pub fn mark_shared(&mut self) {
        self.shared = true;
    }

    #[inline]
    pub fn begin_call(&mut self, unary: bool) {
        self.unary_calls += usize::from(unary);
    }

    #[inline]
    pub fn end_call(&mut self, call: StreamId, unary: bool) {
        self.resume_relay_source();
        if unary {
            self.unary_calls -= 1;
        } else {
            self.forget_writer(call);
        }
    }

    pub fn block_writer(&mut self, writer: StreamId) {
        self.blocked_writers.insert(writer);
    }

    pub fn forget_writer(&mut self, writer: StreamId) {
        self.blocked_writers.remove(&writer);
    }

    #[inline]
    pub fn resume_relay_source(&mut self) {
        self.waits_for_relay_target = false;
    }

    pub fn take_relay_sources(&mut self) -> Vec<ConnectionId> {
        mem::take(&mut self.paused_relay_sources)
    }

    /// The driver has found the end of the output.
    pub fn stop_writing(&mut self) {
        self.writing = false;
    }

    /// Whether the program must take some of the `unread` bytes before more is read.
    ///
    /// While a unary call of ours is out, the limit is higher: a stream's handler may be waiting for
    /// the answer to a call back, which lies behind more of that stream.
    #[inline]
    fn waits_for_readers(&self, config: &Config, unread: usize) -> bool {
        self.waits_for_relay_target
            || self.waits_for_handlers
            || (unread > config.max_unread_bytes
                && (self.unary_calls == 0 || unread > config.max_connection_buffer_bytes))
    }
}

/// Whether so many answers wait that the peer must read some before more of its input is read.
///
/// Long responses do not count against `max_unsent_bytes`, so that small calls are still taken
/// beside them. While `calls` of ours are out, responses alone never stop the reading: two peers
/// that call each other could otherwise both stop, and wait for ever.
#[inline]
fn is_congested(config: &Config, backlog: Backlog, calls: impl FnOnce() -> usize) -> bool {
    let responses_pile_up = backlog.short_responses + backlog.control > config.max_unsent_bytes
        || backlog.responses > config.max_unread_responses();
    responses_pile_up && (backlog.control > config.max_unsent_bytes || calls() == 0)
}

impl Link {
    /// Whether the driver has yet to be told to write.
    #[inline]
    pub(super) fn starts_writing(&self) -> bool {
        !self.flow.writing
            && (self.phase == Phase::Flushing || self.wire.as_ref().is_some_and(Wire::has_output))
    }

    #[inline]
    pub(super) fn waits_for_readers(&self, config: &Config) -> bool {
        self.flow.waits_for_readers(config, self.accounts.unread.bytes())
    }

    pub fn is_reading_paused(&self) -> bool {
        self.flow.paused
    }

    /// Whether the peer has so many requests here that further ones would soon be refused.
    fn outruns_handlers(&self, config: &Config) -> bool {
        let has_many = self.request_count() > config.max_inbound_calls / 2
            || self.accounts.held.bytes() > config.max_channel_buffer_bytes / 8;
        // Handlers may be waiting for the answers to our own calls.
        has_many && self.call_count() == 0
    }

    /// Starts to watch for stalled readers, if too many chunks are unread.
    pub fn watch_readers(&mut self, cx: &mut Context, now: Instant) {
        if self.accounts.unread.bytes() > cx.config.max_unread_bytes
            && self.due(ConnectionTimer::Stall).is_none()
        {
            let due = now + STALL_CHECK_INTERVAL.min(cx.config.stall_timeout);
            self.set_timer(&mut cx.timers, ConnectionTimer::Stall, Some(due));
        }
    }

    pub(super) fn on_stall_timer(&self, cx: &mut Context) {
        let behind = self.accounts.unread.bytes() > cx.config.max_unread_bytes;
        let Some(wire) = self.wire.as_ref().filter(|_| behind) else { return };
        let FlowControl { paused, shared, unary_calls, .. } = self.flow;
        let holds_up_others = paused && (shared || unary_calls > 0);
        let (calls, requests) =
            if holds_up_others { (wire.calls(), wire.requests()) } else { Default::default() };
        let ping = paused && wire.answers_pings() && !cx.closing;
        let behind = ReadersBehind { connection: self.id, calls, requests, ping };
        cx.work.push_back(Work::ReadersBehind(Box::new(behind)));
    }
}

impl Connections {
    /// Takes the number of requests in line for a handler. While that is large, the connections that
    /// have sent most of them are not read, so that a long burst is slowed rather than refused.
    #[inline]
    pub fn set_waiting_requests(&mut self, cx: &Context, count: usize) {
        self.handlers_are_behind = count > MIN_LONG_QUEUE
            && (count > cx.config.max_inbound_calls / 4
                || cx.memory.used() > cx.config.max_channel_buffer_bytes / 4);
        while !self.handlers_are_behind
            && let Some(id) = self.paused_for_handlers.pop()
        {
            self.links.get_mut(id);
        }
    }

    /// Leaves [`Self::update_io_interest`] to the driver's next poll, unless so much has been queued
    /// since the last one that a limit could be overlooked. `output_len` more bytes just were.
    #[inline]
    pub fn update_io_interest_lazily(&mut self, cx: &mut Context, output_len: usize) {
        self.uncounted_output += output_len + MESSAGE_OVERHEAD;
        if self.uncounted_output > self.max_uncounted_output {
            self.update_io_interest(cx);
        }
    }

    /// Tells the driver to write, pause or resume each link that has changed, and wakes whoever
    /// waited for room on it.
    #[inline]
    pub fn update_io_interest(&mut self, cx: &mut Context) {
        self.uncounted_output = 0;
        while let Some(link) = self.links.pop_changed() {
            let (id, backlog) = (link.id, link.backlog());
            link.charge_output(cx, backlog);
            let has_output = link.wire.as_ref().is_some_and(Wire::has_output);
            if link.starts_writing() {
                link.flow.writing = true;
                self.writable.push_back(id);
            }
            if !has_output && link.due(ConnectionTimer::Responses).is_some() {
                link.set_timer(&mut cx.timers, ConnectionTimer::Responses, None);
            }
            let waits = self.handlers_are_behind && link.outruns_handlers(&cx.config);
            if !mem::replace(&mut link.flow.waits_for_handlers, waits) && waits {
                self.paused_for_handlers.push(id);
            }
            let calls = || link.wire.as_ref().map_or(0, Wire::call_count);
            let pause =
                is_congested(&cx.config, backlog, calls) || link.waits_for_readers(&cx.config);
            let flow = &mut link.flow;
            if mem::replace(&mut flow.paused, pause) != pause {
                let event = if pause { Event::PauseReading } else { Event::ResumeReading };
                cx.events.push_back(event(id));
            }
            if !(flow.blocked_writers.is_empty() && flow.paused_relay_sources.is_empty())
                && backlog.streams <= cx.stream_window() / 2
            {
                let writers = mem::take(&mut flow.blocked_writers);
                cx.events.extend(writers.into_iter().map(Event::Writable));
                let sources = flow.take_relay_sources();
                self.resume_relay_sources(sources);
            }
        }
    }

    pub(super) fn resume_relay_sources(&mut self, sources: Vec<ConnectionId>) {
        for source in sources {
            if let Some(link) = self.links.get_mut(source) {
                link.resume_relay_source();
            }
        }
    }

    /// More of a long relayed message from `source` waits to be written to `target`. Pauses the
    /// source if it carries nothing else, and fails if the target holds too much.
    pub fn pace_relay(
        &mut self,
        cx: &Context,
        source: ConnectionId,
        target: ConnectionId,
    ) -> Result<(), Error> {
        let unsent = self.links.get(target).map_or(0, |link| link.backlog().streams);
        if unsent > cx.stream_window()
            && source != target
            && let Some(Link { flow, .. }) = self.links.get_mut(source)
            && !flow.shared
            && !mem::replace(&mut flow.waits_for_relay_target, true)
            && let Some(Link { flow, .. }) = self.links.get_mut(target)
            && !flow.paused_relay_sources.contains(&source)
        {
            flow.paused_relay_sources.push(source);
        }
        cx.memory.check_connection(unsent)
    }

    /// Goes on watching a connection whose stalled streams have been ended.
    pub fn resume_stall_watch(&mut self, cx: &mut Context, now: Instant, behind: &ReadersBehind) {
        let Some(link) = self.links.get_mut(behind.connection) else { return };
        // While we do not read, we see neither the peer's pings nor its end. Our pings tell it that
        // we live, and fail to be written once it has gone.
        if behind.ping && link.waits_for_readers(&cx.config) {
            cx.work.push_back(Work::SendKeepalive(link.id, STALL_CHECK_INTERVAL));
        }
        link.watch_readers(cx, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config() -> Config {
        let mut config = Config::new("a");
        (config.max_unsent_bytes, config.max_unread_bytes) = (10, 10);
        config.max_connection_buffer_bytes = 100;
        config
    }

    #[test]
    fn reading_stops_for_a_peer_that_does_not_read() {
        // Bytes of control frames, short responses and all responses; our calls; whether it stops.
        for (control, short_responses, responses, calls, congested) in [
            (5, 5, 100, 0, false),
            (5, 6, 6, 0, true),
            (0, 0, 101, 0, true),
            (5, 6, 101, 1, false),
            (11, 0, 0, 1, true),
        ] {
            let backlog = Backlog { control, short_responses, responses, ..Backlog::default() };
            assert_eq!(is_congested(&config(), backlog, || calls), congested, "{backlog:?}");
        }
    }

    #[test]
    fn reading_stops_for_slow_readers_later_if_an_answer_is_awaited() {
        for (unread, unary_calls, waits) in
            [(10, 0, false), (11, 0, true), (100, 1, false), (101, 1, true)]
        {
            let flow = FlowControl { unary_calls, ..FlowControl::default() };
            assert_eq!(flow.waits_for_readers(&config(), unread), waits, "{unread} bytes");
        }
    }
}
