//! Messages whose body is written as the program comes by it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::fragmenter::Fragmenter;
use super::frame::{Control, Fragment};
use super::sender::Ticket;
use crate::payload::Batch;
use crate::{Error, Payload};

#[derive(Debug)]
struct Outflow {
    message: Fragmenter,
    /// Follows what was written, in place of a last frame.
    error: Option<Error>,
    /// It has a place among the turns.
    waits: bool,
}

/// A connection's streamed messages. Those that have something to send take turns, a frame each.
#[derive(Debug, Default)]
pub(super) struct Outflows {
    all: BTreeMap<Ticket, Outflow>,
    turns: VecDeque<Ticket>,
    /// Unsent bytes of requests, then of responses.
    unsent: [usize; 2],
}

impl Outflows {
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
        self.all.insert(ticket, Outflow { message, error: None, waits: true });
        self.turns.push_back(ticket);
    }

    pub fn write(&mut self, ticket: Ticket, chunk: Payload) {
        self.change(ticket, |outflow| outflow.message.append(chunk));
    }

    pub fn relay(&mut self, ticket: Ticket, frame: Fragment) {
        self.change(ticket, |outflow| outflow.message.append_frame(frame));
    }

    /// Ends the message once all is sent: with its last frame, or else with `error`.
    pub fn finish(&mut self, ticket: Ticket, error: Option<Error>) {
        self.change(ticket, |outflow| {
            outflow.message.open = error.is_some();
            outflow.error = error;
        });
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Fragmenter> {
        let Outflow { message, waits, .. } = self.all.remove(&ticket)?;
        self.unsent[usize::from(message.is_response())] -= message.unsent();
        if waits {
            self.turns.retain(|waiting| *waiting != ticket);
        }
        Some(message)
    }

    pub fn response_to(&self, id: u32) -> Option<Ticket> {
        let answers = |message: &Fragmenter| message.is_response() && message.id == id;
        self.all.iter().find(|(_, outflow)| answers(&outflow.message)).map(|(ticket, _)| *ticket)
    }

    /// The deadlines of the messages that have one.
    pub fn deadlines(&self) -> impl Iterator<Item = (Ticket, Instant)> {
        let expiring = self.all.iter().filter(|(_, outflow)| outflow.message.expires());
        expiring.map(|(ticket, outflow)| (*ticket, outflow.message.deadline))
    }

    /// Writes a frame of the message whose turn it is.
    pub fn take_turn(&mut self, now: Instant, batch: &mut Batch<'_>) {
        let Some(ticket) = self.turns.pop_front() else { return };
        let mut ended = false;
        self.change(ticket, |Outflow { message, error, waits }| {
            *waits = false;
            if message.has_frame() {
                ended = message.write_frame(now, batch);
            } else if let Some(error) = error.take() {
                let frame = Control::Error { error, tracing: message.tracing() };
                batch.put(frame.encode(message.id).into());
                ended = true;
            }
            // Nothing is left for another turn.
            message.open |= ended;
        });
        if ended {
            self.remove(ticket);
        }
    }

    fn change(&mut self, ticket: Ticket, change: impl FnOnce(&mut Outflow)) {
        let Some(outflow) = self.all.get_mut(&ticket) else { return };
        let unsent = &mut self.unsent[usize::from(outflow.message.is_response())];
        *unsent -= outflow.message.unsent();
        change(outflow);
        *unsent += outflow.message.unsent();
        if !outflow.waits && (outflow.message.has_frame() || outflow.error.is_some()) {
            outflow.waits = true;
            self.turns.push_back(ticket);
        }
    }
}
