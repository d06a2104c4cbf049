//! Streamed bodies, of calls and of requests alike: writing them, and pacing both ends.
//!
//! The protocol has no flow control for a single call, so a reader that falls behind stops its whole
//! connection from being read. Our own streamed calls therefore have one each, from a pool.

use std::mem;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::assembly::{Budget, check_size};
use super::drain::Stage;
use super::inflow::Inflow;
use super::link::Link;
use super::outbound::{Outbound, Purpose};
use super::{Channel, ConnectionId, Event, Timer, sorted};
use crate::{CallId, Error, ErrorCode, Payload, RequestId, Scheme, StreamId};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The request body of a streamed call.
#[derive(Debug, Default)]
pub(super) struct Upload {
    /// What was written before the call had a connection.
    pub early: Vec<Payload>,
    pub finished: bool,
}

impl Channel {
    /// Adds a chunk to the body of a streamed call, or of the response to a request, which begins
    /// without headers if it has not yet. In a scheme of items, a chunk is an item.
    ///
    /// The chunk is always taken. If this returns false, wait before the next: for
    /// [`Event::Writable`], or for the event that ends the call or the request.
    pub fn write(&mut self, now: Instant, id: StreamId, chunk: Payload) -> bool {
        let link = match self.calls.contains_key(&CallId(id.0)) {
            true => self.write_request(now, CallId(id.0), chunk),
            false => self.write_response(now, RequestId(id.0), chunk),
        };
        let Some((link_id, link)) = link.and_then(|id| Some((id, self.links.get_mut(&id)?))) else {
            return false;
        };
        let has_room = link.unsent_streams() < self.config.max_unsent_bytes;
        if !has_room {
            link.writers.insert(id);
        }
        self.touch(link_id);
        has_room
    }

    /// Ends what [`Self::write`] adds to. The end of a response is the end of its request.
    pub fn finish(&mut self, now: Instant, id: StreamId) {
        match self.calls.contains_key(&CallId(id.0)) {
            true => self.finish_request(CallId(id.0)),
            false => self.finish_response(now, RequestId(id.0)),
        }
    }

    /// Returns the connection that has the chunk, if there is one yet.
    fn write_request(&mut self, now: Instant, id: CallId, chunk: Payload) -> Option<ConnectionId> {
        let Purpose::Call { scheme, .. } = &self.calls.get(&id)?.purpose else { return None };
        let chunk = self.frame_chunk(scheme, chunk);
        let chunk = chunk.map_err(|why| self.abort_call(now, id, why)).ok()?;
        let Outbound { link, stream, upload, .. } = self.calls.get_mut(&id)?;
        let upload = upload.as_mut().filter(|upload| !upload.finished)?;
        let (link, Some(stream)) = (*link, *stream) else {
            upload.early.push(chunk);
            return None;
        };
        self.wire(link)?.write_request(stream, Some(chunk));
        Some(link)
    }

    fn finish_request(&mut self, id: CallId) {
        let Some(Outbound { link, stream, upload: Some(upload), .. }) = self.calls.get_mut(&id)
        else {
            return;
        };
        if let (link, Some(stream), false) =
            (*link, *stream, mem::replace(&mut upload.finished, true))
        {
            self.wire(link).into_iter().for_each(|wire| wire.write_request(stream, None));
            self.touch(link);
        }
    }

    /// Tells the writer of a call that has got its connection to go on.
    pub(super) fn wake_upload(&mut self, id: CallId) {
        if let Some(Outbound { stream: Some(_), upload: Some(upload), .. }) = self.calls.get(&id)
            && !upload.finished
        {
            self.events.push_back(Event::Writable(id.into()));
        }
    }

    /// Reports that the program has taken an [`Event::Chunk`] of `len` bytes.
    pub fn taken(&mut self, now: Instant, id: StreamId, len: usize) {
        let (link_id, inflow) = match self.calls.get_mut(&CallId(id.0)) {
            Some(call) => (call.link, &mut call.inflow),
            None => match self.requests.get_mut(&RequestId(id.0)) {
                Some(request) => (request.link, &mut request.inflow),
                None => return,
            },
        };
        if let (Some(inflow), Some(link)) = (inflow, self.links.get_mut(&link_id)) {
            inflow.taken(now, len, link, &mut self.buffered);
            self.touch(link_id);
        }
    }

    /// `chunk` as it goes into a body of this scheme.
    pub(super) fn frame_chunk(&self, scheme: &Scheme, chunk: Payload) -> Result<Payload, Error> {
        if !scheme.has_items() {
            return Ok(chunk);
        }
        check_size(&self.config, 0, chunk.len())?;
        let len = u32::try_from(chunk.len())
            .map_err(|_| ErrorCode::BadRequest.with("an item must be shorter than 4 GiB"))?;
        let mut framed = Payload::from(Bytes::copy_from_slice(&len.to_be_bytes()));
        framed.append(chunk);
        Ok(framed)
    }

    /// Hands more of a body to the program.
    pub(super) fn deliver(
        &mut self,
        now: Instant,
        id: StreamId,
        body: Payload,
        last: bool,
    ) -> Result<(), Error> {
        let (link_id, inflow) = match self.calls.get_mut(&CallId(id.0)) {
            Some(call) => (call.link, &mut call.inflow),
            None => match self.requests.get_mut(&RequestId(id.0)) {
                Some(request) => (request.link, &mut request.inflow),
                None => return Ok(()),
            },
        };
        let (Some(open), Some(link)) = (inflow.as_mut(), self.links.get_mut(&link_id)) else {
            return Ok(());
        };
        let budget = Budget { config: &self.config, link, channel: &mut self.buffered };
        open.push(now, body, last, budget, |chunk| self.events.push_back(Event::Chunk(id, chunk)))?;
        if let Some(ended) = inflow.take_if(|_| last) {
            ended.release(Some(link), &mut self.buffered);
        }
        self.watch_readers_later(now, link_id);
        Ok(())
    }

    /// Runs while a connection waits for its readers. Ends the streams that have held up others for
    /// `stall_timeout`.
    pub(super) fn watch_readers(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.stall_timer = None;
        let Some(wire) = link.wire.as_ref().filter(|_| link.unread > self.config.max_unread_bytes)
        else {
            return;
        };
        let (timeout, holds_others) =
            (self.config.stall_timeout, link.paused && (link.shared || link.awaited > 0));
        let probes = link.paused && wire.answers_pings() && self.stage == Stage::Open;
        let (calls, requests) = (wire.calls().into_iter(), wire.requests().into_iter());
        let ids = sorted(calls.map(StreamId::from).chain(requests.map(Into::into)));
        let error = ErrorCode::Timeout.with(format_args!(
            "the stream's reader held up its connection beyond stall_timeout ({timeout:?})"
        ));
        for stream in ids.into_iter().filter(|_| holds_others) {
            let since = self.inflow(stream).and_then(Inflow::waiting_since);
            if since.is_some_and(|since| since + timeout <= now) {
                self.abort_call(now, CallId(stream.0), error.clone());
                self.abort_request(now, RequestId(stream.0), error.clone(), true);
            }
        }
        // The peer's pings lie unread, and so would its end. Ours tell it that we live, and fail to
        // be written once it has gone.
        if probes && self.links.get(&id).is_some_and(|link| link.awaits_readers(&self.config)) {
            self.send_keepalive(now, id, PROBE_INTERVAL);
        }
        self.watch_readers_later(now, id);
    }

    fn watch_readers_later(&mut self, now: Instant, id: ConnectionId) {
        let waits = |link: &&mut Box<Link>| {
            link.unread > self.config.max_unread_bytes && link.stall_timer.is_none()
        };
        if let Some(link) = self.links.get_mut(&id).filter(waits) {
            let due = *link.stall_timer.insert(now + PROBE_INTERVAL.min(self.config.stall_timeout));
            self.timers.set(due, Timer::Stall(id));
        }
    }

    fn inflow(&self, id: StreamId) -> Option<&Inflow> {
        match self.calls.get(&CallId(id.0)) {
            Some(call) => call.inflow.as_deref(),
            None => self.requests.get(&RequestId(id.0))?.inflow.as_deref(),
        }
    }

    /// Lets the connection's writers go on, once half of what they left has been sent.
    pub(super) fn wake_writers(&mut self, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.unsent_streams() <= self.config.max_unsent_bytes / 2 {
            self.events.extend(mem::take(&mut link.writers).into_iter().map(Event::Writable));
            let sources = mem::take(&mut link.holds);
            self.let_go(sources);
        }
    }
}
