//! What the channel keeps for each connection.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::pool::Lane;
use super::wire::Wire;
use super::{Channel, ConnectionId, Event, Level, Timer, sorted};
use crate::ttheader::Dialect;
use crate::{Address, CallId, Config, Error, ErrorCode, Name, Payload, StreamId, Tracing};

/// How long a closing connection waits for the peer to hang up. Closing a socket that has unread
/// input resets it, and the peer may then lose our last frames.
pub(super) const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Dialing, or in the handshake.
    Opening,
    Open,
    /// Takes no new calls, and closes once all is written.
    Flushing,
    /// All is written; waits for the peer to hang up.
    Lingering,
}

#[derive(Debug)]
pub(super) struct Link {
    /// The protocol's state machine; none while dialing.
    pub wire: Option<Wire>,
    /// How we talk to a Thrift peer that we dial.
    pub dialect: Option<Dialect>,
    /// The first bytes of an accepted connection, until they tell its protocol.
    pub sniffed: Option<Vec<u8>>,
    pub phase: Phase,
    /// The address under which calls find this connection.
    pub peer: Name,
    /// Another such address: the one that the peer of an accepted connection listens on.
    pub alias: Option<Name>,
    /// Where an accepted connection comes from; none if we dialed.
    pub accepted_from: Option<Address>,
    /// Where the peer says that it listens.
    pub listens_on: Option<Box<Address>>,
    /// We dialed it before we listened.
    pub unnamed: bool,
    /// It is closed as soon as it is idle.
    pub unwanted: bool,
    /// It is not read until another connection has written what came from it.
    pub held: bool,
    /// The connections that wait so for this one.
    pub holds: Vec<ConnectionId>,
    /// Claims that wait for the handshake.
    pub claims: Vec<(Duration, Tracing)>,
    /// Calls that wait for the handshake.
    pub waiting: BTreeSet<CallId>,
    /// Bytes of unfinished inbound messages.
    pub buffered: usize,
    /// Of those, the bytes of a Thrift message, which its connection holds itself.
    pub unframed: usize,
    /// Bytes of chunks that the program has not taken.
    pub unread: usize,
    /// Streams that wait for room to write.
    pub writers: BTreeSet<StreamId>,
    /// The end that dialed uses it for calls that are not streamed, or for several at once.
    pub shared: bool,
    /// Calls of ours that are not streamed, and wait for their answers.
    pub awaited: usize,
    /// Which of its peer's pools it belongs to, if any.
    pub lane: Option<Lane>,
    /// Since when a pooled connection has had no call.
    pub idle_since: Option<Instant>,
    /// The rest of the batch that is being written.
    pub output: Payload,
    /// The driver has been told to write, and has not yet found the end.
    pub writing: bool,
    pub paused: bool,
    /// The peer has said that it declines new calls here.
    pub peer_draining: bool,
    /// The peer may be waiting for something that we wrote.
    pub owes_answers: bool,
    pub last_heard: Instant,
    /// When keepalive last found the peer silent, if it still is.
    pub suspected: Option<Instant>,
    pub timer: Option<Instant>,
    pub responses_timer: Option<Instant>,
    pub stall_timer: Option<Instant>,
    pub idle_timer: Option<Instant>,
    /// Bytes written since the last long pause, which may still be on their way, and when.
    pub recent_output: (usize, Instant),
}

impl Link {
    pub fn new(now: Instant, peer: Name, accepted_from: Option<Address>) -> Box<Self> {
        Box::new(Self {
            wire: None,
            dialect: None,
            sniffed: accepted_from.is_some().then(Vec::new),
            phase: Phase::Opening,
            peer,
            alias: None,
            owes_answers: accepted_from.is_some(),
            accepted_from,
            listens_on: None,
            unnamed: false,
            unwanted: false,
            held: false,
            holds: Vec::new(),
            claims: Vec::new(),
            waiting: BTreeSet::new(),
            buffered: 0,
            unframed: 0,
            unread: 0,
            writers: BTreeSet::new(),
            shared: false,
            awaited: 0,
            lane: None,
            idle_since: None,
            output: Payload::default(),
            writing: false,
            paused: false,
            peer_draining: false,
            last_heard: now,
            suspected: None,
            timer: None,
            responses_timer: None,
            stall_timer: None,
            idle_timer: None,
            recent_output: (0, now),
        })
    }

    pub fn takes_calls(&self) -> bool {
        matches!(self.phase, Phase::Opening | Phase::Open) && !self.peer_draining
    }

    pub fn call_count(&self) -> usize {
        self.waiting.len() + self.wire.as_ref().map_or(0, |wire| wire.call_count())
    }

    pub fn unsent_streams(&self) -> usize {
        self.wire.as_ref().map_or(0, |wire| wire.backlog().streams)
    }

    /// Whether the program must take some chunks before more is read. A stream's handler may be
    /// waiting for the answer to a call back, which lies behind more of that stream.
    pub fn awaits_readers(&self, config: &Config) -> bool {
        self.held
            || (self.unread > config.max_unread_bytes
                && (self.awaited == 0 || self.unread > config.max_connection_buffer_bytes))
    }

    /// Whether so many answers wait that the peer must read some before it is heard again.
    ///
    /// Long responses do not count against `max_unsent_bytes`, so that small calls are still taken
    /// beside them. While calls of ours are out, responses alone never stop the reading:
    /// two peers that call each other could otherwise both stop, and wait for ever.
    fn is_congested(&self, config: &Config) -> bool {
        let Some(wire) = &self.wire else { return false };
        let backlog = wire.backlog();
        let responses_pile_up = backlog.short_responses + backlog.control > config.max_unsent_bytes
            || backlog.responses > config.max_connection_buffer_bytes;
        backlog.control > config.max_unsent_bytes || (responses_pile_up && wire.call_count() == 0)
    }
}

impl Channel {
    /// Tells the driver what a change to the connection's queues means for it.
    #[inline]
    pub(super) fn touch(&mut self, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let has_output = link.wire.as_ref().is_some_and(Wire::has_output);
        if !link.writing && (has_output || link.phase == Phase::Flushing) {
            link.writing = true;
            self.writable.push_back(id);
        }
        if let Some(due) = link.responses_timer.take_if(|_| !has_output) {
            self.timers.clear(due, Timer::Responses(id));
        }
        if link.paused != (link.is_congested(&self.config) || link.awaits_readers(&self.config)) {
            link.paused = !link.paused;
            let event = if link.paused { Event::PauseReading } else { Event::ResumeReading };
            self.events.push_back(event(id));
        }
        if !(link.writers.is_empty() && link.holds.is_empty()) {
            self.wake_writers(id);
        }
    }

    pub(super) fn set_link_timer(&mut self, id: ConnectionId, due: Option<Instant>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if let Some(old) = std::mem::replace(&mut link.timer, due) {
            self.timers.clear(old, Timer::Link(id));
        }
        if let Some(due) = due {
            self.timers.set(due, Timer::Link(id));
        }
    }

    /// Sees to it that long responses do not outlast `due` in memory, if the peer is not reading.
    pub(super) fn watch_responses(&mut self, id: ConnectionId, due: Instant) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.responses_timer.is_none_or(|set| due < set) {
            link.responses_timer
                .replace(due)
                .inspect(|old| self.timers.clear(*old, Timer::Responses(id)));
            self.timers.set(due, Timer::Responses(id));
        }
    }

    pub(super) fn expire_responses(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.responses_timer = None;
        if let Some(Wire::TChannel(wire)) = &mut link.wire
            && let Some(due) = wire.expire_responses(now)
        {
            self.watch_responses(id, due);
        }
        self.touch(id);
    }

    pub(super) fn on_link_timer(&mut self, now: Instant, due: Instant, id: ConnectionId) {
        let Some(link) = self.links.get(&id) else { return };
        match link.phase {
            Phase::Opening => {
                let step = if link.wire.is_some() { "no handshake" } else { "no connection" };
                let limit = self.config.handshake_timeout;
                let why = format_args!("{step} within handshake_timeout ({limit:?})");
                self.drop_link(now, id, Level::Warn, ErrorCode::Network.with(why));
            }
            Phase::Open => self.keep_alive(now, due, id),
            Phase::Flushing => self.close_link(id),
            Phase::Lingering => self.end_linger(now, id),
        }
    }

    /// Fails all that runs on the connection, and closes it at once.
    pub(super) fn drop_link(&mut self, now: Instant, id: ConnectionId, level: Level, cause: Error) {
        self.fail_link(now, id, level, cause);
        self.close_link(id);
    }

    /// Fails all that runs on the connection, which from then on takes no calls.
    pub(super) fn fail_link(&mut self, now: Instant, id: ConnectionId, level: Level, cause: Error) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let (peer, was) = (link.peer.clone(), link.phase);
        let (dialed, listed) =
            (link.accepted_from.is_none(), link.alias.as_ref().unwrap_or(&peer).clone());
        link.phase = Phase::Flushing;
        let unsent = sorted(link.waiting.iter().copied());
        let calls = link.wire.as_ref().map(Wire::calls).unwrap_or_default();
        let requests = link.wire.as_ref().map(Wire::requests).unwrap_or_default();

        let error = cause.code().with(match (was, &link.accepted_from) {
            (Phase::Opening, None) => format!("cannot connect to {peer}: {cause}"),
            _ => format!("the connection with {peer} ended: {cause}"),
        });
        if matches!(was, Phase::Opening | Phase::Open) {
            self.log(level, &error);
        }
        if (was == Phase::Opening && dialed) || !calls.is_empty() {
            self.set_aside(now, &listed);
        }
        if was == Phase::Open {
            self.on_peer_lost(now, &listed);
        }
        // A peer that drains has stopped listening, and would have declined these.
        let refusal = match self.is_draining(&peer) {
            true => ErrorCode::Declined.with(format_args!("{peer} is draining")),
            false => error.clone(),
        };
        for call in unsent {
            self.fail_attempt_on(now, id, call, refusal.clone());
        }
        for call in calls {
            self.fail_attempt_on(now, id, call, error.clone());
        }
        for request in requests {
            // A one-way caller may hang up as soon as it has written.
            if self.requests.get(&request).is_some_and(|request| !request.oneway) {
                self.abort_request(now, request, error.clone(), false);
            }
        }
    }

    /// The end of one call may have sent another elsewhere.
    fn fail_attempt_on(&mut self, now: Instant, link: ConnectionId, id: CallId, error: Error) {
        if self.calls.get(&id).is_some_and(|call| call.link == link) {
            self.fail_attempt(now, id, error);
        }
    }

    /// Forgets a connection on which nothing runs, and has the driver close it.
    pub(super) fn close_link(&mut self, id: ConnectionId) {
        self.set_link_timer(id, None);
        if let Some(link) = self.links.remove(&id) {
            link.alias.iter().chain([&link.peer]).for_each(|address| self.unlist(address, id));
            link.responses_timer.inspect(|due| self.timers.clear(*due, Timer::Responses(id)));
            link.stall_timer.inspect(|due| self.timers.clear(*due, Timer::Stall(id)));
            link.idle_timer.inspect(|due| self.timers.clear(*due, Timer::Idle(id)));
            if let Some(lane) = link.lane {
                self.tidy_pool(&(link.peer, lane), Some(id));
            }
            self.let_go(link.holds);
            self.buffered -= link.unframed;
            self.events.push_back(Event::Close(id));
        }
    }
}
