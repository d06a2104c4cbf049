//! An outbound call or ping, from the caller's command until it is sent. `responses` reads what the
//! peer answers, and `outcomes` ends it.

use std::hash::BuildHasher;
use std::mem;
use std::time::{Duration, Instant};

use super::assembly::{Assembly, check_size};
use super::attempts::Plan;
use super::cargo::Cargo;
use super::circuits::Domain;
use super::drain::Stage;
use super::inflow::Inflow;
use super::link::Phase;
use super::peers::Route;
use super::pool::{Lane, PoolKey};
use super::relay::count_hop;
use super::streams::Upload;
use super::wire::Wire;
use super::{Channel, ConnectionId, Timer, check_endpoint};
use crate::call::check_name;
use crate::config::MAX_DURATION;
use crate::scheme::Role;
use crate::stats::{Direction, Meter};
use crate::tchannel::{check_headers, keep_fitting_headers};
use crate::trace::carrier::Message;
use crate::trace::{Handle, SpanContext};
use crate::{
    Args, Call, CallId, Error, ErrorCode, Name, Parent, Peer, RequestHead, RequestId, ResponseHead,
    Scheme, ttheader,
};

/// The connection of a call that has none yet.
pub(super) const NO_LINK: ConnectionId = ConnectionId(0);

#[derive(Debug)]
pub(super) struct Outbound {
    pub link: ConnectionId,
    /// The pool that the connection is from.
    pub pool: Option<PoolKey>,
    /// The connection's name for the call; none until the handshake is done.
    pub stream: Option<u32>,
    /// The running attempt's. None once a streamed call's response has begun.
    pub deadline: Option<Instant>,
    pub meter: Meter,
    pub purpose: Purpose,
    pub owner: Owner,
    pub parent: Option<RequestId>,
    pub span: Handle,
    /// It counts among its connection's awaited calls.
    pub awaited: bool,
    /// The request, while it waits for a connection or for the handshake.
    pub waiting: Option<Box<(RequestHead, Args)>>,
    pub unfinished: Option<Box<Assembly<ResponseHead>>>,
    /// Set if the call is streamed.
    pub upload: Option<Box<Upload>>,
    /// Set while the response's body is handed on in chunks.
    pub inflow: Option<Box<Inflow>>,
    /// Set if the call names no peer.
    pub plan: Option<Box<Plan>>,
    /// The peer that the plan has chosen for the running attempt.
    pub member: Option<Name>,
    pub domain: Option<Box<Domain>>,
    /// Set if the call's frames are another's.
    pub cargo: Option<Box<Cargo>>,
}

#[derive(Clone, Debug)]
pub(super) enum Purpose {
    Call { service: Name, endpoint: Name, scheme: Scheme },
    Ping,
}

/// Who waits for a call's outcome.
#[derive(Debug)]
pub(super) enum Owner {
    Program,
    /// The program, for the peers in a router's answer.
    Discovery,
    Nobody,
    Keepalive,
    /// A service, and its peer that is set aside.
    Probe(Box<(Name, Name)>),
    /// The channel's advertisements.
    Renewal,
    /// The call that this is the backup request of.
    Backup(CallId),
    /// A router's request.
    Relay(RequestId),
}

impl Outbound {
    #[inline]
    pub fn new(meter: Meter, purpose: Purpose, owner: Owner) -> Self {
        Self {
            link: NO_LINK,
            pool: None,
            stream: None,
            deadline: None,
            meter,
            purpose,
            owner,
            parent: None,
            span: Handle::default(),
            awaited: false,
            waiting: None,
            unfinished: None,
            upload: None,
            inflow: None,
            plan: None,
            member: None,
            domain: None,
            cargo: None,
        }
    }

    /// Whether a drain ends it at once.
    pub fn is_upkeep(&self) -> bool {
        matches!(self.owner, Owner::Keepalive | Owner::Probe(_) | Owner::Renewal)
    }
}

impl Channel {
    /// Starts a call. Unless it is refused here, exactly one [`Event::Response`](super::Event) ends it.
    ///
    /// The body that a streamed call has already, if any, is its first chunk.
    #[inline]
    pub fn call(&mut self, now: Instant, call: Call) -> Result<CallId, Error> {
        self.call_for(now, call, Owner::Program)
    }

    pub(super) fn call_for(
        &mut self,
        now: Instant,
        call: Call,
        owner: Owner,
    ) -> Result<CallId, Error> {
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
            retry_limit,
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
        if let Some(flags) = transport
            .get("re")
            .filter(|flags| flags.contains(|flag| !matches!(flag, 'c' | 't' | 'n')))
        {
            return Err(ErrorCode::BadRequest
                .with(format_args!("the retry flags are c, t, ct or n, not {flags:?}")));
        }

        let ttl = self.time_for(now, timeout, &parent)?;
        let meter = self.stats.start(now, Direction::Outbound, &service, &endpoint);
        let domain = self.enter_domain(now, &service, &endpoint, &transport);
        let domain = domain.inspect_err(|open| self.stats.end(now, meter, Err(open.code())))?;
        let under = span.unwrap_or_else(|| parent.baggage.span());
        let id = CallId(self.next_id());
        let tracing = parent.tracing.child(self.span_id(now, id), sample);
        let purpose = Purpose::Call { service: service.clone(), endpoint, scheme: scheme.clone() };
        let mut call = Outbound { upload, domain, ..Outbound::new(meter, purpose, owner) };
        let head = RequestHead {
            service,
            scheme,
            caller,
            transport,
            sw8: None,
            tracing,
            ttl,
            streaming: streamed,
            oneway,
        };
        let (mut request, named) = ((head, args), peer.is_some());
        if let Some(peer) = peer {
            self.aim(now, &mut call, peer, &under, &mut request)?;
        }
        if let Some(request) = parent.request.and_then(|request| self.requests.get_mut(&request)) {
            request.children.insert(id);
            call.parent = parent.request;
        }
        match named {
            true => self.start(now, id, call, request),
            false => self.pursue(now, id, call, request, under, retry_limit),
        }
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
        if let Some(peer) = peer {
            return self.start_ping(now, peer, timeout, Owner::Program);
        }
        let (id, ping, request) = self.new_ping(now, timeout, Owner::Program);
        self.pursue(now, id, ping, request, SpanContext::default(), Some(0));
        Ok(id)
    }

    pub(super) fn start_ping(
        &mut self,
        now: Instant,
        peer: Name,
        timeout: Duration,
        owner: Owner,
    ) -> Result<CallId, Error> {
        let (id, mut ping, mut request) = self.new_ping(now, timeout, owner);
        self.aim(now, &mut ping, peer, &SpanContext::default(), &mut request)?;
        self.start(now, id, ping, request);
        Ok(id)
    }

    pub(super) fn send_keepalive(&mut self, now: Instant, link: ConnectionId, timeout: Duration) {
        let (id, ping, request) = self.new_ping(now, timeout, Owner::Keepalive);
        self.start(now, id, Outbound { link, ..ping }, request);
    }

    fn new_ping(
        &mut self,
        now: Instant,
        ttl: Duration,
        owner: Owner,
    ) -> (CallId, Outbound, (RequestHead, Args)) {
        let (ping, head) = (
            Outbound::new(Meter::unrouted(now), Purpose::Ping, owner),
            RequestHead { ttl, ..RequestHead::default() },
        );
        (CallId(self.next_id()), ping, (head, Args::default()))
    }

    /// The time that a new call has, if it may be made at all.
    #[inline]
    pub(super) fn time_for(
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
    pub(super) fn span_id(&self, now: Instant, id: CallId) -> u64 {
        foldhash::quality::FixedState::with_seed(!self.config.seed).hash_one((id, now)).max(1)
    }

    /// Finds an attempt its way to `peer`, and starts its span `under` another.
    #[inline]
    pub(super) fn aim(
        &mut self,
        now: Instant,
        call: &mut Outbound,
        peer: Name,
        under: &SpanContext,
        (head, args): &mut (RequestHead, Args),
    ) -> Result<(), Error> {
        let relayed = call.cargo.is_some() || (self.config.relays && call.plan.is_some());
        if !head.transport.0.is_empty() && Peer::is_tchannel(&peer) {
            match check_headers(&head.transport) {
                Err(_) if relayed => keep_fitting_headers(&mut head.transport),
                checked => checked?,
            }
        } else if call.cargo.is_some() && !Peer::is_tchannel(&peer) {
            // Refused now, since a stream may never be complete.
            ttheader::Connection::check(Default::default(), &head.scheme, false)?;
            if head.streaming {
                return Err(
                    ErrorCode::BadRequest.with("a router does not forward streams to TTHeader")
                );
            }
        }
        let lane = match (&call.purpose, head.streaming, head.oneway) {
            (Purpose::Ping, ..) => Lane::Pings,
            (_, true, _) => Lane::Streams,
            (_, false, true) => Lane::Oneways,
            (_, false, false) => Lane::Calls,
        };
        match self.route(now, peer.clone(), lane, call.plan.is_some())? {
            Route::Shared(link) => call.link = link,
            Route::Pooled(key) => call.pool = Some(key),
        }
        if let Purpose::Call { endpoint, .. } = &call.purpose {
            let message = Message { head, endpoint, args };
            call.span = self.start_span(|tracer, scratch| match tracer {
                None if under.0.is_empty() => Handle::default(),
                _ => message.exit(tracer, now, under, &peer, scratch),
            });
        }
        Ok(())
    }

    #[inline]
    fn start(
        &mut self,
        now: Instant,
        id: CallId,
        mut call: Outbound,
        request: (RequestHead, Args),
    ) {
        self.timers.set(*call.deadline.insert(now + request.0.ttl), Timer::Call(id));
        let sent = self.send(now, id, &mut call, request);
        self.settle(now, id, call, sent);
    }

    /// Files a call that was `sent`, or ends one that was refused.
    #[inline]
    pub(super) fn settle(
        &mut self,
        now: Instant,
        id: CallId,
        call: Outbound,
        sent: Result<(), Error>,
    ) {
        self.calls.insert(id, call);
        if let Err(refusal) = sent {
            self.end_call(now, id, Err(refusal));
        }
    }

    /// Goes on with a call that waited for a pool's connection, or for the handshake.
    pub(super) fn place(&mut self, now: Instant, id: CallId) {
        if let Some(request) = self.calls.get_mut(&id).and_then(|call| call.waiting.take())
            && let Some(mut call) = self.calls.remove(&id)
        {
            let sent = self.send(now, id, &mut call, *request);
            self.settle(now, id, call, sent);
            self.wake_upload(id);
        }
    }

    #[inline]
    pub(super) fn send(
        &mut self,
        now: Instant,
        id: CallId,
        call: &mut Outbound,
        mut request: (RequestHead, Args),
    ) -> Result<(), Error> {
        if let Some(key) = call.pool.as_ref().filter(|_| call.link == NO_LINK) {
            call.link = self.borrow(now, key, id).unwrap_or(NO_LINK);
        }
        if let Some(cargo) = &call.cargo
            && self.wire(call.link).is_some_and(|wire| wire.is_thrift())
        {
            request.1 = self.unpack(&request.0, cargo)?;
        }
        let link = self.links.get_mut(&call.link);
        let Some(link) = link.filter(|link| link.phase == Phase::Open && link.wire.is_some())
        else {
            self.links.entry(call.link).and_modify(|link| _ = link.waiting.insert(id));
            call.waiting = Some(Box::new(request));
            return Ok(());
        };
        link.shared |= link.lane.is_none() && link.accepted_from.is_none();
        call.awaited = matches!(call.purpose, Purpose::Call { .. }) && !request.0.streaming;
        link.awaited += usize::from(call.awaited);
        let (Some(wire), Some(deadline)) = (&mut link.wire, call.deadline) else { return Ok(()) };
        if self.config.relays && wire.may_be_router() {
            count_hop(&mut request.0);
        }
        let stream = *call.stream.insert(match (&call.purpose, &call.cargo, &mut *wire) {
            (_, Some(cargo), Wire::TChannel(wire)) => cargo.send(wire, id, request.0, deadline)?,
            (Purpose::Call { endpoint, .. }, ..) => {
                // Closing must not cut off a call that has ended but is still on its way.
                link.owes_answers |= request.0.oneway && wire.is_thrift();
                wire.send_request(now, id, request, endpoint.clone(), deadline)?
            }
            (Purpose::Ping, ..) => wire.send_ping(now, id, self.config.name.clone(), deadline)?,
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
}
