//! Fork safety: mutual exclusion between `fork` and the reporter thread's work.
//!
//! A lock that the reporter holds during a fork stays locked in the child forever. The C library's
//! resolver and standard error both have locks, so the child would hang at its next DNS lookup or
//! warning. The reporter therefore works only between `enter` and `leave`, and a forking thread
//! calls `close` before the fork and `open` after it.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A reporter that has worked for longer than this is blocked on a name server or a disk. Forks
/// stop waiting for it.
const MAX_FORK_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct ForkGate {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    pending_forks: usize,
    /// Up to two, while a reconfiguration replaces one reporter thread with another.
    active_reporters: usize,
    last_entered: Option<Instant>,
}

impl ForkGate {
    /// Waits until no fork is in progress, then counts the calling reporter as active.
    pub fn enter(&self) {
        let opened = self.changed.wait_while(self.lock(), |state| state.pending_forks > 0);
        let mut state = opened.unwrap_or_else(PoisonError::into_inner);
        state.active_reporters += 1;
        state.last_entered = Some(Instant::now());
    }

    /// Counts the calling reporter as idle.
    pub fn leave(&self) {
        self.lock().active_reporters -= 1;
        self.changed.notify_all();
    }

    /// Waits until all reporters are idle. None can become active again before `open`.
    pub fn close(&self) {
        let mut state = self.lock();
        state.pending_forks += 1;
        let spent = state.last_entered.map_or(MAX_FORK_DELAY, |entered| entered.elapsed());
        let left = MAX_FORK_DELAY.saturating_sub(spent);
        drop(self.changed.wait_timeout_while(state, left, |state| state.active_reporters > 0));
    }

    /// Lets the reporters resume after a fork.
    pub fn open(&self) {
        let mut state = self.lock();
        // There may have been no `close`, if another thread created this gate during the fork.
        state.pending_forks = state.pending_forks.saturating_sub(1);
        self.changed.notify_all();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
