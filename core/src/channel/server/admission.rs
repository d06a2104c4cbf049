//! Admission control: whether a request that has begun to arrive is taken on at all.

use super::meta::Method;
use crate::channel::stream::check_size;
use crate::{Config, Error, ErrorCode, Part, RequestHead};

/// The state of the channel and of the request's connection.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Conditions {
    /// The channel drains, and this connection takes no more requests.
    pub closing: bool,
    /// The peer's requests on the connection, this one included.
    pub requests: usize,
    /// Our own calls on the connection.
    pub calls: usize,
    /// Bytes of responses that wait to be written there.
    pub unsent_responses: usize,
}

/// Returns the error that the request is refused with, if it is.
#[inline]
pub(super) fn check(
    config: &Config,
    conditions: Conditions,
    head: &RequestHead,
    part: &Part,
) -> Result<(), Error> {
    if conditions.closing && !is_health_check(head, part) {
        Err(ErrorCode::Declined.with(format_args!("{} is draining", config.name)))
    } else if head.ttl.is_zero() {
        Err(ErrorCode::Timeout.with("the request arrived with a ttl of 0"))
    } else if conditions.requests > config.max_inbound_calls {
        let limit = config.max_inbound_calls;
        Err(ErrorCode::Busy
            .with(format_args!("calls in flight exceed max_inbound_calls ({limit})")))
    } else if conditions.calls > 0
        && conditions.unsent_responses > config.max_connection_buffer_bytes
    {
        // Without calls of our own on the connection, we would have stopped reading it instead.
        let limit = config.max_connection_buffer_bytes;
        let why = format_args!("unread responses exceed max_connection_buffer_bytes ({limit})");
        Err(ErrorCode::Busy.with(why))
    } else {
        check_size(config, part.endpoint.len(), 0)
    }
}

/// A health check is answered during a drain, because it is how a load balancer learns of one.
fn is_health_check(head: &RequestHead, part: &Part) -> bool {
    let endpoint = part.endpoint.clone().into_bytes();
    part.last && Method::of(&head.scheme, &endpoint) == Some(Method::Health)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::ErrorCode::*;
    use crate::Scheme;

    #[test]
    fn each_condition_has_its_refusal() {
        let mut config = Config::new("a");
        (config.max_inbound_calls, config.max_connection_buffer_bytes) = (2, 100);
        let (calm, long_name) = (Conditions::default(), "x".repeat(20_000));
        for (conditions, endpoint, ttl, refusal) in [
            (calm, "echo", 1, None),
            (calm, "echo", 0, Some(Timeout)),
            (calm, &long_name, 1, Some(BadRequest)),
            (Conditions { closing: true, ..calm }, "echo", 1, Some(Declined)),
            (Conditions { closing: true, ..calm }, "Meta::health", 1, None),
            (Conditions { requests: 2, ..calm }, "echo", 1, None),
            (Conditions { requests: 3, ..calm }, "Meta::health", 1, Some(Busy)),
            (Conditions { unsent_responses: 101, ..calm }, "echo", 1, None),
            (Conditions { unsent_responses: 101, calls: 1, ..calm }, "echo", 1, Some(Busy)),
        ] {
            let ttl = Duration::from_millis(ttl);
            let head = RequestHead { scheme: Scheme::THRIFT, ttl, ..RequestHead::default() };
            let part = Part { endpoint: endpoint.to_owned().into(), last: true, ..Part::default() };
            let code = check(&config, conditions, &head, &part).err().map(|error| error.code());
            assert_eq!(code, refusal, "{conditions:?}");
        }
    }
}
