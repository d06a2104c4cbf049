//! Claims, by which the two servers of a backup request spare each other the work.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::link::Phase;
use super::peers::Route;
use super::pool::Lane;
use super::wire::Wire;
use super::{Channel, ConnectionId, Level};
use crate::{Address, Error, ErrorCode, Map, Name, RequestHead, RequestId, Tracing};

/// Claims that are kept for requests which may yet come, and for how long at most.
const MAX_EARLY: usize = 10_000;
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Connections that are dialed for claims alone.
const MAX_DIALED: usize = 256;
/// Claims that wait for one of those to open.
const MAX_QUEUED: usize = 256;

#[derive(Debug)]
pub(super) struct Claims {
    /// The requests that a claim would end.
    running: Map<Tracing, RequestId>,
    early: Map<Tracing, Instant>,
    early_order: VecDeque<Tracing>,
    dialed: Vec<ConnectionId>,
    warned: bool,
}

impl Claims {
    pub fn new(seed: u64) -> Self {
        let (running, early) = (crate::map(seed), crate::map(seed));
        Self { running, early, early_order: VecDeque::new(), dialed: Vec::new(), warned: false }
    }
}

fn claimed() -> Error {
    ErrorCode::Cancelled.with("another server has claimed the request")
}

impl Channel {
    /// Work on the request `id` is about to start. Fails if another server has claimed it.
    #[inline]
    pub(super) fn stake_claim(
        &mut self,
        now: Instant,
        id: RequestId,
        head: &RequestHead,
    ) -> Result<(), Error> {
        let (at_start, at_finish) = (head.transport.get("cas"), head.transport.get("caf"));
        if at_start.or(at_finish).is_none() || head.tracing == Tracing::default() {
            return Ok(());
        } else if self.claims.early.remove(&head.tracing).is_some_and(|until| now < until) {
            return Err(claimed());
        }
        match at_start {
            // Having claimed it, we go through with it: two that start at once must not both stop.
            Some(other) => self.send_claim(now, other, head.ttl, head.tracing),
            None => _ = self.claims.running.insert(head.tracing, id),
        }
        self.requests.entry(id).and_modify(|request| {
            request.claim_at_finish = at_finish.map(|other| Box::new(other.into()))
        });
        Ok(())
    }

    /// The request `id`, which named `other` in `caf`, has ended. `left` is its time if it was answered.
    pub(super) fn end_claim(
        &mut self,
        now: Instant,
        id: RequestId,
        tracing: Tracing,
        other: &Name,
        left: Option<Duration>,
    ) {
        if self.claims.running.get(&tracing) == Some(&id) {
            self.claims.running.remove(&tracing);
        }
        left.inspect(|left| self.send_claim(now, other, *left, tracing));
    }

    pub(super) fn on_claim(&mut self, now: Instant, tracing: Tracing, ttl: Duration) {
        let Claims { running, early, early_order, .. } = &mut self.claims;
        if let Some(&id) = running.get(&tracing) {
            return self.abort_request(now, id, claimed(), true);
        }
        let is_over = |oldest| early.get(oldest).is_none_or(|until| *until <= now);
        let over = early_order.iter().take_while(|oldest| is_over(oldest)).count();
        for oldest in early_order.drain(..over.max(usize::from(early_order.len() >= MAX_EARLY))) {
            early.remove(&oldest);
        }
        early.insert(tracing, now + ttl.min(LONGEST_WAIT));
        early_order.push_back(tracing);
    }

    /// `other` is the caller's text.
    fn send_claim(&mut self, now: Instant, other: &str, ttl: Duration, tracing: Tracing) {
        let allowed = &self.config.claim_peers;
        let Some(address) = Address::parse(other).ok().filter(|address| allowed.contains(address))
        else {
            if !allowed.is_empty() && !std::mem::replace(&mut self.claims.warned, true) {
                self.log(
                    Level::Warn,
                    format_args!("no claim is sent to {other:?}, which is not among claim_peers"),
                );
            }
            return;
        };
        let peer = Name::from(address.to_string());
        let known = self.known_route(&peer, Lane::Calls, true).is_some();
        if !known {
            self.claims.dialed.retain(|id| self.links.contains_key(id));
            if self.claims.dialed.len() >= MAX_DIALED {
                return;
            }
        }
        let Ok(Route::Shared(id)) = self.route(now, peer, Lane::Calls, true) else { return };
        if !known {
            self.claims.dialed.push(id);
            self.close_when_idle(id, now + self.config.pool_idle_timeout);
        }
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.claims.len() < MAX_QUEUED {
            link.claims.push((ttl, tracing));
        }
        self.flush_claims(id);
    }

    /// A claim only saves work, so one that would have to wait for its peer is dropped.
    pub(super) fn flush_claims(&mut self, id: ConnectionId) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.phase == Phase::Open) else {
            return;
        };
        for (ttl, tracing) in std::mem::take(&mut link.claims) {
            if let Some(Wire::TChannel(wire)) = &mut link.wire
                && wire.backlog().control < self.config.max_unsent_bytes / 2
            {
                wire.send_claim(ttl, tracing);
            }
        }
        self.touch(id);
    }
}
