//! Chooses the peer and the connection for a call.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::link::Link;
use super::pool::Pool;
use super::{Channel, ConnectionId, Event};
use crate::{Address, Error, ErrorCode, Name};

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
    Pooled(Name),
}

impl Channel {
    /// The way to `peer`, or else to the least loaded of the channel's peers. Dials if needed.
    #[inline]
    pub(super) fn route(
        &mut self,
        now: Instant,
        peer: Option<Name>,
        streamed: bool,
    ) -> Result<Route, Error> {
        let peer = match peer {
            Some(peer) => peer,
            None => self.choose_peer(now)?,
        };
        // Most callers spell the address as we do, and then it need not be parsed.
        if let Some(route) = self.known_route(&peer, streamed) {
            return Ok(route);
        }
        let address = Address::of_peer(&peer)?;
        let peer = Name::from(address.to_string());
        if let Some(route) = self.known_route(&peer, streamed) {
            Ok(route)
        } else if streamed {
            self.pools.insert(peer.clone(), Pool::new(address));
            Ok(Route::Pooled(peer))
        } else {
            let id = self.dial(now, peer.clone(), address);
            self.peers.entry(peer).or_default().push(id);
            Ok(Route::Shared(id))
        }
    }

    #[inline]
    fn known_route(&self, peer: &Name, streamed: bool) -> Option<Route> {
        // The oldest usable one, so that a newcomer that claims an address cannot take over its calls.
        let shared = self.links_to(peer).find(|(_, link)| link.takes_calls());
        match shared {
            // Nothing listens at the address of a caller's socket.
            Some((id, link))
                if !streamed || (link.accepted_from.is_some() && link.peer == *peer) =>
            {
                Some(Route::Shared(id))
            }
            _ => (streamed && self.pools.contains_key(peer)).then(|| Route::Pooled(peer.clone())),
        }
    }

    fn choose_peer(&mut self, now: Instant) -> Result<Name, Error> {
        self.turn = self.turn.wrapping_add(1);
        let peers = &self.config.peers;
        let (later, first) = peers.split_at(self.turn.checked_rem(peers.len()).unwrap_or(0));
        let load = |peer: &&Name| {
            let calls: usize = self.links_to(peer).map(|(_, link)| link.call_count()).sum();
            let calls = calls + self.pools.get(*peer).map_or(0, Pool::call_count);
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

    fn links_to(&self, peer: &str) -> impl Iterator<Item = (ConnectionId, &Link)> {
        let ids = self.peers.get(peer).into_iter().flatten();
        ids.filter_map(|id| Some((*id, &**self.links.get(id)?)))
    }

    pub(super) fn is_draining(&self, peer: &str) -> bool {
        self.links_to(peer).any(|(_, link)| link.peer_draining)
    }

    pub(super) fn dial(&mut self, now: Instant, peer: Name, address: Address) -> ConnectionId {
        let id = ConnectionId(self.next_id());
        self.links.insert(id, Link::new(now, peer, None));
        self.set_link_timer(id, Some(now + self.config.handshake_timeout));
        self.events.push_back(Event::Connect(id, address));
        id
    }

    /// Lets calls use a connection whose handshake is done. An accepted one goes by its socket's
    /// address, and also by the one that its peer claims if it comes from that IP address.
    pub(super) fn list(&mut self, id: ConnectionId, claimed: Option<Address>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if let Some(socket) = &link.accepted_from {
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
