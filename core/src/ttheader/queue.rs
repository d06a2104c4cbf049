//! The send queue of a Thrift connection. Messages cannot be interleaved, so they go whole and in order.

use std::collections::VecDeque;

use super::dialect::Encoded;
use crate::payload::Batch;
use crate::tchannel::Backlog;
use crate::{CallId, Map};

/// A batch ends once it is this long, so that later messages can still be withdrawn.
const BATCH_LEN: usize = 256 * 1024;
/// Longer replies do not count against `max_unsent_bytes`, as with TChannel.
const SHORT: usize = 64 * 1024;
/// The queue gives back its memory beyond this many entries once it is empty.
const KEPT_CAPACITY: usize = 32;

/// The kind of a message, which decides the backlog counts that it adds to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Request,
    /// Its call ends when it has been written.
    Oneway(CallId),
    Reply,
    RequestFrame,
    ReplyFrame,
}

#[derive(Debug)]
struct Entry {
    stream: u32,
    class: Class,
    bytes: Encoded,
}

#[derive(Debug)]
pub(super) struct Queue {
    entries: VecDeque<Entry>,
    /// The sequence id and the stream of the last request, until its reply is queued.
    last_request: Option<(i32, u32)>,
    /// For each request whose reply must go first, the next request's reply once that is ready.
    held_replies: Map<u32, Option<Entry>>,
    backlog: Backlog,
    /// One-way calls in the batch that is being written.
    pub written: Vec<CallId>,
}

impl Queue {
    pub fn new(seed: u64) -> Self {
        let (entries, backlog, written) = Default::default();
        Self { entries, last_request: None, held_replies: crate::map(seed), backlog, written }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    #[inline]
    pub fn push(&mut self, stream: u32, class: Class, bytes: Encoded) {
        let entry = Entry { stream, class, bytes };
        self.count(&entry, usize::wrapping_add);
        self.entries.push_back(entry);
    }

    /// Notes a request, and returns the request whose reply must go first, if any. A client that sends
    /// every request under one sequence id can tell the replies apart only by their order.
    #[inline]
    pub fn expect_reply(&mut self, stream: u32, sequence: i32) -> Option<u32> {
        let (_, before) =
            self.last_request.replace((sequence, stream)).filter(|last| last.0 == sequence)?;
        self.held_replies.insert(before, None);
        Some(before)
    }

    /// Queues a reply, but not before the one to the request `after`.
    #[inline]
    pub fn push_reply(&mut self, stream: u32, after: Option<u32>, bytes: Encoded) {
        let mut next = Some(Entry { stream, class: Class::Reply, bytes });
        next.iter().for_each(|entry| self.count(entry, usize::wrapping_add));
        if let Some(place) = after.and_then(|after| self.held_replies.get_mut(&after)) {
            *place = next.take();
        }
        while let Some(entry) = next {
            self.last_request.take_if(|(_, last)| *last == entry.stream);
            next = self.held_replies.remove(&entry.stream).flatten();
            self.entries.push_back(entry);
        }
    }

    /// Drops the unsent messages of `stream`. Returns true if there were any.
    pub fn withdraw(&mut self, stream: u32) -> bool {
        let (before, mut entries) = (self.entries.len(), std::mem::take(&mut self.entries));
        entries.retain(|entry| {
            (entry.stream == stream).then(|| self.count(entry, usize::wrapping_sub)).is_none()
        });
        self.entries = entries;
        self.entries.len() < before
    }

    pub fn fill(&mut self, batch: &mut Batch<'_>) {
        while batch.len() < BATCH_LEN
            && let Some(entry) = self.entries.pop_front()
        {
            self.count(&entry, usize::wrapping_sub);
            if let Class::Oneway(call) = entry.class {
                self.written.push(call);
            }
            batch.put(entry.bytes.0.into());
            batch.put(entry.bytes.1);
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(KEPT_CAPACITY);
        }
        batch.seal();
    }

    #[inline]
    fn count(&mut self, entry: &Entry, change: fn(usize, usize) -> usize) {
        let (len, backlog) = (entry.bytes.0.len() + entry.bytes.1.len(), &mut self.backlog);
        if matches!(entry.class, Class::Reply | Class::ReplyFrame) {
            backlog.responses = change(backlog.responses, len);
        } else {
            backlog.requests = change(backlog.requests, len);
        }
        if matches!(entry.class, Class::RequestFrame | Class::ReplyFrame) {
            backlog.streams = change(backlog.streams, len);
        } else if entry.class == Class::Reply && len <= SHORT {
            backlog.short_responses = change(backlog.short_responses, len);
        }
    }
}
