//! The queue of messages and control frames that fit one frame each. It owns the bytes of those that
//! are encoded already.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use super::fragmenter::Fragmenter;
use super::head::{TTL_OFFSET, ttl_field};
use super::sender::Ticket;
use crate::payload::Batch;

/// An empty queue gives back its memory beyond this many entries and this many bytes.
const KEPT_ENTRIES: usize = 128;
const KEPT_BYTES: usize = 32 * 1024;
/// Control frames in a row share an entry up to this length.
const MAX_SHARED_LEN: usize = 16 * 1024;

/// What a queued frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// A control frame other than a ping.
    Control,
    /// The only control frame that is ever withdrawn, so it has an entry to itself.
    Ping,
    /// With its deadline.
    Request(Instant),
    Response,
}

#[derive(Debug)]
enum Content {
    /// Where the bytes lie in the queue's buffer.
    Encoded(Range<usize>),
    /// A message whose arguments are written from where they lie.
    Message(Box<Fragmenter>),
}

#[derive(Debug)]
struct Entry {
    ticket: Ticket,
    class: Class,
    content: Content,
}

#[derive(Debug, Default)]
pub(super) struct FrameQueue {
    /// In ticket order.
    entries: VecDeque<Entry>,
    buffer: Vec<u8>,
    counts: Counts,
}

/// Bytes that wait in the queue.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub control: usize,
    pub requests: usize,
    pub responses: usize,
    /// Of all classes, those that lie in the buffer. The rest of the buffer is waste.
    encoded: usize,
}

impl Counts {
    #[inline(always)]
    fn of_class(&mut self, class: Class) -> &mut usize {
        match class {
            Class::Control | Class::Ping => &mut self.control,
            Class::Request(_) => &mut self.requests,
            Class::Response => &mut self.responses,
        }
    }

    #[inline(always)]
    fn remove(&mut self, entry: &Entry) {
        let len = match &entry.content {
            Content::Encoded(range) => {
                self.encoded -= range.len();
                range.len()
            }
            Content::Message(message) => message.frame_len(),
        };
        *self.of_class(entry.class) -= len;
    }
}

impl FrameQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Queues a frame of `len` bytes, and returns them to be filled in.
    #[inline(always)]
    pub fn push_encoded(&mut self, ticket: Ticket, class: Class, len: usize) -> &mut [u8] {
        let start = self.buffer.len();
        self.counts.encoded += len;
        *self.counts.of_class(class) += len;
        match self.entries.back_mut().filter(|_| class == Class::Control) {
            Some(Entry { class: Class::Control, content: Content::Encoded(range), .. })
                if range.end == start && range.len() < MAX_SHARED_LEN =>
            {
                range.end += len
            }
            _ => self.entries.push_back(Entry {
                ticket,
                class,
                content: Content::Encoded(start..start + len),
            }),
        }
        self.buffer.resize(start + len, 0);
        &mut self.buffer[start..]
    }

    pub fn push_message(&mut self, ticket: Ticket, message: Fragmenter) {
        let class =
            if message.is_response() { Class::Response } else { Class::Request(message.deadline) };
        *self.counts.of_class(class) += message.frame_len();
        self.entries.push_back(Entry {
            ticket,
            class,
            content: Content::Message(Box::new(message)),
        });
    }

    /// Returns false if the frame is not in the queue.
    #[inline]
    pub fn withdraw(&mut self, ticket: Ticket) -> bool {
        if self.entries.front().is_none_or(|first| ticket < first.ticket) {
            return false;
        }
        let found = self.entries.binary_search_by_key(&ticket, |entry| entry.ticket);
        let Some(entry) = found.ok().and_then(|at| self.entries.remove(at)) else { return false };
        self.counts.remove(&entry);
        self.reclaim();
        true
    }

    pub fn withdraw_requests(&mut self) {
        self.entries.retain(|entry| {
            let is_request = matches!(entry.class, Class::Request(_));
            is_request.then(|| self.counts.remove(entry)).is_none()
        });
        self.reclaim();
    }

    /// Writes frames until the batch has `len` bytes or the queue is empty.
    pub fn write(&mut self, now: Instant, batch: &mut Batch<'_>, len: usize) {
        while batch.len() < len
            && let Some(entry) = self.entries.pop_front()
        {
            self.counts.remove(&entry);
            match (entry.class, entry.content) {
                // The call's timer is about to fail it.
                (Class::Request(deadline), _) if deadline <= now => {}
                (class, Content::Encoded(range)) => {
                    let frame = &mut self.buffer[range];
                    if let Class::Request(deadline) = class {
                        frame[TTL_OFFSET..][..4].copy_from_slice(&ttl_field(now, deadline));
                    }
                    batch.scratch.extend_from_slice(frame);
                }
                (_, Content::Message(mut message)) => _ = message.write_frame(now, batch),
            }
        }
        self.reclaim();
    }

    /// Frees the bytes of frames that have gone, once they outweigh those that wait.
    fn reclaim(&mut self) {
        if self.entries.is_empty() {
            self.buffer.clear();
            self.buffer.shrink_to(KEPT_BYTES);
            self.entries.shrink_to(KEPT_ENTRIES);
        } else if self.buffer.len() > 2 * self.counts.encoded + KEPT_BYTES + self.entries.len() {
            let mut kept = Vec::with_capacity(self.counts.encoded);
            for entry in &mut self.entries {
                if let Content::Encoded(range) = &mut entry.content {
                    let start = kept.len();
                    kept.extend_from_slice(&self.buffer[range.clone()]);
                    *range = start..kept.len();
                }
            }
            self.buffer = kept;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Payload;

    fn written(queue: &mut FrameQueue, now: Instant) -> Vec<u8> {
        let (mut scratch, mut output) = (Default::default(), Payload::default());
        let mut batch = Batch { scratch: &mut scratch, output: &mut output };
        queue.write(now, &mut batch, usize::MAX);
        batch.seal();
        output.into_bytes().into()
    }

    #[test]
    fn withdrawn_requests_do_not_pile_up_behind_a_frame_that_waits() {
        let (mut queue, now) = (FrameQueue::default(), Instant::now());
        queue.push_encoded(Ticket(0), Class::Control, 16).fill(1);
        for ticket in (1..10_000).map(Ticket) {
            queue.push_encoded(ticket, Class::Request(now + Duration::from_secs(1)), 500).fill(2);
            assert!(queue.withdraw(ticket) && !queue.withdraw(ticket));
            assert!(queue.buffer.len() < 2 * KEPT_BYTES);
        }
        queue.push_encoded(Ticket(10_000), Class::Control, 16).fill(3);
        assert_eq!(queue.counts().control, 32);
        assert_eq!(written(&mut queue, now), [[1; 16], [3; 16]].concat());
    }

    #[test]
    fn a_request_gets_the_ttl_that_is_left_when_it_is_written() {
        let start = Instant::now();
        for (waited, ttl) in [(0, Some(100)), (70, Some(30)), (100, None)] {
            let mut queue = FrameQueue::default();
            queue.push_encoded(Ticket(1), Class::Request(start + Duration::from_millis(100)), 40);
            let frame = written(&mut queue, start + Duration::from_millis(waited));
            assert_eq!(frame.get(TTL_OFFSET + 3).copied(), ttl);
        }
    }
}
