//! Finds peers that have vanished without closing their connection.

use std::time::Instant;

use super::drain::Stage;
use super::wire::Wire;
use super::{Channel, ConnectionId, Level};
use crate::ErrorCode;

impl Channel {
    pub(super) fn start_keepalive(&mut self, now: Instant, id: ConnectionId) {
        let interval = self.config.keepalive_interval;
        self.set_link_timer(id, (!interval.is_zero()).then(|| now + interval));
    }

    /// Runs when an open connection's timer, which was `due`, fires.
    pub(super) fn keep_alive(&mut self, now: Instant, due: Instant, id: ConnectionId) {
        let (interval, timeout) = (self.config.keepalive_interval, self.config.keepalive_timeout);
        let Some(link) = self.links.get_mut(&id) else { return };
        // A peer that takes no pings is probed with a call, but only if it is a server to us.
        let can_ask = self.stage == Stage::Open
            && link.dialect.is_none()
            && (link.accepted_from.is_none()
                || link.wire.as_ref().is_some_and(Wire::answers_pings));
        // Kitex would hang up on such a call. A Thrift peer's silence counts when it owes us something.
        let owes = link.unframed > 0
            || (link.dialect.is_some() && !link.wire.as_ref().is_some_and(Wire::is_settled));

        let next = match link.suspected {
            // We are not listening, so silence says nothing.
            _ if link.awaits_readers(&self.config) => {
                (link.last_heard, link.suspected) = (now, None);
                now + interval
            }
            None if now < link.last_heard + interval => link.last_heard + interval,
            None if link.paused || owes => *link.suspected.insert(now) + timeout.min(interval),
            None if can_ask => {
                link.suspected = Some(now);
                self.send_keepalive(now, id, timeout);
                now + timeout.min(interval)
            }
            None => now + interval,
            Some(since) if now < since + timeout => (since + timeout).min(now + interval),
            // This process was held up itself, and the answer may lie unread in the socket.
            Some(_) if now > due + timeout / 2 => now + timeout / 2,
            Some(_) => {
                let what = if link.paused { "read" } else { "sent" };
                let why =
                    format_args!("the peer {what} nothing within keepalive_timeout ({timeout:?})");
                return self.drop_link(now, id, Level::Warn, ErrorCode::Network.with(why));
            }
        };
        self.set_link_timer(id, Some(next));
    }
}
