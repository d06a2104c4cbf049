//! The state that one stream shares between the driver and the tasks that read and write it: a
//! queue of inbound chunks, and window-based backpressure for outbound ones.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tchannel_core::{ErrorCode, StreamId};

use super::{Command, CommandSender};
use crate::{Body, Bytes, Error};

/// The bytes that a writer may queue before it waits for the driver.
const WRITE_WINDOW: usize = 256 * 1024;
/// What each chunk counts against the window besides its length, so that tiny chunks are bounded
/// too.
const CHUNK_OVERHEAD: usize = 512;

#[derive(Default)]
pub(crate) struct Pipe(Mutex<PipeState>);

#[derive(Default)]
struct PipeState {
    /// Known once the driver has started the call.
    id: Option<StreamId>,
    chunks: VecDeque<Bytes>,
    /// How the inbound body ended, once it has.
    end: Option<Result<(), Error>>,
    reader: Option<Waker>,
    /// The writer has used up its window, and waits for the driver to renew it.
    blocked: bool,
    writer: Option<Waker>,
}

impl Pipe {
    fn lock(&self) -> MutexGuard<'_, PipeState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn id(&self) -> Option<StreamId> {
        self.lock().id
    }

    /// Sends the chunks of `body`; the caller then ends the stream. If the stream ends first, the
    /// driver aborts the task that runs this.
    pub async fn send(
        self: &Arc<Self>,
        commands: &CommandSender,
        mut body: Body,
    ) -> Result<(), Error> {
        let mut sent = 0;
        while let Some(chunk) = body.chunk().await? {
            sent += chunk.len() + CHUNK_OVERHEAD;
            let waits = sent >= WRITE_WINDOW;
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

/// The driver's end of a pipe. Dropping it ends an unfinished inbound body with an error.
pub(super) struct DriverEnd {
    pipe: Arc<Pipe>,
    /// The writer is blocked until the engine reports the stream as writable.
    pub awaits_room: bool,
}

impl DriverEnd {
    pub fn new(pipe: Arc<Pipe>, id: StreamId) -> Self {
        pipe.lock().id = Some(id);
        Self { pipe, awaits_room: false }
    }

    pub fn push(&self, chunk: Bytes) {
        self.wake(|state| {
            state.chunks.push_back(chunk);
            state.reader.take()
        });
    }

    /// Ends the inbound body, unless it has ended already.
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

    fn wake(&self, change: impl FnOnce(&mut PipeState) -> Option<Waker>) {
        let waker = change(&mut self.pipe.lock());
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for DriverEnd {
    fn drop(&mut self) {
        self.end(Err(ErrorCode::Cancelled.with("the call ended before this body did").into()));
    }
}

/// The program's end of an inbound body.
pub(crate) struct BodyReader {
    pipe: Arc<Pipe>,
    commands: CommandSender,
    /// The body belongs to a response, not to a request.
    is_response: bool,
    /// The body's end was returned once. An error is not repeated.
    end_reported: bool,
    /// Completes if the call's parent on another channel is cancelled.
    pub parent_cancelled: Option<BoxFuture<'static, ()>>,
}

impl BodyReader {
    pub fn new(pipe: Arc<Pipe>, commands: CommandSender, is_response: bool) -> Self {
        Self { pipe, commands, is_response, end_reported: false, parent_cancelled: None }
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Error>>> {
        if self.parent_cancelled.take_if(|cancelled| cancelled.poll_unpin(cx).is_ready()).is_some()
        {
            self.commands.send(Command::CancelStream(Arc::clone(&self.pipe), None));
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
        let error = end.clone().err().filter(|_| !self.end_reported);
        self.end_reported = true;
        Poll::Ready(
            error.map(|error| {
                Err(if self.is_response { error.mark_as_call_outcome() } else { error })
            }),
        )
    }
}

impl Drop for BodyReader {
    fn drop(&mut self) {
        if self.pipe.lock().end.is_none() {
            let pipe = Arc::clone(&self.pipe);
            self.commands.send(match self.is_response {
                true => Command::CancelStream(pipe, None),
                false => Command::DiscardBody(pipe),
            });
        }
    }
}
