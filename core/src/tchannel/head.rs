//! Writes the fields that precede the arguments in a frame of a request or a response.

use std::time::{Duration, Instant};

use super::Checksum;
use super::fields::{Sink, put_text1};
use super::frame::{HEADER_LEN, Kind, ttl_millis};
use super::headers::Outgoing;
use crate::{RequestHead, Scheme, Tracing, TransportHeaders};

/// Where a request's ttl lies in its first frame, after the header and the flags.
pub(super) const TTL_OFFSET: usize = HEADER_LEN + 1;

/// The ttl field of a request that is written `now`. npm `tchannel` hangs up on a ttl of 0.
#[inline]
pub(super) fn ttl_field(now: Instant, deadline: Instant) -> [u8; 4] {
    ttl_millis((deadline - now).max(Duration::from_millis(1))).to_be_bytes()
}

/// The size of the header, the flags and the checksum of any frame of a message.
#[inline]
pub(super) fn frame_overhead(checksum: Checksum) -> usize {
    HEADER_LEN + 1 + checksum.wire_len()
}

#[inline(always)]
pub(super) fn put_checksum(into: &mut impl Sink, checksum: Checksum, value: u32) {
    into.put(&[checksum as u8]);
    if checksum != Checksum::None {
        into.put(&value.to_be_bytes());
    }
}

/// What only the first frame of a message has, between its flags and its checksum.
#[derive(Clone, Copy)]
pub(super) struct HeadFields<'a> {
    direction: Direction<'a>,
    tracing: &'a Tracing,
    headers: Outgoing<'a>,
}

#[derive(Clone, Copy)]
enum Direction<'a> {
    Request { service: &'a str },
    Response { failed: bool },
}

impl<'a> HeadFields<'a> {
    #[inline(always)]
    pub fn of_request(head: &'a RequestHead) -> Self {
        let (caller, sw8) = (Some(head.caller.as_str()), head.sw8.as_deref().unwrap_or_default());
        let headers = Outgoing { scheme: &head.scheme.0, caller, others: &head.transport, sw8 };
        Self {
            direction: Direction::Request { service: &head.service },
            tracing: &head.tracing,
            headers,
        }
    }

    #[inline(always)]
    pub fn of_response(
        failed: bool,
        scheme: &'a Scheme,
        transport: &'a TransportHeaders,
        tracing: &'a Tracing,
    ) -> Self {
        let headers = Outgoing { scheme: &scheme.0, caller: None, others: transport, sw8: &[] };
        Self { direction: Direction::Response { failed }, tracing, headers }
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        match self.direction {
            Direction::Request { .. } => Kind::CallReq,
            Direction::Response { .. } => Kind::CallRes,
        }
    }

    #[inline(always)]
    pub fn wire_len(&self) -> usize {
        let own = match self.direction {
            Direction::Request { service } => 4 + 1 + service.len(),
            Direction::Response { .. } => 1,
        };
        own + Tracing::LEN + self.headers.wire_len()
    }

    /// Only a request asks for its `ttl`.
    #[inline(always)]
    pub fn write(&self, into: &mut impl Sink, ttl: impl FnOnce() -> [u8; 4]) {
        match self.direction {
            Direction::Request { service } => {
                into.put(&ttl());
                into.put(&self.tracing.to_bytes());
                put_text1(into, service);
            }
            Direction::Response { failed } => {
                into.put(&[failed.into()]);
                into.put(&self.tracing.to_bytes());
            }
        }
        self.headers.write(into);
    }
}
