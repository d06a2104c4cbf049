//! Reassembly: gathers the parts of an inbound message, and holds the charge for them.

use std::mem;

use super::check_size;
use crate::channel::context::Context;
use crate::channel::memory::{Charge, ConnectionAccounts, MemoryBudget, Purpose};
use crate::payload::Accumulator;
use crate::tchannel::lossy;
use crate::{Args, Error, Name, Part};

/// The parts of a message so far.
#[derive(Debug, Default)]
pub struct Assembly {
    endpoint: Accumulator,
    headers: Accumulator,
    body: Accumulator,
    charge: Charge,
    /// The message was already arriving at the last [`Self::compact`].
    is_old: bool,
}

impl Assembly {
    /// Adds `part`, unless that breaks a limit. The `head_len` bytes of a head that the caller keeps
    /// are charged with it.
    pub fn push(
        &mut self,
        cx: &mut Context,
        accounts: &mut ConnectionAccounts,
        part: Part,
        head_len: usize,
        purpose: Purpose,
    ) -> Result<(), Error> {
        let size = self.headers.len() + self.body.len() + part.args.len();
        check_size(&cx.config, self.endpoint.len() + part.endpoint.len(), size)?;

        // A last part is handed on at once, so it never counts as unfinished.
        let bytes = if part.last { 0 } else { head_len + part.endpoint.len() + part.args.len() };
        cx.memory.check_connection(accounts.unfinished.bytes() + bytes)?;
        if bytes > 0 {
            cx.memory.check(bytes, accounts.total() + bytes, purpose)?;
        }
        cx.memory.charge(&mut self.charge, [&mut accounts.unfinished], bytes);
        self.endpoint.push(part.endpoint);
        self.headers.push(part.args.headers);
        self.body.push(part.args.body);
        Ok(())
    }

    /// Lets go of the read buffers, unless the message has only just begun.
    pub fn compact(&mut self) {
        if mem::replace(&mut self.is_old, true) {
            let parts = [&mut self.endpoint, &mut self.headers, &mut self.body];
            parts.into_iter().for_each(Accumulator::compact);
        }
    }

    /// The endpoint's name, of which `part` has the rest.
    pub fn endpoint_with(&self, part: &Part) -> Name {
        let mut endpoint = self.endpoint.clone().finish();
        endpoint.append(part.endpoint.clone());
        lossy(&endpoint.into_bytes())
    }

    /// Takes all that was gathered as one part, and releases the charge for it.
    pub fn finish(&mut self, memory: &mut MemoryBudget, accounts: &mut ConnectionAccounts) -> Part {
        self.release(memory, Some(accounts));
        let Self { endpoint, headers, body, .. } = mem::take(self);
        let args = Args { headers: headers.finish(), body: body.finish() };
        Part { endpoint: endpoint.finish(), args, in_body: true, last: true, frame: None }
    }

    /// Releases the charge of a message that is given up. Its connection may have closed.
    pub fn release(
        &mut self,
        memory: &mut MemoryBudget,
        accounts: Option<&mut ConnectionAccounts>,
    ) {
        memory.release(&mut self.charge, accounts.map(|accounts| &mut accounts.unfinished));
    }
}
