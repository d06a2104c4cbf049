//! The life of an outbound call or ping, from the caller's command to its one outcome. `responses`
//! reads what the peer answers.

use std::hash::BuildHasher;
use std::mem;
use std::time::{Duration, Instant};

use super::assembly::{Assembly, check_size};
use super::drain::Stage;
use super::inflow::Inflow;
use super::link::Phase;
use super::peers::Route;
use super::pool::{Lane, PoolKey};
use super::streams::Upload;
use super::{Channel, ConnectionId, Event, Timer, check_endpoint};
use crate::call::check_name;
use crate::config::MAX_DURATION;
use crate::scheme::Role;
use crate::tchannel::check_headers;
use crate::trace::Handle;
use crate::trace::carrier::Message;
use crate::{
    Args, Call, CallId, Error, ErrorCode, Name, Parent, Payload, Peer, RequestHead, RequestId,
    Response, ResponseHead, Scheme,
};

/// The connection of a call that waits for one of a pool.
const NO_LINK: ConnectionId = ConnectionId(0);

#[derive(Debug)]
pub(super) struct Outbound {
    pub link: ConnectionId,
    /// The pool that the connection is from.
    pool: Option<PoolKey>,
    /// The connection's name for the call; none until the handshake is done.
    pub stream: Option<u32>,
    /// None once a streamed call's response has begun.
    pub deadline: Option<Instant>,
    timeout: Duration,
    pub purpose: Purpose,
    parent: Option<RequestId>,
    pub span: Handle,
    /// It counts among its connection's awaited calls.
    awaited: bool,
    /// The request, while it waits for a connection or for the handshake.
    waiting: Option<Box<(RequestHead, Args)>>,
    pub unfinished: Option<Box<Assembly<ResponseHead>>>,
    /// Set if the call is streamed.
    pub upload: Option<Box<Upload>>,
    /// Set while the response's body is handed on in chunks.
    pub inflow: Option<Box<Inflow>>,
}

#[derive(Debug)]
pub(super) enum Purpose {
    Call {
        service: Name,
        endpoint: Name,
        scheme: Scheme,
    },
    Ping,
    /// A ping that no caller waits for.
    Keepalive,
}

impl Outbound {
    fn new(now: Instant, route: Route, timeout: Duration, purpose: Purpose) -> Self {
        let (link, pool) = match route {
            Route::Shared(link) => (link, None),
            Route::Pooled(key) => (NO_LINK, Some(key)),
        };
        Self {
            link,
            pool,
            stream: None,
            deadline: Some(now + timeout),
            timeout,
            purpose,
            parent: None,
            span: Handle::default(),
            awaited: false,
            waiting: None,
            unfinished: None,
            upload: None,
            inflow: None,
        }
    }

    pub fn is_keepalive(&self) -> bool {
        matches!(self.purpose, Purpose::Keepalive)
    }
}

impl Channel {
    /// Starts a call. Unless it is refused here, exactly one [`Event::Response`] ends it.
    ///
    /// The body that a streamed call has already, if any, is its first chunk.
    pub fn call(&mut self, now: Instant, call: Call) -> Result<CallId, Error> {
        let Call {
            service,
            endpoint,
            scheme,
            mut args,
            peer,
            timeout,
            caller,
            mut transport,
            parent,
            span,
            sample,
            streamed,
            oneway,
        } = call;
        let parent = parent.unwrap_or_default();
        let caller = caller.unwrap_or_else(|| self.config.name.clone());
        check_name("the service name", &service)?;
        check_name("the caller name", &caller)?;
        check_name("the scheme name", &scheme.0)?;
        check_endpoint(&endpoint)?;
        let mut upload = None;
        if streamed {
            scheme.check_streams()?;
            let first = Some(mem::take(&mut args.body)).filter(|body| !body.is_empty());
            let first = first.map(|chunk| self.frame_chunk(&scheme, chunk)).transpose()?;
            upload = Some(Box::new(Upload { early: Vec::from_iter(first), finished: false }));
        }
        scheme.write(&mut args, Role::Request).map_err(|why| ErrorCode::BadRequest.with(why))?;
        parent.baggage.add_to(&scheme, &mut transport, &mut args)?;
        check_size(&self.config, 0, args.len())?;

        let ttl = self.time_for(now, timeout, &parent)?;
        let peer = peer.map_or_else(|| self.choose_peer(now), Ok)?;
        if !transport.0.is_empty() && Peer::is_tchannel(&peer) {
            check_headers(&transport)?;
        }
        let lane = match (streamed, oneway) {
            (true, _) => Lane::Streams,
            (false, true) => Lane::Oneways,
            (false, false) => Lane::Calls,
        };
        let route = self.route(now, peer.clone(), lane)?;
        let under = span.unwrap_or_else(|| parent.baggage.span());
        let message = Message {
            scheme: &scheme,
            endpoint: &endpoint,
            transport: &mut transport,
            args: &mut args,
        };
        let span = self.start_span(|tracer| match tracer {
            None if under.0.is_empty() => Handle::default(),
            _ => message.exit(tracer, now, &under, &peer),
        });
        let id = CallId(self.next_id());
        let tracing = parent.tracing.child(self.span_id(now, id), sample);
        let purpose = Purpose::Call { service: service.clone(), endpoint, scheme: scheme.clone() };
        let mut outbound = Outbound { upload, span, ..Outbound::new(now, route, ttl, purpose) };
        if let Some(request) = parent.request.and_then(|request| self.requests.get_mut(&request)) {
            request.children.insert(id);
            outbound.parent = parent.request;
        }
        let head = RequestHead {
            service,
            scheme,
            caller,
            transport,
            tracing,
            ttl,
            streaming: streamed,
            oneway,
        };
        self.start(now, id, outbound, Some((head, args)));
        Ok(id)
    }

    /// Starts a ping, which ends as a call does, with an empty response.
    pub fn ping(
        &mut self,
        now: Instant,
        peer: Option<Name>,
        timeout: Option<Duration>,
    ) -> Result<CallId, Error> {
        let timeout = self.time_for(now, timeout, &Parent::default())?;
        let peer = peer.map_or_else(|| self.choose_peer(now), Ok)?;
        let route = self.route(now, peer, Lane::Pings)?;
        let id = CallId(self.next_id());
        self.start(now, id, Outbound::new(now, route, timeout, Purpose::Ping), None);
        Ok(id)
    }

    /// Ends a call with a cancelled error, and tells the peer if it can be told.
    pub fn cancel(&mut self, now: Instant, id: CallId) {
        self.abort_call(now, id, ErrorCode::Cancelled.with("the call was cancelled"));
    }

    pub(super) fn send_keepalive(&mut self, now: Instant, link: ConnectionId, timeout: Duration) {
        let id = CallId(self.next_id());
        let ping = Outbound::new(now, Route::Shared(link), timeout, Purpose::Keepalive);
        self.start(now, id, ping, None);
    }

    /// The time that a new call has, if it may be made at all.
    #[inline]
    fn time_for(
        &self,
        now: Instant,
        timeout: Option<Duration>,
        parent: &Parent,
    ) -> Result<Duration, Error> {
        let inherited = parent.deadline.map(|deadline| deadline.saturating_duration_since(now));
        let timeout =
            timeout.into_iter().chain(inherited).min().unwrap_or(self.config.call_timeout);
        if timeout.is_zero() {
            return Err(ErrorCode::Timeout.with("the deadline passed before the call was made"));
        } else if parent.cancelled {
            return Err(ErrorCode::Cancelled.with("the request that made this call is cancelled"));
        }
        // A running handler may finish its work.
        let running = || parent.request.is_some_and(|request| self.requests.contains_key(&request));
        if self.stage != Stage::Open && !running() {
            return Err(ErrorCode::Declined
                .with(format_args!("the channel {} is closed", self.config.name)));
        }
        Ok(timeout.min(MAX_DURATION))
    }

    /// Never 0. The time keeps processes apart that were forked with the same seed.
    #[inline]
    fn span_id(&self, now: Instant, id: CallId) -> u64 {
        foldhash::quality::FixedState::with_seed(!self.config.seed).hash_one((id, now)).max(1)
    }

    #[inline]
    fn start(
        &mut self,
        now: Instant,
        id: CallId,
        mut call: Outbound,
        request: Option<(RequestHead, Args)>,
    ) {
        self.timers.set(now + call.timeout, Timer::Call(id));
        let sent = self.send(now, id, &mut call, request);
        self.calls.insert(id, call);
        if let Err(refusal) = sent {
            self.end_call(now, id, Err(refusal));
        }
    }

    /// Goes on with a call that waited for a pool's connection, or for the handshake.
    pub(super) fn place(&mut self, now: Instant, id: CallId) {
        if let Some(mut call) = self.calls.remove(&id) {
            let request = call.waiting.take().map(|request| *request);
            let sent = self.send(now, id, &mut call, request);
            if call.stream.is_some() && call.upload.as_ref().is_some_and(|body| !body.finished) {
                self.events.push_back(Event::Writable(id.into()));
            }
            self.calls.insert(id, call);
            if let Err(refusal) = sent {
                self.end_call(now, id, Err(refusal));
            }
        }
    }

    #[inline]
    fn send(
        &mut self,
        now: Instant,
        id: CallId,
        call: &mut Outbound,
        request: Option<(RequestHead, Args)>,
    ) -> Result<(), Error> {
        if let Some(key) = call.pool.as_ref().filter(|_| call.link == NO_LINK) {
            call.link = self.borrow(now, key, id).unwrap_or(NO_LINK);
        }
        let link = self.links.get_mut(&call.link);
        let Some(link) = link.filter(|link| link.phase == Phase::Open && link.wire.is_some())
        else {
            self.links.entry(call.link).and_modify(|link| _ = link.waiting.insert(id));
            call.waiting = request.map(Box::new);
            return Ok(());
        };
        link.shared |= link.lane.is_none() && link.accepted_from.is_none();
        call.awaited = request.is_some() && call.upload.is_none();
        link.awaited += usize::from(call.awaited);
        let (Some(wire), Some(deadline)) = (&mut link.wire, call.deadline) else { return Ok(()) };
        let stream = *call.stream.insert(match (&call.purpose, request) {
            (Purpose::Call { endpoint, .. }, Some(request)) => {
                // Closing must not cut off a call that has ended but is still on its way.
                link.owes_answers |= request.0.oneway && wire.is_thrift();
                wire.send_request(now, id, request, endpoint.clone(), deadline)?
            }
            _ => wire.send_ping(now, id, self.config.name.clone(), deadline)?,
        });
        if let Some(upload) = &mut call.upload {
            let end = upload.finished.then_some(None);
            for chunk in mem::take(&mut upload.early).into_iter().map(Some).chain(end) {
                wire.write_request(stream, chunk);
            }
        }
        self.touch(call.link);
        Ok(())
    }

    /// Returns the connection that has the chunk, if there is one yet.
    pub(super) fn write_request(
        &mut self,
        now: Instant,
        id: CallId,
        chunk: Payload,
    ) -> Option<ConnectionId> {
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

    pub(super) fn finish_request(&mut self, id: CallId) {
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

    /// The peer was given the same deadline, so it needs no cancel frame, unless its response to a
    /// stream has just begun.
    pub(super) fn expire_call(&mut self, now: Instant, id: CallId) {
        let Some(call) = self.calls.get(&id) else { return };
        let (what, millis) = (self.describe(id), call.timeout.as_micros().div_ceil(1000));
        let limit = self.config.max_pool_connections;
        let stage = match (call.link, call.stream) {
            (NO_LINK, _) => format!(" behind max_pool_connections ({limit}) others"),
            (_, None) => " while connecting".into(),
            _ => String::new(),
        };
        let error =
            ErrorCode::Timeout.with(format_args!("{what} timed out after {millis} ms{stage}"));
        match call.upload {
            Some(_) => self.abort_call(now, id, error),
            None => self.end_call(now, id, Err(error)),
        }
    }

    /// Ends a call because the request that made it has ended with `cause`.
    pub(super) fn abort_child(&mut self, now: Instant, id: CallId, cause: &Error) {
        if self.calls.get(&id).and_then(|call| call.deadline).is_some_and(|due| due <= now) {
            return self.expire_call(now, id);
        }
        let why = format_args!("the request that made this call has ended: {cause}");
        self.abort_call(now, id, ErrorCode::Cancelled.with(why));
    }

    pub(super) fn abort_call(&mut self, now: Instant, id: CallId, error: Error) {
        let Some(&Outbound { link, stream, deadline, .. }) = self.calls.get(&id) else { return };
        if let (Some(wire), Some(stream)) = (self.wire(link), stream) {
            let left = deadline.unwrap_or(now).saturating_duration_since(now);
            wire.abandon(stream, Some((error.message(), left)));
        }
        self.end_call(now, id, Err(error));
    }

    /// Every call ends here, and leaves nothing behind.
    #[inline]
    pub(super) fn end_call(&mut self, now: Instant, id: CallId, outcome: Result<Response, Error>) {
        let Some(call) = self.calls.remove(&id) else { return };
        call.deadline.inspect(|due| self.timers.clear(*due, Timer::Call(id)));
        if let Some(request) = call.parent.and_then(|request| self.requests.get_mut(&request)) {
            request.children.remove(&id);
        }
        self.end_span(now, call.span, outcome.as_ref().err());
        if !call.is_keepalive() {
            self.events.push_back(Event::Response(id, outcome));
        }
        let mut link = self.links.get_mut(&call.link).map(Box::as_mut);
        let leaving = link.as_ref().is_some_and(|link| link.peer_draining);
        if let Some(link) = &mut link {
            link.waiting.remove(&id);
            link.awaited -= usize::from(call.awaited);
            link.writers.remove(&id.into());
            if let (Some(wire), Some(stream)) = (&mut link.wire, call.stream) {
                wire.abandon(stream, None);
            }
        }
        if let Some(assembly) = call.unfinished {
            assembly.finish(link, &mut self.buffered);
        } else if let Some(inflow) = call.inflow {
            inflow.release(link, &mut self.buffered);
        }
        self.touch(call.link);
        match &call.pool {
            Some(key) => self.give_back(now, key, id, call.link),
            None if leaving => self.leave(now, call.link),
            None => {}
        }
    }

    pub(super) fn describe(&self, id: CallId) -> String {
        let call = self.calls.get(&id);
        let linked = |call: &Outbound| self.links.get(&call.link).map(|link| &link.peer);
        let peer = call
            .and_then(|call| linked(call).or(call.pool.as_ref().map(|key| &key.0)))
            .map_or("", |peer| peer);
        match call.map(|call| &call.purpose) {
            Some(Purpose::Call { service, endpoint, .. }) => {
                format!("the call to {service}::{endpoint} at {peer}")
            }
            _ => format!("the ping to {peer}"),
        }
    }
}
