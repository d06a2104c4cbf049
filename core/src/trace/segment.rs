//! The spans of one trace that run in this process for one request.
//!
//! They are kept as SkyWalking's v3 protobuf, whose fields may come in any order and so can be added as
//! they happen. With buffers that are used again, recording allocates nothing, and a reporter sends the
//! bytes as they are.

use super::header::SW6;
use super::{Opening, cut};

/// The tags and log entries of a span, and the fields of each entry.
const MAX_ENTRIES: usize = 64;
/// The bytes of a key or a value among those.
const MAX_VALUE: usize = 4096;
/// A larger buffer is not kept for the next segment.
const KEPT_CAPACITY: usize = 2048;

/// Adds protobuf fields.
trait Fields {
    fn varint(&mut self, tag: u8, value: u64);
    fn number(&mut self, field: u8, value: i64);
    fn bytes(&mut self, field: u8, value: impl AsRef<[u8]>);
    fn message(&mut self, field: u8, write: impl FnOnce(&mut Self));

    fn pair(&mut self, field: u8, key: &str, value: &str) {
        self.message(field, |pair| {
            pair.bytes(1, cut(key, MAX_VALUE));
            pair.bytes(2, cut(value, MAX_VALUE));
        });
    }
}

impl Fields for Vec<u8> {
    /// One copy of a fixed length costs less than a push for each byte.
    #[inline]
    fn varint(&mut self, tag: u8, mut value: u64) {
        if value < 0x80 {
            return self.extend_from_slice(&[tag, value as u8]);
        }
        let (start, len) = (self.len(), 2 + value.ilog2() as usize / 7);
        let mut bytes = u128::from(tag);
        for at in 1..len {
            bytes |= u128::from(value as u8 & 0x7f | u8::from(at + 1 < len) << 7) << (8 * at);
            value >>= 7;
        }
        self.extend_from_slice(&bytes.to_le_bytes());
        self.truncate(start + len);
    }

    #[inline]
    fn number(&mut self, field: u8, value: i64) {
        if value != 0 {
            self.varint(field << 3, value.cast_unsigned());
        }
    }

    #[inline]
    fn bytes(&mut self, field: u8, value: impl AsRef<[u8]>) {
        self.varint(field << 3 | 2, value.as_ref().len() as u64);
        self.extend_from_slice(value.as_ref());
    }

    /// The length is always a varint of three bytes, so that it can be filled in afterwards.
    #[inline]
    fn message(&mut self, field: u8, write: impl FnOnce(&mut Self)) {
        self.extend_from_slice(&[field << 3 | 2, 0, 0, 0]);
        let start = self.len();
        write(self);
        let len = self.len() - start;
        self[start - 3..start].copy_from_slice(&[
            len as u8 | 0x80,
            (len >> 7) as u8 | 0x80,
            (len >> 14) as u8,
        ]);
    }
}

/// The span that caused a segment.
pub(super) struct Reference<'a> {
    /// Those of an `sw8` header.
    pub fields: [&'a str; 8],
    pub sw6: &'a str,
    /// That span was this process's, in a segment that had finished.
    pub local: bool,
}

/// The fields of a valid `sw6` header as `sw8`'s. Only a collector of its own time knows the names
/// behind its numbers.
pub(super) fn as_sw8(sw6: &str) -> [String; 8] {
    let [sample, trace, segment, span, instance, _, address, _, endpoint] =
        SW6.parse(sw6).unwrap_or_default();
    let name = |text: String| text.strip_prefix('#').map_or(text.clone(), Into::into);
    [
        sample,
        trace,
        segment,
        span,
        format!("sw6-instance-{instance}"),
        instance,
        name(endpoint),
        name(address),
    ]
}

#[derive(Default)]
pub(super) struct Span {
    running: bool,
    failed: bool,
    id: i32,
    start: i64,
    entries: usize,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Segment {
    /// The last part of its id; 0 while this is not in use.
    pub id: i64,
    skip_analysis: bool,
    started: usize,
    running: usize,
    limited: bool,
    /// Those that run, among places that are free.
    spans: Vec<Span>,
    /// Its ids, and the spans that have ended.
    bytes: Vec<u8>,
}

impl Segment {
    #[inline]
    pub fn open(&mut self, id: i64, [trace_id, segment_id]: [&str; 2], skip_analysis: bool) {
        (self.id, self.skip_analysis, self.started, self.limited) = (id, skip_analysis, 0, false);
        self.bytes.bytes(1, trace_id);
        self.bytes.bytes(2, segment_id);
    }

    /// Adds a span and gives its id, unless there are `limit` already.
    #[inline]
    pub fn start(
        &mut self,
        millis: i64,
        parent: i32,
        opening: &Opening<'_>,
        limit: usize,
    ) -> Option<i32> {
        if self.started >= limit {
            self.limited = true;
            return None;
        }
        let place = self.spans.iter().position(|span| !span.running).unwrap_or_else(|| {
            self.spans.push(Span::default());
            self.spans.len() - 1
        });
        let span = &mut self.spans[place];
        (span.running, span.id, span.start, span.entries) = (true, self.started as i32, millis, 0);
        (self.started, self.running) = (self.started + 1, self.running + 1);
        span.bytes.number(1, span.id.into());
        span.bytes.number(2, parent.into());
        span.bytes.number(3, millis);
        span.bytes.bytes(6, opening.name);
        span.bytes.bytes(7, opening.peer);
        span.bytes.number(8, opening.kind as i64);
        span.bytes.number(9, opening.layer as i64);
        span.bytes.number(10, opening.component.into());
        span.bytes.number(14, self.skip_analysis.into());
        Some(span.id)
    }

    #[inline]
    pub fn span(&mut self, id: i32) -> Option<&mut Span> {
        self.spans.iter_mut().find(|span| span.running && span.id == id)
    }

    /// Ends a span, and says whether that was the last.
    #[inline]
    pub fn end(&mut self, millis: i64, id: i32) -> bool {
        let Some(span) = self.spans.iter_mut().find(|span| span.running && span.id == id) else {
            return false;
        };
        span.bytes.number(4, millis.max(span.start));
        span.bytes.number(11, std::mem::take(&mut span.failed).into());
        self.bytes.bytes(3, &span.bytes);
        empty(&mut span.bytes);
        span.running = false;
        self.running -= 1;
        self.running == 0
    }

    pub fn end_all(&mut self, millis: i64) {
        while let Some(span) = self.spans.iter_mut().find(|span| span.running) {
            span.bytes.pair(12, "unfinished", "true");
            let id = span.id;
            self.end(millis, id);
        }
    }

    /// Frees this, after adding it to `into` as a gRPC message.
    #[inline]
    pub fn close(&mut self, service: &str, instance: &str, into: Option<&mut Vec<u8>>) {
        if let Some(into) = into {
            self.bytes.bytes(4, service);
            self.bytes.bytes(5, instance);
            self.bytes.number(6, self.limited.into());
            into.extend_from_slice(&(self.bytes.len() as u64).to_be_bytes()[3..]);
            into.extend_from_slice(&self.bytes);
        }
        empty(&mut self.bytes);
        self.spans.truncate(4);
        self.id = 0;
    }
}

#[inline]
fn empty(bytes: &mut Vec<u8>) {
    bytes.clear();
    bytes.shrink_to(KEPT_CAPACITY);
}

impl Span {
    /// The field 15 is ours: the header that v1 and v2 need. A collector skips it.
    #[inline]
    pub fn refer(&mut self, Reference { fields, sw6, local }: Reference<'_>) {
        self.bytes.message(5, |reference| {
            reference.number(1, local.into());
            reference.number(4, fields[3].parse().unwrap_or(0));
            [2, 3, 5, 6, 7, 8]
                .into_iter()
                .for_each(|field| reference.bytes(field, fields[usize::from(field) - 1]));
            if !sw6.is_empty() {
                reference.bytes(15, sw6);
            }
        });
    }

    pub fn tag(&mut self, key: &str, value: &str) {
        if self.has_room() {
            self.bytes.pair(12, key, value);
        }
    }

    pub fn log<'a>(&mut self, millis: i64, fields: impl IntoIterator<Item = (&'a str, &'a str)>) {
        if self.has_room() {
            self.bytes.message(13, |log| {
                log.number(1, millis);
                fields
                    .into_iter()
                    .take(MAX_ENTRIES)
                    .for_each(|(key, value)| log.pair(2, key, value));
            });
        }
    }

    pub fn fail(&mut self, millis: i64, kind: &str, message: &str) {
        self.failed = true;
        self.log(millis, [("event", "error"), ("error.kind", kind), ("message", message)]);
    }

    fn has_room(&mut self) -> bool {
        self.entries += 1;
        self.entries <= MAX_ENTRIES
    }
}
