//! The spans of one trace that run in this process for one request.
//!
//! They are kept as SkyWalking's v3 protobuf, whose fields may come in any order and so can be added as
//! they happen. With buffers that are used again, recording allocates nothing, and a reporter sends the
//! bytes as they are.

use super::caller::Caller;
use super::header::SW6;
use super::protobuf::Fields;
use super::{Opening, cut};

/// The tags and log entries of a span, and the fields of each entry.
const MAX_ENTRIES: usize = 64;
/// The bytes of a key or a value among those.
const MAX_VALUE: usize = 4096;
/// A larger buffer is not kept for the next segment.
const KEPT_CAPACITY: usize = 2048;
/// A gRPC message begins with a flag and its length.
const PREFIX_LEN: usize = 5;

/// The fields that are the same in all of a process's segments.
pub(super) fn origin(service: &str, instance: &str) -> Vec<u8> {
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
    start: i64,
    entries: u32,
    /// Where its own fields begin in `bytes`.
    begins: u32,
    bytes: Vec<u8>,
}

/// Most segments have one span, and then all is written to one buffer.
#[derive(Default)]
pub(super) struct Segment {
    /// The last part of its id; 0 while this is not in use.
    pub id: i64,
    skip_analysis: bool,
    limited: bool,
    started: usize,
    running: usize,
    /// Its bytes begin with the message's prefix and the segment's ids.
    pub first: Span,
    /// The later spans that run, among places that are free.
    later: Vec<Span>,
    /// And those that have ended.
    ended: Vec<u8>,
}

impl Segment {
    /// Starts the first span.
    #[inline]
    pub fn open(
        &mut self,
        id: i64,
        [trace_id, segment_id]: [&str; 2],
        skip_analysis: bool,
        millis: i64,
        opening: &Opening<'_>,
    ) {
        (self.id, self.skip_analysis, self.limited) = (id, skip_analysis, false);
        (self.started, self.running) = (1, 1);
        self.first.bytes.extend_from_slice(&[0; PREFIX_LEN]);
        self.first.bytes.bytes(1, trace_id);
        self.first.bytes.bytes(2, segment_id);
        self.first.begin([0, -1], millis, opening, skip_analysis);
    }

    /// Adds a span and gives its id, unless there are `limit` already.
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
        let place = self.later.iter().position(|span| !span.running).unwrap_or_else(|| {
            self.later.push(Span::default());
            self.later.len() - 1
        });
        let id = self.started as i32;
        (self.started, self.running) = (self.started + 1, self.running + 1);
        self.later[place].begin([id, parent], millis, opening, self.skip_analysis);
        Some(id)
    }

    pub fn span(&mut self, id: i32) -> Option<&mut Span> {
        self.running().find(|span| span.id == id)
    }

    fn running(&mut self) -> impl Iterator<Item = &mut Span> {
        std::iter::once(&mut self.first).chain(&mut self.later).filter(|span| span.running)
    }

    /// Ends a span, and says whether that was the last.
    #[inline]
    pub fn end(&mut self, millis: i64, id: i32) -> bool {
        if id == 0 && self.first.running {
            self.first.end(millis);
        } else if let Some(span) = self.later.iter_mut().find(|span| span.running && span.id == id)
        {
            span.end(millis);
            self.ended.extend_from_slice(&span.bytes);
            empty(&mut span.bytes);
        } else {
            return false;
        }
        self.running -= 1;
        self.running == 0
    }

    pub fn end_all(&mut self, millis: i64) {
        let mark = |span: &mut Span| {
            pair(&mut span.bytes, 12, "unfinished", "true");
            span.id
        };
        for id in Vec::from_iter(self.running().map(mark)) {
            self.end(millis, id);
        }
    }

    /// Frees this, after adding it to `into` as a gRPC message. `origin` has the fields of that name.
    #[inline]
    pub fn close(&mut self, origin: &[u8], into: Option<&mut Vec<u8>>) {
        if self.started > 1 || self.limited {
            // The first span comes last, as from SkyWalking's own agents.
            self.first.bytes.splice(PREFIX_LEN..PREFIX_LEN, self.ended.iter().copied());
            self.first.bytes.number(6, self.limited.into());
            empty(&mut self.ended);
            self.later.truncate(4);
        }
        if let Some(into) = into {
            let bytes = &mut self.first.bytes;
            let len = (bytes.len() - PREFIX_LEN + origin.len()) as u32;
            bytes[1..PREFIX_LEN].copy_from_slice(&len.to_be_bytes());
            into.extend_from_slice(bytes);
            into.extend_from_slice(origin);
        }
        empty(&mut self.first.bytes);
        self.id = 0;
    }
}

#[inline]
fn empty(bytes: &mut Vec<u8>) {
    bytes.clear();
    bytes.shrink_to(KEPT_CAPACITY);
}

fn pair(into: &mut Vec<u8>, field: u8, key: &str, value: &str) {
    into.message(field, |pair| {
        pair.bytes(1, cut(key, MAX_VALUE));
        pair.bytes(2, cut(value, MAX_VALUE));
    });
}

impl Span {
    #[inline(always)]
    fn begin(&mut self, [id, parent]: [i32; 2], millis: i64, opening: &Opening<'_>, skip: bool) {
        let bytes = &mut self.bytes;
        (self.running, self.id, self.start, self.entries) = (true, id, millis, 0);
        self.begins = bytes.open(3) as u32;
        bytes.number(1, id.into());
        bytes.number(2, parent.into());
        bytes.number(3, millis);
        bytes.bytes(6, opening.name);
        bytes.bytes(7, opening.peer);
        bytes.number(8, opening.kind as i64);
        bytes.number(9, opening.layer as i64);
        bytes.number(10, opening.component.into());
        bytes.number(14, skip.into());
    }

    #[inline(always)]
    fn end(&mut self, millis: i64) {
        self.bytes.number(4, millis.max(self.start));
        self.bytes.number(11, self.failed.into());
        self.bytes.close(self.begins as usize);
        (self.running, self.failed) = (false, false);
    }

    /// Names the span that caused this one. If that is `local`, it was this process's, in a segment that
    /// had finished. The field 15 is ours: the header that v1 and v2 need. A collector skips it.
    #[inline]
    pub fn refer(&mut self, caller: &Caller<'_>, sw6: &str, local: bool) {
        self.bytes.message(5, |reference| {
            reference.number(1, local.into());
            reference.bytes(2, caller.trace_id);
            reference.bytes(3, caller.segment_id);
            reference.number(4, caller.span.into());
            reference.extend_from_slice(caller.names);
            reference.bytes(15, sw6);
        });
    }

    /// The same for a caller that sent only `sw6`. Only a collector of its own time knows the names
    /// behind its numbers.
    pub fn refer_by_sw6(&mut self, sw6: &str, local: bool) {
        let [sample, trace_id, segment_id, span, instance, _, address, _, endpoint] =
            &SW6.parse(sw6).unwrap_or_default();
        let mut names = Vec::new();
        names.bytes(5, format!("sw6-instance-{instance}"));
        names.bytes(6, instance);
        names.bytes(7, endpoint.strip_prefix('#').unwrap_or(endpoint));
        names.bytes(8, address.strip_prefix('#').unwrap_or(address));
        let (sampled, span) = (sample == "1", span.parse().unwrap_or(0));
        self.refer(&Caller { sampled, trace_id, segment_id, span, names: &names }, sw6, local);
    }

    pub fn tag(&mut self, key: &str, value: &str) {
        if self.has_room() {
            pair(&mut self.bytes, 12, key, value);
        }
    }

    pub fn log<'a>(&mut self, millis: i64, fields: impl IntoIterator<Item = (&'a str, &'a str)>) {
        if self.has_room() {
            self.bytes.message(13, |log| {
                log.number(1, millis);
                fields
                    .into_iter()
                    .take(MAX_ENTRIES)
                    .for_each(|(key, value)| pair(log, 2, key, value));
            });
        }
    }

    pub fn fail(&mut self, millis: i64, kind: &str, message: &str) {
        self.failed = true;
        self.log(millis, [("event", "error"), ("error.kind", kind), ("message", message)]);
    }

    fn has_room(&mut self) -> bool {
        self.entries = self.entries.saturating_add(1);
        self.entries as usize <= MAX_ENTRIES
    }
}
