//! The fast path for small messages, which most are: one frame, read or written in one piece.
//!
//! Such a message is parsed where it lies in the read buffer, and encoded as soon as it is queued.
//! Anything else, and any fault, is left to `receiving` and `fragmenter`.

use std::collections::hash_map::Entry;

use bytes::Bytes;

use super::Checksum;
use super::connection::{Connection, Inbound, Purpose};
use super::fields::{Fields, Sink, lossy, put_text2};
use super::frame::{
    CallReqFields, CallResFields, Fragment, FragmentFields, HEADER_LEN, Kind, NO_ID, put_header,
};
use super::head::{HeadFields, frame_overhead, put_checksum};
use crate::payload::Batch;
use crate::{Args, Incoming, Name, Part, Payload, RequestId};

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

/// The three arguments in `chunks`, if the frame is a whole and sound message. A router leaves the
/// checksum of a `relayed` message to its receiver.
#[inline(always)]
fn split_args(fragment: FragmentFields, chunks: &[u8], relayed: bool) -> Option<[&[u8]; 3]> {
    let mut fields = Fields(chunks);
    let mut next = || fields.bytes2("argument").ok();
    let args = [next()?, next()?, next()?];
    let is_whole = !fragment.more && fields.0.is_empty();
    (is_whole && (relayed || fragment.checksum.of_message(args) == fragment.value)).then_some(args)
}

#[inline(always)]
fn slice(input: &Bytes, bytes: &[u8]) -> Payload {
    if bytes.is_empty() { Payload::default() } else { input.slice_ref(bytes).into() }
}

/// `relayed` has the frame's fields and its chunks, if the frame is to be forwarded.
#[inline(always)]
fn whole_part(input: &Bytes, args: [&[u8]; 3], relayed: Option<(FragmentFields, &[u8])>) -> Part {
    Part {
        endpoint: slice(input, args[0]),
        args: Args { headers: slice(input, args[1]), body: slice(input, args[2]) },
        in_body: true,
        last: true,
        frame: relayed
            .map(|(fields, chunks)| Box::new(Fragment::new(fields, slice(input, chunks)))),
    }
}

impl Connection {
    /// Takes the next frame of an open connection, if it is a whole request or response.
    #[inline(always)]
    pub(super) fn read_small(&mut self, fresh: RequestId) -> Option<Incoming> {
        match self.deframer.peek()? {
            (_, NO_ID, _) => None,
            (Kind::CallReq, stream, len) => self.read_small_request(stream, len, fresh),
            (Kind::CallRes, stream, len) => self.read_small_response(stream, len),
            _ => None,
        }
    }

    fn read_small_request(&mut self, stream: u32, len: usize, id: RequestId) -> Option<Incoming> {
        let input = self.deframer.next_slice();
        let mut fields = Fields(input.get(HEADER_LEN..len)?);
        let request = CallReqFields::read(&mut fields).ok()?;
        let fragment = request.fragment;
        let relayed = self.relays(request.service, &request.transport);
        let args = split_args(fragment, fields.0, relayed)?;
        let Entry::Vacant(entry) = self.inbound.entry(stream) else { return None };
        entry.insert(Inbound::new(id, fragment.checksum, request.tracing, fragment.streaming));

        let LastNames { service, caller } = &mut self.last_names;
        let (service, caller) = (intern(service, request.service), intern(caller, request.caller));
        let incoming = Some(Incoming::Request {
            stream,
            id,
            head: request.into_head(service, caller, input),
            part: whole_part(input, args, relayed.then_some((fragment, fields.0))),
        });
        self.deframer.skip(len);
        incoming
    }

    fn read_small_response(&mut self, stream: u32, len: usize) -> Option<Incoming> {
        let Entry::Occupied(entry) = self.outbound.entry(stream) else { return None };
        let relayed = match (entry.get().purpose, &entry.get().response) {
            (Purpose::Call, None) => false,
            (Purpose::Relay, None) => true,
            _ => return None,
        };
        let input = self.deframer.next_slice();
        let mut fields = Fields(input.get(HEADER_LEN..len)?);
        let CallResFields { head, fragment } = CallResFields::read(&mut fields).ok()?;
        let args = split_args(fragment, fields.0, relayed)?;
        let outbound = entry.remove();
        let part = whole_part(input, args, relayed.then_some((fragment, fields.0)));
        let incoming = Some(Incoming::Response(outbound.call, head, part));
        self.deframer.skip(len);
        self.withdraw_answered(outbound.ticket);
        incoming
    }
}
