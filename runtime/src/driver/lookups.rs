//! The lookups of peer files and DNS names that the engine has asked for and still awaits.
//!
//! The engine asks again when a lookup exceeds its time limit, so several attempts for one source
//! may overlap. A late answer still counts, unless a newer attempt has answered first.

use std::collections::BTreeMap;
use std::io;

use tchannel_core::{Lookup, LookupId};
use tokio::task::AbortHandle;

use super::resolver::{MAX_THREADS_PER_NAME, read_file, resolve};
use super::{Command, CommandSender};

/// Names one attempt to look up a source. A source's attempts sort from the oldest to the newest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Attempt {
    source: LookupId,
    serial: u64,
}

#[derive(Default)]
pub(super) struct Lookups {
    pending: BTreeMap<Attempt, AbortHandle>,
    last_serial: u64,
}

impl Lookups {
    /// Starts an attempt, which ends with [`Command::LookedUp`].
    pub fn start(&mut self, source: LookupId, lookup: Lookup, commands: &CommandSender) {
        self.last_serial += 1;
        let attempt = Attempt { source, serial: self.last_serial };
        // With more attempts than threads, one is still queued, and its answer will be as fresh.
        if self.pending_up_to(attempt).len() > MAX_THREADS_PER_NAME {
            return;
        }
        let commands = commands.clone();
        let task = async move { commands.send(Command::LookedUp(attempt, look_up(lookup).await)) };
        self.pending.insert(attempt, tokio::spawn(task).abort_handle());
    }

    /// Ends `attempt` and the older attempts of its source. Returns the source, or `None` if a newer
    /// attempt has answered already.
    pub fn finish(&mut self, attempt: Attempt) -> Option<LookupId> {
        self.pending.remove(&attempt)?;
        for older in self.pending_up_to(attempt) {
            self.pending.remove(&older).inspect(AbortHandle::abort);
        }
        Some(attempt.source)
    }

    fn pending_up_to(&self, newest: Attempt) -> Vec<Attempt> {
        let oldest = Attempt { serial: 0, ..newest };
        self.pending.range(oldest..=newest).map(|(attempt, _)| *attempt).collect()
    }
}

impl Drop for Lookups {
    fn drop(&mut self) {
        self.pending.values().for_each(AbortHandle::abort);
    }
}

/// The answer in the form that [`Lookup`] describes.
async fn look_up(lookup: Lookup) -> io::Result<Vec<u8>> {
    match lookup {
        Lookup::File(path) => read_file(&path).await,
        Lookup::Host(host) => {
            let addresses = resolve(&host, 0).await?;
            Ok(addresses.iter().flat_map(|at| format!("{}\n", at.ip()).into_bytes()).collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The attempts stay pending, because no test yields to their tasks.
    fn start(lookups: &mut Lookups, source: u64) -> Attempt {
        let commands = CommandSender(tokio::sync::mpsc::unbounded_channel().0);
        lookups.start(LookupId(source), Lookup::Host("127.0.0.1".into()), &commands);
        Attempt { source: LookupId(source), serial: lookups.last_serial }
    }

    #[tokio::test]
    async fn a_late_answer_counts_unless_a_newer_one_came_first() {
        let mut lookups = Lookups::default();
        let [other, first, second, third] = [1, 2, 2, 2].map(|source| start(&mut lookups, source));
        assert_eq!(lookups.finish(first), Some(LookupId(2)));
        assert_eq!(lookups.finish(third), Some(LookupId(2)));
        assert_eq!(lookups.finish(second), None);
        assert_eq!(lookups.finish(other), Some(LookupId(1)));
        assert!(lookups.pending.is_empty());
    }

    #[tokio::test]
    async fn the_attempts_for_a_source_that_hangs_are_bounded() {
        let mut lookups = Lookups::default();
        for _ in 0..100 {
            start(&mut lookups, 1);
        }
        assert_eq!(lookups.pending.len(), MAX_THREADS_PER_NAME + 1);
        let other = start(&mut lookups, 2);
        assert_eq!(lookups.finish(other), Some(LookupId(2)));
    }
}
