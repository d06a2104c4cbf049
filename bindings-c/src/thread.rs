//! The thread that runs a managed channel.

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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Foreign,
    /// Runs a channel, and so may never wait.
    Channel,
    /// Runs handlers, which a closing channel waits for.
    Pool,
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Foreign) };
}

/// Whether the running code was called by this library.
pub(crate) fn in_callback() -> bool {
    ROLE.get() != Role::Foreign
}

/// Lets other threads wait for a channel, also once that has ended.
#[derive(Clone)]
pub(crate) struct Waiter(Handle);

impl Waiter {
    pub fn check(&self) -> Result<(), Failure> {
        if ROLE.get() == Role::Channel {
            return Err(Failure::invalid(
                "a channel's thread cannot wait: use tchannel_channel_call_async, or tchannel_config_set_handler_threads",
            ));
        }
        Ok(())
    }

    /// Waits on the calling thread. `start` runs only if that may wait.
    pub fn wait<F: Future>(&self, start: impl FnOnce() -> F) -> Result<F::Output, Failure> {
        self.check().map(|()| self.0.block_on(start()))
    }
}

pub(crate) struct ChannelThread {
    pub waiter: Waiter,
    /// Tasks that owe a callback. The thread outlasts them.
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
        let (to_close, owed) = (channel.clone(), callbacks.clone());
        let run = move || {
            ROLE.set(Role::Channel);
            block_sigpipe();
            runtime.block_on(async {
                _ = stopped.await;
                to_close.close_within(Duration::ZERO).await;
                owed.close();
                owed.wait().await;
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

    /// Cancels what runs and, unless called by one of them, waits for the last callback.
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
