//! Keepalive: finds peers that have vanished without closing their connection. Owns the time at
//! which a peer last gave a sign of life.

use std::time::Instant;

use super::Connections;
use super::wire::Wire;
use crate::channel::context::{Context, Work};
use crate::channel::event::{ConnectionId, Level};
use crate::channel::timers::ConnectionTimer;
use crate::{Config, ErrorCode};

#[derive(Debug)]
pub(super) struct Keepalive {
    last_heard: Instant,
    /// When a check first found the peer silent, if it still is.
    suspected_since: Option<Instant>,
}

/// What a peer's silence means.
#[derive(Clone, Copy, Debug)]
enum Silence {
    /// Nothing, since we are not reading.
    Unobserved,
    /// The peer is late: it owes us bytes, or has not read ours.
    Overdue,
    /// The peer owes nothing, but would answer a ping.
    Pingable,
    /// The peer owes nothing, and cannot be asked.
    Harmless,
}

#[derive(Debug, PartialEq, Eq)]
enum Action {
    CheckAgain(Instant),
    PingAndCheckAgain(Instant),
    Close,
}

impl Keepalive {
    pub fn new(now: Instant) -> Self {
        Self { last_heard: now, suspected_since: None }
    }

    pub fn last_heard(&self) -> Instant {
        self.last_heard
    }

    #[inline]
    pub fn record_sign_of_life(&mut self, now: Instant) {
        *self = Self::new(now);
    }

    /// Forgets a ping that will not be waited for.
    pub fn clear_suspicion(&mut self) {
        self.suspected_since = None;
    }

    /// Runs the check that was `due`.
    fn check(&mut self, config: &Config, now: Instant, due: Instant, silence: Silence) -> Action {
        let (interval, timeout) = (config.keepalive_interval, config.keepalive_timeout);
        Action::CheckAgain(match (self.suspected_since, silence) {
            (_, Silence::Unobserved) => {
                self.record_sign_of_life(now);
                now + interval
            }
            (None, _) if now < self.last_heard + interval => self.last_heard + interval,
            (None, Silence::Harmless) => now + interval,
            (None, Silence::Overdue) => *self.suspected_since.insert(now) + timeout.min(interval),
            (None, Silence::Pingable) => {
                self.suspected_since = Some(now);
                return Action::PingAndCheckAgain(now + timeout.min(interval));
            }
            (Some(since), _) if now < since + timeout => (since + timeout).min(now + interval),
            // This process was held up itself, and the answer may lie unread in the socket.
            (Some(_), _) if now > due + timeout / 2 => now + timeout / 2,
            (Some(_), _) => return Action::Close,
        })
    }
}

impl Connections {
    /// Runs when the timer of an open connection, which was `due`, fires.
    pub(super) fn check_keepalive(
        &mut self,
        cx: &mut Context,
        now: Instant,
        due: Instant,
        id: ConnectionId,
    ) {
        let Some(link) = self.links.get_mut(id) else { return };
        let (wire, to_thrift_server) = (link.wire.as_ref(), link.dialect().is_some());
        // A TChannel server that takes no pings is probed with a call. Kitex would hang up on such a
        // call, so a Thrift server's silence counts only while it owes an answer.
        let pingable =
            !to_thrift_server && (link.is_dialed() || wire.is_some_and(Wire::answers_pings));
        let owes_bytes = link.charges.partial_message.bytes() > 0
            || (to_thrift_server && !wire.is_some_and(Wire::is_settled));
        let silence = if link.waits_for_readers(&cx.config) {
            Silence::Unobserved
        } else if owes_bytes || link.flow.is_paused() {
            Silence::Overdue
        } else if pingable && !cx.closing {
            Silence::Pingable
        } else {
            Silence::Harmless
        };

        let timeout = cx.config.keepalive_timeout;
        // A peer that goes on sending is never silent, and may still have stopped reading. If this
        // check is late, it was this process that was held up.
        let write_is_stalled = !link.has_carried_streams
            && link.backlog().streams == 0
            && link.output.is_stalled(now, cx.config.keepalive_interval + timeout)
            && now <= due + timeout / 2;
        let action = match write_is_stalled {
            true => Action::Close,
            false => link.keepalive.check(&cx.config, now, due, silence),
        };
        let next = match action {
            Action::CheckAgain(next) => next,
            Action::PingAndCheckAgain(next) => {
                cx.work.push_back(Work::SendKeepalive(id, timeout));
                next
            }
            Action::Close => {
                let what = if write_is_stalled || link.flow.is_paused() { "read" } else { "sent" };
                let why =
                    format_args!("the peer {what} nothing within keepalive_timeout ({timeout:?})");
                return self.abort(cx, id, Level::Warn, ErrorCode::Network.with(why));
            }
        };
        link.set_timer(&mut cx.timers, ConnectionTimer::Phase, Some(next));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Action::*;
    use super::Silence::*;
    use super::*;

    #[test]
    fn a_silent_peer_is_suspected_and_then_given_up() {
        let (mut config, start) = (Config::new("a"), Instant::now());
        config.keepalive_timeout = Duration::from_secs(10);
        let at = |seconds| start + Duration::from_secs(seconds);
        // The peer was last heard at 0, and the interval is 30.
        for (suspected, due, now, silence, action) in [
            (None, 20, 20, Pingable, CheckAgain(at(30))),
            (None, 30, 30, Pingable, PingAndCheckAgain(at(40))),
            (None, 30, 30, Overdue, CheckAgain(at(40))),
            (None, 30, 30, Harmless, CheckAgain(at(60))),
            (Some(30), 35, 35, Pingable, CheckAgain(at(40))),
            (Some(30), 40, 40, Pingable, Close),
            (Some(30), 40, 46, Pingable, CheckAgain(at(51))),
            (Some(30), 40, 40, Unobserved, CheckAgain(at(70))),
        ] {
            let mut keepalive = Keepalive { last_heard: start, suspected_since: suspected.map(at) };
            let decided = keepalive.check(&config, at(now), at(due), silence);
            assert_eq!(decided, action, "{suspected:?}, {now}, {silence:?}");
        }
    }
}
