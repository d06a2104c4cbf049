//! The limit on accepted connections. Past `max_connections`, the least recently heard of the idle
//! ones makes room for the newcomer.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Connections;
use super::link::Link;
use crate::ErrorCode;
use crate::channel::context::Context;
use crate::channel::event::{ConnectionId, Level};

/// How many busy connections are passed over before the newcomer is refused instead.
const MAX_BUSY_SKIPPED: usize = 64;

/// The accepted connections, by the time at which each was last known to be in use. That time is
/// brought up to date only when room is needed, so reading a connection costs nothing here.
#[derive(Debug, Default)]
pub(super) struct Accepted {
    by_use: BTreeSet<(Instant, ConnectionId)>,
}

impl Accepted {
    pub fn insert(&mut self, link: &mut Link, used: Instant) {
        self.by_use.insert((*link.known_use.insert(used), link.id));
    }

    pub fn remove(&mut self, link: &mut Link) {
        if let Some(used) = link.known_use.take() {
            self.by_use.remove(&(used, link.id));
        }
    }
}

impl Connections {
    /// Closes an idle connection if the limit is reached. Returns false if there is still no room.
    pub(super) fn make_room(&mut self, cx: &mut Context, now: Instant) -> bool {
        let (limit, mut skipped) = (cx.config.max_connections, 0);
        while self.accepted.by_use.len() >= limit && skipped < MAX_BUSY_SKIPPED {
            let Some(&(used, id)) = self.accepted.by_use.first() else { break };
            let Some(link) = self.links.get_mut(id) else { break };
            self.accepted.remove(link);
            if !link.is_idle() || link.has_unwritten_output() {
                skipped += 1;
                self.accepted.insert(link, now);
            } else if used < link.keepalive.last_heard() {
                self.accepted.insert(link, link.keepalive.last_heard());
            } else {
                let why = format_args!("it was the longest silent of max_connections ({limit})");
                self.abort(cx, id, Level::Warn, ErrorCode::Network.with(why));
            }
        }
        self.accepted.by_use.len() < limit
    }
}
