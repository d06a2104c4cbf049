//! Calls that a router makes for its requests. Such a call keeps the request's frames as they came,
//! for as long as it may have to send them again.

use std::time::Instant;

use super::call::{Body, Kind, Outbound, Outgoing, Owner, Progress, State};
use super::{Client, span_id};
use crate::channel::conn::join_frames;
use crate::channel::deps::Deps;
use crate::channel::event::ConnectionId;
use crate::channel::routing::RoutingHeaders;
use crate::channel::services::CircuitPermit;
use crate::channel::stream::check_size;
use crate::channel::timers::Timer;
use crate::scheme::Role;
use crate::stats::Meter;
use crate::tchannel::frame::Fragment;
use crate::trace::SpanContext;
use crate::{Args, CallId, Config, Error, ErrorCode, Name, RequestId, Response, Scheme};

/// What the relay knows about a call that it starts.
pub struct RelayedCall {
    pub request: RequestId,
    /// The service whose peers take the call.
    pub service: Name,
    pub endpoint: Name,
    pub meter: Meter,
    pub circuit: Option<Box<CircuitPermit>>,
    pub parent_span: SpanContext,
    /// None if the request came whole, in a protocol without frames.
    pub first_frame: Option<Fragment>,
}

/// What became of a later frame of a relayed request.
pub struct AddedFrame {
    /// The call keeps this frame and all before it. Otherwise it keeps none any more.
    pub kept: bool,
    /// The connection and the stream to forward the frame to, if the call has been sent.
    pub destination: Option<(ConnectionId, u32)>,
}

/// A backup request's copy shares the bytes.
#[derive(Clone, Debug)]
pub(super) struct RelayedFrames {
    request: RequestId,
    frames: Vec<Fragment>,
    complete: bool,
    streaming_flag: bool,
}

impl RelayedFrames {
    /// Whether the request's last frame has arrived.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn has_streaming_flag(&self) -> bool {
        self.streaming_flag
    }

    pub fn as_slice(&self) -> &[Fragment] {
        &self.frames
    }

    /// The checked arguments, for a peer that takes whole messages.
    pub fn reassemble(&self, config: &Config, scheme: &Scheme) -> Result<Args, Error> {
        let mut args = join_frames(&self.frames)?;
        check_size(config, 0, args.len())?;
        scheme.read(&mut args, Role::Request).map_err(|why| ErrorCode::BadRequest.with(why))?;
        Ok(args)
    }
}

impl Client {
    /// Starts a balanced call for a router's request. Its end is reported as work for the relay.
    #[inline]
    pub fn start_relayed(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        call: RelayedCall,
        mut request: Outgoing,
        routing: &RoutingHeaders,
    ) -> CallId {
        let (id, head) = (self.calls.next_id(), &mut request.head);
        head.tracing = head.tracing.child(span_id(&deps.cx, now, id), false);
        let body = call.first_frame.map_or(Body::Whole, |first| {
            Body::Relayed(Box::new(RelayedFrames {
                request: call.request,
                complete: !first.more,
                frames: vec![first.detached_if(deps.cx.memory.favors_copies())],
                streaming_flag: head.streaming,
            }))
        });
        let kind = Kind::Call {
            service: call.service,
            endpoint: call.endpoint,
            scheme: head.scheme.clone(),
        };
        let owner = Owner::Relay(call.request);
        let outbound = self.calls.insert_with(|| Outbound {
            circuit: call.circuit,
            body,
            ..Outbound::new(id, kind, owner, call.meter)
        });
        outbound.make_plan(deps, now, request, routing, call.parent_span, None);
        self.start_balanced(deps, now, id);
        id
    }

    /// Adds a later frame to a relayed call. A call that has been sent lets go of its frames if it
    /// will not be repeated, or if they are `too_long` to keep for that.
    pub fn add_relayed_frame(
        &mut self,
        id: CallId,
        frame: &Fragment,
        too_long: bool,
    ) -> Option<AddedFrame> {
        let call = self.calls.get_mut(id)?;
        let destination = call.wire_address();
        let (Body::Relayed(relayed), Some(plan)) = (&mut call.body, &mut call.plan) else {
            return None;
        };
        relayed.complete = !frame.more;
        let kept = destination.is_none() || (plan.request.is_some() && !too_long);
        if kept {
            relayed.frames.push(frame.clone());
        } else {
            (plan.request, relayed.frames) = (None, Vec::new());
        }
        Some(AddedFrame { kept, destination })
    }

    /// The request whose frames the call `id` forwards, also if the call is a backup.
    #[inline]
    pub fn relayed_request(&self, id: CallId) -> Option<RequestId> {
        match &self.calls.get(id)?.body {
            Body::Relayed(frames) => Some(frames.request),
            _ => None,
        }
    }

    /// A response of several frames has begun to go through. From here on, a call with the
    /// streaming flag has no deadline.
    pub fn begin_relayed_response(&mut self, deps: &mut Deps, now: Instant, id: CallId) {
        self.commit_to(deps, now, id);
        if let Some(Outbound { body: Body::Relayed(frames), deadline, .. }) = self.calls.get_mut(id)
            && frames.streaming_flag
        {
            deps.cx.timers.clear(deadline, Timer::Call(id));
        }
    }

    /// Ends a call whose response's frames have all gone through. `response` has no arguments.
    #[inline]
    pub fn complete_relayed(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        id: CallId,
        response: Response,
    ) {
        if let Some(Outbound {
            kind: Kind::Call { scheme, .. },
            state: State::Running(attempt),
            ..
        }) = self.calls.get_mut(id)
        {
            attempt.progress = Progress::Answered;
            deps.cx.spans.record_response(now, attempt.span, scheme, &response);
        }
        self.end(deps, now, id, Ok(response));
    }
}
