//! Chooses the peer and the connection for a call.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::link::Link;
use super::pool::{Lane, Pool, PoolKey};
use super::wire::Wire;
use super::{Channel, ConnectionId, Event};
use crate::ttheader::Dialect;
use crate::{Address, Error, ErrorCode, Name, Peer};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

/// One of the channel's peers, which gets calls only as a last resort for a while.
#[derive(Debug)]
pub(super) struct SetAside {
    until: Instant,
    pause: Duration,
}

/// How a call gets to its peer.
pub(super) enum Route {
    /// On a connection that any number of calls share.
    Shared(ConnectionId),
    /// On one of its own, from this peer's pool.
    Pooled(PoolKey),
}

fn is_pooled(dialect: Option<Dialect>, lane: Lane) -> bool {
    lane == Lane::Streams
        || dialect.is_some_and(|dialect| !dialect.multiplex || lane == Lane::Pings)
}

impl Channel {
    /// The way to `peer`. Dials if needed.
    #[inline]
    pub(super) fn route(&mut self, now: Instant, peer: Name, lane: Lane) -> Result<Route, Error> {
        // Most callers spell the address as we do, and then it need not be parsed.
        if let Some(route) = self.known_route(&peer, lane) {
            return Ok(route);
        }
        let peer = Peer::parse(&peer)?;
        let name = Name::from(peer.to_string());
        if let Some(route) = self.known_route(&name, lane) {
            Ok(route)
        } else if is_pooled(peer.dialect, lane) {
            self.pools.insert((name.clone(), lane), Pool::new(peer));
            Ok(Route::Pooled((name, lane)))
        } else {
            let id = self.dial(now, name.clone(), peer);
            self.peers.entry(name).or_default().push(id);
            Ok(Route::Shared(id))
        }
    }

    #[inline]
    fn known_route(&self, peer: &Name, lane: Lane) -> Option<Route> {
        // The oldest usable one, so that a newcomer that claims an address cannot take over its calls.
        let shared = self.links_to(peer).find(|(_, link)| link.takes_calls());
        // Nothing listens at the address of a caller's socket.
        let is_only_way = |link: &Link| link.accepted_from.is_some() && link.peer == *peer;
        match shared {
            Some((id, link)) if !is_pooled(link.dialect, lane) || is_only_way(link) => {
                Some(Route::Shared(id))
            }
            _ => Some((peer.clone(), lane))
                .filter(|key| self.pools.contains_key(key))
                .map(Route::Pooled),
        }
    }

    /// The least loaded of the channel's peers.
    pub(super) fn choose_peer(&mut self, now: Instant) -> Result<Name, Error> {
        self.turn = self.turn.wrapping_add(1);
        let peers = &self.config.peers;
        let (later, first) = peers.split_at(self.turn.checked_rem(peers.len()).unwrap_or(0));
        let load = |peer: &&Name| {
            let calls: usize = self.links_to(peer).map(|(_, link)| link.call_count()).sum();
            let calls = calls + self.pools_of(peer).map(Pool::call_count).sum::<usize>();
            let set_aside = self.unreachable.get(*peer).is_some_and(|aside| now < aside.until);
            (set_aside, self.is_draining(peer), calls)
        };
        let least_loaded = first.iter().chain(later).min_by_key(load).cloned();
        let peer = least_loaded.ok_or_else(|| {
            ErrorCode::NoPeer.with("the call names no peer and the channel has none")
        })?;
        // One call finds out whether it is back.
        if let Some(aside) = self.unreachable.get_mut(&peer) {
            aside.until = now + aside.pause;
        }
        Ok(peer)
    }

    /// A peer that cannot be reached never has a call in flight, and would otherwise get them all.
    pub(super) fn set_aside(&mut self, now: Instant, peer: &Name) {
        if self.config.peers.contains(peer) {
            let last = self.unreachable.get(peer).map(|aside| aside.pause);
            let pause = last.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last));
            self.unreachable.insert(peer.clone(), SetAside { until: now + pause, pause });
        }
    }

    fn pools_of(&self, peer: &Name) -> impl Iterator<Item = &Pool> {
        let lanes = if self.pools.is_empty() { &[][..] } else { &[Lane::Calls, Lane::Streams] };
        lanes.iter().filter_map(|lane| self.pools.get(&(peer.clone(), *lane)))
    }

    fn links_to(&self, peer: &str) -> impl Iterator<Item = (ConnectionId, &Link)> {
        let ids = self.peers.get(peer).into_iter().flatten();
        ids.filter_map(|id| Some((*id, &**self.links.get(id)?)))
    }

    pub(super) fn is_draining(&self, peer: &Name) -> bool {
        self.links_to(peer).any(|(_, link)| link.peer_draining)
            || self.pools_of(peer).any(|pool| pool.draining)
    }

    pub(super) fn dial(&mut self, now: Instant, name: Name, peer: Peer) -> ConnectionId {
        let id = ConnectionId(self.next_id());
        let mut link = Link::new(now, name, None);
        link.dialect = peer.dialect;
        self.links.insert(id, link);
        self.set_link_timer(id, Some(now + self.config.handshake_timeout));
        self.events.push_back(Event::Connect(id, peer.address));
        id
    }

    /// Lets calls use a connection whose handshake is done. An accepted one goes by its socket's
    /// address, and also by the one that its peer claims if it comes from that IP address.
    pub(super) fn list(&mut self, id: ConnectionId, claimed: Option<Address>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        // A Thrift client takes no calls.
        if let Some(socket) =
            link.accepted_from.as_ref().filter(|_| !link.wire.as_ref().is_some_and(Wire::is_thrift))
        {
            let believed =
                claimed.filter(|claimed| claimed.host == socket.host && claimed != socket);
            link.alias = believed.map(|claimed| claimed.to_string().into());
            for address in link.alias.iter().chain([&link.peer]) {
                self.peers.entry(address.clone()).or_default().push(id);
            }
        }
        self.unreachable.remove(link.alias.as_ref().unwrap_or(&link.peer));
    }

    pub(super) fn unlist(&mut self, peer: &str, id: ConnectionId) {
        let Some(ids) = self.peers.get_mut(peer) else { return };
        ids.retain(|listed| *listed != id);
        if ids.is_empty() {
            self.peers.remove(peer);
        }
    }

    /// Where the far end of a connection dialed from `local` can reach our listener, if it can.
    /// npm `tchannel` hangs up on an address that is not IPv4, and listens on no other kind.
    pub(super) fn reachable_at(&self, local: SocketAddr) -> Option<Address> {
        let listening = self.listening?;
        let (ours, local) = (listening.ip().to_canonical(), local.ip().to_canonical());
        let ip = if ours.is_unspecified() && (ours.is_ipv6() || local.is_ipv4()) {
            local
        } else if ours.is_ipv4() == local.is_ipv4() && (local.is_loopback() || !ours.is_loopback())
        {
            ours
        } else {
            return None;
        };
        Some(SocketAddr::new(ip, listening.port()).into())
    }
}
