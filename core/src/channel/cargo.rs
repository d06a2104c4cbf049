//! The frames of relayed calls, in both directions, and what is kept of them for another attempt.
//!
//! Callers of many services share a connection, so a router does not stop reading one for a slow
//! peer: the call that goes past a limit fails. A stream that has a connection to itself is paced.

use std::mem;
use std::time::Instant;

use super::assembly::check_total;
use super::wire::Wire;
use super::{Channel, ConnectionId, Timer};
use crate::call::check_name;
use crate::payload::Gather;
use crate::tchannel::frame::Fragment;
use crate::tchannel::{self, Reassembler};
use crate::{Args, CallId, Error, ErrorCode, Name, RequestHead, RequestId, Response, ResponseHead};

/// A longer request is not kept once it is on its way, and so is not sent again.
const MAX_REPLAY: usize = 1 << 20;
/// What a frame costs to hold, besides its bytes.
const FRAME_COST: usize = 128;

#[derive(Debug)]
pub(super) struct Cargo {
    request: RequestId,
    frames: Vec<Fragment>,
    /// What they add to the service's and to the channel's buffered bytes.
    held: usize,
    /// The request's last frame has arrived.
    pub complete: bool,
    /// The request has the streaming flag.
    pub flagged: bool,
    /// The response without its arguments, once it has begun.
    answer: Option<Box<Response>>,
}

impl Cargo {
    /// For a backup request, which shares the bytes.
    pub fn copy(&self) -> Box<Self> {
        Box::new(Self { frames: self.frames.clone(), held: 0, answer: None, ..*self })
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
        let mut frames = self.frames.iter().cloned();
        let stream = wire.relay_request(id, head, frames.next().unwrap_or_default(), deadline)?;
        frames.for_each(|frame| wire.relay_request_frame(stream, frame));
        Ok(stream)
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
    #[inline]
    pub(super) fn load_cargo(
        &mut self,
        request: RequestId,
        service: &Name,
        first: Fragment,
        flagged: bool,
    ) -> Result<Box<Cargo>, Error> {
        let (held, complete) = (self.charge(service, &first)?, !first.more);
        Ok(Box::new(Cargo {
            request,
            frames: vec![detached(first)],
            held,
            complete,
            flagged,
            answer: None,
        }))
    }

    #[inline]
    fn charge(&mut self, service: &Name, frame: &Fragment) -> Result<usize, Error> {
        let cost = frame.chunks.len() + FRAME_COST;
        check_total(
            "max_channel_buffer_bytes",
            self.buffered + cost,
            self.config.max_channel_buffer_bytes,
        )?;
        if let Some(group) = self.groups.get_mut(service) {
            check_total(
                "max_connection_buffer_bytes",
                group.held + cost,
                self.config.max_connection_buffer_bytes,
            )?;
            group.held += cost;
        }
        self.buffered += cost;
        Ok(cost)
    }

    #[inline]
    pub(super) fn unload_cargo(&mut self, service: &Name, cargo: &mut Cargo) {
        let held = mem::take(&mut cargo.held);
        cargo.frames = Vec::new();
        self.buffered -= held;
        if let Some(group) = self.groups.get_mut(service) {
            group.held = group.held.saturating_sub(held);
        }
    }

    /// A later frame of the request `id` has arrived.
    pub(super) fn relay_request_frame(&mut self, now: Instant, id: RequestId, frame: Fragment) {
        let Some((source, Some(call))) =
            self.requests.get(&id).map(|request| (request.link, request.relay))
        else {
            return;
        };
        let Some(mut outbound) = self.calls.remove(&call) else { return };
        let (frame, link, stream) = (detached(frame), outbound.link, outbound.stream);
        let (mut outcome, complete) = (Ok(()), !frame.more);
        if let (Some(cargo), Some(plan)) = (&mut outbound.cargo, &mut outbound.plan) {
            cargo.complete = complete;
            if stream.is_some() && (plan.request.is_none() || cargo.held > MAX_REPLAY) {
                plan.request = None;
                self.unload_cargo(&plan.group, cargo);
            } else {
                outcome = self.charge(&plan.group, &frame).map(|cost| cargo.held += cost);
                cargo.frames.push(frame.clone());
            }
        }
        self.calls.insert(call, outbound);
        if let (Some(stream), Some(Wire::TChannel(wire))) = (stream, self.wire(link)) {
            wire.relay_request_frame(stream, frame);
            outcome = outcome.and(self.pace(source, link));
        }
        match outcome {
            Err(refusal) => self.abort_request(now, id, refusal, true),
            // A Thrift peer takes it whole.
            Ok(()) if complete && stream.is_none() => self.place(now, call),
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
            self.links.entry(target).and_modify(|link| link.holds.push(source));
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
