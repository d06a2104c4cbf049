//! The outgoing messages of a connection whose bodies are still being written: streams, and long
//! messages that are relayed. Those that have data are served round-robin, a frame each.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::fragmenter::Fragmenter;
use super::frame::{Control, Fragment};
use super::sender::Ticket;
use crate::payload::Batch;
use crate::{Error, Payload};

#[derive(Debug)]
struct OpenMessage {
    message: Fragmenter,
    /// Is sent after the data, in place of a last frame.
    error: Option<Error>,
    /// The message is in the round-robin queue.
    has_turn: bool,
}

#[derive(Debug, Default)]
pub(super) struct OpenMessages {
    all: BTreeMap<Ticket, OpenMessage>,
    turns: VecDeque<Ticket>,
    /// Unsent bytes: of requests at index 0, and of responses at index 1.
    unsent: [usize; 2],
}

impl OpenMessages {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has_output(&self) -> bool {
        !self.turns.is_empty()
    }

    /// The unsent bytes of requests, then of responses.
    pub fn unsent(&self) -> [usize; 2] {
        self.unsent
    }

    pub fn open(&mut self, ticket: Ticket, message: Fragmenter) {
        self.unsent[usize::from(message.is_response())] += message.unsent();
        self.all.insert(ticket, OpenMessage { message, error: None, has_turn: true });
        self.turns.push_back(ticket);
    }

    pub fn write(&mut self, ticket: Ticket, chunk: Payload) {
        self.change(ticket, |open| open.message.append(chunk));
    }

    pub fn relay(&mut self, ticket: Ticket, frame: Fragment) {
        self.change(ticket, |open| open.message.append_frame(frame));
    }

    /// Ends the message once all is sent: with its last frame, or else with `error`.
    pub fn finish(&mut self, ticket: Ticket, error: Option<Error>) {
        self.change(ticket, |open| {
            open.message.open = error.is_some();
            open.error = error;
        });
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Fragmenter> {
        let OpenMessage { message, has_turn, .. } = self.all.remove(&ticket)?;
        self.unsent[usize::from(message.is_response())] -= message.unsent();
        if has_turn {
            self.turns.retain(|waiting| *waiting != ticket);
        }
        Some(message)
    }

    pub fn response_to(&self, id: u32) -> Option<Ticket> {
        let answers = |message: &Fragmenter| message.is_response() && message.id == id;
        self.all.iter().find(|(_, open)| answers(&open.message)).map(|(ticket, _)| *ticket)
    }

    /// The deadlines of the messages that have one.
    pub fn deadlines(&self) -> impl Iterator<Item = (Ticket, Instant)> {
        let expiring = self.all.iter().filter(|(_, open)| open.message.expires());
        expiring.map(|(ticket, open)| (*ticket, open.message.deadline))
    }

    /// Writes a frame of the message whose turn it is.
    pub fn take_turn(&mut self, now: Instant, batch: &mut Batch<'_>) {
        let Some(ticket) = self.turns.pop_front() else { return };
        let mut ended = false;
        self.change(ticket, |OpenMessage { message, error, has_turn }| {
            *has_turn = false;
            if message.has_frame() {
                ended = message.write_frame(now, batch);
            } else if let Some(error) = error.take() {
                let frame = Control::Error { error, tracing: message.tracing() };
                batch.put(frame.encode(message.id).into());
                ended = true;
            }
            // Keeps a message that has ended from being queued for another turn.
            message.open |= ended;
        });
        if ended {
            self.remove(ticket);
        }
    }

    /// Every change to a message goes through here, which keeps its byte count and its turn right.
    fn change(&mut self, ticket: Ticket, change: impl FnOnce(&mut OpenMessage)) {
        let Some(open) = self.all.get_mut(&ticket) else { return };
        let unsent = &mut self.unsent[usize::from(open.message.is_response())];
        *unsent -= open.message.unsent();
        change(open);
        *unsent += open.message.unsent();
        if !open.has_turn && (open.message.has_frame() || open.error.is_some()) {
            open.has_turn = true;
            self.turns.push_back(ticket);
        }
    }
}
