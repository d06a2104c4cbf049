//! Claims, by which the two servers of a backup request spare each other the work. This owns the
//! requests that a claim would end, and the claims that came before their requests.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use super::Server;
use crate::channel::deps::Deps;
use crate::channel::event::{ConnectionId, Level};
use crate::channel::routing::RoutingHeaders;
use crate::{Address, Error, ErrorCode, Map, Name, RequestHead, RequestId, Tracing};

/// How many claims are kept for requests that may yet come, and for how long at most.
const MAX_EARLY_CLAIMS: usize = 10_000;
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// How many connections may be open that were dialed for claims alone.
const MAX_DIALED: usize = 256;

/// The servers that a request's caller wants claims sent to.
#[derive(Debug)]
pub(super) struct ClaimPeers {
    at_start: Option<Name>,
    pub at_finish: Option<Name>,
}

/// A claim names its request by the request's tracing field.
#[derive(Debug)]
pub(super) struct Claims {
    watched: Map<Tracing, RequestId>,
    /// Until when each early claim holds.
    early: Map<Tracing, Instant>,
    early_order: VecDeque<Tracing>,
    dialed: Vec<ConnectionId>,
    warned_of_unlisted_peer: bool,
}

impl Claims {
    pub fn new(seed: u64) -> Self {
        let (watched, early) = (crate::map(seed), crate::map(seed));
        let (early_order, dialed) = Default::default();
        Self { watched, early, early_order, dialed, warned_of_unlisted_peer: false }
    }

    pub fn unwatch(&mut self, id: RequestId, tracing: Tracing) {
        if self.watched.get(&tracing) == Some(&id) {
            self.watched.remove(&tracing);
        }
    }

    fn keep_early(&mut self, now: Instant, tracing: Tracing, ttl: Duration) {
        let has_expired = |claim| self.early.get(claim).is_none_or(|until| *until <= now);
        let expired = self.early_order.iter().take_while(|claim| has_expired(claim)).count();
        let is_full = self.early_order.len() >= MAX_EARLY_CLAIMS;
        for oldest in self.early_order.drain(..expired.max(usize::from(is_full))) {
            self.early.remove(&oldest);
        }
        self.early.insert(tracing, now + ttl.min(LONGEST_WAIT));
        self.early_order.push_back(tracing);
    }

    /// Whether the request with this tracing field was claimed before it came.
    fn take_early(&mut self, now: Instant, tracing: Tracing) -> bool {
        self.early.remove(&tracing).is_some_and(|until| now < until)
    }

    /// Sends a claim to `other`. That is the caller's text, so it must be among `claim_peers`.
    pub fn send(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        other: &str,
        ttl: Duration,
        tracing: Tracing,
    ) {
        let Deps { cx, conns, .. } = deps;
        let allowed = &cx.config.claim_peers;
        let Some(address) = Address::parse(other).ok().filter(|address| allowed.contains(address))
        else {
            if !allowed.is_empty() && !mem::replace(&mut self.warned_of_unlisted_peer, true) {
                let why =
                    format_args!("no claim is sent to {other:?}, which is not among claim_peers");
                cx.log(Level::Warn, why);
            }
            return;
        };
        let peer = Name::from(address.to_string());
        let connection = conns.find_shared(cx, &peer).or_else(|| {
            self.dialed.retain(|id| conns.link(*id).is_some());
            let dialed =
                (self.dialed.len() < MAX_DIALED).then(|| conns.dial_temporary(cx, now, &peer))?;
            dialed.inspect(|id| self.dialed.push(*id))
        });
        if let Some(connection) = connection {
            conns.send_claim(cx, connection, ttl, tracing);
        }
    }
}

fn claimed() -> Error {
    ErrorCode::Cancelled.with("another server has claimed the request")
}

impl Server {
    /// The request `id` is ready to be worked on. Fails if another server has claimed it.
    #[inline]
    pub fn watch_claims(
        &mut self,
        now: Instant,
        id: RequestId,
        head: &RequestHead,
        routing: &RoutingHeaders,
    ) -> Result<(), Error> {
        let RoutingHeaders { claim_at_start, claim_at_finish, .. } = routing;
        if (claim_at_start.is_none() && claim_at_finish.is_none())
            || head.tracing == Tracing::default()
        {
            return Ok(());
        } else if self.claims.take_early(now, head.tracing) {
            return Err(claimed());
        }
        self.claims.watched.insert(head.tracing, id);
        if let Some(request) = self.requests.get_mut(id) {
            let (at_start, at_finish) = (claim_at_start.clone(), claim_at_finish.clone());
            request.claim_peers = Some(Box::new(ClaimPeers { at_start, at_finish }));
        }
        Ok(())
    }

    /// Work on the request `id` starts. Sends the claim that its caller wants sent then, if any.
    #[inline]
    pub fn claim_at_start(&mut self, deps: &mut Deps, now: Instant, id: RequestId) {
        if let Some(request) = self.requests.get(id)
            && let Some(ClaimPeers { at_start: Some(other), .. }) = request.claim_peers.as_deref()
        {
            // A server that has claimed a request ignores claims on it: two that start at the same
            // moment must not both stop.
            self.claims.unwatch(id, request.tracing);
            let time_left = request.deadline.due().map_or(request.ttl, |deadline| deadline - now);
            self.claims.send(deps, now, other, time_left, request.tracing);
        }
    }

    /// Another server has taken on the request with this tracing field, which has `ttl` left.
    pub fn on_claim(&mut self, deps: &mut Deps, now: Instant, tracing: Tracing, ttl: Duration) {
        match self.claims.watched.get(&tracing) {
            Some(&id) => self.abort(deps, now, id, claimed()),
            None => self.claims.keep_early(now, tracing, ttl),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tracing(span_id: usize) -> Tracing {
        Tracing { span_id: span_id as u64, ..Tracing::default() }
    }

    #[test]
    fn an_early_claim_holds_once_for_its_ttl_and_while_there_is_room() {
        // Its ttl, the claims that follow it, when its request comes, and whether it still holds.
        for (ttl, later_claims, seconds, holds) in [
            (2, 0, 1, true),
            (2, 0, 2, false),
            (60, 0, 10, false),
            (2, MAX_EARLY_CLAIMS - 1, 1, true),
            (2, MAX_EARLY_CLAIMS, 1, false),
        ] {
            let (mut claims, start) = (Claims::new(0), Instant::now());
            for span_id in 0..=later_claims {
                claims.keep_early(start, tracing(span_id), Duration::from_secs(ttl));
            }
            let now = start + Duration::from_secs(seconds);
            assert_eq!([(); 2].map(|()| claims.take_early(now, tracing(0))), [holds, false]);
        }
    }
}
