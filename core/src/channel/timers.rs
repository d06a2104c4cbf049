//! The channel's deadlines, earliest first.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{ConnectionId, LookupId};
use crate::{CallId, RequestId};

/// Of timers that are due together, a request's fires before those of the calls that it made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timer {
    Request(RequestId),
    Call(CallId),
    Link(ConnectionId),
    /// A connection's earliest deadline of a long response that is not yet written.
    Responses(ConnectionId),
    /// Looks for readers that hold up a connection.
    Stall(ConnectionId),
    /// Looks whether a pooled connection is still needed.
    Idle(ConnectionId),
    Notice,
    Drain,
    /// Sends a call to a second peer.
    Backup(CallId),
    /// Reads a peer file, or resolves a name, again.
    Lookup(LookupId),
    /// Renews the advertisements.
    Advertise,
}

const KIND_SHIFT: u32 = 60;

/// Every call sets and clears a timer, so each is packed into one integer that compares quickly:
/// nanoseconds from the first timer, then the kind, then the id.
#[derive(Debug, Default)]
pub(super) struct Timers {
    keys: BTreeSet<i128>,
    origin: Option<Instant>,
}

impl Timers {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn set(&mut self, due: Instant, timer: Timer) {
        let key = self.key(due, timer);
        self.keys.insert(key);
    }

    #[inline]
    pub fn clear(&mut self, due: Instant, timer: Timer) {
        let key = self.key(due, timer);
        self.keys.remove(&key);
    }

    /// Moves `timer`, whose time `slot` keeps, to `due`.
    #[inline]
    pub fn reset(&mut self, slot: &mut Option<Instant>, due: Option<Instant>, timer: Timer) {
        if *slot != due {
            std::mem::replace(slot, due).inspect(|old| self.clear(*old, timer));
            due.inspect(|due| self.set(*due, timer));
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        let (origin, nanos) = (self.origin?, (self.keys.first()? >> 64) as i64);
        let offset = Duration::from_nanos(nanos.unsigned_abs());
        Some(if nanos < 0 { origin - offset } else { origin + offset })
    }

    /// Removes the earliest timer if it is due.
    pub fn pop_due(&mut self, now: Instant) -> Option<(Instant, Timer)> {
        let due = self.next_due().filter(|due| *due <= now)?;
        let name = self.keys.pop_first()? as u64;
        let id = name & ((1 << KIND_SHIFT) - 1);
        let timer = match name >> KIND_SHIFT {
            0 => Timer::Request(RequestId(id)),
            1 => Timer::Call(CallId(id)),
            2 => Timer::Link(ConnectionId(id)),
            3 => Timer::Responses(ConnectionId(id)),
            4 => Timer::Stall(ConnectionId(id)),
            5 => Timer::Idle(ConnectionId(id)),
            6 => Timer::Notice,
            7 => Timer::Drain,
            8 => Timer::Backup(CallId(id)),
            9 => Timer::Lookup(LookupId(id)),
            _ => Timer::Advertise,
        };
        Some((due, timer))
    }

    #[inline]
    fn key(&mut self, due: Instant, timer: Timer) -> i128 {
        let origin = *self.origin.get_or_insert(due);
        let nanos = match due.checked_duration_since(origin) {
            Some(after) => after.as_nanos() as i128,
            None => -((origin - due).as_nanos() as i128),
        };
        let (kind, id) = match timer {
            Timer::Request(RequestId(id)) => (0, id),
            Timer::Call(CallId(id)) => (1, id),
            Timer::Link(ConnectionId(id)) => (2, id),
            Timer::Responses(ConnectionId(id)) => (3, id),
            Timer::Stall(ConnectionId(id)) => (4, id),
            Timer::Idle(ConnectionId(id)) => (5, id),
            Timer::Notice => (6, 0),
            Timer::Drain => (7, 0),
            Timer::Backup(CallId(id)) => (8, id),
            Timer::Lookup(LookupId(id)) => (9, id),
            Timer::Advertise => (10, 0),
        };
        nanos << 64 | i128::from(kind << KIND_SHIFT | id)
    }
}
