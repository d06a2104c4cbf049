//! The fast path for small messages, which most are: one frame, read or written in one piece.
//!
//! Such a message is parsed where it lies in the read buffer, and encoded as soon as it is queued.
//! Anything else, and any fault, is left to `receiving` and `fragmenter`.

use std::collections::hash_map::Entry;

use bytes::Bytes;

use super::Checksum;
use super::connection::{Connection, Inbound, Outbound, Purpose};
use super::deframer::FrameHeader;
use super::fields::{Fields, Sink, lossy, put_text2};
use super::frame::{
    CallReqFields, CallResFields, Fragment, FragmentFields, HEADER_LEN, put_header,
};
use super::head::{HeadFields, frame_overhead, put_checksum};
use crate::payload::Batch;
use crate::{Args, Incoming, Name, Part, RequestId};

/// A message that is short enough to be copied into the write buffer whole.
pub(super) struct SmallMessage<'a> {
    head: HeadFields<'a>,
    checksum: Checksum,
    args: [&'a [u8]; 3],
    pub frame_len: usize,
}

impl<'a> SmallMessage<'a> {
    #[inline(always)]
    pub fn new(
        head: HeadFields<'a>,
        endpoint: &'a str,
        args: &'a Args,
        checksum: Checksum,
    ) -> Option<Self> {
        let args = [endpoint.as_bytes(), args.headers.as_contiguous()?, args.body.as_contiguous()?];
        let chunks_len = 6 + args[0].len() + args[1].len() + args[2].len();
        let frame_len = frame_overhead(checksum) + head.wire_len() + chunks_len;
        (frame_len < Batch::INLINE_BELOW).then_some(Self { head, checksum, args, frame_len })
    }

    /// Fills `frame`, which has `frame_len` bytes. A request's ttl is left for the sender to set.
    #[inline(always)]
    pub fn encode(&self, id: u32, mut frame: &mut [u8]) {
        let into = &mut frame;
        put_header(into, self.frame_len, self.head.kind(), id);
        into.put(&[0]);
        self.head.write(into, || [0; 4]);
        put_checksum(into, self.checksum, self.checksum.of_message(self.args));
        for arg in self.args {
            put_text2(into, arg);
        }
    }
}

/// The names in a connection's last request. A caller mostly repeats them, and comparing a name is
/// cheaper than decoding it.
#[derive(Debug, Default)]
pub(super) struct LastNames {
    service: Name,
    caller: Name,
}

#[inline(always)]
fn intern(last: &mut Name, bytes: &[u8]) -> Name {
    if last.as_bytes() != bytes {
        *last = lossy(bytes);
    }
    last.clone()
}

/// A frame that is a whole and sound message, cut out of the read buffer.
struct WholeFrame {
    args: [Bytes; 3],
    /// The frame itself, if it is to be forwarded.
    relayed: Option<Box<Fragment>>,
}

impl WholeFrame {
    /// `chunks` are a slice of `input`. A router leaves the checksum of a `relayed` message to its
    /// receiver.
    #[inline(always)]
    fn cut(input: &Bytes, fragment: FragmentFields, chunks: &[u8], relayed: bool) -> Option<Self> {
        let mut fields = Fields(chunks);
        let args = [fields.chunk()?, fields.chunk()?, fields.chunk()?];
        let is_whole = !fragment.more && fields.0.is_empty();
        if !(is_whole && (relayed || fragment.checksum.of_message(args) == fragment.value)) {
            return None;
        }
        let slice =
            |bytes: &[u8]| if bytes.is_empty() { Bytes::new() } else { input.slice_ref(bytes) };
        Some(Self {
            args: [slice(args[0]), slice(args[1]), slice(args[2])],
            relayed: relayed.then(|| Box::new(Fragment::new(fragment, slice(chunks).into()))),
        })
    }

    #[inline(always)]
    fn into_part(self) -> Part {
        let [endpoint, headers, body] = self.args;
        let args = Args { headers: headers.into(), body: body.into() };
        Part { endpoint: endpoint.into(), args, in_body: true, last: true, frame: self.relayed }
    }
}

impl Connection {
    /// Reads on from a `call req`, quickly if that frame is a whole request.
    pub(super) fn read_request(&mut self, header: FrameHeader, id: RequestId) -> Option<Incoming> {
        let (input, stream, size) = (self.deframer.next_slice(), header.id, header.size.into());
        let mut fields = Fields(input.get(HEADER_LEN..size).unwrap_or_default());
        if !fields.0.is_empty()
            && let Ok(request) = CallReqFields::read(&mut fields)
            && let relayed = self.relays(request.service, &request.transport)
            && let Entry::Vacant(entry) = self.inbound.entry(stream)
            && let Some(frame) = WholeFrame::cut(input, request.fragment, fields.0, relayed)
        {
            let FragmentFields { checksum, streaming, .. } = request.fragment;
            entry.insert(Inbound::new(id, checksum, request.tracing, streaming));
            let LastNames { service, caller } = &mut self.last_names;
            let (service, caller) =
                (intern(service, request.service), intern(caller, request.caller));
            let head = request.into_head(service, caller, input);
            self.deframer.skip(size);
            return Some(Incoming::Request { stream, id, head, part: frame.into_part() });
        }
        self.read_frames(id)
    }

    /// Reads on from a `call res`, quickly if that frame is the whole response to a call.
    pub(super) fn read_response(
        &mut self,
        header: FrameHeader,
        next_request: RequestId,
    ) -> Option<Incoming> {
        let (input, size) = (self.deframer.next_slice(), header.size.into());
        let mut fields = Fields(input.get(HEADER_LEN..size).unwrap_or_default());
        if !fields.0.is_empty()
            && let Entry::Occupied(entry) = self.outbound.entry(header.id)
            && let Outbound {
                purpose: purpose @ (Purpose::Call | Purpose::Relay),
                response: None,
                ..
            } = *entry.get()
            && let Ok(CallResFields { head, fragment }) = CallResFields::read(&mut fields)
            && let Some(frame) =
                WholeFrame::cut(input, fragment, fields.0, purpose == Purpose::Relay)
        {
            let Outbound { call, ticket, .. } = entry.remove();
            self.deframer.skip(size);
            self.withdraw_answered(ticket);
            return Some(Incoming::Response(call, head, frame.into_part()));
        }
        self.read_frames(next_request)
    }
}
