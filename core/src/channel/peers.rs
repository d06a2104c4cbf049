//! Finds the connection to a peer.

use std::net::SocketAddr;
use std::time::Instant;

use super::link::Link;
use super::pool::{Lane, Pool, PoolKey};
use super::wire::Wire;
use super::{Channel, ConnectionId, Event};
use crate::ttheader::Dialect;
use crate::{Address, Error, Name, Peer};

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
    /// The way to `peer`. Dials if needed. With TLS, a peer that was `listed` is always dialed.
    #[inline]
    pub(super) fn route(
        &mut self,
        now: Instant,
        peer: Name,
        lane: Lane,
        listed: bool,
    ) -> Result<Route, Error> {
        // Most callers spell the address as we do, and then it need not be parsed.
        if let Some(route) = self.known_route(&peer, lane, listed) {
            return Ok(route);
        }
        let peer = Peer::parse(&peer)?;
        let name = Name::from(peer.to_string());
        if let Some(route) = self.known_route(&name, lane, listed) {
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
    pub(super) fn known_route(&self, peer: &Name, lane: Lane, listed: bool) -> Option<Route> {
        // The oldest usable one, so that a newcomer that claims an address cannot take over its calls.
        let shared = self.links_to(peer).find(|(_, link)| {
            link.takes_calls() && !(listed && self.config.tls && link.accepted_from.is_some())
        });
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

    /// Closes the connections that we dialed to a peer that has left, once nothing runs on them.
    pub(super) fn forget_peer(&mut self, peer: &Name) {
        let pooled = self.pools_of(peer).flat_map(Pool::idle);
        let shared = self.links_to(peer).filter(|(_, link)| link.accepted_from.is_none());
        for id in Vec::from_iter(shared.map(|(id, _)| id).chain(pooled)) {
            self.close_when_idle(id, self.links[&id].last_heard);
        }
    }

    /// Stops using the connections that were dialed before the channel listened: a router takes an
    /// advertiser's address from the handshake.
    pub(super) fn forget_unnamed_links(&mut self) {
        for id in
            super::sorted(self.links.iter().filter(|(_, link)| link.unnamed).map(|(id, _)| *id))
        {
            let (peer, due) = (self.links[&id].peer.clone(), self.links[&id].last_heard);
            self.unlist(&peer, id);
            self.close_when_idle(id, due);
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
        let server_name = peer.server_name(self.config.tls).map(String::from);
        self.events.push_back(Event::Connect(id, peer.address, server_name));
        id
    }

    /// Lets calls use a connection whose handshake is done. An accepted one goes by its socket's
    /// address, and also by the one that its peer claims if it comes from that IP address. That
    /// is no proof of who it is, and so not enough for a channel that calls with TLS.
    pub(super) fn list(&mut self, id: ConnectionId, claimed: Option<Address>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.listens_on = claimed.clone().map(Box::new);
        // A Thrift client takes no calls, and a router takes nobody's word.
        if self.config.relays {
            return;
        }
        if let Some(socket) =
            link.accepted_from.as_ref().filter(|_| !link.wire.as_ref().is_some_and(Wire::is_thrift))
        {
            let believed = claimed.filter(|claimed| {
                claimed.host == socket.host && claimed != socket && !self.config.tls
            });
            link.alias = believed.map(|claimed| claimed.to_string().into());
            for address in link.alias.iter().chain([&link.peer]) {
                self.peers.entry(address.clone()).or_default().push(id);
            }
        }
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
