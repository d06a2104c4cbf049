//! The record of an inbound request, and its state machine.

use std::time::Duration;

use super::claims::ClaimPeers;
use super::scheduler::{Run, Slot};
use crate::channel::deps::Deps;
use crate::channel::event::ConnectionId;
use crate::channel::memory::Charge;
use crate::channel::stream::{Assembly, StreamReceiver};
use crate::channel::timers::Deadline;
use crate::stats::Meter;
use crate::trace::Handle;
use crate::{Baggage, Error, ErrorCode, Name, RequestHead, Scheme, Tracing};

#[derive(Debug)]
pub(super) struct Inbound {
    pub connection: ConnectionId,
    /// The connection's number for the request.
    pub stream: u32,
    /// It is cleared once the response to a request with the streaming flag has begun.
    pub deadline: Deadline,
    pub ttl: Duration,
    pub streaming_flag: bool,
    pub oneway: bool,
    pub scheme: Scheme,
    pub tracing: Tracing,
    pub meter: Meter,
    pub span: Handle,
    pub claim_peers: Option<Box<ClaimPeers>>,
    /// For the record itself, and for the arguments once they are whole.
    pub charge: Charge,
    /// A response that goes out in pieces has begun.
    pub responding: bool,
    pub state: State,
}

/// ```text
/// Arriving ◀──▶ Admitted ─┬─▶ Handling: Queued ─▶ Running
///                         └─▶ Relayed
/// ```
///
/// A request can end in any state: by its answer, its deadline, or cancellation.
#[derive(Debug)]
pub(super) enum State {
    /// It is being dispatched, and moves on before the channel returns to the driver.
    Admitted,
    /// Its parts are gathered: all of them, or for a handler of streams, those before the body.
    Arriving(Box<Arrival>),
    Handling {
        name: EndpointName,
        baggage: Baggage,
        /// Set if the handler takes streams.
        receiver: Option<Box<StreamReceiver>>,
        stage: Stage,
    },
    /// A router forwards it.
    Relayed(EndpointName),
}

/// How far a request that has a handler has got.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stage {
    /// It waits in the run queue, which has seen this many passes of [`Server::compact`](super::Server::compact).
    Queued(Slot, u8),
    /// The driver has it.
    Running(Run),
    /// The channel's own `Meta` service answers it at once.
    BuiltIn,
}

#[derive(Debug)]
pub(super) struct Arrival {
    pub head: RequestHead,
    pub assembly: Assembly,
    /// The handler has been found, and takes the request whole.
    pub gathers_body: bool,
}

/// The service and the endpoint of a request, for messages.
#[derive(Debug)]
pub(super) struct EndpointName {
    pub service: Name,
    pub endpoint: Name,
}

impl Inbound {
    /// Set once a handler or the relay has the request, so that it can be answered.
    #[inline]
    pub fn name(&self) -> Option<&EndpointName> {
        match &self.state {
            State::Handling { name, .. } | State::Relayed(name) => Some(name),
            State::Admitted | State::Arriving(_) => None,
        }
    }

    /// Whether the request's handler takes streams.
    #[inline]
    pub fn is_streamed(&self) -> bool {
        matches!(self.state, State::Handling { receiver: Some(_), .. })
    }

    pub fn receiver(&mut self) -> Option<&mut StreamReceiver> {
        match &mut self.state {
            State::Handling { receiver, .. } => receiver.as_deref_mut(),
            _ => None,
        }
    }

    /// Charges the record alone, for a request whose bytes are charged elsewhere.
    #[inline]
    pub fn charge_record(&mut self, Deps { cx, conns, .. }: &mut Deps) {
        let account = conns.link_mut(self.connection).map(|link| &mut link.accounts().held);
        let overhead = cx.memory.request_overhead();
        cx.memory.hold(&mut self.charge, account, overhead);
    }

    pub fn timeout_error(&self) -> Error {
        let ttl = self.ttl;
        ErrorCode::Timeout
            .with(format_args!("the request was not answered within its ttl ({ttl:?})"))
    }
}
