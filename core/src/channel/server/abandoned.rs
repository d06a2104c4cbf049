//! Handlers that are still running although their requests have ended. A promise, a goroutine or a
//! thread cannot be stopped from outside, so such a handler keeps its memory and its place in
//! `max_concurrent_calls` until its driver reports its end. This owns their charges.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use super::Server;
use super::request::Inbound;
use super::scheduler::Run;
use crate::RequestId;
use crate::channel::context::Context;
use crate::channel::deps::Deps;
use crate::channel::event::ConnectionId;
use crate::channel::memory::Charge;
use crate::channel::timers::{Deadline, Timer};

#[derive(Debug)]
struct Abandoned {
    connection: ConnectionId,
    charge: Charge,
    run: Run,
    /// A promise that never settles is collected without a word, so the wait has a limit.
    limit: Deadline,
}

#[derive(Debug, Default)]
pub(super) struct AbandonedHandlers(BTreeMap<RequestId, Abandoned>);

impl AbandonedHandlers {
    /// Takes over the charge of a request that ends now.
    #[cold]
    pub fn insert(
        &mut self,
        cx: &mut Context,
        now: Instant,
        id: RequestId,
        request: &mut Inbound,
        run: Run,
    ) {
        let limit = cx.timers.start(Timer::Abandoned(id), now + cx.config.stall_timeout);
        let (connection, charge) = (request.connection, mem::take(&mut request.charge));
        self.0.insert(id, Abandoned { connection, charge, run, limit });
    }
}

impl Server {
    /// The handler of the request `id` has ended. If the request had ended first, it stops counting.
    pub fn end_abandoned(
        &mut self,
        Deps { cx, conns, .. }: &mut Deps,
        now: Instant,
        id: RequestId,
    ) {
        let Some(mut handler) = self.abandoned.0.remove(&id) else { return };
        cx.timers.clear(&mut handler.limit, Timer::Abandoned(id));
        let account = conns.link_mut(handler.connection).map(|link| &mut link.accounts().held);
        cx.memory.hold(&mut handler.charge, account, 0);
        self.scheduler.end(now, handler.run);
    }
}
