//! Context propagation: what a call inherits from the request on whose behalf it is made.

use crate::Parent;

/// How far a request has got when a call is made on its behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestState {
    /// The handler has not answered yet.
    Running,
    /// The handler has answered. The call comes from work that outlives the handler.
    Answered,
    /// The request was cancelled, timed out or lost its connection.
    Cancelled,
}

/// What a call inherits from a request that has been answered. The languages differ here, and
/// programs rely on their own language's mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterAnswer {
    /// The deadline, the trace and the baggage. Rust and C use this mode: their programs pass the
    /// parent explicitly, and leave it out to escape the deadline.
    KeepDeadline,
    /// Only the trace and the baggage. Python and Node use this mode, because a background task
    /// inherits its parent implicitly. Go always does: its `context.Context` carries the deadline
    /// and the cancellation.
    Detach,
    /// The call fails as cancelled. This is the mode of [`Channel::parent`](crate::Channel::parent),
    /// and so of a parent that C names by its id: a channel keeps nothing of an ended request.
    Cancel,
}

/// The [`Call::parent`](crate::Call::parent) of a call made on behalf of `request`, which is the
/// value of [`Request::as_parent`](crate::Request::as_parent).
///
/// `same_channel` says that the call is made on the channel that received the request. Only that
/// channel can cancel the call together with the request; otherwise the driver has to.
#[inline]
pub fn inherit(
    request: Parent,
    state: RequestState,
    same_channel: bool,
    mode: AfterAnswer,
) -> Parent {
    let id = request.request.filter(|_| same_channel);
    match (state, mode) {
        (RequestState::Running, _) => Parent { request: id, ..request },
        (RequestState::Answered, AfterAnswer::KeepDeadline) => Parent { request: None, ..request },
        (RequestState::Answered, AfterAnswer::Detach) => {
            Parent { request: None, deadline: None, ..request }
        }
        (RequestState::Answered, AfterAnswer::Cancel) | (RequestState::Cancelled, _) => {
            Parent { request: None, cancelled: true, ..request }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::AfterAnswer::{Cancel, Detach, KeepDeadline};
    use super::RequestState::{Answered, Cancelled, Running};
    use super::*;
    use crate::{Baggage, Channel, Config, RequestId, Tracing};

    #[test]
    fn a_call_inherits_by_the_state_of_its_request_and_the_mode() {
        let request = Parent {
            request: Some(RequestId(7)),
            deadline: Some(Instant::now()),
            tracing: Tracing::from_bytes([1; 25]),
            baggage: Baggage("baggage".into()),
            cancelled: false,
        };
        let every_mode = &[KeepDeadline, Detach, Cancel][..];
        // The state, the same channel, the modes; then: has the id, has the deadline, cancelled.
        for (state, same_channel, modes, expected) in [
            (Running, true, every_mode, (true, true, false)),
            (Running, false, every_mode, (false, true, false)),
            (Cancelled, true, every_mode, (false, true, true)),
            (Cancelled, false, every_mode, (false, true, true)),
            (Answered, true, &[KeepDeadline], (false, true, false)),
            (Answered, false, &[KeepDeadline], (false, true, false)),
            (Answered, true, &[Detach], (false, false, false)),
            (Answered, false, &[Detach], (false, false, false)),
            (Answered, true, &[Cancel], (false, true, true)),
            (Answered, false, &[Cancel], (false, true, true)),
        ] {
            for mode in modes {
                let parent = inherit(request.clone(), state, same_channel, *mode);
                let got = (parent.request.is_some(), parent.deadline.is_some(), parent.cancelled);
                assert_eq!(got, expected, "{state:?} {same_channel} {mode:?}");
                assert_eq!((parent.tracing, &parent.baggage), (request.tracing, &request.baggage));
            }
        }
    }

    #[test]
    fn a_channel_treats_a_request_that_it_has_forgotten_in_the_cancel_mode() {
        let forgotten = Channel::new(Config::new("service")).unwrap().parent(RequestId(7));
        let expected = inherit(Parent::default(), Answered, true, Cancel);
        assert_eq!(format!("{forgotten:?}"), format!("{expected:?}"));
    }
}
