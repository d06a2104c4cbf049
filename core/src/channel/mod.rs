//! Peers, calls and timers, above the connections.

mod adverts;
mod assembly;
mod attempts;
mod backups;
mod balance;
mod budget;
mod cargo;
mod circuits;
mod claims;
mod discovery;
mod drain;
mod driver_support;
mod event;
mod handlers;
mod inbound;
mod inflow;
mod keepalive;
mod link;
mod meta;
mod outbound;
mod outcomes;
mod peers;
mod pool;
mod relay;
mod replies;
mod responses;
mod shares;
mod sockets;
mod spans;
mod streams;
mod timers;
mod wire;

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::Cache;
use bytes::BytesMut;

use self::adverts::Adverts;
use self::circuits::Circuits;
use self::claims::Claims;
use self::discovery::{Group, Watch};
use self::drain::Stage;
pub use self::event::{ConnectionId, Event, Level, Load, Lookup, LookupId, Origin, PeerState};
use self::handlers::Handlers;
pub use self::handlers::check_route;
use self::inbound::Inbound;
use self::link::Link;
use self::outbound::Outbound;
use self::pool::{Pool, PoolKey};
use self::relay::Policies;
pub use self::relay::RelayPolicy;
use self::timers::{Timer, Timers};
use crate::stats::Stats;
use crate::tchannel::MAX_ENDPOINT;
use crate::text::printable;
use crate::trace::{SharedTracer, Tracer, carrier};
use crate::{CallId, Config, Error, ErrorCode, HandlerId, Map, Name, RequestId, Scheme};

/// A client and a server in one state machine.
///
/// A driver owns the sockets and the clock. It passes in what happens (`handle_*`) and what the
/// application wants ([`call`](Self::call), [`respond`](Self::respond) and so on), and then:
///
/// 1. acts on each [`poll_event`](Self::poll_event), or on [`turn_len`](Self::turn_len) of them;
/// 2. once per turn of its loop, for every [`poll_writable`](Self::poll_writable) connection, writes
///    [`poll_output`](Self::poll_output) until that is `None`, and goes back to 1;
/// 3. arranges to call [`handle_timeout`](Self::handle_timeout) at
///    [`poll_timeout`](Self::poll_timeout).
///
/// An id that the channel has forgotten is ignored by every method.
#[derive(Debug)]
pub struct Channel {
    config: Config,
    handlers: Handlers,
    published: Map<Name, meta::Published>,
    listening: Option<SocketAddr>,
    stage: Stage,
    /// Until when a drain keeps its connections, even if nothing runs.
    notice_ends: Option<Instant>,
    links: Map<ConnectionId, Box<Link>>,
    /// The connections that lead to each address.
    peers: Map<Name, Vec<ConnectionId>>,
    pools: Map<PoolKey, Pool>,
    groups: Map<Name, Group>,
    watches: Map<LookupId, Watch>,
    circuits: Circuits,
    claims: Claims,
    adverts: Adverts,
    policies: Policies,
    stats: Stats,
    calls: Map<CallId, Outbound>,
    requests: Map<RequestId, Inbound>,
    timers: Timers,
    events: VecDeque<Event>,
    writable: VecDeque<ConnectionId>,
    scratch: BytesMut,
    /// The config's, which this reads with no atomic write.
    tracer: Cache<SharedTracer, Option<Arc<Tracer>>>,
    trace_scratch: carrier::Scratch,
    /// Bytes of unfinished inbound messages, and of chunks that the program has not taken.
    buffered: usize,
    /// Connections, calls and requests draw their ids from one sequence.
    last_id: u64,
}

impl Channel {
    /// A channel with no connections. Fails if an option is invalid.
    pub fn new(mut config: Config) -> Result<Self, Error> {
        config.validate()?;
        let (seed, peers) = (config.seed, std::mem::take(&mut config.peers));
        let mut channel = Self {
            stats: Stats::new(seed, config.max_metric_series),
            handlers: Handlers::new(config.name.clone(), seed),
            tracer: Cache::new(config.tracer.clone()),
            config,
            published: crate::map(seed),
            listening: None,
            stage: Stage::Open,
            notice_ends: None,
            links: crate::map(seed),
            peers: crate::map(seed),
            pools: crate::map(seed),
            groups: crate::map(seed),
            watches: crate::map(seed),
            circuits: Circuits::new(seed),
            claims: Claims::new(seed),
            adverts: Adverts::default(),
            policies: Policies::new(seed),
            calls: crate::map(seed),
            requests: crate::map(seed),
            timers: Timers::default(),
            events: VecDeque::new(),
            writable: VecDeque::new(),
            scratch: BytesMut::new(),
            trace_scratch: carrier::Scratch::default(),
            buffered: 0,
            last_id: 0,
        };
        if !peers.is_empty() {
            channel.replace_sources(None, &peers)?;
        }
        Ok(channel)
    }

    /// The channel's options.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The channel's counters.
    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// Routes a scheme and an endpoint of `service` (by default the channel's own) to the returned
    /// id. Without a route it is the fallback for the service's other endpoints, in any scheme.
    /// The `http` scheme has one handler for a service, whatever the endpoint. Registering the same again returns the same id.
    pub fn register(
        &mut self,
        service: Option<&str>,
        route: Option<(Scheme, &str)>,
    ) -> Result<HandlerId, Error> {
        self.handlers.add(service.unwrap_or(&self.config.name), route, false)
    }

    /// As [`Self::register`], for a handler that gets its request as soon as the headers are there.
    pub fn register_stream(
        &mut self,
        service: Option<&str>,
        scheme: Scheme,
        endpoint: &str,
    ) -> Result<HandlerId, Error> {
        scheme.check_streams()?;
        self.handlers.add(service.unwrap_or(&self.config.name), Some((scheme, endpoint)), true)
    }

    /// Says where the driver listens, so that peers can be told.
    pub fn handle_listening(&mut self, address: SocketAddr) {
        self.listening = Some(address);
    }

    /// The next thing for the driver to do.
    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        if self.events.is_empty() {
            self.advance_drain();
        }
        self.events.pop_front()
    }

    /// How many events a driver should act on before it writes, and comes back for the rest.
    ///
    /// If all of a read were answered in one write, two peers would take turns, and each would idle
    /// while the other works. With a few writes for each read they work at the same time.
    pub fn turn_len(&self) -> usize {
        (self.events.len() / 3).max(20)
    }

    /// When to call [`Self::handle_timeout`]. Calling it early is harmless, so a driver need move
    /// its timer only to an earlier time.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_due()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((due, timer)) = self.timers.pop_due(now) {
            match timer {
                Timer::Request(id) => self.expire_request(now, id),
                Timer::Call(id) => self.expire_call(now, id),
                Timer::Link(id) => self.on_link_timer(now, due, id),
                Timer::Responses(id) => self.expire_responses(now, id),
                Timer::Stall(id) => self.watch_readers(now, id),
                Timer::Idle(id) => self.expire_idle(now, id),
                Timer::Notice => self.notice_ends = None,
                Timer::Drain => self.end_drain(now),
                Timer::Backup(id) => self.send_backup(now, id),
                Timer::Lookup(id) => self.look_up(id),
                Timer::Advertise => self.renew_adverts(now),
            }
        }
    }

    /// How much state the channel holds.
    pub fn load(&self) -> Load {
        let wires = || self.links.values().filter_map(|link| link.wire.as_ref());
        Load {
            connections: self.links.len(),
            peers: self.peers.len() + self.pools.len(),
            calls: self.calls.len(),
            requests: self.requests.len(),
            streams: wires().map(|wire| wire.call_count() + wire.request_count()).sum(),
            balanced: self
                .groups
                .values()
                .flat_map(|group| group.balancer.peers())
                .map(|peer| peer.calls)
                .sum(),
            timers: self.timers.len(),
            buffered_bytes: self.buffered,
            unsent_bytes: wires().map(|wire| wire.backlog()).map(|b| b.control + b.responses).sum(),
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn jitter(&self, now: Instant) -> f64 {
        jitter(self.config.seed, now)
    }

    fn log(&mut self, level: Level, line: impl std::fmt::Display) {
        self.events.push_back(Event::Log(level, printable(&line.to_string()).into_owned()));
    }
}

/// From 0 to 1, and another for each channel and moment.
fn jitter(seed: u64, now: Instant) -> f64 {
    f64::from(foldhash::quality::FixedState::with_seed(seed).hash_one(now) as u32)
        / f64::from(u32::MAX)
}

fn check_endpoint(endpoint: &str) -> Result<(), Error> {
    match endpoint.len() {
        0..=MAX_ENDPOINT => Ok(()),
        len => Err(ErrorCode::BadRequest
            .with(format_args!("an endpoint name has {len} bytes; {MAX_ENDPOINT} fit"))),
    }
}

/// Ids in the order that they were made, so that nothing depends on the order of a hash map.
fn sorted<Id: Ord>(ids: impl IntoIterator<Item = Id>) -> Vec<Id> {
    let mut ids: Vec<_> = ids.into_iter().collect();
    ids.sort_unstable();
    ids
}
