//! The limit on the program's own calls that wait to be sent, `max_queued_bytes`. It owns their
//! budget. A connection charges the calls in its queue, and a call that has no open connection yet
//! holds its own charge.

use std::collections::BTreeMap;

use super::memory::{Account, Charge, MemoryBudget, Purpose};
use crate::{Config, Error, Name};

#[derive(Debug)]
pub struct QueuedCalls {
    pub budget: MemoryBudget,
    /// The bytes that wait for each peer, or for each service whose peers are being looked up.
    waiting: BTreeMap<Name, Account>,
}

/// The charge of a call that has no open connection, and what the call waits for.
#[derive(Debug)]
pub struct Waiting {
    destination: Name,
    charge: Charge,
}

impl QueuedCalls {
    pub fn new(config: &Config) -> Self {
        Self { budget: MemoryBudget::for_queued_calls(config), waiting: BTreeMap::new() }
    }

    /// Fails if a call of `len` bytes may not queue behind the bytes `ahead` of it for the same peer.
    /// A frozen peer fills the budget only up to the limit, which leaves the reserve to the others.
    #[inline]
    pub fn check(&self, len: usize, ahead: usize) -> Result<(), Error> {
        // A call that is alone may be longer than the limit.
        let more = if ahead == 0 { 0 } else { len };
        self.budget.check(more, ahead + len, Purpose::NewWork)
    }

    /// Charges a call of `len` bytes that is about to wait for `destination`. Refuses the call if
    /// there is no room, unless it has been waiting for something else.
    pub fn start_waiting(
        &mut self,
        waiting: &mut Option<Box<Waiting>>,
        destination: &Name,
        len: usize,
    ) -> Result<(), Error> {
        let len = len + self.budget.request_overhead().max(1);
        if !self.stop_waiting(waiting) {
            self.check(len, self.waiting.get(destination).map_or(0, Account::bytes))?;
        }
        let mut charge = Charge::default();
        self.budget.hold(
            &mut charge,
            Some(self.waiting.entry(destination.clone()).or_default()),
            len,
        );
        *waiting = Some(Box::new(Waiting { destination: destination.clone(), charge }));
        Ok(())
    }

    /// Releases a call's charge. Returns false if it had none.
    #[inline]
    pub fn stop_waiting(&mut self, waiting: &mut Option<Box<Waiting>>) -> bool {
        waiting.take().map(|waiting| self.release(*waiting)).is_some()
    }

    #[cold]
    fn release(&mut self, Waiting { destination, mut charge }: Waiting) {
        self.budget.hold(&mut charge, self.waiting.get_mut(&destination), 0);
        if self.waiting.get(&destination).is_some_and(|account| account.bytes() == 0) {
            self.waiting.remove(&destination);
        }
    }
}
