//! Whether a channel may start to listen.

use crate::ErrorCode;

/// Why a channel may not start to listen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ListenRefusal {
    /// A channel listens on one address in its life.
    #[error("the channel listens already")]
    AlreadyListening,
    /// The channel is draining or closed, and would drop every connection that it accepted.
    #[error("the channel is closed")]
    Closed,
}

impl ListenRefusal {
    /// The kind of error that `listen` fails with.
    pub fn code(self) -> ErrorCode {
        match self {
            Self::AlreadyListening => ErrorCode::BadRequest,
            Self::Closed => ErrorCode::Declined,
        }
    }
}

/// Decides whether a driver may start to accept connections. `is_open` is
/// [`Channel::is_open`](crate::Channel::is_open), and `has_listener` says that the driver was given
/// a listener before.
///
/// A driver that binds asynchronously must ask after binding, since a drain may begin meanwhile.
pub fn check_listen(is_open: bool, has_listener: bool) -> Result<(), ListenRefusal> {
    match (is_open, has_listener) {
        (_, true) => Err(ListenRefusal::AlreadyListening),
        (false, false) => Err(ListenRefusal::Closed),
        (true, false) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::{Channel, Config};

    #[test]
    fn only_an_open_channel_without_a_listener_may_listen() {
        for (is_open, has_listener, expected) in [
            (true, false, Ok(())),
            (true, true, Err(ErrorCode::BadRequest)),
            (false, false, Err(ErrorCode::Declined)),
            (false, true, Err(ErrorCode::BadRequest)),
        ] {
            let decision = check_listen(is_open, has_listener).map_err(ListenRefusal::code);
            assert_eq!(decision, expected, "open: {is_open}, has a listener: {has_listener}");
        }
    }

    #[test]
    fn a_channel_stops_being_open_when_its_drain_begins() {
        let mut channel = Channel::new(Config::new("service")).unwrap();
        assert!(channel.is_open());
        channel.close(Instant::now(), None);
        assert!(!channel.is_open());
        while channel.poll_event().is_some() {}
        assert!(!channel.is_open());
    }
}
