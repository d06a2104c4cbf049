//! What the driver reports of its sockets, and what it is to write to them.

use std::mem;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;

use super::assembly::check_total;
use super::drain::Stage;
use super::link::{LINGER, Link, Phase};
use super::wire::Wire;
use super::{Channel, ConnectionId, Event, Level};
use crate::sniff::{self, SNIFF_LEN};
use crate::tchannel::frame::{HEADER_LEN, Kind};
use crate::tchannel::{self, Init};
use crate::ttheader::{self, deframer};
use crate::{Address, Args, Config, ErrorCode, Incoming, Payload, RequestId, Response};

/// What the shared encoding buffer grows by.
const SCRATCH_LEN: usize = 16 * 1024;

impl Channel {
    /// Takes a connection that the listener accepted.
    pub fn handle_accepted(
        &mut self,
        now: Instant,
        local: SocketAddr,
        remote: SocketAddr,
    ) -> ConnectionId {
        let (id, remote) = (ConnectionId(self.next_id()), Address::from(remote));
        if self.stage != Stage::Open {
            self.events.push_back(Event::Close(id));
            return id;
        }
        let mut link = Link::new(now, remote.to_string().into(), Some(remote));
        let init = Init::ours(&self.config, Some(local.into()));
        link.wire = Some(Wire::TChannel(tchannel::Connection::accepted(&self.config, init)));
        self.links.insert(id, link);
        self.set_link_timer(id, Some(now + self.config.handshake_timeout));
        id
    }

    /// Reports that the dial asked for by [`Event::Connect`] has succeeded.
    pub fn handle_connected(&mut self, now: Instant, id: ConnectionId, local: SocketAddr) {
        let reachable = self.reachable_at(local);
        let Some(link) = self.links.get_mut(&id).filter(|link| link.wire.is_none()) else { return };
        if link.dialect.is_some() {
            link.wire = Some(Wire::Thrift(ttheader::Connection::new(&self.config, link.dialect)));
            return self.on_ready(now, id, None);
        }
        link.unnamed = self.listening.is_none() && link.lane.is_none();
        // A pooled connection names no listener, so that the peer sends its own calls elsewhere.
        let init = Init::ours(&self.config, reachable.filter(|_| link.lane.is_none()));
        link.wire = Some(Wire::TChannel(tchannel::Connection::dialed(&self.config, init)));
        self.touch(id);
    }

    /// Reports that a dial failed or a connection ended. No `cause` means that the peer hung up.
    /// [`Event::Close`] follows.
    pub fn handle_closed(&mut self, now: Instant, id: ConnectionId, cause: Option<&str>) {
        let cause = ErrorCode::Network.with(cause.unwrap_or("the peer closed it"));
        self.drop_link(now, id, Level::Debug, cause);
    }

    /// Takes the bytes of one read. Payloads in the resulting events are slices of them.
    pub fn handle_read(&mut self, now: Instant, id: ConnectionId, mut bytes: Bytes) {
        let Some(link) = self.links.get_mut(&id) else { return };
        (link.last_heard, link.suspected) = (now, None);
        if let Some(start) = &mut link.sniffed {
            if !start.is_empty() || bytes.len() < SNIFF_LEN {
                start.extend(bytes);
                if start.len() < SNIFF_LEN {
                    return;
                }
                bytes = mem::take(start).into();
            }
            link.sniffed = None;
            self.choose_protocol(now, id, &bytes);
        }
        let Some(link) = self.links.get_mut(&id) else { return };
        match &mut link.wire {
            Some(wire) if link.phase != Phase::Lingering => wire.handle_read(bytes),
            _ => return,
        }
        loop {
            let fresh = RequestId(self.last_id + 1);
            let Some(incoming) = self.wire(id).and_then(|wire| wire.poll_incoming(fresh)) else {
                break;
            };
            self.on_incoming(now, id, incoming);
        }
        self.count_unframed(now, id);
        self.touch(id);
    }

    /// An accepted connection is TChannel's unless its first bytes say otherwise.
    fn choose_protocol(&mut self, now: Instant, id: ConnectionId, start: &[u8]) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.phase == Phase::Opening) else {
            return;
        };
        let size = usize::from(u16::from_be_bytes([start[0], start[1]]));
        if deframer::recognizes(start) {
            link.wire = Some(Wire::Thrift(ttheader::Connection::new(&self.config, None)));
            self.on_ready(now, id, None);
        } else if let Some(Wire::TChannel(wire)) = &mut link.wire
            && (size < HEADER_LEN || Kind::from_wire(start[2]).is_none() || start[3] != 0)
        {
            let broken = wire.break_off(sniff::describe(start, "TChannel, TTHeader or Thrift"));
            self.on_incoming(now, id, broken);
        }
    }

    /// A Thrift message cannot be refused before it is whole, except by hanging up.
    #[inline]
    fn count_unframed(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let Some(Wire::Thrift(wire)) = &link.wire else { return };
        let before = mem::replace(&mut link.unframed, wire.buffered());
        self.buffered = self.buffered - before + link.unframed;
        let Config { max_connection_buffer_bytes, max_channel_buffer_bytes, .. } = self.config;
        let checked =
            check_total("max_connection_buffer_bytes", link.unframed, max_connection_buffer_bytes)
                .and_then(|()| {
                    check_total("max_channel_buffer_bytes", self.buffered, max_channel_buffer_bytes)
                });
        if let (Err(cause), true) = (checked, link.unframed > before) {
            self.drop_link(now, id, Level::Warn, cause);
        }
    }

    #[inline]
    fn on_incoming(&mut self, now: Instant, link: ConnectionId, incoming: Incoming) {
        match incoming {
            Incoming::Ready { listens_on } => self.on_ready(now, link, listens_on),
            Incoming::Request { stream, id, head, part } => {
                self.last_id = id.0;
                self.on_request(now, link, stream, id, head, part);
            }
            Incoming::RequestPart(id, part) => self.on_request_part(now, id, part, 0),
            Incoming::RequestEnded(id, error) => self.abort_request(now, id, error, true),
            Incoming::Response(id, head, part) => self.on_response(now, id, head, part),
            Incoming::ResponsePart(id, part) => self.on_response_part(now, id, part),
            Incoming::CallFailed(id, error) => self.on_call_failed(now, id, error),
            Incoming::ApplicationError(id, args) => self.on_application_error(now, id, args),
            Incoming::Claim(tracing, ttl) => self.on_claim(now, tracing, ttl),
            Incoming::Dropped(error) => self.log_dropped(&error),
            notice @ (Incoming::Draining | Incoming::Closing) => {
                let Some(told) = self.links.get_mut(&link) else { return };
                told.peer_draining = true;
                let listed =
                    told.alias.clone().or(told.accepted_from.is_none().then(|| told.peer.clone()));
                match told.lane.and_then(|lane| self.pools.get_mut(&(told.peer.clone(), lane))) {
                    Some(pool) => pool.draining |= matches!(notice, Incoming::Draining),
                    None => self.leave(now, link),
                }
                if let (Incoming::Draining, Some(listed)) = (notice, listed) {
                    self.set_aside(now, &listed);
                }
            }
            Incoming::Broken(error) => {
                self.links.entry(link).and_modify(|link| link.owes_answers = true);
                self.fail_link(now, link, Level::Warn, error);
                self.set_link_timer(link, Some(now + LINGER));
            }
        }
    }

    fn on_ready(&mut self, now: Instant, id: ConnectionId, listens_on: Option<Address>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.phase = Phase::Open;
        let waiting = mem::take(&mut link.waiting);
        if let Some(pool) =
            link.lane.and_then(|lane| self.pools.get_mut(&(link.peer.clone(), lane)))
        {
            pool.draining = false;
        }
        self.list(id, listens_on);
        self.start_keepalive(now, id);
        self.flush_claims(id);
        for call in waiting {
            self.place(now, call);
        }
    }

    /// Whether [`Self::poll_writable`] has a connection to name, once all events are taken.
    pub fn wants_write(&self) -> bool {
        !self.writable.is_empty()
    }

    /// The next connection that has something to write. It is not named again until
    /// [`Self::poll_output`] has returned `None` for it.
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        self.writable.pop_front()
    }

    /// What to write next. The driver advances it by as much as the socket takes, and asks again as
    /// soon as the socket can take more. Asking may cause events.
    pub fn poll_output(&mut self, now: Instant, id: ConnectionId) -> Option<&mut Payload> {
        let mut link = self.links.get_mut(&id)?;
        if link.output.is_empty() {
            if let Some(Wire::Thrift(wire)) = &mut link.wire {
                for call in wire.take_written() {
                    // What a void method answers.
                    let args = Args { headers: "\0\0".into(), body: "\0".into() };
                    self.end_call(now, call, Ok(Response { args, ..Response::default() }));
                }
                link = self.links.get_mut(&id)?;
            }
            if link.paused {
                // While we do not read, the only sign of life is that the peer does.
                (link.last_heard, link.suspected) = (now, None);
            }
            if let Some(wire) = link.wire.as_mut().filter(|wire| wire.has_output()) {
                if self.scratch.capacity() < SCRATCH_LEN / 4 {
                    self.scratch.reserve(SCRATCH_LEN);
                }
                wire.poll_output(now, &mut self.scratch, &mut link.output);
                if wire.backlog().streams > 0 {
                    // A ping would wait behind the stream, which moves only as the peer reads it.
                    (link.last_heard, link.suspected) = (now, None);
                }
                let (written, when) = link.recent_output;
                let earlier = if now < when + self.config.drain_timeout { written } else { 0 };
                link.recent_output = (earlier.saturating_add(link.output.len()), now);
            }
            if link.output.is_empty() {
                link.writing = false;
                self.on_flushed(now, id);
            }
            self.touch(id);
        }
        self.links.get_mut(&id).map(|link| &mut link.output).filter(|output| !output.is_empty())
    }

    fn on_flushed(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.phase == Phase::Flushing)
        else {
            return;
        };
        if link.owes_answers {
            link.phase = Phase::Lingering;
            if link.wire.as_ref().is_some_and(Wire::may_shut_down) {
                self.events.push_back(Event::Shutdown(id));
            }
            self.set_link_timer(id, Some(now + LINGER));
        } else {
            self.close_link(id);
        }
    }

    #[inline]
    pub(super) fn wire(&mut self, id: ConnectionId) -> Option<&mut Wire> {
        self.links.get_mut(&id)?.wire.as_mut()
    }
}
