//! Connection pools, for calls that need a connection to themselves. A pool owns its idle
//! connections and its queue of waiting calls.

use std::collections::BTreeSet;

use crate::channel::event::ConnectionId;
use crate::channel::slab::{PoolId, Slab};
use crate::ttheader::Dialect;
use crate::{CallId, Map, Name, Peer};

/// The kind of a call. Each kind has its own pools, because Kitex decides once for a connection
/// whether it carries streams, runs a one-way call before it reads on, and hangs up on a ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Calls,
    Streams,
    Oneways,
    Pings,
}

impl Lane {
    pub(super) const ALL: [Self; 4] = [Self::Calls, Self::Streams, Self::Oneways, Self::Pings];

    /// Whether such a call needs a connection to itself. `dialect` is none for TChannel.
    #[inline]
    pub(super) fn is_pooled(self, dialect: Option<Dialect>) -> bool {
        self == Self::Streams
            || dialect.is_some_and(|dialect| !dialect.multiplex || self == Self::Pings)
    }
}

/// A call's right to a connection, or its place in a pool's queue. It must be given to
/// [`Connections::release`](super::Connections::release).
#[derive(Debug)]
#[must_use]
pub struct Lease {
    /// None while the call waits in the pool's queue.
    pub(super) connection: Option<ConnectionId>,
    pub(super) pool: Option<PoolId>,
    /// The call counts among its connection's unary calls.
    pub(super) unary: bool,
}

impl Lease {
    /// A lease on a connection that any number of calls may use.
    #[inline]
    pub fn shared(connection: ConnectionId) -> Self {
        Self { connection: Some(connection), pool: None, unary: false }
    }

    #[inline]
    pub fn connection(&self) -> Option<ConnectionId> {
        self.connection
    }

    /// Takes the connection that the pool has found for the waiting call.
    pub fn grant(&mut self, connection: ConnectionId) {
        self.connection = Some(connection);
    }
}

/// How a call that has a pool's permission gets its connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Checkout {
    Reuse(ConnectionId),
    Dial,
}

/// The pooled connections to one peer, for one lane.
#[derive(Debug)]
pub(super) struct Pool {
    pub name: Name,
    pub peer: Peer,
    pub lane: Lane,
    /// The peer has said that it drains, and has taken no connection since.
    pub draining: bool,
    /// The peer has been removed, and no new call has asked for it since.
    pub unwanted: bool,
    connections: BTreeSet<ConnectionId>,
    /// The most recently used is last and is reused first, so that surplus connections expire.
    idle: Vec<ConnectionId>,
    /// Calls that have a connection.
    leased: usize,
    /// Calls that wait for one, oldest first.
    queue: BTreeSet<CallId>,
}

impl Pool {
    /// Leases a connection to `call`, or queues the call if `limit` are leased or others wait.
    #[inline]
    pub fn checkout(
        &mut self,
        call: CallId,
        limit: usize,
        usable: impl Fn(ConnectionId) -> bool,
    ) -> Option<Checkout> {
        self.unwanted = false;
        if self.leased >= limit || self.has_waiters() {
            self.queue.insert(call);
            return None;
        }
        Some(self.lease(usable))
    }

    /// Leases a connection to the call that has waited longest, if `limit` allows it.
    pub fn checkout_for_waiter(
        &mut self,
        limit: usize,
        usable: impl Fn(ConnectionId) -> bool,
    ) -> Option<(CallId, Checkout)> {
        let call = (self.leased < limit).then(|| self.queue.pop_first())??;
        Some((call, self.lease(usable)))
    }

    /// An idle connection whose peer drains is left for that peer to close.
    #[inline]
    fn lease(&mut self, usable: impl Fn(ConnectionId) -> bool) -> Checkout {
        self.leased += 1;
        let reusable = std::iter::from_fn(|| self.idle.pop()).find(|id| usable(*id));
        reusable.map_or(Checkout::Dial, Checkout::Reuse)
    }

    /// Ends a lease, and keeps its connection if that is `reusable`.
    #[inline]
    pub fn checkin(&mut self, reusable: Option<ConnectionId>) {
        self.leased -= 1;
        self.idle.extend(reusable);
    }

    pub fn leave_queue(&mut self, call: CallId) {
        self.queue.remove(&call);
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn add_connection(&mut self, id: ConnectionId) {
        self.connections.insert(id);
    }

    pub fn remove_connection(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
        self.idle.retain(|idle| *idle != id);
    }

    /// Idle and leased ones alike.
    pub fn connections(&self) -> impl Iterator<Item = ConnectionId> {
        self.connections.iter().copied()
    }

    #[inline]
    fn is_unused(&self) -> bool {
        self.leased == 0 && self.idle.is_empty() && !self.has_waiters()
    }
}

#[derive(Debug)]
pub(super) struct Pools {
    all: Slab<PoolId, Pool>,
    ids: Map<(Name, Lane), PoolId>,
}

impl Pools {
    pub fn new(seed: u64) -> Self {
        Self { all: Slab::default(), ids: crate::map(seed) }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn insert(&mut self, name: Name, peer: Peer, lane: Lane) -> PoolId {
        let (id, (connections, idle, queue)) = (self.all.next_id(), Default::default());
        self.ids.insert((name.clone(), lane), id);
        let pool = Pool {
            name,
            peer,
            lane,
            draining: false,
            unwanted: false,
            connections,
            idle,
            leased: 0,
            queue,
        };
        self.all.insert_with(|| pool);
        id
    }

    #[inline]
    pub fn find(&self, peer: &Name, lane: Lane) -> Option<PoolId> {
        self.ids.get(&(peer.clone(), lane)).copied()
    }

    pub fn get(&self, id: PoolId) -> Option<&Pool> {
        self.all.get(id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: PoolId) -> Option<&mut Pool> {
        self.all.get_mut(id)
    }

    /// The pools that `peer` has for any of `lanes`.
    pub fn of_peer(&self, peer: &Name, lanes: &[Lane]) -> impl Iterator<Item = &Pool> {
        lanes.iter().filter_map(move |lane| self.all.get(self.find(peer, *lane)?))
    }

    #[inline]
    pub fn remove_if_unused(&mut self, id: PoolId) {
        if let Some(pool) = self.all.get(id).filter(|pool| pool.is_unused()) {
            self.ids.remove(&(pool.name.clone(), pool.lane));
            self.all.remove(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Checkout::*;
    use super::*;

    fn pools() -> (Pools, PoolId) {
        let mut pools = Pools::new(0);
        let id = pools.insert("a:1".into(), Peer::parse("a:1").unwrap(), Lane::Streams);
        (pools, id)
    }

    #[test]
    fn which_calls_are_pooled() {
        for (peer, pooled) in [
            ("a:1", [false, true, false, false]),
            ("ttheader://a:1", [true; 4]),
            ("framed://a:1", [true; 4]),
            ("ttheader://a:1?multiplex", [false, true, false, true]),
        ] {
            let dialect = Peer::parse(peer).unwrap().dialect;
            assert_eq!(Lane::ALL.map(|lane| lane.is_pooled(dialect)), pooled, "{peer}");
        }
    }

    #[test]
    fn a_call_gets_the_newest_usable_connection_or_dials_or_waits() {
        // Connections above 10 are not usable, and the limit is 2.
        for (leased, idle, waiters, expected) in [
            (0, &[][..], 0, Some(Dial)),
            (1, &[1, 2], 0, Some(Reuse(ConnectionId(2)))),
            (0, &[1, 12], 0, Some(Reuse(ConnectionId(1)))),
            (0, &[11], 0, Some(Dial)),
            (2, &[1], 0, None),
            (1, &[1], 1, None),
        ] {
            let (mut pools, id) = pools();
            let pool = pools.get_mut(id).unwrap();
            (pool.leased, pool.idle) = (leased, idle.iter().copied().map(ConnectionId).collect());
            pool.queue.extend((0..waiters).map(CallId));
            assert_eq!(pool.checkout(CallId(9), 2, |id| id.0 <= 10), expected, "{leased} {idle:?}");
            assert_eq!(pool.queue.contains(&CallId(9)), expected.is_none());
        }
    }

    #[test]
    fn waiters_go_oldest_first_and_an_unused_pool_is_removed() {
        let (mut pools, id) = pools();
        let (pool, connection) = (pools.get_mut(id).unwrap(), ConnectionId(1));
        let checkouts = [1, 4, 3, 2].map(|call| pool.checkout(CallId(call), 1, |_| true));
        assert_eq!(checkouts, [Some(Dial), None, None, None]);
        assert_eq!(pool.checkout_for_waiter(1, |_| true), None);
        pool.leave_queue(CallId(2));
        for (reusable, next) in [
            (Some(connection), Some((CallId(3), Reuse(connection)))),
            (None, Some((CallId(4), Dial))),
            (Some(connection), None),
        ] {
            pool.checkin(reusable);
            assert_eq!(pool.checkout_for_waiter(1, |_| true), next);
        }
        pools.remove_if_unused(id);
        pools.get_mut(id).expect("it has an idle connection").remove_connection(connection);
        pools.remove_if_unused(id);
        assert_eq!((pools.len(), pools.find(&"a:1".into(), Lane::Streams)), (0, None));
    }
}
