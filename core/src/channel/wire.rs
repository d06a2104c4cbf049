//! A connection in either protocol.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use crate::tchannel::{self, Backlog};
use crate::{
    Args, CallId, Error, Incoming, Name, Payload, RequestHead, RequestId, Response, Scheme,
    ttheader,
};

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "it lies in a box with the rest of its link")]
pub(super) enum Wire {
    TChannel(tchannel::Connection),
    Thrift(ttheader::Connection),
}

macro_rules! on {
    ($wire:expr, $connection:ident => $action:expr) => {
        match $wire {
            Wire::TChannel($connection) => $action,
            Wire::Thrift($connection) => $action,
        }
    };
}

impl Wire {
    #[inline]
    pub fn handle_read(&mut self, bytes: Bytes) {
        on!(self, wire => wire.handle_read(bytes))
    }

    #[inline]
    pub fn poll_incoming(&mut self, fresh: RequestId) -> Option<Incoming> {
        on!(self, wire => wire.poll_incoming(fresh))
    }

    #[inline]
    pub fn send_request(
        &mut self,
        now: Instant,
        call: CallId,
        (head, args): (RequestHead, Args),
        endpoint: Name,
        deadline: Instant,
    ) -> Result<u32, Error> {
        match self {
            Self::TChannel(wire) => Ok(wire.send_request(call, head, endpoint, args, deadline)),
            Self::Thrift(wire) => wire.send_request(call, head, endpoint, args, deadline - now),
        }
    }

    pub fn send_ping(
        &mut self,
        now: Instant,
        call: CallId,
        caller: Name,
        deadline: Instant,
    ) -> Result<u32, Error> {
        match self {
            Self::TChannel(wire) => Ok(wire.send_ping(call, caller, deadline)),
            Self::Thrift(wire) => wire.send_ping(call, caller, deadline - now),
        }
    }

    pub fn write_request(&mut self, stream: u32, chunk: Option<Payload>) {
        on!(self, wire => wire.write_request(stream, chunk))
    }

    /// Returns true if none of the call was sent.
    #[inline]
    pub fn abandon(&mut self, stream: u32, cancel: Option<(&str, Duration)>) -> bool {
        match self {
            Self::TChannel(wire) => wire.abandon(stream, cancel),
            Self::Thrift(wire) => wire.abandon(stream, cancel.map(|(why, _)| why)),
        }
    }

    /// Sends a whole response, or begins an `open` one. After an error the request is still owed
    /// an answer.
    #[inline]
    pub fn send_response(
        &mut self,
        stream: u32,
        scheme: Scheme,
        response: Response,
        deadline: Instant,
        open: bool,
    ) -> Result<(), Error> {
        match self {
            Self::Thrift(wire) if open => return wire.open_response(stream, response),
            Self::Thrift(wire) => return wire.send_response(stream, response),
            Self::TChannel(wire) => {
                tchannel::check_headers(&response.transport)?;
                match open {
                    true => wire.open_response(stream, scheme, response, deadline),
                    false => wire.send_response(stream, scheme, response, deadline),
                }
            }
        }
        Ok(())
    }

    pub fn write_response(&mut self, stream: u32, chunk: Option<Payload>) {
        on!(self, wire => wire.write_response(stream, chunk))
    }

    pub fn withdraw_response(&mut self, stream: u32) {
        on!(self, wire => wire.withdraw_response(stream))
    }

    pub fn send_error(&mut self, stream: u32, error: Error) {
        on!(self, wire => wire.send_error(stream, error))
    }

    pub fn forget_request(&mut self, stream: u32) {
        on!(self, wire => wire.forget_request(stream))
    }

    pub fn announce_drain(&mut self, dialed: bool) {
        match self {
            Self::TChannel(wire) => wire.announce_drain(dialed),
            Self::Thrift(wire) => wire.announce_drain(),
        }
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        on!(self, wire => wire.has_output())
    }

    #[inline]
    pub fn poll_output(&mut self, now: Instant, scratch: &mut BytesMut, output: &mut Payload) {
        match self {
            Self::TChannel(wire) => wire.poll_output(now, scratch, output),
            Self::Thrift(wire) => wire.poll_output(scratch, output),
        }
    }

    #[inline]
    pub fn backlog(&self) -> Backlog {
        on!(self, wire => wire.backlog())
    }

    #[inline]
    pub fn is_settled(&self) -> bool {
        on!(self, wire => wire.is_settled())
    }

    #[inline]
    pub fn call_count(&self) -> usize {
        on!(self, wire => wire.calls().len())
    }

    #[inline]
    pub fn request_count(&self) -> usize {
        on!(self, wire => wire.requests().len())
    }

    pub fn calls(&self) -> Vec<CallId> {
        on!(self, wire => super::sorted(wire.calls()))
    }

    pub fn requests(&self) -> Vec<RequestId> {
        on!(self, wire => super::sorted(wire.requests()))
    }

    /// A Thrift peer has no handshake to say that it is not.
    #[inline]
    pub fn may_be_router(&self) -> bool {
        !matches!(self, Self::TChannel(wire) if !wire.is_to_router())
    }

    pub fn answers_pings(&self) -> bool {
        matches!(self, Self::TChannel(wire) if wire.answers_pings())
    }

    /// Whether the end of the stream may follow our last answer at once.
    pub fn may_shut_down(&self) -> bool {
        on!(self, wire => wire.may_shut_down())
    }

    #[inline]
    pub fn is_thrift(&self) -> bool {
        matches!(self, Self::Thrift(_))
    }
}
