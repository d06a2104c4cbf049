//! What a [`Connection`] does with each frame that arrives.
//!
//! A fault inside a call's frames ends that call. Any other fault ends the connection.

use std::fmt::Display;
use std::mem;
use std::time::Duration;

use bytes::Bytes;

use super::connection::{Connection, DRAINING, INIT_ID, Inbound, Purpose, State};
use super::deframer::{Deframer, RawFrame};
use super::frame::{Control, Fragment, Frame, Kind, NO_ID};
use super::init::{PeerFeatures, VERSION};
use super::{Init, Reassembler};
use crate::{Error, ErrorCode, Incoming, Part, RequestHead, RequestId, ResponseHead, Tracing};

impl Connection {
    /// Takes the next bytes from the socket. [`Self::poll_incoming`] tells what they hold.
    pub fn handle_read(&mut self, bytes: Bytes) {
        if !matches!(self.state, State::Broken) {
            self.deframer.push(bytes);
        }
    }

    /// The next thing that the peer said. If a request begins, it gets the id `next_request`.
    #[inline]
    pub fn poll_incoming(&mut self, next_request: RequestId) -> Option<Incoming> {
        match self.deframer.peek().filter(|_| matches!(self.state, State::Open)) {
            Some(header) if header.id == NO_ID => self.read_frames(next_request),
            Some(header) if header.kind == Kind::CallReq => self.read_request(header, next_request),
            Some(header) if header.kind == Kind::CallRes => {
                self.read_response(header, next_request)
            }
            _ if self.deframer.is_idle() => None,
            _ => self.read_frames(next_request),
        }
    }

    /// Reads frames of any kind, until one has something to report.
    #[inline(never)]
    pub(super) fn read_frames(&mut self, next_request: RequestId) -> Option<Incoming> {
        loop {
            let incoming = match self.deframer.next_frame() {
                Ok(None) => return None,
                Ok(Some(raw)) if matches!(self.state, State::Open) => {
                    self.on_frame(raw, next_request)
                }
                Ok(Some(raw)) => Some(self.on_handshake(raw)),
                Err(fault) => Some(self.fail_connection(fault)),
            };
            if incoming.is_some() {
                return incoming;
            }
        }
    }

    fn on_handshake(&mut self, raw: RawFrame) -> Incoming {
        let (kind, id) = (raw.kind, raw.id);
        let frame = match Frame::decode(raw) {
            Ok(Frame::Control(frame)) => Some(frame),
            Err(fault) if matches!(kind, Kind::InitReq | Kind::InitRes | Kind::Error) => {
                return self.fail_connection(format_args!("malformed {kind}: {fault}"));
            }
            _ => None,
        };
        match (mem::replace(&mut self.state, State::Open), frame) {
            // A newer peer is told which version we speak, and may go on in it.
            (State::AwaitingInitReq(ours), Some(Control::InitReq(init)))
                if init.version >= VERSION =>
            {
                self.sender.push_control(id, &Control::InitRes(ours));
                self.ready(&init)
            }
            (State::AwaitingInitRes, Some(Control::InitRes(init))) if init.version == VERSION => {
                match id {
                    INIT_ID => self.ready(&init),
                    _ => self.fail_connection(format_args!("init res has id {id}, not {INIT_ID}")),
                }
            }
            (State::AwaitingInitReq(_), Some(Control::InitReq(Init { version, .. })))
            | (State::AwaitingInitRes, Some(Control::InitRes(Init { version, .. }))) => {
                self.fail_connection(format_args!("protocol version {version} is not {VERSION}"))
            }
            (_, Some(Control::Error { error, .. })) => self.mark_broken(
                error.code().with(format_args!("the peer refused the handshake: {error}")),
            ),
            (State::AwaitingInitRes, _) => {
                self.fail_connection(format_args!("expected init res, not {kind}"))
            }
            _ => self.fail_connection(format_args!("expected init req, not {kind}")),
        }
    }

    fn ready(&mut self, init: &Init) -> Incoming {
        self.peer = PeerFeatures::of(init);
        Incoming::Ready { listens_on: init.listens_on() }
    }

    #[inline]
    fn on_frame(&mut self, raw: RawFrame, next_request: RequestId) -> Option<Incoming> {
        let (kind, id) = (raw.kind, raw.id);
        if id == NO_ID && kind != Kind::Error {
            return Some(
                self.fail_connection(format_args!("{kind} has the reserved id {NO_ID:#x}")),
            );
        }
        match Frame::decode(raw) {
            Ok(Frame::CallReq(head, fragment)) => self.on_request(id, next_request, head, fragment),
            Ok(Frame::CallReqContinue(fragment)) => self.on_request_fragment(id, fragment),
            Ok(Frame::CallRes(head, fragment)) => self.on_response(id, Some(head), fragment),
            Ok(Frame::CallResContinue(fragment)) => self.on_response(id, None, fragment),
            Ok(Frame::Control(frame)) => self.on_control(kind, id, frame),
            Err(fault) => match kind {
                Kind::CallReq => self.refuse(id, Tracing::default(), kind, fault),
                Kind::CallReqContinue => self.refuse_fragment(id, fault),
                Kind::CallRes | Kind::CallResContinue | Kind::Error if id != NO_ID => {
                    self.fail_call(id, malformed(ErrorCode::Protocol, kind, fault))
                }
                _ => Some(self.fail_connection(format_args!("malformed {kind}: {fault}"))),
            },
        }
    }

    #[inline]
    fn on_request(
        &mut self,
        stream: u32,
        id: RequestId,
        head: RequestHead,
        fragment: Fragment,
    ) -> Option<Incoming> {
        let (checksum, tracing) = (fragment.checksum, head.tracing);
        if self.inbound.contains_key(&stream) {
            return self.refuse(
                stream,
                tracing,
                Kind::CallReq,
                format_args!("id {stream} is in use"),
            );
        }
        let mut reassembler =
            Reassembler::relayed(checksum, self.relays(head.service.as_bytes(), &head.transport));
        match reassembler.accept(fragment) {
            Ok(part) => {
                let request = (!part.last).then_some(reassembler);
                let inbound =
                    Inbound { request, ..Inbound::new(id, checksum, tracing, head.streaming) };
                self.inbound.insert(stream, inbound);
                Some(Incoming::Request { stream, id, head, part })
            }
            Err(fault) => self.refuse(stream, tracing, Kind::CallReq, fault),
        }
    }

    fn on_request_fragment(&mut self, stream: u32, fragment: Fragment) -> Option<Incoming> {
        let Some(Inbound { id, request: request @ Some(_), .. }) = self.inbound.get_mut(&stream)
        else {
            return self.refuse_fragment(
                stream,
                format_args!("no request with id {stream} is unfinished"),
            );
        };
        match request.as_mut()?.accept(fragment) {
            Ok(part) => {
                request.take_if(|_| part.last);
                Some(Incoming::RequestPart(*id, part))
            }
            Err(fault) => self.refuse_fragment(stream, fault),
        }
    }

    /// The rest of a request that was already refused is dropped in silence.
    fn refuse_fragment(&mut self, stream: u32, fault: impl Display) -> Option<Incoming> {
        if !self.inbound.contains_key(&stream) && self.refused.contains(&stream) {
            return None;
        }
        self.refuse(stream, Tracing::default(), Kind::CallReqContinue, fault)
    }

    /// Answers a malformed frame with an error. An id gets only one answer, so a fault under the id of
    /// a running request ends that request.
    #[cold]
    fn refuse(
        &mut self,
        stream: u32,
        tracing: Tracing,
        kind: Kind,
        fault: impl Display,
    ) -> Option<Incoming> {
        let error = malformed(ErrorCode::BadRequest, kind, fault);
        self.remember_refusal(stream);
        if let Some(running) = self.inbound.get(&stream) {
            return Some(Incoming::RequestEnded(running.id, error));
        }
        self.sender.push_control(stream, &Control::Error { error, tracing });
        None
    }

    /// `head` is given for a response's first frame. Late and repeated answers find no call.
    #[inline]
    fn on_response(
        &mut self,
        stream: u32,
        head: Option<ResponseHead>,
        fragment: Fragment,
    ) -> Option<Incoming> {
        let outbound = self.outbound.get_mut(&stream)?;
        let call = outbound.call;
        let relayed = outbound.purpose == Purpose::Relay;
        if outbound.purpose != Purpose::Call && !relayed {
            return self.complete_ping(stream);
        }
        let kind = if head.is_some() { Kind::CallRes } else { Kind::CallResContinue };
        let accepted = match (&mut outbound.response, &head) {
            (Some(reassembler), None) => reassembler.accept(fragment),
            (slot @ None, Some(_)) => {
                slot.insert(Reassembler::relayed(fragment.checksum, relayed)).accept(fragment)
            }
            _ => {
                let error = malformed(ErrorCode::Protocol, kind, "it is out of order");
                return self.fail_call(stream, error);
            }
        };
        let part = match accepted {
            Ok(part) => part,
            Err(fault) => {
                return self.fail_call(stream, malformed(ErrorCode::Protocol, kind, fault));
            }
        };
        if part.last {
            self.end_answered_call(stream);
        }
        Some(match head {
            Some(head) => Incoming::Response(call, head, part),
            None => Incoming::ResponsePart(call, part),
        })
    }

    fn on_control(&mut self, kind: Kind, id: u32, frame: Control) -> Option<Incoming> {
        let purpose = self.outbound.get(&id).map(|outbound| outbound.purpose);
        match frame {
            Control::InitReq(_) | Control::InitRes(_) => {
                Some(self.fail_connection(format_args!("{kind} after the handshake")))
            }
            Control::Cancel { why, .. } => {
                let why = if why.is_empty() { "no reason given" } else { &why };
                let error = ErrorCode::Cancelled.with(format_args!("the caller cancelled: {why}"));
                if let Some(running) = self.inbound.get(&id) {
                    return Some(Incoming::RequestEnded(running.id, error));
                }
                self.sender.abort_response(id, error);
                None
            }
            Control::Claim { ttl, tracing } => Some(Incoming::Claim(tracing, ttl)),
            Control::PingReq => {
                self.sender.push_control(id, &Control::PingRes);
                None
            }
            Control::PingRes if purpose == Some(Purpose::Ping) => self.complete_ping(id),
            Control::PingRes => None,
            Control::Error { error, .. } if id == NO_ID => match error.code() {
                ErrorCode::Protocol => Some(
                    self.mark_broken(error.code().with(format_args!("the peer reports: {error}"))),
                ),
                ErrorCode::Declined if error.message().starts_with(DRAINING) => {
                    Some(Incoming::Draining)
                }
                _ => None,
            },
            Control::Error { .. } if purpose == Some(Purpose::Probe) => self.complete_ping(id),
            Control::Error { error, .. } => {
                let call = self.outbound.get(&id)?.call;
                self.end_answered_call(id);
                Some(Incoming::CallFailed(call, error))
            }
        }
    }

    fn complete_ping(&mut self, stream: u32) -> Option<Incoming> {
        let call = self.outbound.get(&stream)?.call;
        self.end_answered_call(stream);
        Some(Incoming::Response(
            call,
            ResponseHead::default(),
            Part { last: true, ..Part::default() },
        ))
    }

    /// Gives up a call whose answer cannot be read.
    fn fail_call(&mut self, stream: u32, error: Error) -> Option<Incoming> {
        let call = self.outbound.get(&stream)?.call;
        self.abandon(stream, Some((error.message(), Duration::ZERO)));
        Some(Incoming::CallFailed(call, error))
    }

    /// Ends the connection because of the peer's fault, and tells the peer why.
    #[cold]
    fn fail_connection(&mut self, fault: impl Display) -> Incoming {
        Incoming::Broken(self.fail_with_protocol_error(fault))
    }

    /// As [`Self::fail_connection`], and returns the error.
    pub(crate) fn fail_with_protocol_error(&mut self, fault: impl Display) -> Error {
        let error = ErrorCode::Protocol.with(fault);
        self.mark_broken(error.clone());
        let frame = Control::Error { error: error.clone(), tracing: Tracing::default() };
        self.sender.push_control(NO_ID, &frame);
        error
    }

    fn mark_broken(&mut self, error: Error) -> Incoming {
        self.state = State::Broken;
        self.peer = PeerFeatures::default();
        self.deframer = Deframer::default();
        self.sender.keep_only_short_answers();
        Incoming::Broken(error)
    }
}

fn malformed(code: ErrorCode, kind: Kind, fault: impl Display) -> Error {
    code.with(format_args!("malformed {kind}: {fault}"))
}
