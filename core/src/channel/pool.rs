//! Connections that carry one call at a time.

use std::collections::BTreeSet;
use std::time::Instant;

use super::link::{LINGER, Phase};
use super::{Channel, ConnectionId, Level, Timer};
use crate::{Address, CallId, ErrorCode, Name};

/// The pooled connections to one peer.
#[derive(Debug)]
pub(super) struct Pool {
    address: Address,
    /// Calls that have a connection.
    busy: usize,
    /// The one that was used last is last, so that those no longer needed expire.
    idle: Vec<ConnectionId>,
    /// Calls that wait for a connection.
    queue: BTreeSet<CallId>,
}

impl Pool {
    pub fn new(address: Address) -> Self {
        Self { address, busy: 0, idle: Vec::new(), queue: BTreeSet::new() }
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
        peer: &Name,
        call: CallId,
    ) -> Option<ConnectionId> {
        let pool = self.pools.get_mut(peer)?;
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
                let address = pool.address.clone();
                self.dial(now, peer.clone(), address)
            }
        };
        let link = self.links.get_mut(&id)?;
        (link.pooled, link.idle_since) = (true, None);
        Some(id)
    }

    /// Takes back what `call`, which has ended, had of a pool: the connection `id`, or its place.
    pub(super) fn give_back(&mut self, now: Instant, peer: &Name, call: CallId, id: ConnectionId) {
        let Some(pool) = self.pools.get_mut(peer) else { return };
        if pool.queue.remove(&call) {
            return;
        }
        pool.busy -= 1;
        let next = pool.queue.pop_first();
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
        if let Some(next) = next {
            self.place(now, next);
        }
        self.tidy_pool(peer, None);
    }

    pub(super) fn expire_idle(&mut self, now: Instant, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.idle_timer = None;
        let Some(mut due) = link.idle_since.map(|since| since + self.config.pool_idle_timeout)
        else {
            return;
        };
        if link.wire.as_ref().is_some_and(|wire| wire.requests().len() > 0) {
            due = now + self.config.pool_idle_timeout;
        }
        if now < due {
            self.timers.set(*link.idle_timer.insert(due), Timer::Idle(id));
        } else if link.phase == Phase::Open {
            self.retire(now, id, "it was idle for pool_idle_timeout");
        }
    }

    /// Closes a connection once it has written what it holds, such as a cancel frame.
    fn retire(&mut self, now: Instant, id: ConnectionId, why: &str) {
        self.fail_link(now, id, Level::Debug, ErrorCode::Network.with(why));
        self.set_link_timer(id, Some(now + LINGER));
        self.touch(id);
    }

    /// Forgets a connection that has `closed`, and the pool if that leaves it empty.
    pub(super) fn tidy_pool(&mut self, peer: &Name, closed: Option<ConnectionId>) {
        let Some(pool) = self.pools.get_mut(peer) else { return };
        if let Some(closed) = closed {
            pool.idle.retain(|id| *id != closed);
        }
        if pool.call_count() == 0 && pool.idle.is_empty() {
            self.pools.remove(peer);
        }
    }
}
