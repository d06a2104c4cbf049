//! The life of an inbound call, from its first frame to its answer.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::{Duration, Instant};

use super::assembly::{Assembly, Budget, check_size};
use super::drain::Stage;
use super::{Channel, ConnectionId, Event, Level, Timer, meta};
use crate::tchannel::{check_headers, lossy};
use crate::{
    Args, CallId, Error, ErrorCode, Name, Parent, Part, Request, RequestHead, RequestId, Response,
    Scheme, Tracing,
};

#[derive(Debug)]
pub(super) struct Inbound {
    link: ConnectionId,
    stream: u32,
    deadline: Instant,
    ttl: Duration,
    scheme: Scheme,
    tracing: Tracing,
    /// The service and the endpoint, once a handler has the request.
    dispatched: Option<(Name, Name)>,
    unfinished: Option<Box<Assembly<RequestHead>>>,
    /// Running calls that were made on behalf of this request.
    pub children: BTreeSet<CallId>,
}

impl Channel {
    /// Answers a request. A response that cannot be sent is logged, and the caller gets an
    /// unexpected error.
    pub fn respond(&mut self, now: Instant, id: RequestId, mut response: Response) {
        let Some(request) = self.requests.get(&id).filter(|r| r.dispatched.is_some()) else {
            return;
        };
        if request.deadline <= now {
            let error = timed_out(request.ttl);
            return self.fail(id, error);
        }
        let checked = (request.scheme.write(&mut response.args))
            .map_err(|why| ErrorCode::BadRequest.with(why))
            .and_then(|()| check_size(&self.config, 0, response.args.len()))
            .and_then(|()| check_headers(&response.transport));
        if let Err(why) = checked {
            return self.handler_failed(id, format_args!("bad response: {why}"));
        }
        let Some(Inbound { link, stream, scheme, deadline, .. }) = self.take_request(id) else {
            return;
        };
        if let Some(wire) = self.wire(link) {
            wire.send_response(stream, scheme, response, deadline);
            let backlog = wire.backlog();
            if backlog.responses > backlog.short_responses {
                self.watch_responses(link, deadline);
            }
        }
        self.touch(link);
    }

    /// [`Self::respond`] or [`Self::fail`], as `answer` says.
    pub fn answer(&mut self, now: Instant, id: RequestId, answer: Result<Response, Error>) {
        match answer {
            Ok(response) => self.respond(now, id, response),
            Err(error) => self.fail(id, error),
        }
    }

    /// Answers a request with an error.
    pub fn fail(&mut self, id: RequestId, error: Error) {
        if let Some(request) = self.take_request(id) {
            self.send_error(request.link, request.stream, error);
        }
    }

    /// Logs that a request's handler broke down, and answers with an unexpected error.
    pub fn handler_failed(&mut self, id: RequestId, cause: impl Display) {
        let error = match self.requests.get(&id).and_then(|request| request.dispatched.as_ref()) {
            Some((service, endpoint)) => Error::handler_failed(service, endpoint, cause),
            None => ErrorCode::Unexpected.with(format_args!("a cancelled handler failed: {cause}")),
        };
        self.log(Level::Error, &error);
        self.fail(id, error);
    }

    /// What a call made on behalf of the request `id` inherits. A request that has ended, in
    /// whatever way, counts as cancelled.
    pub fn parent(&self, id: RequestId) -> Parent {
        self.requests.get(&id).map_or(Parent { cancelled: true, ..Parent::default() }, |request| {
            Parent {
                request: Some(id),
                deadline: Some(request.deadline),
                tracing: request.tracing,
                cancelled: false,
            }
        })
    }

    #[inline]
    pub(super) fn on_request(
        &mut self,
        now: Instant,
        link: ConnectionId,
        stream: u32,
        id: RequestId,
        head: RequestHead,
        part: Part,
    ) {
        if let Err(refusal) = self.admit(link, &head, &part) {
            return self.send_error(link, stream, refusal);
        }
        let mut request = Inbound {
            link,
            stream,
            deadline: now + head.ttl,
            ttl: head.ttl,
            scheme: head.scheme.clone(),
            tracing: head.tracing,
            dispatched: None,
            unfinished: None,
            children: BTreeSet::new(),
        };
        self.timers.set(request.deadline, Timer::Request(id));
        if part.last {
            self.requests.insert(id, request);
            self.dispatch(now, id, head, lossy(&part.endpoint.into_bytes()), part.args);
        } else {
            let head_len = head.transport.iter().map(|(key, value)| key.len() + value.len()).sum();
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
        // A health check is how a load balancer learns of the drain.
        let is_health_check = || {
            let endpoint = part.endpoint.clone().into_bytes();
            part.last && meta::Method::of(&head.scheme, &endpoint) == Some(meta::Method::Health)
        };
        if self.stage != Stage::Open && !is_health_check() {
            Err(ErrorCode::Declined.with(format_args!("{} is draining", config.name)))
        } else if head.ttl.is_zero() {
            Err(ErrorCode::Timeout.with("the request arrived with a ttl of 0"))
        } else if wire.requests().len() > config.max_inbound_calls {
            let limit = config.max_inbound_calls;
            Err(ErrorCode::Busy
                .with(format_args!("calls in flight exceed max_inbound_calls ({limit})")))
        } else if wire.calls().len() > 0
            && wire.backlog().responses > config.max_connection_buffer_bytes
        {
            // Without calls of our own we would have stopped reading instead.
            let limit = config.max_connection_buffer_bytes;
            let why = format_args!("unread responses exceed max_connection_buffer_bytes ({limit})");
            Err(ErrorCode::Busy.with(why))
        } else {
            check_size(config, part.endpoint.len(), part.args.len())
        }
    }

    pub(super) fn on_request_part(
        &mut self,
        now: Instant,
        id: RequestId,
        part: Part,
        extra: usize,
    ) {
        let Some(request) = self.requests.get_mut(&id) else { return };
        let (Some(assembly), Some(link)) =
            (&mut request.unfinished, self.links.get_mut(&request.link))
        else {
            return;
        };
        let last = part.last;
        let budget = Budget { config: &self.config, link, channel: &mut self.buffered };
        if let Err(refusal) = assembly.push(part, extra, budget) {
            self.abort_request(now, id, refusal, true);
        } else if let Some(assembly) = request.unfinished.take_if(|_| last) {
            let (head, endpoint, args) = assembly.finish(Some(link), &mut self.buffered);
            self.dispatch(now, id, head, endpoint, args);
        }
    }

    #[inline]
    fn dispatch(
        &mut self,
        now: Instant,
        id: RequestId,
        head: RequestHead,
        endpoint: Name,
        mut args: Args,
    ) {
        if let Some(method) = meta::Method::of(&head.scheme, endpoint.as_bytes())
            && (self.handlers.leaves_to_meta(&head.service, &endpoint)
                || (self.stage != Stage::Open && meta::asks_about_traffic(&args) == Ok(true)))
        {
            let answer = self.answer_meta(method, &head.service, &args);
            self.requests
                .entry(id)
                .and_modify(|request| request.dispatched = Some((head.service, endpoint)));
            return self.answer(now, id, answer);
        }
        let routed =
            self.handlers.find(&head.service, &endpoint, &head.scheme).and_then(|handler| {
                head.scheme.read(&mut args).map(|()| handler).map_err(|why| {
                    ErrorCode::BadRequest.with(format_args!("{}::{endpoint}: {why}", head.service))
                })
            });
        let handler = match routed {
            Ok(handler) => handler,
            Err(refusal) => return self.fail(id, refusal),
        };
        let Some(request) = self.requests.get_mut(&id) else { return };
        let Some(link) = self.links.get(&request.link) else { return };
        request.dispatched = Some((head.service.clone(), endpoint.clone()));
        let (peer, deadline) = (link.peer.clone(), request.deadline);
        self.events.push_back(Event::Request(Request {
            id,
            handler,
            head,
            endpoint,
            args,
            peer,
            deadline,
        }));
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
        let Some(request) = self.take_request(id) else { return };
        if request.dispatched.is_some() {
            self.events.push_back(Event::Cancelled(id, error.clone()));
        }
        for child in request.children {
            self.abort_child(now, child, &error);
        }
        if answer {
            self.send_error(request.link, request.stream, error);
        } else if let Some(wire) = self.wire(request.link) {
            wire.forget_request(request.stream);
        }
    }

    #[inline]
    fn take_request(&mut self, id: RequestId) -> Option<Inbound> {
        let mut request = self.requests.remove(&id)?;
        self.timers.clear(request.deadline, Timer::Request(id));
        if let Some(assembly) = request.unfinished.take() {
            assembly.finish(self.links.get_mut(&request.link).map(Box::as_mut), &mut self.buffered);
        }
        Some(request)
    }

    fn send_error(&mut self, link: ConnectionId, stream: u32, error: Error) {
        if let Some(wire) = self.wire(link) {
            wire.send_error(stream, error);
        }
        self.touch(link);
    }
}

fn timed_out(ttl: Duration) -> Error {
    ErrorCode::Timeout.with(format_args!("the request was not answered within its ttl ({ttl:?})"))
}
