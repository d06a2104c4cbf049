//! The frames of relayed calls, in both directions, and what is kept of them for another attempt.
//!
//! Callers of many services share a connection, so a router does not stop reading one for a slow
//! peer: the call that goes past a limit fails. A stream that has a connection to itself is paced.

use std::mem;
use std::time::Instant;

use super::assembly::check_total;
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::wire::Wire;
use super::{Channel, ConnectionId, Timer};
use crate::call::check_name;
use crate::payload::Gather;
use crate::tchannel::frame::Fragment;
use crate::tchannel::{self, Reassembler};
use crate::{Args, CallId, Error, ErrorCode, RequestHead, RequestId, Response, ResponseHead};

/// A longer request is not kept once it is on its way, and so is not sent again.
const MAX_REPLAY: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Cargo {
    request: RequestId,
    frames: Vec<Fragment>,
    /// The request's last frame has arrived.
    pub complete: bool,
    /// The request has the streaming flag.
    pub flagged: bool,
    /// The response without its arguments, once it has begun.
    answer: Option<Box<Response>>,
}

impl Cargo {
    #[inline]
    pub fn new(request: RequestId, first: Fragment, flagged: bool) -> Box<Self> {
        let (complete, frames) = (!first.more, vec![detached(first)]);
        Box::new(Self { request, frames, complete, flagged, answer: None })
    }

    /// For a backup request, which shares the bytes.
    pub fn copy(&self) -> Box<Self> {
        Box::new(Self { frames: self.frames.clone(), answer: None, ..*self })
    }

    /// Queues the frames so far, and returns their stream.
    #[inline]
    pub fn send(
        &self,
        wire: &mut tchannel::Connection,
        id: CallId,
        head: RequestHead,
        deadline: Instant,
    ) -> Result<u32, Error> {
        wire.relay_request(id, head, &self.frames, deadline)
    }

    /// Verifies the frames, and joins their arguments.
    pub fn reassemble(&self) -> Result<Args, Error> {
        let checksum = self.frames.first().map(|frame| frame.checksum).unwrap_or_default();
        let (mut reassembler, mut args) = (Reassembler::new(checksum), Args::default());
        for frame in &self.frames {
            let part =
                reassembler.accept(frame.clone()).map_err(|why| ErrorCode::BadRequest.with(why))?;
            args.headers.append(part.args.headers);
            args.body.append(part.args.body);
        }
        Ok(args)
    }
}

/// A frame that may be kept without its read buffer, and sent to tchannel-go, which needs a chunk.
#[inline]
fn detached(mut frame: Fragment) -> Fragment {
    frame.chunks =
        if frame.chunks.is_empty() { "\0\0".into() } else { Gather::detach(frame.chunks) };
    frame
}

impl Channel {
    /// A later frame of the request `id` has arrived.
    pub(super) fn relay_request_frame(&mut self, now: Instant, id: RequestId, frame: Fragment) {
        let Some(&Inbound { link: source, relay: Some(call), held, .. }) = self.requests.get(&id)
        else {
            return;
        };
        let Some(Outbound { link, stream, cargo: Some(cargo), plan: Some(plan), .. }) =
            self.calls.get_mut(&call)
        else {
            return;
        };
        let (frame, link, stream, service) = (detached(frame), *link, *stream, plan.group.clone());
        let (mut outcome, complete) = (Ok(()), !frame.more);
        cargo.complete = complete;
        if stream.is_some() && (plan.request.is_none() || held > Some(MAX_REPLAY)) {
            plan.request = None;
            if !mem::take(&mut cargo.frames).is_empty() {
                self.discharge(id);
            }
        } else {
            cargo.frames.push(frame.clone());
            outcome = self.charge(id, &service, frame.chunks.len());
        }
        if let (Some(stream), Some(Wire::TChannel(wire))) = (stream, self.wire(link)) {
            let relayed = wire.relay_request_frame(stream, frame);
            // A handler that streams may have begun, so this cannot be "busy".
            outcome = outcome
                .and(self.pace(source, link))
                .map_err(|why| ErrorCode::Unexpected.with(why))
                .and(relayed);
        }
        match outcome {
            Err(refusal) => self.abort_request(now, id, refusal, true),
            // A Thrift peer takes it whole.
            Ok(()) if complete => self.attempt_again(now, call),
            Ok(()) => {}
        }
    }

    /// A frame of the response to the relayed call `id` has arrived; `head` comes with the first.
    #[inline]
    pub(super) fn relay_response_frame(
        &mut self,
        now: Instant,
        id: CallId,
        mut head: Option<ResponseHead>,
        mut frame: Fragment,
    ) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(cargo) = &mut call.cargo else { return };
        let (source, request_id, more) = (call.link, cargo.request, frame.more);
        let mut answer = match &head {
            Some(head) => Response {
                failed: head.failed,
                transport: head.transport.clone(),
                ..Response::default()
            },
            None => cargo.answer.take().map(|answer| *answer).unwrap_or_default(),
        };
        if more {
            cargo.answer = Some(Box::new(mem::take(&mut answer)));
        } else {
            call.stream = None;
        }
        if more && head.is_some() {
            self.begin_long_response(now, id, request_id);
        }
        let Some(request) = self.requests.get_mut(&request_id) else {
            return self.cancel(now, id);
        };
        let (link, stream, deadline) =
            (request.link, request.stream, request.deadline.unwrap_or(now));
        let mut outcome = Ok(());
        if let Some(head) = &mut head {
            // npm `tchannel` needs a scheme, which other peers may leave out.
            if check_name("", &head.scheme.0).is_err() {
                head.scheme = request.scheme.clone();
            }
            if tchannel::check_headers(&head.transport).is_err() {
                tchannel::keep_fitting_headers(&mut head.transport);
            }
        }
        request.failed = answer.failed;
        if let Some(Wire::TChannel(wire)) =
            self.links.get_mut(&link).and_then(|link| link.wire.as_mut())
        {
            if more || head.is_none() || wire.backlog().responses > MAX_REPLAY {
                frame = detached(frame);
            }
            outcome = wire.relay_response(stream, head, frame, deadline);
            if !more && wire.backlog().streams > 0 {
                self.watch_responses(link, deadline);
            }
        }
        match outcome.and_then(|()| if more { self.pace(source, link) } else { Ok(()) }) {
            Err(why) => {
                let error =
                    ErrorCode::Unexpected.with(format_args!("cannot relay the response: {why}"));
                self.abort_request(now, request_id, error, true);
            }
            Ok(()) if more => {}
            Ok(()) => {
                self.judge_response(now, id, &answer);
                self.judge_request(now, request_id, &answer);
                self.take_request(now, request_id, None);
                self.touch(link);
                self.end_call(now, id, Ok(answer));
            }
        }
    }

    fn begin_long_response(&mut self, now: Instant, id: CallId, request_id: RequestId) {
        self.commit(now, id);
        let (Some(call), Some(request)) =
            (self.calls.get_mut(&id), self.requests.get_mut(&request_id))
        else {
            return;
        };
        request.responding = true;
        if request.flagged {
            self.timers.reset(&mut request.deadline, None, Timer::Request(request_id));
            self.timers.reset(&mut call.deadline, None, Timer::Call(id));
        }
    }

    /// More of a long message from `source` waits to be written to `target`.
    fn pace(&mut self, source: ConnectionId, target: ConnectionId) -> Result<(), Error> {
        let unsent = self.links.get(&target).map_or(0, |link| link.unsent_streams());
        if unsent > self.config.max_unsent_bytes
            && source != target
            && let Some(link) =
                self.links.get_mut(&source).filter(|link| !link.shared && !link.held)
        {
            link.held = true;
            let holds = self.links.get_mut(&target).map(|link| &mut link.holds);
            holds
                .filter(|holds| !holds.contains(&source))
                .into_iter()
                .for_each(|holds| holds.push(source));
        }
        self.touch(target);
        check_total("max_connection_buffer_bytes", unsent, self.config.max_connection_buffer_bytes)
    }

    /// Reads the connections again that waited for another.
    pub(super) fn let_go(&mut self, sources: Vec<ConnectionId>) {
        for source in sources {
            self.links.entry(source).and_modify(|link| link.held = false);
            self.touch(source);
        }
    }
}
