//! The frame scheduler. It owns a connection's unsent messages, and decides which frame goes next.
//!
//! Frames leave only when the socket can take them. Messages that fit one frame go first in, first
//! out; longer ones go round-robin, a frame each; and the two kinds alternate. A small call therefore
//! overtakes a large one, and a call that is withdrawn in time is never sent.

use std::collections::VecDeque;
use std::time::Instant;

use super::fragmenter::Fragmenter;
use super::frame::{Control, MAX_FRAME};
use super::open_messages::OpenMessages;
use super::queue::{Class, FrameQueue};
use super::small::SmallMessage;
use crate::payload::Batch;
use crate::{Config, Error, ErrorCode};

/// A batch ends once it is this long, which bounds how long a later call waits behind it.
const BATCH_LEN: usize = 256 * 1024;

/// Names a queued message, so that it can be added to or withdrawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(pub u64);

/// What the peer has been sent of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sent {
    Nothing,
    /// Its first frames. The rest has been dropped.
    Part,
    All,
}

/// What waits to be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Backlog {
    /// Bytes of errors, pongs and the like.
    pub control: usize,
    /// Bytes of requests.
    pub requests: usize,
    /// Bytes of responses.
    pub responses: usize,
    /// Bytes of the responses that fit one frame.
    pub short_responses: usize,
    /// Bytes of streamed messages, in either direction.
    pub streams: usize,
}

#[derive(Debug)]
pub(super) struct Sender {
    /// All that fits one frame.
    short: FrameQueue,
    /// Longer messages that take turns.
    rotation: VecDeque<(Ticket, Fragmenter)>,
    /// Longer messages that wait for a place in the rotation.
    waiting: VecDeque<(Ticket, Fragmenter)>,
    pub open_messages: OpenMessages,
    /// The full size of the messages in the rotation.
    rotating: usize,
    /// The limit on `rotating`. The peer must buffer all messages in the rotation at once, and we
    /// assume that its `max_connection_buffer_bytes` is the same as ours.
    max_rotating: usize,
    /// A message up to this size joins the rotation ahead of waiting ones.
    max_overtaking: usize,
    batch_len: usize,
    /// Bytes in `rotation` and `waiting`: of requests at index 0, and of responses at index 1.
    long: [usize; 2],
    next_ticket: u64,
}

impl Sender {
    pub fn new(config: &Config) -> Self {
        Self {
            short: FrameQueue::default(),
            rotation: VecDeque::new(),
            waiting: VecDeque::new(),
            open_messages: OpenMessages::default(),
            rotating: 0,
            // An eighth is left for the heads and for the messages that overtake.
            max_rotating: config.max_connection_buffer_bytes / 8 * 7,
            max_overtaking: config.max_connection_buffer_bytes / 32,
            batch_len: BATCH_LEN.min(config.max_unsent_bytes),
            long: [0; 2],
            next_ticket: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.short.is_empty() && self.rotation.is_empty() && !self.open_messages.has_output()
    }

    #[inline]
    pub fn backlog(&self) -> Backlog {
        let (short, [streamed_requests, streamed_responses]) =
            (self.short.counts(), self.open_messages.unsent());
        Backlog {
            control: short.control,
            requests: short.requests + self.long[0] + streamed_requests,
            responses: short.responses + self.long[1] + streamed_responses,
            short_responses: short.responses,
            streams: streamed_requests + streamed_responses,
        }
    }

    pub fn push_control(&mut self, id: u32, frame: &Control) -> Ticket {
        let class = if *frame == Control::PingReq { Class::Ping } else { Class::Control };
        let (ticket, frame) = (self.ticket(), frame.encode(id));
        self.short.push_encoded(ticket, class, frame.len()).copy_from_slice(&frame);
        ticket
    }

    #[inline(always)]
    pub fn push_small(&mut self, id: u32, class: Class, message: &SmallMessage<'_>) -> Ticket {
        let ticket = self.ticket();
        message.encode(id, self.short.push_encoded(ticket, class, message.frame_len));
        ticket
    }

    pub fn push_message(&mut self, message: Fragmenter) -> Ticket {
        let ticket = self.ticket();
        if message.open {
            self.open_messages.open(ticket, message);
        } else if message.frame_len() <= MAX_FRAME {
            self.short.push_message(ticket, message);
        } else {
            self.push_long(ticket, message);
        }
        ticket
    }

    fn push_long(&mut self, ticket: Ticket, message: Fragmenter) {
        self.long[usize::from(message.is_response())] += message.frame_len();
        if message.size <= self.max_overtaking
            && self.rotating + message.size <= self.max_rotating + self.max_overtaking
        {
            self.rotating += message.size;
            self.rotation.push_back((ticket, message));
        } else {
            self.waiting.push_back((ticket, message));
            self.refill_rotation();
        }
    }

    /// Drops whatever is unsent of a message.
    #[inline]
    pub fn withdraw(&mut self, ticket: Ticket) -> Sent {
        if self.short.withdraw(ticket) {
            Sent::Nothing
        } else if self.open_messages.is_empty() && self.rotation.is_empty() {
            Sent::All
        } else {
            self.withdraw_long(ticket)
        }
    }

    fn withdraw_long(&mut self, ticket: Ticket) -> Sent {
        match self
            .open_messages
            .remove(ticket)
            .or_else(|| self.remove_long(|held, _| held == ticket))
        {
            Some(message) if message.started => Sent::Part,
            Some(_) => Sent::Nothing,
            None => Sent::All,
        }
    }

    /// Ends the long response to `id` with `error`, if it is still going out.
    pub fn abort_response(&mut self, id: u32, error: Error) {
        let streamed =
            self.open_messages.response_to(id).and_then(|found| self.open_messages.remove(found));
        if let Some(message) = streamed
            .or_else(|| self.remove_long(|_, message| message.is_response() && message.id == id))
        {
            self.push_control(id, &Control::Error { error, tracing: message.tracing() });
        }
    }

    /// Ends the long responses whose deadline has passed, and returns the next such deadline.
    pub fn expire_responses(&mut self, now: Instant) -> Option<Instant> {
        while let Some(message) = self.remove_long(|_, m| m.is_response() && m.deadline <= now) {
            self.time_out(&message);
        }
        for (ticket, _) in
            Vec::from_iter(self.open_messages.deadlines().filter(|(_, due)| *due <= now))
        {
            self.open_messages.remove(ticket).inspect(|message| self.time_out(message));
        }
        let relayed = self.open_messages.deadlines().map(|(_, due)| due);
        let long = self.rotation.iter().chain(&self.waiting).map(|(_, message)| message);
        long.filter(|message| message.is_response())
            .map(|message| message.deadline)
            .chain(relayed)
            .min()
    }

    fn time_out(&mut self, response: &Fragmenter) {
        let error = ErrorCode::Timeout.with("the deadline passed while the response was sent");
        self.push_control(response.id, &Control::Error { error, tracing: response.tracing() });
    }

    /// Drops everything that takes more than a frame, and every request.
    pub fn keep_only_short_answers(&mut self) {
        self.short.withdraw_requests();
        while self.remove_long(|_, _| true).is_some() {}
        self.open_messages = OpenMessages::default();
    }

    pub fn fill(&mut self, now: Instant, batch: &mut Batch<'_>) {
        while !self.is_empty() && batch.len() < self.batch_len {
            self.short.write(now, batch, batch.len() + MAX_FRAME);
            self.rotate(now, batch);
            self.open_messages.take_turn(now, batch);
        }
        batch.seal();
    }

    /// Writes a frame of the long message whose turn it is.
    fn rotate(&mut self, now: Instant, batch: &mut Batch<'_>) {
        let Some((_, message)) = self.rotation.front_mut() else { return };
        let expired = message.deadline <= now;
        if !expired && !message.write_frame(now, batch) {
            return self.rotation.rotate_left(1);
        }
        let Some((_, message)) = self.rotation.pop_front() else { return };
        if expired && message.is_response() {
            self.time_out(&message);
        }
        self.rotating -= message.size;
        self.release_long(&message);
        self.refill_rotation();
    }

    fn refill_rotation(&mut self) {
        while let Some((_, next)) = self.waiting.front()
            && (self.rotation.is_empty() || self.rotating + next.size <= self.max_rotating)
        {
            self.rotating += next.size;
            self.rotation.extend(self.waiting.pop_front());
        }
    }

    fn remove_long(&mut self, matches: impl Fn(Ticket, &Fragmenter) -> bool) -> Option<Fragmenter> {
        let remove = |queue: &mut VecDeque<(Ticket, Fragmenter)>| {
            let index = queue.iter().position(|(ticket, message)| matches(*ticket, message))?;
            queue.remove(index).map(|(_, message)| message)
        };
        let message = match remove(&mut self.rotation) {
            Some(message) => {
                self.rotating -= message.size;
                message
            }
            None => remove(&mut self.waiting)?,
        };
        self.release_long(&message);
        self.refill_rotation();
        Some(message)
    }

    fn release_long(&mut self, message: &Fragmenter) {
        self.long[usize::from(message.is_response())] -= message.frame_len();
    }

    #[inline]
    fn ticket(&mut self) -> Ticket {
        self.next_ticket += 1;
        Ticket(self.next_ticket)
    }
}
