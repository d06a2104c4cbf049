//! Bulkheads: how much of a router the requests to one service may take up, so that a stalled
//! service leaves room for the others. This owns the accounts of each service, and of each of its
//! callers' connections.

use crate::channel::context::Context;
use crate::channel::event::ConnectionId;
use crate::channel::memory::{Account, Charge, MemoryBudget, Purpose};
use crate::{Error, ErrorCode, Map, Name};

/// What a request or a frame costs to hold, besides its bytes.
const OVERHEAD: usize = 128;

/// Some running requests, and the bytes that are kept of them.
#[derive(Debug, Default)]
struct Usage {
    requests: usize,
    account: Account,
}

/// The connection that a request has come on.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub connection: ConnectionId,
    /// Its running requests to all services, the new one included.
    pub requests: usize,
}

/// One request's part of its service's quota. It must be given to [`Quotas::leave`].
#[derive(Debug)]
#[must_use]
pub(super) struct Share {
    key: (Name, ConnectionId),
    charge: Charge,
}

impl Share {
    pub fn connection(&self) -> ConnectionId {
        self.key.1
    }

    pub fn bytes(&self) -> usize {
        self.charge.bytes()
    }
}

#[derive(Debug)]
pub(super) struct Quotas {
    services: Map<Name, Usage>,
    callers: Map<(Name, ConnectionId), Usage>,
}

impl Quotas {
    pub fn new(seed: u64) -> Self {
        Self { services: crate::map(seed), callers: crate::map(seed) }
    }

    /// Counts a new request, of which `len` bytes are kept. Returns its share even if a limit is
    /// exceeded.
    #[inline]
    pub fn enter(
        &mut self,
        cx: &mut Context,
        service: &Name,
        Caller { connection, requests }: Caller,
        len: usize,
    ) -> (Share, Result<(), Error>) {
        let mut share = Share { key: (service.clone(), connection), charge: Charge::default() };
        let all = self.services.entry(service.clone()).or_default();
        let caller = self.callers.entry(share.key.clone()).or_default();
        all.requests += 1;
        caller.requests += 1;
        let charged = charge(cx, &mut share, all, caller, len);
        // A service gets half of what the others leave, so that any number of stalled ones leave some.
        let (limit, others) =
            (cx.config.max_inbound_calls, requests.saturating_sub(caller.requests));
        if caller.requests > limit.saturating_sub(others).div_ceil(2) {
            let why = format_args!(
                "calls to {service} exceed half of max_inbound_calls ({limit}), less other services' calls"
            );
            return (share, Err(ErrorCode::Busy.with(why)));
        }
        (share, charged)
    }

    /// Counts `len` more bytes that are kept of a request, and fails if that is too much.
    pub fn grow(&mut self, cx: &mut Context, share: &mut Share, len: usize) -> Result<(), Error> {
        self.usage(share).map_or(Ok(()), |[all, caller]| charge(cx, share, all, caller, len))
    }

    /// Nothing of the request is kept any more, although it still runs.
    pub fn release_bytes(&mut self, memory: &mut MemoryBudget, share: &mut Share) {
        let accounts = self.usage(share).into_iter().flatten().map(|usage| &mut usage.account);
        memory.release(&mut share.charge, accounts);
    }

    #[inline]
    pub fn leave(&mut self, memory: &mut MemoryBudget, mut share: Share) {
        let Some([all, caller]) = self.usage(&share) else { return };
        memory.release(&mut share.charge, [&mut all.account, &mut caller.account]);
        all.requests -= 1;
        caller.requests -= 1;
        let [service_is_idle, caller_is_idle] = [all, caller].map(|usage| usage.requests == 0);
        if caller_is_idle {
            self.callers.remove(&share.key);
        }
        if service_is_idle {
            self.services.remove(&share.key.0);
        }
    }

    /// The usage of the share's service, and of its caller's connection.
    #[inline]
    fn usage(&mut self, share: &Share) -> Option<[&mut Usage; 2]> {
        Some([self.services.get_mut(&share.key.0)?, self.callers.get_mut(&share.key)?])
    }
}

#[inline]
fn charge(
    cx: &mut Context,
    share: &mut Share,
    all: &mut Usage,
    caller: &mut Usage,
    len: usize,
) -> Result<(), Error> {
    cx.memory.charge(&mut share.charge, [&mut all.account, &mut caller.account], len + OVERHEAD);
    cx.memory.check_connection(caller.account.bytes())?;
    cx.memory.check_service(all.account.bytes())?;
    cx.memory.check(0, all.account.bytes(), Purpose::NewWork)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn each_limit_refuses_only_what_it_covers_and_all_is_given_back() {
        let mut config = Config::new("router");
        config.max_inbound_calls = 4;
        (config.max_connection_buffer_bytes, config.max_channel_buffer_bytes) = (1000, 6000);
        let full = [
            ("a", 3, 1000),
            ("b", 4, 1000),
            ("c", 5, 1000),
            ("d", 6, 1000),
            ("e", 7, 1000),
            ("f", 8, 1000),
        ];
        // Running requests by service, connection and cost; a new one; and the limit that it breaks.
        for (running, new, broken) in [
            (&[("a", 1, 200); 2][..], ("a", 1, 200), Some("half of max_inbound_calls")),
            (&[("a", 1, 200); 2], ("a", 2, 200), None),
            (&[("a", 1, 200); 2], ("b", 1, 200), None),
            (&[("a", 1, 500)], ("a", 1, 500), None),
            (&[("a", 1, 500)], ("a", 1, 501), Some("max_connection_buffer_bytes")),
            (&[("a", 1, 1000)], ("a", 2, 500), None),
            (&[("a", 1, 1000)], ("a", 2, 501), Some("a service's quarter")),
            (&[("a", 1, 200), ("a", 1, 200), ("b", 1, 200)], ("b", 1, 200), Some("half of")),
            (&[("a", 1, 200), ("a", 1, 200), ("b", 1, 200)], ("c", 1, 200), None),
            (&full, ("g", 2, 400), Some("exceed max_channel_buffer_bytes")),
            (&full, ("g", 2, 200), None),
        ] {
            let (mut cx, mut quotas) = (Context::new(config.clone()), Quotas::new(0));
            let mut counts = [0; 9];
            let enter = |&(service, connection, cost): &(&str, u64, usize)| {
                counts[connection as usize] += 1;
                let requests = counts[connection as usize];
                let caller = Caller { connection: ConnectionId(connection), requests };
                quotas.enter(&mut cx, &service.into(), caller, cost - OVERHEAD)
            };
            let (shares, mut results): (Vec<_>, Vec<_>) =
                running.iter().chain([&new]).map(enter).unzip();
            match (results.pop().unwrap(), broken) {
                (Err(error), Some(limit)) => assert!(error.message().contains(limit), "{error}"),
                (result, _) => assert_eq!(result.is_ok(), broken.is_none(), "{new:?}: {result:?}"),
            }
            assert!(results.iter().all(Result::is_ok));
            shares.into_iter().for_each(|share| quotas.leave(&mut cx.memory, share));
            assert_eq!([cx.memory.used(), quotas.services.len(), quotas.callers.len()], [0; 3]);
        }
    }
}
