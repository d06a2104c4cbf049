//! The life of an outbound call or ping, from the caller's command to its one outcome.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use super::assembly::{Assembly, Budget, check_size};
use super::drain::Stage;
use super::link::Phase;
use super::{Channel, ConnectionId, Event, Timer, check_endpoint};
use crate::call::check_name;
use crate::config::MAX_DURATION;
use crate::tchannel::check_headers;
use crate::{
    Args, Call, CallId, Error, ErrorCode, Name, Parent, Part, RequestHead, RequestId, Response,
    ResponseHead, Scheme,
};

#[derive(Debug)]
pub(super) struct Outbound {
    link: ConnectionId,
    /// The connection's name for the call; none until the handshake is done.
    stream: Option<u32>,
    deadline: Instant,
    timeout: Duration,
    purpose: Purpose,
    parent: Option<RequestId>,
    /// The request, while it waits for the handshake.
    waiting: Option<Box<(RequestHead, Args)>>,
    unfinished: Option<Box<Assembly<ResponseHead>>>,
}

#[derive(Debug)]
enum Purpose {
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
    fn new(link: ConnectionId, deadline: Instant, timeout: Duration, purpose: Purpose) -> Self {
        Self {
            link,
            stream: None,
            deadline,
            timeout,
            purpose,
            parent: None,
            waiting: None,
            unfinished: None,
        }
    }

    pub fn is_keepalive(&self) -> bool {
        matches!(self.purpose, Purpose::Keepalive)
    }
}

impl Channel {
    /// Starts a call. Unless it is refused here, exactly one [`Event::Response`] ends it.
    pub fn call(&mut self, now: Instant, call: Call) -> Result<CallId, Error> {
        let Call {
            service,
            endpoint,
            scheme,
            mut args,
            peer,
            timeout,
            caller,
            transport,
            parent,
            sample,
        } = call;
        let parent = parent.unwrap_or_default();
        let caller = caller.unwrap_or_else(|| self.config.name.clone());
        check_name("the service name", &service)?;
        check_name("the caller name", &caller)?;
        check_name("the scheme name", &scheme.0)?;
        check_endpoint(&endpoint)?;
        check_headers(&transport)?;
        scheme.write(&mut args).map_err(|why| ErrorCode::BadRequest.with(why))?;
        check_size(&self.config, 0, args.len())?;

        let (link, ttl) = self.prepare(now, peer, timeout, &parent)?;
        let id = CallId(self.next_id());
        let tracing = parent.tracing.child(self.span_id(now, id), sample);
        let purpose = Purpose::Call { service: service.clone(), endpoint, scheme: scheme.clone() };
        let mut outbound = Outbound::new(link, now + ttl, ttl, purpose);
        if let Some(request) = parent.request.and_then(|request| self.requests.get_mut(&request)) {
            request.children.insert(id);
            outbound.parent = parent.request;
        }
        self.start(
            id,
            outbound,
            Some((RequestHead { service, scheme, caller, transport, tracing, ttl }, args)),
        );
        Ok(id)
    }

    /// Starts a ping, which ends as a call does, with an empty response.
    pub fn ping(
        &mut self,
        now: Instant,
        peer: Option<Name>,
        timeout: Option<Duration>,
    ) -> Result<CallId, Error> {
        let (link, timeout) = self.prepare(now, peer, timeout, &Parent::default())?;
        let id = CallId(self.next_id());
        self.start(id, Outbound::new(link, now + timeout, timeout, Purpose::Ping), None);
        Ok(id)
    }

    /// Ends a call with a cancelled error, and tells the peer if it can be told.
    pub fn cancel(&mut self, now: Instant, id: CallId) {
        self.abort_call(now, id, ErrorCode::Cancelled.with("the call was cancelled"));
    }

    pub(super) fn send_keepalive(&mut self, link: ConnectionId, deadline: Instant) {
        let id = CallId(self.next_id());
        let timeout = self.config.keepalive_timeout;
        self.start(id, Outbound::new(link, deadline, timeout, Purpose::Keepalive), None);
    }

    /// The connection and the time for a new call.
    #[inline]
    fn prepare(
        &mut self,
        now: Instant,
        peer: Option<Name>,
        timeout: Option<Duration>,
        parent: &Parent,
    ) -> Result<(ConnectionId, Duration), Error> {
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
        Ok((self.route(now, peer)?, timeout.min(MAX_DURATION)))
    }

    /// Never 0. The time keeps processes apart that were forked with the same seed.
    #[inline]
    fn span_id(&self, now: Instant, id: CallId) -> u64 {
        foldhash::quality::FixedState::with_seed(!self.config.seed).hash_one((id, now)).max(1)
    }

    #[inline]
    fn start(&mut self, id: CallId, mut call: Outbound, request: Option<(RequestHead, Args)>) {
        self.timers.set(call.deadline, Timer::Call(id));
        self.send(id, &mut call, request);
        self.calls.insert(id, call);
    }

    /// Sends a call that waited for the handshake.
    pub(super) fn send_waiting(&mut self, id: CallId) {
        if let Some(mut call) = self.calls.remove(&id) {
            let request = call.waiting.take().map(|request| *request);
            self.send(id, &mut call, request);
            self.calls.insert(id, call);
        }
    }

    #[inline]
    fn send(&mut self, id: CallId, call: &mut Outbound, request: Option<(RequestHead, Args)>) {
        let Some(link) = self.links.get_mut(&call.link) else { return };
        let Some(wire) = link.wire.as_mut().filter(|_| link.phase == Phase::Open) else {
            link.waiting.insert(id);
            call.waiting = request.map(Box::new);
            return;
        };
        call.stream = Some(match (&call.purpose, request) {
            (Purpose::Call { endpoint, .. }, Some((head, args))) => {
                wire.send_request(id, head, endpoint.clone(), args, call.deadline)
            }
            _ => wire.send_ping(id, self.config.name.clone(), call.deadline),
        });
        self.touch(call.link);
    }

    #[inline]
    pub(super) fn on_response(&mut self, id: CallId, head: ResponseHead, part: Part) {
        if part.last {
            let checked = check_size(&self.config, part.endpoint.len(), part.args.len());
            self.complete(id, checked.map(|()| (head, part.args)));
        } else if let Some(call) = self.calls.get_mut(&id) {
            call.unfinished = Some(Assembly::new(head));
            self.on_response_part(id, part);
        }
    }

    pub(super) fn on_response_part(&mut self, id: CallId, part: Part) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (Some(assembly), Some(link)) = (&mut call.unfinished, self.links.get_mut(&call.link))
        else {
            return;
        };
        let last = part.last;
        let budget = Budget { config: &self.config, link, channel: &mut self.buffered };
        if let Err(refusal) = assembly.push(part, 0, budget) {
            if let (Some(wire), Some(stream)) = (&mut link.wire, call.stream) {
                wire.abandon(stream, Some((refusal.message(), Duration::ZERO)));
            }
            self.complete(id, Err(refusal));
        } else if let Some(assembly) = call.unfinished.take_if(|_| last) {
            let (head, _, args) = assembly.finish(Some(link), &mut self.buffered);
            self.complete(id, Ok((head, args)));
        }
    }

    /// Ends a call whose response has arrived, or has turned out too large. The handler has run by
    /// then, so whatever is wrong with the response is an unexpected error.
    #[inline]
    fn complete(&mut self, id: CallId, arrived: Result<(ResponseHead, Args), Error>) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.stream = None;
        let read = arrived.map_err(|why| why.to_string()).and_then(|(head, mut args)| {
            if let Purpose::Call { scheme, .. } = &call.purpose {
                scheme.read(&mut args)?;
            }
            Ok(Response { failed: head.failed, args, transport: head.transport })
        });
        let outcome = read.map_err(|why| {
            ErrorCode::Unexpected.with(format_args!("bad response to {}: {why}", self.describe(id)))
        });
        self.end_call(id, outcome);
    }

    pub(super) fn on_call_failed(&mut self, id: CallId, error: Error) {
        let error = match error.code() {
            ErrorCode::Protocol => {
                error.code().with(format_args!("{}: {error}", self.describe(id)))
            }
            _ => error,
        };
        self.end_call(id, Err(error));
    }

    /// No cancel frame is sent: the peer was given the same deadline.
    pub(super) fn expire_call(&mut self, id: CallId) {
        let Some(call) = self.calls.get(&id) else { return };
        let (what, millis) = (self.describe(id), call.timeout.as_micros().div_ceil(1000));
        let stage = if call.stream.is_none() { " while connecting" } else { "" };
        let error =
            ErrorCode::Timeout.with(format_args!("{what} timed out after {millis} ms{stage}"));
        self.end_call(id, Err(error));
    }

    /// Ends a call because the request that made it has ended with `cause`.
    pub(super) fn abort_child(&mut self, now: Instant, id: CallId, cause: &Error) {
        if self.calls.get(&id).is_some_and(|call| call.deadline <= now) {
            return self.expire_call(id);
        }
        let why = format_args!("the request that made this call has ended: {cause}");
        self.abort_call(now, id, ErrorCode::Cancelled.with(why));
    }

    pub(super) fn abort_call(&mut self, now: Instant, id: CallId, error: Error) {
        let Some(&Outbound { link, stream, deadline, .. }) = self.calls.get(&id) else { return };
        if let (Some(wire), Some(stream)) = (self.wire(link), stream) {
            wire.abandon(stream, Some((error.message(), deadline.saturating_duration_since(now))));
        }
        self.end_call(id, Err(error));
    }

    /// Every call ends here, and leaves nothing behind.
    #[inline]
    pub(super) fn end_call(&mut self, id: CallId, outcome: Result<Response, Error>) {
        let Some(call) = self.calls.remove(&id) else { return };
        self.timers.clear(call.deadline, Timer::Call(id));
        if let Some(request) = call.parent.and_then(|request| self.requests.get_mut(&request)) {
            request.children.remove(&id);
        }
        if !call.is_keepalive() {
            self.events.push_back(Event::Response(id, outcome));
        }
        let mut link = self.links.get_mut(&call.link).map(Box::as_mut);
        if let Some(link) = &mut link {
            link.waiting.remove(&id);
            if let (Some(wire), Some(stream)) = (&mut link.wire, call.stream) {
                wire.abandon(stream, None);
            }
        }
        if let Some(assembly) = call.unfinished {
            assembly.finish(link, &mut self.buffered);
        }
        self.touch(call.link);
    }

    fn describe(&self, id: CallId) -> String {
        let call = self.calls.get(&id);
        let peer = call.and_then(|call| self.links.get(&call.link)).map_or("", |link| &link.peer);
        match call.map(|call| &call.purpose) {
            Some(Purpose::Call { service, endpoint, .. }) => {
                format!("the call to {service}::{endpoint} at {peer}")
            }
            _ => format!("the ping to {peer}"),
        }
    }
}
