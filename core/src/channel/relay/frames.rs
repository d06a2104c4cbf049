//! Cut-through forwarding: moves the frames of relayed calls in both directions as they arrive.
//!
//! Callers of many services share a connection, so a router does not stop reading one because a peer
//! is slow: the call that goes past a limit fails. Only a stream that has its connection to itself
//! is slowed down instead.

use std::time::Instant;

use super::{Forwarding, Relay, RelayParts};
use crate::channel::deps::Deps;
use crate::channel::event::ConnectionId;
use crate::channel::memory::Purpose;
use crate::tchannel::frame::Fragment;
use crate::{CallId, ErrorCode, RequestId, Response, ResponseHead};

/// A longer request is not kept once it is on its way, and so is not retried.
const MAX_REPLAY_BYTES: usize = 1 << 20;

impl Relay {
    /// A later frame of the request `id` has arrived.
    pub fn on_request_frame(
        &mut self,
        parts: &mut RelayParts<'_>,
        now: Instant,
        id: RequestId,
        frame: Fragment,
    ) {
        let RelayParts { deps, client, server } = parts;
        let Some(Forwarding { call, share, .. }) = self.requests.get_mut(&id) else { return };
        let frame = frame.detached_if(deps.cx.memory.favors_copies());
        let (len, too_long) = (frame.chunks.len(), share.bytes() > MAX_REPLAY_BYTES);
        let Some(added) = client.add_relayed_frame(*call, &frame, too_long) else { return };
        let (mut outcome, is_last) = (Ok(()), !frame.more);
        match added.kept {
            true => outcome = self.quotas.grow(&mut deps.cx, share, len),
            false => self.quotas.release_bytes(&mut deps.cx.memory, share),
        }
        if let Some((target, stream)) = added.destination
            && let Some(relay) = deps.conns.wire_mut(target).and_then(|wire| wire.frame_relay())
        {
            let queued = relay.continue_request(stream, frame);
            let Deps { cx, conns, .. } = deps;
            let paced = (conns.pace_relay(cx, share.connection(), target))
                .and_then(|()| conns.check_budget(cx, now, target, len, Purpose::NewWork));
            // A handler that streams may have begun, so the error cannot be "busy".
            outcome = outcome.and(paced).map_err(|why| ErrorCode::Unexpected.with(why)).and(queued);
        }
        match outcome {
            Err(refusal) => server.abort(deps, now, id, refusal),
            Ok(()) if is_last => client.resume(deps, now, *call),
            Ok(()) => {}
        }
    }

    /// A frame of the response to `call` has arrived on `source`; `head` comes with the first.
    #[inline]
    pub fn on_response_frame(
        &mut self,
        RelayParts { deps, client, server }: &mut RelayParts<'_>,
        now: Instant,
        (source, call): (ConnectionId, CallId),
        head: Option<ResponseHead>,
        frame: Fragment,
    ) {
        let Some(id) = client.relayed_request(call) else { return };
        let Some(forwarding) = self.requests.get_mut(&id) else {
            return client.cancel(deps, now, call);
        };
        let more = frame.more;
        let mut response = head.as_ref().map(|head| Response {
            failed: head.failed,
            transport: head.transport.clone(),
            ..Response::default()
        });
        if let Some(begun) = response.take_if(|_| more) {
            forwarding.response = Some(Box::new(begun));
            client.begin_relayed_response(deps, now, call);
        }
        let forwarded =
            server.forward_response_frame(deps, now, id, head, frame).and_then(|target| {
                target
                    .filter(|_| more)
                    .map_or(Ok(()), |target| deps.conns.pace_relay(&deps.cx, source, target))
            });
        if let Err(why) = forwarded {
            let error =
                ErrorCode::Unexpected.with(format_args!("cannot relay the response: {why}"));
            server.abort(deps, now, id, error);
        } else if !more {
            let response = response.or_else(|| forwarding.response.take().map(|begun| *begun));
            let response = response.unwrap_or_default();
            server.complete_relayed(deps, now, id, &response);
            client.complete_relayed(deps, now, call, response);
        }
    }
}
