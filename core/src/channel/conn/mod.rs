//! The connection manager. It owns every connection, finds or dials one for a call, and reports
//! through [`Work`] when one opens or is lost. It knows calls and requests only by their ids.
//!
//! This file leases connections to calls. `io` opens, reads and writes them, and `close` ends them.

mod budget;
mod close;
mod flow;
mod index;
mod io;
mod keepalive;
mod limit;
mod link;
mod pool;
mod wire;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;

pub use self::close::DRAIN_NOTICE_TIME;
use self::index::AddressIndex;
use self::limit::Accepted;
pub use self::link::Link;
use self::link::{IdlePolicy, Links, Phase, Side};
use self::pool::{Checkout, Pools};
pub use self::pool::{Lane, Lease};
use self::wire::Wire;
pub use self::wire::{Capabilities, join_frames};
use super::context::{Context, Work};
use super::event::{ConnectionId, Event, Load};
use super::slab::PoolId;
use super::timers::ConnectionTimer;
use crate::{CallId, Config, Error, Name, Peer, Tracing};

/// Claims that may wait for one connection to open.
const MAX_PENDING_CLAIMS: usize = 256;

#[derive(Debug)]
pub struct Connections {
    links: Links,
    index: AddressIndex,
    pools: Pools,
    accepted: Accepted,
    /// Connections that have output, until the driver asks for them.
    writable: VecDeque<ConnectionId>,
    /// All connections encode into this buffer.
    scratch: BytesMut,
    /// The earliest time of the next scan for peers that have stopped reading.
    next_eviction: Option<Instant>,
    /// The bytes that have been queued since I/O interest was last updated, and their limit.
    uncounted_output: usize,
    max_uncounted_output: usize,
    /// The run queue is long, and these connections have been paused for that.
    handlers_are_behind: bool,
    paused_for_handlers: Vec<ConnectionId>,
}

/// Where a call wants to go.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub peer: &'a Name,
    pub lane: Lane,
    /// The address is from a list of peers. With TLS, only a connection that we dialed will then do.
    pub listed: bool,
}

/// Where a call gets its connection from.
enum Choice {
    Shared(ConnectionId),
    Pooled(PoolId),
}

impl Connections {
    pub fn new(config: &Config) -> Self {
        let seed = config.seed;
        Self {
            links: Links::default(),
            index: AddressIndex::new(seed),
            pools: Pools::new(seed),
            accepted: Accepted::default(),
            writable: VecDeque::new(),
            scratch: BytesMut::new(),
            next_eviction: None,
            handlers_are_behind: false,
            paused_for_handlers: Vec::new(),
            uncounted_output: 0,
            max_uncounted_output: flow::max_uncounted_output(config),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.links.len() == 0
    }

    /// The fields of a [`Load`] that concern connections.
    pub fn load(&self) -> Load {
        let wires = || self.links.iter().filter_map(Link::wire);
        Load {
            connections: self.links.len(),
            peers: self.index.len() + self.pools.len(),
            streams: wires().map(|wire| wire.call_count() + wire.request_count()).sum(),
            unsent_bytes: wires().map(Wire::backlog).map(|b| b.control + b.responses).sum(),
            ..Load::default()
        }
    }

    #[inline]
    pub fn link(&self, id: ConnectionId) -> Option<&Link> {
        self.links.get(id)
    }

    /// The link's I/O interest is updated before the driver next polls.
    #[inline]
    pub fn link_mut(&mut self, id: ConnectionId) -> Option<&mut Link> {
        self.links.get_mut(id)
    }

    /// The link of a call, unless the call waits in a pool's queue or the connection has closed.
    #[inline]
    pub fn leased_link(&mut self, lease: &Lease) -> Option<&mut Link> {
        self.links.get_mut(lease.connection?)
    }

    #[inline]
    pub fn wire_mut(&mut self, id: ConnectionId) -> Option<&mut Wire> {
        self.links.get_mut(id)?.wire.as_mut()
    }

    /// The peer that a lease leads to, for messages.
    pub fn peer_of(&self, lease: &Lease) -> Option<&Name> {
        let link = lease.connection.and_then(|id| self.links.get(id));
        link.map(Link::peer).or_else(|| Some(&self.pools.get(lease.pool?)?.name))
    }

    /// Gets `call` a connection, dialing one if needed, or else a place in a pool's queue.
    #[inline]
    pub fn acquire(
        &mut self,
        cx: &mut Context,
        now: Instant,
        call: CallId,
        target: Target<'_>,
    ) -> Result<Lease, Error> {
        // Most callers spell the address as we do, and then it need not be parsed.
        let choice = match self.find_existing(cx, target) {
            Some(choice) => choice,
            None => self.find_or_create(cx, now, target)?,
        };
        Ok(match choice {
            Choice::Shared(id) => Lease::shared(id),
            Choice::Pooled(pool) => {
                let connection = self.checkout(cx, now, pool, call);
                Lease { connection, pool: Some(pool), unary: false }
            }
        })
    }

    #[inline]
    fn find_existing(
        &self,
        cx: &Context,
        Target { peer, lane, listed }: Target<'_>,
    ) -> Option<Choice> {
        let must_have_dialed = listed && cx.config.tls;
        // The oldest usable one, so that a newcomer that claims an address cannot take over its calls.
        let mut links = self.index.get(peer).iter().filter_map(|id| self.links.get(*id));
        match links.find(|link| link.takes_calls() && (link.is_dialed() || !must_have_dialed)) {
            Some(link) if !lane.is_pooled(link.dialect()) => Some(Choice::Shared(link.id)),
            // Nothing listens at the address of a caller's socket, so there is no other way to it.
            Some(link) if !link.is_dialed() && link.peer == *peer => Some(Choice::Shared(link.id)),
            _ => self.pools.find(peer, lane).map(Choice::Pooled),
        }
    }

    fn find_or_create(
        &mut self,
        cx: &mut Context,
        now: Instant,
        target: Target<'_>,
    ) -> Result<Choice, Error> {
        let peer = Peer::parse(target.peer)?;
        let name = Name::from(peer.to_string());
        Ok(if let Some(choice) = self.find_existing(cx, Target { peer: &name, ..target }) {
            choice
        } else if target.lane.is_pooled(peer.dialect) {
            Choice::Pooled(self.pools.insert(name, peer, target.lane))
        } else {
            let id = self.dial(cx, now, name.clone(), peer, None);
            self.index.insert(name, id);
            Choice::Shared(id)
        })
    }

    fn dial(
        &mut self,
        cx: &mut Context,
        now: Instant,
        name: Name,
        peer: Peer,
        lane: Option<Lane>,
    ) -> ConnectionId {
        let side = Side::Dialed { dialect: peer.dialect, lane, before_listening: false };
        let link = self.links.insert(now, name, side);
        let limit = now + cx.config.handshake_timeout;
        link.set_timer(&mut cx.timers, ConnectionTimer::Phase, Some(limit));
        let server_name = peer.server_name(cx.config.tls).map(String::from);
        cx.events.push_back(Event::Connect(link.id, peer.address, server_name));
        link.id
    }

    fn checkout(
        &mut self,
        cx: &mut Context,
        now: Instant,
        pool: PoolId,
        call: CallId,
    ) -> Option<ConnectionId> {
        let usable = |id| self.links.get(id).is_some_and(Link::takes_calls);
        let limit = cx.config.max_pool_connections;
        let checkout = self.pools.get_mut(pool)?.checkout(call, limit, usable)?;
        self.complete_checkout(cx, now, pool, checkout)
    }

    /// The next call in the pool's queue that can have a connection now, and that connection.
    pub fn grant_next(
        &mut self,
        cx: &mut Context,
        now: Instant,
        pool: PoolId,
    ) -> Option<(CallId, ConnectionId)> {
        let usable = |id| self.links.get(id).is_some_and(Link::takes_calls);
        let limit = cx.config.max_pool_connections;
        let (call, checkout) = self.pools.get_mut(pool)?.checkout_for_waiter(limit, usable)?;
        Some((call, self.complete_checkout(cx, now, pool, checkout)?))
    }

    fn complete_checkout(
        &mut self,
        cx: &mut Context,
        now: Instant,
        pool_id: PoolId,
        checkout: Checkout,
    ) -> Option<ConnectionId> {
        match checkout {
            Checkout::Reuse(id) => {
                self.links.get_mut(id)?.set_idle_policy(IdlePolicy::Keep);
                Some(id)
            }
            Checkout::Dial => {
                let pool = self.pools.get(pool_id)?;
                let id = self.dial(cx, now, pool.name.clone(), pool.peer.clone(), Some(pool.lane));
                let pool = self.pools.get_mut(pool_id)?;
                pool.add_connection(id);
                if pool.unwanted {
                    self.links.get_mut(id)?.close_when_idle(&mut cx.timers, now);
                }
                Some(id)
            }
        }
    }

    /// Takes back what an attempt of `call` had of its connection. If the wire still has the call
    /// on `stream`, any answer to it is ignored.
    #[inline]
    pub fn release(
        &mut self,
        cx: &mut Context,
        now: Instant,
        call: CallId,
        lease: &Lease,
        stream: Option<u32>,
    ) {
        let mut peer_draining = false;
        if let Some(link) = self.leased_link(lease) {
            peer_draining = link.peer_draining;
            link.flow.end_call(call.into(), lease.unary);
            if let (Some(wire), Some(stream)) = (&mut link.wire, stream) {
                wire.abandon(stream, None);
            } else if link.phase != Phase::Open {
                link.pending.calls.remove(&call);
            }
        }
        match (lease.pool, lease.connection) {
            (Some(pool), connection) => self.checkin(cx, now, pool, call, connection),
            (None, Some(id)) if peer_draining => self.leave_draining_peer(cx, now, id),
            (None, _) => {}
        }
    }

    fn checkin(
        &mut self,
        cx: &mut Context,
        now: Instant,
        pool_id: PoolId,
        call: CallId,
        connection: Option<ConnectionId>,
    ) {
        let reusable = connection.filter(|id| self.keep_for_reuse(cx, now, *id));
        let Some(pool) = self.pools.get_mut(pool_id) else { return };
        if connection.is_none() {
            pool.leave_queue(call);
        } else {
            pool.checkin(reusable);
            if pool.has_waiters() {
                cx.work.push_back(Work::PoolHasRoom(pool_id));
            }
        }
        self.pools.remove_if_unused(pool_id);
    }

    /// Starts the idle time of a pooled connection whose call has ended. Returns false, and closes
    /// the connection, if it cannot carry another call.
    fn keep_for_reuse(&mut self, cx: &mut Context, now: Instant, id: ConnectionId) -> bool {
        let Some(link) = self.links.get_mut(id) else { return false };
        // On an unsettled wire, a late answer would be taken for the next call's.
        let reusable = link.takes_calls() && link.wire.as_ref().is_none_or(Wire::is_settled);
        if reusable {
            link.set_idle_policy(IdlePolicy::Pooled(now));
            if link.due(ConnectionTimer::Idle).is_none() {
                let due = now + cx.config.pool_idle_timeout;
                link.set_timer(&mut cx.timers, ConnectionTimer::Idle, Some(due));
            }
        } else if link.phase == Phase::Open {
            self.retire(cx, now, id, "its call is over");
        }
        reusable
    }

    /// A shared connection to the listed `peer`, if there is one.
    pub fn find_shared(&self, cx: &Context, peer: &Name) -> Option<ConnectionId> {
        match self.find_existing(cx, Target { peer, lane: Lane::Calls, listed: true })? {
            Choice::Shared(id) => Some(id),
            Choice::Pooled(_) => None,
        }
    }

    /// Dials a shared connection that is closed when it is idle after `pool_idle_timeout`.
    pub fn dial_temporary(
        &mut self,
        cx: &mut Context,
        now: Instant,
        peer: &Name,
    ) -> Option<ConnectionId> {
        let target = Target { peer, lane: Lane::Calls, listed: true };
        let Ok(Choice::Shared(id)) = self.find_or_create(cx, now, target) else { return None };
        let due = now + cx.config.pool_idle_timeout;
        self.links.get_mut(id)?.close_when_idle(&mut cx.timers, due);
        Some(id)
    }

    /// Sends a claim once the connection is open. A claim only saves work, so it is dropped if too
    /// much waits already.
    pub fn send_claim(&mut self, cx: &Context, id: ConnectionId, ttl: Duration, tracing: Tracing) {
        let Some(link) = self.links.get_mut(id) else { return };
        if link.phase != Phase::Open {
            if link.pending.claims.len() < MAX_PENDING_CLAIMS {
                link.pending.claims.push((ttl, tracing));
            }
        } else if let Some(wire) = &mut link.wire
            && wire.backlog().control < cx.config.max_unsent_bytes / 2
        {
            wire.send_claim(ttl, tracing);
        }
    }

    /// Runs one of a connection's timers, which was `due`.
    pub fn on_timer(
        &mut self,
        cx: &mut Context,
        now: Instant,
        due: Instant,
        (timer, id): (ConnectionTimer, ConnectionId),
        flush_limit: Option<Instant>,
    ) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.set_timer(&mut cx.timers, timer, None);
        match (timer, link.phase) {
            (ConnectionTimer::Phase, Phase::Opening) => self.on_handshake_timeout(cx, id),
            (ConnectionTimer::Phase, Phase::Open) => self.check_keepalive(cx, now, due, id),
            (ConnectionTimer::Phase, Phase::Flushing) => self.close(cx, id),
            (ConnectionTimer::Phase, Phase::Lingering) => self.end_linger(cx, now, id, flush_limit),
            (ConnectionTimer::Idle, _) => self.on_idle_timer(cx, now, id),
            (ConnectionTimer::Stall, _) => link.on_stall_timer(cx),
            (ConnectionTimer::Responses, _) => {
                let next = link.wire.as_mut().and_then(|wire| wire.expire_responses(now));
                link.set_timer(&mut cx.timers, timer, next);
            }
        }
    }
}
