//! Where the tasks that read and write a stream meet the driver.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tchannel_core::{ErrorCode, StreamId};

use super::{Command, Commands};
use crate::{Body, Bytes, Error};

/// A writer sends this much before it waits to hear from the driver.
const WINDOW: usize = 256 * 1024;
/// What a chunk costs in the driver's queue, besides its bytes.
const OVERHEAD: usize = 512;

#[derive(Default)]
pub(crate) struct Pipe(Mutex<State>);

#[derive(Default)]
struct State {
    /// Known once the driver has started the call.
    id: Option<StreamId>,
    chunks: VecDeque<Bytes>,
    /// How the inbound body has ended.
    end: Option<Result<(), Error>>,
    reader: Option<Waker>,
    /// The writer has used its window, and waits for the next.
    blocked: bool,
    writer: Option<Waker>,
}

impl Pipe {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn id(&self) -> Option<StreamId> {
        self.lock().id
    }

    /// Sends the chunks of `body`, and does not end it. The driver drops the task that runs this
    /// when the stream is over.
    pub async fn send(self: &Arc<Self>, commands: &Commands, mut body: Body) -> Result<(), Error> {
        let mut sent = 0;
        while let Some(chunk) = body.chunk().await? {
            sent += chunk.len() + OVERHEAD;
            let waits = sent >= WINDOW;
            if waits {
                (sent, self.lock().blocked) = (0, true);
            }
            commands.send(Command::Write(Arc::clone(self), chunk, waits));
            if waits {
                poll_fn(|cx| self.poll_unblocked(cx)).await;
            }
        }
        Ok(())
    }

    fn poll_unblocked(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.lock();
        state.writer = state.blocked.then(|| cx.waker().clone());
        if state.blocked { Poll::Pending } else { Poll::Ready(()) }
    }
}

/// The driver's end. A body that it leaves unfinished ends with an error.
pub(super) struct Feed {
    pipe: Arc<Pipe>,
    /// The writer waits, and the engine has no room.
    pub held: bool,
}

impl Feed {
    pub fn new(pipe: Arc<Pipe>, id: StreamId) -> Self {
        pipe.lock().id = Some(id);
        Self { pipe, held: false }
    }

    pub fn push(&self, chunk: Bytes) {
        self.wake(|state| {
            state.chunks.push_back(chunk);
            state.reader.take()
        });
    }

    /// Only the first end counts.
    pub fn end(&self, end: Result<(), Error>) {
        self.wake(|state| {
            state.end.get_or_insert(end);
            state.reader.take()
        });
    }

    /// Empties the pipe, and returns the length of each chunk that it held.
    pub fn drain(&self) -> Vec<usize> {
        self.pipe.lock().chunks.drain(..).map(|chunk| chunk.len()).collect()
    }

    pub fn unblock(&self) {
        self.wake(|state| {
            state.blocked = false;
            state.writer.take()
        });
    }

    fn wake(&self, change: impl FnOnce(&mut State) -> Option<Waker>) {
        let waker = change(&mut self.pipe.lock());
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.end(Err(ErrorCode::Cancelled.with("the call ended before this body did").into()));
    }
}

/// The program's end of an inbound body.
pub(crate) struct Reader {
    pipe: Arc<Pipe>,
    commands: Commands,
    /// The body is a response's.
    of_call: bool,
    done: bool,
    /// Completes if the call's parent on another channel is cancelled.
    pub foreign_parent: Option<BoxFuture<'static, ()>>,
}

impl Reader {
    pub fn new(pipe: Arc<Pipe>, commands: Commands, of_call: bool) -> Self {
        Self { pipe, commands, of_call, done: false, foreign_parent: None }
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Error>>> {
        if self.foreign_parent.take_if(|cancelled| cancelled.poll_unpin(cx).is_ready()).is_some() {
            self.commands.send(Command::Abandon(Arc::clone(&self.pipe), None));
        }
        let mut state = self.pipe.lock();
        if let Some(chunk) = state.chunks.pop_front() {
            if let (Some(id), None) = (state.id, &state.end) {
                self.commands.send(Command::Taken(id, chunk.len()));
            }
            return Poll::Ready(Some(Ok(chunk)));
        }
        let Some(end) = &state.end else {
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let error = end.clone().err().filter(|_| !self.done);
        self.done = true;
        Poll::Ready(error.map(|error| Err(if self.of_call { error.of_call() } else { error })))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.pipe.lock().end.is_none() {
            let pipe = Arc::clone(&self.pipe);
            self.commands.send(match self.of_call {
                true => Command::Abandon(pipe, None),
                false => Command::Discard(pipe),
            });
        }
    }
}
