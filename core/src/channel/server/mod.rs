//! The server: it owns the handlers' routes and every inbound request, from its first frame to its
//! answer.
//!
//! `admission` decides whether a request is taken on, `receive` brings it to its handler, and
//! `respond` sends the answer. This file ends requests, and `request` has their state machine.

mod admission;
mod claims;
mod handlers;
mod meta;
mod receive;
mod relayed;
mod request;
mod respond;

use std::time::Instant;

use self::claims::Claims;
use self::handlers::Handlers;
pub use self::handlers::check_route;
use self::meta::Meta;
pub use self::receive::Source;
use self::request::{Inbound, State};
pub use self::respond::log_dropped;
use super::conn::Link;
use super::context::{LostConnection, Work};
use super::deps::Deps;
use super::event::{ConnectionId, Event, Origin};
use super::slab::Slab;
use super::timers::Timer;
use crate::{Config, Error, Parent, RequestId};

#[derive(Debug)]
pub struct Server {
    pub handlers: Handlers,
    pub meta: Meta,
    requests: Slab<RequestId, Inbound>,
    claims: Claims,
}

/// How a request ends.
#[derive(Clone, Copy)]
enum Ending<'a> {
    /// With a response, which may be an application error.
    Answered { failed: bool },
    /// With an error from its handler, or before it had one.
    Failed(&'a Error),
    /// Against its handler's will.
    Aborted(&'a Error),
}

impl Server {
    pub fn new(config: &Config) -> Self {
        Self {
            handlers: Handlers::new(config.name.clone(), config.seed),
            meta: Meta::new(config.seed),
            requests: Slab::default(),
            claims: Claims::new(config.seed),
        }
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    #[inline]
    pub fn contains(&self, id: RequestId) -> bool {
        self.requests.contains(id)
    }

    /// The id that the next request will get.
    #[inline]
    pub fn next_id(&self) -> RequestId {
        self.requests.next_id()
    }

    /// What a call on behalf of the running request `id` inherits.
    pub fn parent(&self, id: RequestId) -> Option<Parent> {
        let request = self.requests.get(id)?;
        let is_open_ended = request.streaming_flag && request.is_streamed();
        Some(Parent {
            request: Some(id),
            deadline: request.deadline.due().filter(|_| !is_open_ended),
            tracing: request.tracing,
            baggage: match &request.state {
                State::Handling { baggage, .. } => baggage.clone(),
                _ => Default::default(),
            },
            cancelled: false,
        })
    }

    pub fn origin(&self, deps: &Deps, id: RequestId) -> Option<Origin> {
        deps.conns.link(self.requests.get(id)?.connection)?.origin()
    }

    /// Runs when a request's deadline has passed.
    pub fn expire(&mut self, deps: &mut Deps, now: Instant, id: RequestId) {
        if let Some(error) = self.requests.get(id).map(Inbound::timeout_error) {
            self.abort(deps, now, id, error);
        }
    }

    /// Cancels a request and the calls that it made, and answers it with `error`.
    pub fn abort(&mut self, deps: &mut Deps, now: Instant, id: RequestId, error: Error) {
        if let Some((connection, stream)) = self.end(deps, now, id, Ending::Aborted(&error))
            && let Some(wire) = deps.conns.wire_mut(connection)
        {
            wire.send_error(stream, error);
        }
    }

    pub fn abort_all(&mut self, deps: &mut Deps, now: Instant, error: &Error) {
        for id in self.requests.ids() {
            self.abort(deps, now, id, error.clone());
        }
    }

    /// Cancels the requests that came on a connection, with no answer.
    pub fn on_connection_lost(&mut self, deps: &mut Deps, now: Instant, lost: &LostConnection) {
        for &id in &lost.requests {
            // A one-way caller may hang up as soon as it has written.
            if self.requests.get(id).is_some_and(|request| !request.oneway)
                && let Some((connection, stream)) =
                    self.end(deps, now, id, Ending::Aborted(&lost.error))
                && let Some(wire) = deps.conns.wire_mut(connection)
            {
                wire.forget_request(stream);
            }
        }
    }

    /// Every request ends here. Returns its connection and its stream there, for the answer.
    #[inline]
    fn end(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        id: RequestId,
        ending: Ending<'_>,
    ) -> Option<(ConnectionId, u32)> {
        let (request, cx) = (self.requests.get_mut(id)?, &mut deps.cx);
        let (error, counted) = match ending {
            Ending::Answered { failed } => (None, Ok(failed)),
            Ending::Failed(error) | Ending::Aborted(error) => (Some(error), Err(error.code())),
        };
        let deadline = request.deadline.due();
        cx.spans.end(now, request.span, error);
        cx.stats.end(now, request.meter, counted);
        cx.timers.clear(&mut request.deadline, Timer::Request(id));
        if let Some(other) = &request.claim_peer {
            self.claims.unwatch(id, request.tracing);
            if let Some(deadline) = deadline.filter(|_| error.is_none()) {
                self.claims.send(deps, now, other, deadline - now, request.tracing);
            }
        }
        let aborted = error.filter(|_| matches!(ending, Ending::Aborted(_)));
        let is_plain =
            matches!(request.state, State::Handling { receiver: None, .. }) && !request.responding;
        if aborted.is_some() || !is_plain {
            request.release(deps, id, aborted);
        }
        let address = (request.connection, request.stream);
        self.requests.remove(id);
        Some(address)
    }
}

impl Inbound {
    /// Gives back what an ending request holds, and tells whoever works on it if it is `aborted`.
    fn release(
        &mut self,
        Deps { cx, conns, .. }: &mut Deps,
        id: RequestId,
        aborted: Option<&Error>,
    ) {
        let mut link = conns.link_mut(self.connection);
        if let Some(link) = &mut link {
            link.forget_writer(id.into());
            if let Some(wire) = link.wire_mut().filter(|_| self.responding && aborted.is_some()) {
                wire.withdraw_response(self.stream);
            }
        }
        match &mut self.state {
            State::Admitted => {}
            State::Arriving(arrival) => {
                arrival.assembly.release(&mut cx.memory, link.map(Link::accounts))
            }
            State::Handling { receiver, .. } => {
                if let Some(receiver) = receiver {
                    receiver.release(&mut cx.memory, link.map(Link::accounts));
                }
                if let Some(error) = aborted {
                    cx.events.push_back(Event::Cancelled(id, error.clone()));
                    cx.work.push_back(Work::RequestAborted(id, error.clone()));
                }
            }
            State::Relayed(_) => {
                link.into_iter().for_each(Link::resume_relay_source);
                cx.work.push_back(Work::RelayedRequestEnded(id, aborted.cloned()));
            }
        }
    }
}
