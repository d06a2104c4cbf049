//! The thread and the tokio runtime behind a managed channel, and which threads may block on them.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Duration;
use std::{io, mem, ptr};

use tchannel_rs::{Channel, internal};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio_util::task::TaskTracker;

use crate::config::tchannel_config_t;
use crate::status::{Failure, TCHANNEL_INTERNAL};

/// Pool threads beyond those for handlers. They flush spans and load the system's TLS authorities.
const EXTRA_POOL_THREADS: usize = 64;

/// What the current thread is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// One of the program's own threads.
    Program,
    /// Runs a channel's driver. Blocking it would deadlock.
    Channel,
    /// Runs handlers. It may block, but not on the drain, which waits for those handlers.
    Pool,
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Program) };
}

/// Whether the current thread is one of the library's, so that the program's code on it is a
/// callback.
pub(crate) fn in_callback() -> bool {
    ROLE.get() != Role::Program
}

/// Blocks other threads on a channel's futures, even after the channel has ended.
#[derive(Clone)]
pub(crate) struct Waiter(Handle);

impl Waiter {
    /// Fails if the current thread may not block.
    pub fn check(&self) -> Result<(), Failure> {
        if ROLE.get() == Role::Channel {
            return Err(Failure::invalid(
                "a channel's thread cannot wait: use tchannel_channel_call_async, or tchannel_config_set_handler_threads",
            ));
        }
        Ok(())
    }

    /// Blocks the current thread on the future that `start` makes. If the thread may not block,
    /// `start` is not run.
    pub fn wait<F: Future>(&self, start: impl FnOnce() -> F) -> Result<F::Output, Failure> {
        self.check().map(|()| self.0.block_on(start()))
    }
}

pub(crate) struct ChannelThread {
    pub waiter: Waiter,
    /// Tasks that have yet to run a callback. The thread ends only after them.
    pub callbacks: TaskTracker,
    id: ThreadId,
    running: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

impl ChannelThread {
    pub fn start(config: &tchannel_config_t) -> Result<(Self, Channel), Failure> {
        let failed = |error: io::Error| {
            Failure::new(TCHANNEL_INTERNAL, format_args!("cannot start: {error}"))
        };
        let builder = config.builder()?;
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(config.handler_threads + EXTRA_POOL_THREADS)
            .thread_name("tchannel-pool")
            .on_thread_start(|| ROLE.set(Role::Pool))
            .build()
            .map_err(failed)?;
        let entered = runtime.enter();
        let channel = internal::start(builder, config.logger.clone()).map_err(Failure::invalid)?;
        drop(entered);

        let (stop, stopped) = oneshot::channel();
        let (handle, callbacks) = (runtime.handle().clone(), TaskTracker::new());
        let (to_close, callbacks_owed) = (channel.clone(), callbacks.clone());
        let run = move || {
            ROLE.set(Role::Channel);
            block_sigpipe();
            runtime.block_on(async {
                _ = stopped.await;
                to_close.close_within(Duration::ZERO).await;
                callbacks_owed.close();
                callbacks_owed.wait().await;
            });
        };
        let thread = thread::Builder::new().name("tchannel".into()).spawn(run).map_err(failed)?;
        Ok((
            Self {
                waiter: Waiter(handle),
                callbacks,
                id: thread.thread().id(),
                running: Some((stop, thread)).into(),
            },
            channel,
        ))
    }

    pub fn is_current(&self) -> bool {
        ROLE.get() == Role::Channel && thread::current().id() == self.id
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.callbacks.spawn_on(task, &self.waiter.0);
    }

    /// Cancels all calls and handlers. Waits for the last callback, unless called from a callback.
    pub fn stop(&self) {
        let running = self.running.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some((stop, thread)) = running {
            drop(stop);
            if !in_callback() {
                _ = thread.join();
            }
        }
    }
}

/// `writev` to a closed socket raises SIGPIPE, which ends a C program that has not asked otherwise.
fn block_sigpipe() {
    // SAFETY: the set is initialized by `sigemptyset` before it is read.
    unsafe {
        let mut signals = mem::zeroed();
        libc::sigemptyset(&mut signals);
        libc::sigaddset(&mut signals, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &signals, ptr::null_mut());
    }
}
