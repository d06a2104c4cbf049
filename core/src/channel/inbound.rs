//! The life of an inbound call, from its first frame to its handler. `replies` sends the answer.

use std::collections::BTreeSet;
use std::mem;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::assembly::{Assembly, Budget, check_size};
use super::drain::Stage;
use super::inflow::Inflow;
use super::{Channel, ConnectionId, Event, Origin, Timer, meta};
use crate::scheme::Role;
use crate::stats::{Direction, Meter};
use crate::tchannel::lossy;
use crate::trace::Handle;
use crate::trace::carrier::Message;
use crate::{
    Args, Baggage, CallId, Error, ErrorCode, Name, Parent, Part, Payload, Peer, Request,
    RequestHead, RequestId, Scheme, Tracing,
};

#[derive(Debug)]
pub(super) struct Inbound {
    pub link: ConnectionId,
    pub stream: u32,
    /// None once the response to a request with the streaming flag has begun.
    pub deadline: Option<Instant>,
    pub ttl: Duration,
    pub flagged: bool,
    pub oneway: bool,
    pub scheme: Scheme,
    tracing: Tracing,
    baggage: Baggage,
    pub span: Handle,
    /// The service and the endpoint, once a handler has the request.
    pub dispatched: Option<(Name, Name)>,
    unfinished: Option<Box<Assembly<RequestHead>>>,
    /// Its handler is known to take it whole.
    gathering: bool,
    /// Its handler takes streams.
    pub streamed: bool,
    /// Set while the body is handed on in chunks.
    pub inflow: Option<Box<Inflow>>,
    /// A streamed response has begun.
    pub responding: bool,
    /// Running calls that were made on behalf of this request.
    pub children: BTreeSet<CallId>,
    /// In a router, the call that forwards it.
    pub relay: Option<CallId>,
    /// Its bytes in its service's shares, once it counts there.
    pub held: Option<usize>,
    /// The server to send a claim to once it is answered.
    pub claim_at_finish: Option<Box<Name>>,
    pub meter: Meter,
    /// Its answer is an application error.
    pub failed: bool,
}

impl Channel {
    /// What a call made on behalf of the request `id` inherits. A request that has ended, in
    /// whatever way, counts as cancelled.
    pub fn parent(&self, id: RequestId) -> Parent {
        self.requests.get(&id).map_or(Parent { cancelled: true, ..Parent::default() }, |request| {
            Parent {
                request: Some(id),
                deadline: request.deadline.filter(|_| !(request.flagged && request.streamed)),
                tracing: request.tracing,
                baggage: request.baggage.clone(),
                cancelled: false,
            }
        })
    }

    /// Who sent the request `id`, while it runs.
    pub fn origin(&self, id: RequestId) -> Option<Origin> {
        let connection = self.requests.get(&id)?.link;
        let link = self.links.get(&connection)?;
        let (socket, listens_on) = match &link.accepted_from {
            Some(socket) => (socket.clone(), link.listens_on.as_deref().cloned()),
            None => Peer::parse(&link.peer)
                .ok()
                .map(|peer| (peer.address.clone(), Some(peer.address)))?,
        };
        Some(Origin { connection, socket, listens_on })
    }

    #[inline]
    pub(super) fn on_request(
        &mut self,
        now: Instant,
        link: ConnectionId,
        stream: u32,
        id: RequestId,
        mut head: RequestHead,
        mut part: Part,
    ) {
        let mut relayed = part.frame.is_some();
        if self.wire(link).is_some_and(|wire| wire.is_thrift()) {
            relayed = self.config.relays && self.relays_thrift(&mut head, &part);
            if !relayed {
                self.handlers.complete_route(&mut head, &mut part.endpoint);
            }
        }
        if let Err(refusal) = self.admit(link, &head, &part) {
            self.stats.end(now, Meter::unrouted(now), Err(refusal.code()));
            head.oneway.then(|| self.log_dropped(&refusal));
            return self.send_error(link, stream, refusal);
        }
        let mut request = Inbound {
            link,
            stream,
            deadline: Some(now + head.ttl),
            ttl: head.ttl,
            flagged: head.streaming,
            scheme: head.scheme.clone(),
            oneway: head.oneway,
            tracing: head.tracing,
            baggage: Baggage::default(),
            span: Handle::default(),
            dispatched: None,
            unfinished: None,
            gathering: false,
            streamed: false,
            inflow: None,
            responding: false,
            children: BTreeSet::new(),
            relay: None,
            held: None,
            claim_at_finish: None,
            meter: Meter::unrouted(now),
            failed: false,
        };
        self.timers.set(now + head.ttl, Timer::Request(id));
        if relayed {
            self.requests.insert(id, request);
            if let Err(refusal) = self.relay(now, id, head, part) {
                self.fail(now, id, refusal);
            }
        } else if part.last {
            self.requests.insert(id, request);
            self.dispatch(now, id, head, lossy(&part.endpoint.into_bytes()), part.args, true);
        } else {
            // As a slice it would keep all of its read, which no limit counts.
            head.sw8 = head.sw8.map(|sw8| Bytes::copy_from_slice(&sw8));
            let others = head.transport.iter().map(|(key, value)| key.len() + value.len());
            let head_len = others.chain(head.sw8.as_ref().map(Bytes::len)).sum();
            request.unfinished = Some(Assembly::new(head));
            self.requests.insert(id, request);
            self.on_request_part(now, id, part, head_len);
        }
    }

    #[inline]
    fn admit(&mut self, link: ConnectionId, head: &RequestHead, part: &Part) -> Result<(), Error> {
        let config = &self.config;
        let Some(link) = self.links.get_mut(&link) else { return Ok(()) };
        link.owes_answers = true;
        let Some(wire) = &link.wire else { return Ok(()) };
        link.shared |= link.lane.is_none() && (!head.streaming || wire.request_count() > 1);
        // A health check is how a load balancer learns of the drain.
        let is_health_check = || {
            let endpoint = part.endpoint.clone().into_bytes();
            part.last && meta::Method::of(&head.scheme, &endpoint) == Some(meta::Method::Health)
        };
        if self.stage != Stage::Open && !is_health_check() {
            Err(ErrorCode::Declined.with(format_args!("{} is draining", config.name)))
        } else if head.ttl.is_zero() {
            Err(ErrorCode::Timeout.with("the request arrived with a ttl of 0"))
        } else if wire.request_count() > config.max_inbound_calls {
            let limit = config.max_inbound_calls;
            Err(ErrorCode::Busy
                .with(format_args!("calls in flight exceed max_inbound_calls ({limit})")))
        } else if wire.call_count() > 0
            && wire.backlog().responses > config.max_connection_buffer_bytes
        {
            // Without calls of our own we would have stopped reading instead.
            let limit = config.max_connection_buffer_bytes;
            let why = format_args!("unread responses exceed max_connection_buffer_bytes ({limit})");
            Err(ErrorCode::Busy.with(why))
        } else {
            check_size(config, part.endpoint.len(), 0)
        }
    }

    pub(super) fn on_request_part(
        &mut self,
        now: Instant,
        id: RequestId,
        mut part: Part,
        extra: usize,
    ) {
        if let Some(frame) = part.frame.take() {
            return self.relay_request_frame(now, id, *frame);
        }
        let Some(request) = self.requests.get_mut(&id) else { return };
        let last = part.last;
        let (Some(assembly), Some(link)) =
            (&mut request.unfinished, self.links.get_mut(&request.link))
        else {
            return self.on_request_chunk(now, id, part.args.body, last);
        };
        let mut chunk = None;
        if part.in_body && !request.gathering {
            let (head, endpoint) = (&assembly.head, assembly.endpoint_with(&part));
            match self.handlers.find(&self.handlers.service_for(head), &endpoint, &head.scheme) {
                Ok(handler) if self.handlers.takes_streams(handler) => {
                    (chunk, part.last) = (Some(mem::take(&mut part.args.body)), true);
                }
                // A stream's caller may wait for the answer before it sends any more.
                Err(refusal) if meta::Method::of(&head.scheme, endpoint.as_bytes()).is_none() => {
                    return self.fail(now, id, refusal);
                }
                _ => request.gathering = true,
            }
        }
        let (budget, whole) =
            (Budget { config: &self.config, link, channel: &mut self.buffered }, part.last);
        if let Err(refusal) = assembly.push(part, extra, budget) {
            self.abort_request(now, id, refusal, true);
        } else if let Some(assembly) = request.unfinished.take_if(|_| whole) {
            let (head, endpoint, mut args) = assembly.finish(Some(link), &mut self.buffered);
            args.body = chunk.unwrap_or(args.body);
            self.dispatch(now, id, head, endpoint, args, last);
        }
    }

    fn on_request_chunk(&mut self, now: Instant, id: RequestId, chunk: Payload, last: bool) {
        match self.deliver(now, id.into(), chunk, last) {
            Err(refusal) => self.abort_request(now, id, refusal, true),
            Ok(()) if last => self.events.push_back(Event::End(id)),
            Ok(()) => {}
        }
    }

    /// `args` has all of the body if that is the `last` of it.
    #[inline]
    fn dispatch(
        &mut self,
        now: Instant,
        id: RequestId,
        mut head: RequestHead,
        endpoint: Name,
        mut args: Args,
        last: bool,
    ) {
        if let Some(method) = meta::Method::of(&head.scheme, endpoint.as_bytes())
            && (self.handlers.leaves_to_meta(&head.service, &endpoint)
                || (self.stage != Stage::Open && meta::asks_about_traffic(&args) == Ok(true)))
        {
            let answer = self.answer_meta(method, &head.service, &args);
            if let Some(request) = self.requests.get_mut(&id) {
                request.meter = self.stats.start(now, Direction::Inbound, &head.service, &endpoint);
                request.dispatched = Some((head.service, endpoint));
            }
            return self.answer(now, id, answer);
        }
        let service = self.handlers.service_for(&head);
        let handler = match self.handlers.find(&service, &endpoint, &head.scheme) {
            Ok(handler) => handler,
            Err(refusal) => return self.fail(now, id, refusal),
        };
        let streamed = self.handlers.takes_streams(handler);
        let chunk = streamed.then(|| mem::take(&mut args.body));
        let checked = check_size(&self.config, 0, args.len()).and_then(|()| {
            head.scheme.read(&mut args, Role::Request).map_err(|why| {
                ErrorCode::BadRequest.with(format_args!("{}::{endpoint}: {why}", head.service))
            })
        });
        let meter = self.stats.start(now, Direction::Inbound, &service, &endpoint);
        if let Err(refusal) = checked.and_then(|()| self.stake_claim(now, id, &head)) {
            self.requests.entry(id).and_modify(|request| request.meter = meter);
            return self.fail(now, id, refusal);
        }
        let message = Message { head: &mut head, endpoint: &endpoint, args: &mut args };
        let span = self.start_span(|tracer, scratch| match tracer {
            None if message.is_bare() => Handle::default(),
            _ => message.enter(tracer, now, scratch),
        });
        let context = &mut self.trace_scratch.bytes;
        let baggage = Baggage::of(context, &head.scheme, &head.transport, &args);
        let Some(request) = self.requests.get_mut(&id) else { return };
        let Some(link) = self.links.get(&request.link) else { return };
        (request.dispatched, request.meter) =
            (Some((head.service.clone(), endpoint.clone())), meter);
        (request.streamed, request.baggage, request.span) = (streamed, baggage.clone(), span);
        request.inflow = streamed.then(|| Inflow::new(now, head.scheme.has_items()));
        let (peer, deadline) = (link.peer.clone(), request.deadline.unwrap_or(now));
        let request =
            Request { id, handler, head, endpoint, args, peer, deadline, baggage, streamed };
        self.events.push_back(Event::Request(request));
        if let Some(chunk) = chunk {
            self.on_request_chunk(now, id, chunk, last);
        }
    }

    pub(super) fn expire_request(&mut self, now: Instant, id: RequestId) {
        if let Some(request) = self.requests.get(&id) {
            self.abort_request(now, id, timed_out(request.ttl), true);
        }
    }

    /// Ends a request against its handler's will, with the calls that it made. If the caller can
    /// still hear it, `answer` it with the error.
    pub(super) fn abort_request(
        &mut self,
        now: Instant,
        id: RequestId,
        error: Error,
        answer: bool,
    ) {
        let Some(request) = self.take_request(now, id, Some(&error)) else { return };
        if request.dispatched.is_some() && request.relay.is_none() {
            self.events.push_back(Event::Cancelled(id, error.clone()));
        }
        if let Some(wire) = self.wire(request.link).filter(|_| request.responding) {
            wire.withdraw_response(request.stream);
        }
        for child in request.children.into_iter().chain(request.relay) {
            self.abort_child(now, child, &error);
        }
        if answer {
            self.send_error(request.link, request.stream, error);
        } else if let Some(wire) = self.wire(request.link) {
            wire.forget_request(request.stream);
        }
    }

    #[inline(always)]
    pub(super) fn take_request(
        &mut self,
        now: Instant,
        id: RequestId,
        error: Option<&Error>,
    ) -> Option<Inbound> {
        let mut request = self.requests.remove(&id)?;
        self.end_span(now, request.span, error);
        request.deadline.inspect(|due| self.timers.clear(*due, Timer::Request(id)));
        self.stats.end(
            now,
            request.meter,
            error.map_or(Ok(request.failed), |error| Err(error.code())),
        );
        if request.relay.is_some() {
            self.give_up_share(&mut request, 1);
            self.links.entry(request.link).and_modify(|link| link.held = false);
        }
        if let Some(other) = &request.claim_at_finish {
            let left = request.deadline.filter(|_| error.is_none()).map(|due| due - now);
            self.end_claim(now, id, request.tracing, other, left);
        }
        if request.unfinished.is_some() || request.streamed || request.responding {
            let mut link = self.links.get_mut(&request.link).map(Box::as_mut);
            link.iter_mut().for_each(|link| _ = link.writers.remove(&id.into()));
            if let Some(assembly) = request.unfinished.take() {
                assembly.finish(link, &mut self.buffered);
            } else if let Some(inflow) = request.inflow.take() {
                inflow.release(link, &mut self.buffered);
            }
        }
        Some(request)
    }
}

pub(super) fn timed_out(ttl: Duration) -> Error {
    ErrorCode::Timeout.with(format_args!("the request was not answered within its ttl ({ttl:?})"))
}
