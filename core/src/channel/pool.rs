//! Connections that carry one call at a time.

use std::collections::BTreeSet;
use std::time::Instant;

use super::link::{LINGER, Link, Phase};
use super::{Channel, ConnectionId, Level, Timer};
use crate::{CallId, ErrorCode, Name, Peer};

/// What a call is, for the connection that it needs. Each has pools of its own: Kitex tells streams
/// from calls once for a connection, runs a one-way call before it reads on, and hangs up on a ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Lane {
    Calls,
    Streams,
    Oneways,
    Pings,
}

pub(super) type PoolKey = (Name, Lane);

/// The pooled connections to one peer.
#[derive(Debug)]
pub(super) struct Pool {
    peer: Peer,
    /// Calls that have a connection.
    busy: usize,
    /// The one that was used last is last, so that those no longer needed expire.
    idle: Vec<ConnectionId>,
    /// Calls that wait for a connection.
    queue: BTreeSet<CallId>,
    /// The peer has said that it drains, and has taken no connection since.
    pub draining: bool,
    /// The queue is being worked on, further up the stack.
    placing: bool,
}

impl Pool {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            busy: 0,
            idle: Vec::new(),
            queue: BTreeSet::new(),
            draining: false,
            placing: false,
        }
    }

    pub fn idle(&self) -> impl Iterator<Item = ConnectionId> {
        self.idle.iter().copied()
    }

    pub fn call_count(&self) -> usize {
        self.busy + self.queue.len()
    }
}

impl Channel {
    /// A connection for `call` alone, or else a place in the queue for one.
    pub(super) fn borrow(
        &mut self,
        now: Instant,
        key: &PoolKey,
        call: CallId,
    ) -> Option<ConnectionId> {
        let pool = self.pools.get_mut(key)?;
        if pool.busy >= self.config.max_pool_connections {
            pool.queue.insert(call);
            return None;
        }
        pool.busy += 1;
        // One whose peer drains is left to that peer, which closes it.
        let usable = |id: &ConnectionId| self.links.get(id).is_some_and(|link| link.takes_calls());
        let id = match std::iter::from_fn(|| pool.idle.pop()).find(usable) {
            Some(id) => id,
            None => {
                let peer = pool.peer.clone();
                self.dial(now, key.0.clone(), peer)
            }
        };
        let link = self.links.get_mut(&id)?;
        (link.lane, link.idle_since) = (Some(key.1), None);
        Some(id)
    }

    /// Takes back what `call`, which has ended, had of a pool: the connection `id`, or its place.
    pub(super) fn give_back(
        &mut self,
        now: Instant,
        key: &PoolKey,
        call: CallId,
        id: ConnectionId,
    ) {
        let Some(pool) = self.pools.get_mut(key) else { return };
        if pool.queue.remove(&call) {
            return;
        }
        pool.busy -= 1;
        let waits = !pool.queue.is_empty();
        match self.links.get_mut(&id) {
            Some(link)
                if link.takes_calls() && link.wire.as_ref().is_none_or(|w| w.is_settled()) =>
            {
                pool.idle.push(id);
                link.idle_since = Some(now);
                if link.idle_timer.is_none() {
                    let due = *link.idle_timer.insert(now + self.config.pool_idle_timeout);
                    self.timers.set(due, Timer::Idle(id));
                }
            }
            // What is still on its way would stand before the next call's answer.
            Some(link) if link.phase == Phase::Open => self.retire(now, id, "its call is over"),
            _ => {}
        }
        // A call that is refused here gives its connection back at once, and must not go on from there.
        if waits
            && self
                .pools
                .get_mut(key)
                .is_some_and(|pool| !std::mem::replace(&mut pool.placing, true))
        {
            let limit = self.config.max_pool_connections;
            while let Some(next) = self
                .pools
                .get_mut(key)
                .filter(|pool| pool.busy < limit)
                .and_then(|pool| pool.queue.pop_first())
            {
                self.place(now, next);
            }
            self.pools.entry(key.clone()).and_modify(|pool| pool.placing = false);
        }
        self.tidy_pool(key, None);
    }

    pub(super) fn expire_idle(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.idle_timer = None;
        if link.unwanted {
            let busy =
                link.call_count() + link.wire.as_ref().map_or(0, |wire| wire.request_count()) > 0;
            return match link.phase {
                Phase::Open if !busy => self.retire(now, id, "it is no longer needed"),
                _ => self.close_when_idle(id, now + LINGER),
            };
        }
        let Some(mut due) = link.idle_since.map(|since| since + self.config.pool_idle_timeout)
        else {
            return;
        };
        if link.wire.as_ref().is_some_and(|wire| wire.request_count() > 0) {
            due = now + self.config.pool_idle_timeout;
        }
        if now < due {
            self.timers.set(*link.idle_timer.insert(due), Timer::Idle(id));
        } else if link.phase == Phase::Open {
            self.retire(now, id, "it was idle for pool_idle_timeout");
        }
    }

    /// Closes a connection at the first time from `due` on that nothing runs on it.
    pub(super) fn close_when_idle(&mut self, id: ConnectionId, due: Instant) {
        if let Some(link) = self.links.get_mut(&id) {
            link.unwanted = true;
            self.timers.reset(&mut link.idle_timer, Some(due), Timer::Idle(id));
        }
    }

    /// Closes a multiplexed connection to a Thrift server that drains, once it has no calls.
    pub(super) fn leave(&mut self, now: Instant, id: ConnectionId) {
        let is_done = |link: &Link| {
            link.dialect.is_some() && link.phase == Phase::Open && link.call_count() == 0
        };
        if self.links.get(&id).is_some_and(|link| is_done(link)) {
            self.retire(now, id, "the peer is draining");
        }
    }

    /// Closes a connection once it has written what it holds, such as a cancel frame.
    pub(super) fn retire(&mut self, now: Instant, id: ConnectionId, why: &str) {
        self.fail_link(now, id, Level::Debug, ErrorCode::Network.with(why));
        self.set_link_timer(id, Some(now + LINGER));
        self.touch(id);
    }

    /// Forgets a connection that has `closed`, and the pool if that leaves it empty.
    pub(super) fn tidy_pool(&mut self, key: &PoolKey, closed: Option<ConnectionId>) {
        let Some(pool) = self.pools.get_mut(key) else { return };
        if let Some(closed) = closed {
            pool.idle.retain(|id| *id != closed);
        }
        if pool.call_count() == 0 && pool.idle.is_empty() {
            self.pools.remove(key);
        }
    }
}
