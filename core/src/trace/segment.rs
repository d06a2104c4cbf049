//! A SkyWalking segment: the spans of one trace that this process runs for one request.
//!
//! Spans are recorded directly as v3 protobuf. Protobuf fields may come in any order, so each is
//! appended when it becomes known. Buffers are reused, so recording allocates nothing, and the
//! reporter sends the bytes unchanged. The field numbers are those of `SegmentObject`, `SpanObject`
//! and `SegmentReference` in SkyWalking's `Tracing.proto`.

use super::caller::Caller;
use super::header::SW6;
use super::protobuf::ProtobufWriter;
use super::{SpanStart, truncate_bytes};

/// The maximum number of tags and log entries in a span, and of fields in a log entry.
const MAX_ENTRIES: usize = 64;
/// The maximum length of a key or a value in a tag or a log entry, in bytes.
const MAX_VALUE_LEN: usize = 4096;
/// A buffer is shrunk to this size before it is reused.
const MAX_REUSED_CAPACITY: usize = 2048;
/// The length of a gRPC frame's prefix: a compression flag and the message's length.
const GRPC_PREFIX_LEN: usize = 5;

/// Encodes a segment's service and instance fields, which are constant for a process.
pub(super) fn service_fields(service: &str, instance: &str) -> Vec<u8> {
    let mut fields = Vec::new();
    fields.bytes(4, service);
    fields.bytes(5, instance);
    fields
}

#[derive(Default)]
pub(super) struct Span {
    running: bool,
    failed: bool,
    id: i32,
    start_millis: i64,
    entries: u32,
    /// The offset in `bytes` of the span's first field.
    fields_offset: u32,
    bytes: Vec<u8>,
}

/// A reusable slot for one segment. Most segments have a single span, and use only that span's
/// buffer.
#[derive(Default)]
pub(super) struct Segment {
    /// The last part of the segment's id, or 0 while the slot is free.
    pub id: i64,
    skip_analysis: bool,
    size_limited: bool,
    started: usize,
    running: usize,
    /// The first span. Its buffer starts with the gRPC prefix, the trace id and the segment id.
    pub first: Span,
    /// Slots for the other spans. A slot whose span is not running is free.
    children: Vec<Span>,
    /// The protobuf of the children that have ended.
    ended_children: Vec<u8>,
}

impl Segment {
    /// Begins the segment, and starts its first span.
    #[inline]
    pub fn open(
        &mut self,
        id: i64,
        [trace_id, segment_id]: [&str; 2],
        skip_analysis: bool,
        millis: i64,
        span_start: &SpanStart<'_>,
    ) {
        (self.id, self.skip_analysis, self.size_limited) = (id, skip_analysis, false);
        (self.started, self.running) = (1, 1);
        self.first.bytes.extend_from_slice(&[0; GRPC_PREFIX_LEN]);
        self.first.bytes.bytes(1, trace_id);
        self.first.bytes.bytes(2, segment_id);
        self.first.begin([0, -1], millis, span_start, skip_analysis);
    }

    /// Starts a span and returns its id, or `None` if the segment already has `limit` spans.
    pub fn start_child(
        &mut self,
        millis: i64,
        parent: i32,
        span_start: &SpanStart<'_>,
        limit: usize,
    ) -> Option<i32> {
        if self.started >= limit {
            self.size_limited = true;
            return None;
        }
        let slot = self.children.iter().position(|span| !span.running).unwrap_or_else(|| {
            self.children.push(Span::default());
            self.children.len() - 1
        });
        let id = self.started as i32;
        (self.started, self.running) = (self.started + 1, self.running + 1);
        self.children[slot].begin([id, parent], millis, span_start, self.skip_analysis);
        Some(id)
    }

    pub fn running_span(&mut self, id: i32) -> Option<&mut Span> {
        self.running_spans().find(|span| span.id == id)
    }

    fn running_spans(&mut self) -> impl Iterator<Item = &mut Span> {
        std::iter::once(&mut self.first).chain(&mut self.children).filter(|span| span.running)
    }

    /// Ends a span. Returns true if it was the segment's last running span.
    #[inline]
    pub fn end(&mut self, millis: i64, id: i32) -> bool {
        if id == 0 && self.first.running {
            self.first.end(millis);
        } else if let Some(span) =
            self.children.iter_mut().find(|span| span.running && span.id == id)
        {
            span.end(millis);
            self.ended_children.extend_from_slice(&span.bytes);
            recycle(&mut span.bytes);
        } else {
            return false;
        }
        self.running -= 1;
        self.running == 0
    }

    /// Ends every running span, and tags each as unfinished.
    pub fn end_all(&mut self, millis: i64) {
        let mark = |span: &mut Span| {
            write_pair(&mut span.bytes, 12, "unfinished", "true");
            span.id
        };
        for id in Vec::from_iter(self.running_spans().map(mark)) {
            self.end(millis, id);
        }
    }

    /// Appends the segment to `into` as a gRPC frame, or discards it if `into` is `None`. Frees the
    /// slot.
    #[inline]
    pub fn close(&mut self, service_fields: &[u8], into: Option<&mut Vec<u8>>) {
        if self.started > 1 || self.size_limited {
            // The first span goes last, as SkyWalking's own agents order them.
            self.first
                .bytes
                .splice(GRPC_PREFIX_LEN..GRPC_PREFIX_LEN, self.ended_children.iter().copied());
            self.first.bytes.int(6, self.size_limited.into());
            recycle(&mut self.ended_children);
            self.children.truncate(4);
        }
        if let Some(into) = into {
            let bytes = &mut self.first.bytes;
            let len = (bytes.len() - GRPC_PREFIX_LEN + service_fields.len()) as u32;
            bytes[1..GRPC_PREFIX_LEN].copy_from_slice(&len.to_be_bytes());
            into.extend_from_slice(bytes);
            into.extend_from_slice(service_fields);
        }
        recycle(&mut self.first.bytes);
        self.id = 0;
    }
}

#[inline]
fn recycle(bytes: &mut Vec<u8>) {
    bytes.clear();
    bytes.shrink_to(MAX_REUSED_CAPACITY);
}

fn write_pair(into: &mut Vec<u8>, field: u8, key: &str, value: &str) {
    into.message(field, |pair| {
        pair.bytes(1, truncate_bytes(key, MAX_VALUE_LEN));
        pair.bytes(2, truncate_bytes(value, MAX_VALUE_LEN));
    });
}

impl Span {
    #[inline(always)]
    fn begin(
        &mut self,
        [id, parent]: [i32; 2],
        millis: i64,
        span_start: &SpanStart<'_>,
        skip: bool,
    ) {
        let bytes = &mut self.bytes;
        (self.running, self.id, self.start_millis, self.entries) = (true, id, millis, 0);
        self.fields_offset = bytes.begin_message(3) as u32;
        bytes.int(1, id.into());
        bytes.int(2, parent.into());
        bytes.int(3, millis);
        bytes.bytes(6, span_start.name);
        bytes.bytes(7, span_start.peer);
        bytes.int(8, span_start.kind as i64);
        bytes.int(9, span_start.layer as i64);
        bytes.int(10, span_start.component.into());
        bytes.int(14, skip.into());
    }

    #[inline(always)]
    fn end(&mut self, millis: i64) {
        self.bytes.int(4, millis.max(self.start_millis));
        self.bytes.int(11, self.failed.into());
        self.bytes.end_message(self.fields_offset as usize);
        (self.running, self.failed) = (false, false);
    }

    /// Adds a reference to the parent span in another segment. `local` means that the parent ran in
    /// this process, in a segment that has already finished.
    ///
    /// Field 15 is not in the protocol, and collectors skip it. It carries the `sw6` header to the
    /// reporter, which needs it for v1 and v2.
    #[inline]
    pub fn add_reference(&mut self, caller: &Caller<'_>, sw6: &str, local: bool) {
        self.bytes.message(5, |reference| {
            reference.int(1, local.into());
            reference.bytes(2, caller.trace_id);
            reference.bytes(3, caller.segment_id);
            reference.int(4, caller.span.into());
            reference.extend_from_slice(caller.names);
            reference.bytes(15, sw6);
        });
    }

    /// Like [`Self::add_reference`], for a caller that sent only `sw6`. That header has numeric ids
    /// that only a v1 or v2 collector can resolve, so the names here are placeholders.
    pub fn add_sw6_reference(&mut self, sw6: &str, local: bool) {
        let [sample, trace_id, segment_id, span, instance, _, address, _, endpoint] =
            &SW6.parse(sw6).unwrap_or_default();
        let mut names = Vec::new();
        names.bytes(5, format!("sw6-instance-{instance}"));
        names.bytes(6, instance);
        names.bytes(7, endpoint.strip_prefix('#').unwrap_or(endpoint));
        names.bytes(8, address.strip_prefix('#').unwrap_or(address));
        let (sampled, span) = (sample == "1", span.parse().unwrap_or(0));
        self.add_reference(
            &Caller { sampled, trace_id, segment_id, span, names: &names },
            sw6,
            local,
        );
    }

    pub fn tag(&mut self, key: &str, value: &str) {
        if self.admit_entry() {
            write_pair(&mut self.bytes, 12, key, value);
        }
    }

    pub fn log<'a>(&mut self, millis: i64, fields: impl IntoIterator<Item = (&'a str, &'a str)>) {
        if self.admit_entry() {
            self.bytes.message(13, |log| {
                log.int(1, millis);
                fields
                    .into_iter()
                    .take(MAX_ENTRIES)
                    .for_each(|(key, value)| write_pair(log, 2, key, value));
            });
        }
    }

    pub fn fail(&mut self, millis: i64, kind: &str, message: &str) {
        self.failed = true;
        self.log(millis, [("event", "error"), ("error.kind", kind), ("message", message)]);
    }

    /// Counts a tag or a log entry. Returns false once the span has too many.
    fn admit_entry(&mut self) -> bool {
        self.entries = self.entries.saturating_add(1);
        self.entries as usize <= MAX_ENTRIES
    }
}
