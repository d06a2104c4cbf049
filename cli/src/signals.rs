//! The signals that commands wait for.
//!
//! tokio's `signal` feature must stay off. With it, every runtime reads one pipe that is opened once
//! per process, and the Python module links both this crate and the reporter. A forked child's
//! reporter would hang if the fork came while that pipe was being opened, and would read from the
//! program's own socket if the child had closed the descriptor and used its number again.

use std::io;

use futures_util::StreamExt;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub struct Signals(signal_hook_tokio::Signals);

impl Signals {
    /// Those that stop a server.
    pub fn stop() -> io::Result<Self> {
        signal_hook_tokio::Signals::new([SIGINT, SIGTERM]).map(Self)
    }

    pub fn interrupt() -> io::Result<Self> {
        signal_hook_tokio::Signals::new([SIGINT]).map(Self)
    }

    pub fn hangup() -> io::Result<Self> {
        signal_hook_tokio::Signals::new([SIGHUP]).map(Self)
    }

    /// Waits for the next one.
    pub async fn next(&mut self) {
        self.0.next().await;
    }
}
