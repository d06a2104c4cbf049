//! Requests that a router forwards. The server keeps their deadlines, spans and counters as for any
//! other, and the relay moves their frames.

use std::time::Instant;

use super::request::{EndpointName, State};
use super::{Ending, Server};
use crate::call::check_name;
use crate::channel::deps::Deps;
use crate::channel::event::ConnectionId;
use crate::channel::memory::Purpose;
use crate::stats::Meter;
use crate::tchannel::frame::Fragment;
use crate::trace::Handle;
use crate::{Error, Name, RequestId, Response, ResponseHead};

/// While more than this waits to be written to a caller, every frame of a response is copied out of its
/// read buffer, which it might otherwise keep alive for long.
const COPY_BEYOND_BACKLOG: usize = 1 << 20;

impl Server {
    /// Counts an admitted request under `meter`.
    #[inline]
    pub fn set_meter(&mut self, id: RequestId, meter: Meter) {
        self.requests.get_mut(id).into_iter().for_each(|request| request.meter = meter);
    }

    /// From now on the end of the admitted request `id` is reported as work for the relay.
    #[inline]
    pub fn hand_to_relay(
        &mut self,
        deps: &mut Deps,
        id: RequestId,
        span: Handle,
        service: Name,
        endpoint: Name,
    ) {
        if let Some(request) = self.requests.get_mut(id) {
            request.charge_record(deps);
            (request.span, request.state) =
                (span, State::Relayed(EndpointName { service, endpoint }));
        }
    }

    /// Queues a frame of the response to the request `id`; `head` comes with the first. Returns the
    /// connection that has the frame.
    #[inline]
    pub fn forward_response_frame(
        &mut self,
        Deps { cx, conns, .. }: &mut Deps,
        now: Instant,
        id: RequestId,
        mut head: Option<ResponseHead>,
        mut frame: Fragment,
    ) -> Result<Option<ConnectionId>, Error> {
        let Some(request) = self.requests.get_mut(id) else { return Ok(None) };
        let more = frame.more;
        if more && head.is_some() {
            request.begin_response(cx, id);
        }
        conns.check_budget(cx, now, request.connection, frame.chunks.len(), Purpose::Answer)?;
        let Some(link) = conns.link_mut(request.connection) else { return Ok(None) };
        let Some(wire) = link.wire_mut() else { return Ok(None) };
        if let Some(head) = &mut head {
            // npm `tchannel` needs a scheme, which other peers may leave out.
            if check_name("", &head.scheme.0).is_err() {
                head.scheme = request.scheme.clone();
            }
            wire.capabilities().fit_headers(&mut head.transport);
        }
        let unsent = wire.backlog().responses;
        let is_behind = unsent > COPY_BEYOND_BACKLOG || (unsent > 0 && cx.memory.favors_copies());
        if more || head.is_none() || is_behind {
            frame = frame.detached_if(is_behind);
        }
        let deadline = request.deadline.due().unwrap_or(now);
        let relay = wire.frame_relay();
        let queued = relay
            .map_or(Ok(()), |relay| relay.continue_response(request.stream, head, frame, deadline));
        if !more && link.backlog().streams > 0 {
            link.expire_responses_by(&mut cx.timers, deadline);
        }
        queued.map(|()| Some(request.connection))
    }

    /// Ends a request whose response's frames have all gone through. `response` has no arguments.
    #[inline]
    pub fn complete_relayed(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        id: RequestId,
        response: &Response,
    ) {
        if let Some(request) = self.requests.get(id).filter(|_| response.failed) {
            deps.cx.spans.record_response(now, request.span, &request.scheme, response);
        }
        self.end(deps, now, id, Ending::Answered { failed: response.failed });
    }
}
