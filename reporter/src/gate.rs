//! Keeps a fork and the reporter's work apart.
//!
//! A lock that the reporter holds at a fork stays locked in the child for good. The C library's
//! resolver has one, and so has standard error: the child would hang at its next lookup or warning.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Work that takes longer is waiting for a name server or a disk, and delays no more forks.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Gate {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    forks: usize,
    /// There are two reporters while one replaces the other.
    working: usize,
    last_entered: Option<Instant>,
}

impl Gate {
    /// A reporter is about to work, once no fork is under way.
    pub fn enter(&self) {
        let opened = self.changed.wait_while(self.lock(), |state| state.forks > 0);
        let mut state = opened.unwrap_or_else(PoisonError::into_inner);
        state.working += 1;
        state.last_entered = Some(Instant::now());
    }

    pub fn leave(&self) {
        self.lock().working -= 1;
        self.changed.notify_all();
    }

    /// Waits until the reporters rest, and keeps them so until `open`.
    pub fn close(&self) {
        let mut state = self.lock();
        state.forks += 1;
        let spent = state.last_entered.map_or(PATIENCE, |entered| entered.elapsed());
        let left = PATIENCE.saturating_sub(spent);
        drop(self.changed.wait_timeout_while(state, left, |state| state.working > 0));
    }

    pub fn open(&self) {
        let mut state = self.lock();
        // Another thread may have made this gate since the fork began.
        state.forks = state.forks.saturating_sub(1);
        self.changed.notify_all();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
