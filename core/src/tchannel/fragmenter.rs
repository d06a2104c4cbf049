//! Fragmentation: owns what is unsent of one request or response, and writes it a frame at a time.

use std::collections::VecDeque;
use std::mem;
use std::time::Instant;

use super::Checksum;
use super::fields::{Sink, put_text2};
use super::frame::{Fragment, Kind, MAX_FRAME, MORE_FRAGMENTS, STREAMING, put_header};
use super::head::{HeadFields, frame_overhead, put_checksum, ttl_field};
use crate::payload::{Accumulator, Batch};
use crate::{Args, Name, Payload, RequestHead, ResponseHead, Tracing};

/// What the first frame holds before the arguments.
#[derive(Debug)]
pub(super) enum Head {
    /// The head and the endpoint. npm `tchannel` and relays need the whole endpoint in the first frame,
    /// where it always fits.
    Request(RequestHead, Name),
    Response(ResponseHead),
}

impl Head {
    #[inline]
    fn fields(&self) -> HeadFields<'_> {
        match self {
            Self::Request(head, _) => HeadFields::of_request(head),
            Self::Response(ResponseHead { failed, scheme, transport, tracing }) => {
                HeadFields::of_response(*failed, scheme, transport, tracing)
            }
        }
    }

    fn endpoint(&self) -> &str {
        match self {
            Self::Request(_, endpoint) => endpoint,
            Self::Response(_) => "",
        }
    }

    /// The size of the fields that only the first frame has, arg1 included.
    pub fn wire_len(&self) -> usize {
        self.fields().wire_len() + 2 + self.endpoint().len()
    }
}

/// A message on its way out.
#[derive(Debug)]
pub(super) struct Fragmenter {
    pub id: u32,
    pub deadline: Instant,
    /// The size of the arguments before any was sent.
    pub size: usize,
    pub started: bool,
    /// More of the body is to come.
    pub open: bool,
    /// The first frame has the streaming flag.
    pub streaming_flag: bool,
    head: Head,
    head_len: usize,
    checksum: Checksum,
    value: u32,
    args: Args,
    /// Chunks added to the body since the last frame. Short ones are joined, since a program may write
    /// a byte at a time.
    appended: Option<Box<Accumulator>>,
    in_body: bool,
    /// The message is relayed. `args.body` then holds its first frame's chunks, and `value` their
    /// checksum.
    verbatim: bool,
    /// The later frames of a relayed message, and their size.
    frames: Option<Box<(VecDeque<Fragment>, usize)>>,
}

/// What a frame costs to hold, besides its bytes.
const FRAME_COST: usize = 128;

impl Fragmenter {
    #[inline]
    pub fn new(id: u32, head: Head, args: Args, checksum: Checksum, deadline: Instant) -> Self {
        let (size, head_len) = (args.len(), head.wire_len());
        Self {
            id,
            deadline,
            size,
            started: false,
            open: false,
            streaming_flag: false,
            head,
            head_len,
            checksum,
            value: 0,
            args,
            appended: None,
            in_body: false,
            verbatim: false,
            frames: None,
        }
    }

    /// A message that begins with `frame`, which must fit after `head`. The head has no endpoint.
    pub fn relayed(id: u32, head: Head, frame: Fragment, deadline: Instant) -> Self {
        let Fragment { more, checksum, value, chunks, .. } = frame;
        // `chunks` includes three two-byte lengths, which `size` does not count.
        let (size, args) =
            (chunks.len().saturating_sub(6), Args { body: chunks, ..Args::default() });
        Self {
            size,
            value,
            open: more,
            verbatim: true,
            ..Self::new(id, head, args, checksum, deadline)
        }
    }

    pub fn append_frame(&mut self, frame: Fragment) {
        let (frames, len) = &mut **self.frames.get_or_insert_default();
        *len += frame.chunks.len() + FRAME_COST;
        frames.push_back(frame);
    }

    pub fn append(&mut self, chunk: Payload) {
        self.appended.get_or_insert_default().push(chunk);
    }

    /// The bytes that are still to be sent, with the head until it is.
    pub fn unsent(&self) -> usize {
        let head = if self.started { 0 } else { self.head_len };
        head + self.args.len()
            + self.appended.as_ref().map_or(0, |appended| appended.len())
            + self.frames.as_ref().map_or(0, |frames| frames.1)
    }

    /// Whether the next frame would tell the peer anything.
    pub fn has_frame(&self) -> bool {
        self.unsent() > 0 || !(self.verbatim || (self.open && self.in_body))
    }

    /// Whether it is a relayed response that its caller waits for only until the deadline.
    pub fn expires(&self) -> bool {
        self.verbatim && !self.streaming_flag && self.is_response()
    }

    pub fn is_response(&self) -> bool {
        matches!(self.head, Head::Response(_))
    }

    pub fn tracing(&self) -> Tracing {
        match &self.head {
            Head::Request(head, _) => head.tracing,
            Head::Response(head) => head.tracing,
        }
    }

    /// The message's size if it were one frame.
    pub fn frame_len(&self) -> usize {
        frame_overhead(self.checksum) + self.head_len + 4 + self.size
    }

    /// Writes the next frame. Returns true if it was the last.
    pub fn write_frame(&mut self, now: Instant, batch: &mut Batch<'_>) -> bool {
        if self.verbatim {
            return self.write_verbatim(now, batch);
        } else if let Some(appended) = mem::take(&mut self.appended) {
            self.args.body.append(appended.finish());
        }
        let mut room = MAX_FRAME - frame_overhead(self.checksum);
        if !self.started {
            room -= self.head_len;
            self.value = self.checksum.update(0, self.head.endpoint().as_bytes());
        }
        // An argument ends only where the next one starts. If arg3's length does not fit after
        // arg2, the next frame therefore opens with an empty chunk of arg2.
        let headers = (!self.in_body).then(|| take_chunk(&mut self.args.headers, &mut room));
        self.in_body |= self.args.headers.is_empty() && room >= 2;
        let body = self.in_body.then(|| take_chunk(&mut self.args.body, &mut room));
        let last = self.in_body && self.args.body.is_empty() && !self.open;
        for chunk in headers.iter().chain(&body) {
            self.value = self.checksum.update_with(self.value, chunk);
        }

        self.write_up_to_chunks(now, MAX_FRAME - room, last, batch);
        put_chunk(batch, headers);
        put_chunk(batch, body);
        self.started = true;
        last
    }

    fn write_verbatim(&mut self, now: Instant, batch: &mut Batch<'_>) -> bool {
        let (chunks, more, head_len) = if self.started {
            let Some((frames, len)) = self.frames.as_deref_mut() else { return false };
            let Some(frame) = frames.pop_front() else { return false };
            *len -= frame.chunks.len() + FRAME_COST;
            self.value = frame.value;
            (frame.chunks, frame.more, 0)
        } else {
            (mem::take(&mut self.args.body), self.open, self.head_len - 2)
        };
        self.write_up_to_chunks(
            now,
            frame_overhead(self.checksum) + head_len + chunks.len(),
            !more,
            batch,
        );
        batch.put(chunks);
        self.started = true;
        !more
    }

    fn write_up_to_chunks(&self, now: Instant, size: usize, last: bool, batch: &mut Batch<'_>) {
        let into = &mut *batch.scratch;
        let kind = match (self.is_response(), self.started) {
            (false, false) => Kind::CallReq,
            (false, true) => Kind::CallReqContinue,
            (true, false) => Kind::CallRes,
            (true, true) => Kind::CallResContinue,
        };
        put_header(into, size, kind, self.id);
        let streaming = if self.streaming_flag && !self.started { STREAMING } else { 0 };
        into.put(&[if last { streaming } else { streaming | MORE_FRAGMENTS }]);
        if !self.started {
            self.head.fields().write(into, || ttl_field(now, self.deadline));
        }
        put_checksum(into, self.checksum, self.value);
        if !self.started && !self.verbatim {
            put_text2(into, self.head.endpoint());
        }
    }
}

/// Takes as much of `arg` as fits in `room` after its two-byte length.
#[inline]
fn take_chunk(arg: &mut Payload, room: &mut usize) -> Payload {
    let len = arg.len().min(*room - 2);
    *room -= 2 + len;
    arg.split_to(len)
}

#[inline]
fn put_chunk(batch: &mut Batch<'_>, chunk: Option<Payload>) {
    if let Some(chunk) = chunk {
        batch.scratch.put(&(chunk.len() as u16).to_be_bytes());
        batch.put(chunk);
    }
}
