//! How the rest of the program talks to the driver task.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tchannel_core::{
    Call, CallId, Channel, ConnectionId, Error, ErrorCode, Name, Origin, RequestId, Response,
    Scheme, StreamId,
};
use tokio::net::TcpListener;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::lookups::Attempt;
use super::pipe::Pipe;
use super::socket::Stream;
use crate::handler::Handler;
use crate::{Body, Bytes};

type Action<T> = Box<dyn FnOnce(&mut Channel, Instant) -> T + Send>;

pub(crate) enum Command {
    Call(Box<Call>, Reply),
    Stream(Box<(Call, Body)>, Reply, Arc<Pipe>),
    StartResponse(RequestId, Response),
    /// A chunk, and whether its writer waits to hear of room for more.
    Write(Arc<Pipe>, Bytes, bool),
    Finish(StreamId),
    Taken(StreamId, usize),
    /// Cancels a streamed call, perhaps because its body failed for this cause.
    Abandon(Arc<Pipe>, Option<String>),
    /// Nobody will read the rest of a request's body.
    Discard(Arc<Pipe>),
    /// Has the engine make a call of its own.
    Start(Action<Result<CallId, Error>>, Reply),
    Run(Action<()>),
    /// Asks who sent a request, and for its certificate.
    Identify(RequestId, oneshot::Sender<(Origin, Option<Vec<u8>>)>),
    Cancel(Arc<Slot>),
    Answer(RequestId, Result<Response, Error>),
    /// A handler has left the shared task: for its own, unless it was cancelled.
    Moved(RequestId, Option<AbortHandle>),
    HandlerFailed(RequestId, String),
    Register(Route, Handler),
    Publish(Option<Name>, Arc<tchannel_core::thrift::Schema>),
    Listen(TcpListener, SocketAddr),
    Close(Option<Duration>),
    Accepted(io::Result<(Stream, SocketAddr)>),
    Dialed(ConnectionId, io::Result<Stream>),
    /// A peer file's content or a name's addresses, or why the lookup failed.
    LookedUp(Attempt, io::Result<Vec<u8>>),
    /// The socket may be readable or writable.
    Ready(ConnectionId),
}

pub(crate) struct Route {
    pub service: Option<Name>,
    /// None for the fallback.
    pub endpoint: Option<(Scheme, Name)>,
    pub streamed: bool,
}

/// The sending end of a driver's queue.
#[derive(Clone, Debug)]
pub(crate) struct Commands(pub(super) UnboundedSender<Command>);

impl Commands {
    /// If the driver has ended the command is dropped, which fails any call in it.
    #[inline]
    pub fn send(&self, command: Command) {
        _ = self.0.send(command);
    }

    pub fn run(&self, action: impl FnOnce(&mut Channel, Instant) + Send + 'static) {
        self.send(Command::Run(Box::new(action)));
    }

    /// Gives none if the driver has ended.
    pub fn ask<T: Send + 'static, F: FnOnce(&mut Channel, Instant) -> T + Send + 'static>(
        &self,
        action: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (sender, receiver) = oneshot::channel();
        self.run(|engine, now| _ = sender.send(action(engine, now)));
        async { receiver.await.ok() }
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    pub async fn closed(&self) {
        self.0.closed().await;
    }
}

impl PartialEq for Commands {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

/// Where a caller and the driver meet. Unlike a oneshot channel, it also tells the driver which
/// call to cancel.
#[derive(Default)]
pub(crate) struct Slot(Mutex<SlotState>);

#[derive(Default)]
struct SlotState {
    call: Option<CallId>,
    outcome: Option<Result<Response, Error>>,
    waker: Option<Waker>,
}

impl Slot {
    pub fn call(&self) -> Option<CallId> {
        self.lock().call
    }

    fn lock(&self) -> MutexGuard<'_, SlotState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fill(&self, outcome: Result<Response, Error>) {
        let mut state = self.lock();
        state.outcome = Some(outcome);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

type Callback = Box<dyn FnOnce(Result<Response, Error>) + Send>;

/// The driver's end of a call.
pub(crate) struct Reply {
    to: Option<Receiver>,
    started: bool,
}

enum Receiver {
    Slot(Arc<Slot>),
    Callback(Callback),
}

impl Reply {
    pub fn calling(callback: Callback) -> Self {
        Self { to: Some(Receiver::Callback(callback)), started: false }
    }

    pub fn started(&mut self, call: CallId) {
        self.started = true;
        if let Some(Receiver::Slot(slot)) = &self.to {
            slot.lock().call = Some(call);
        }
    }

    #[inline]
    pub fn send(&mut self, outcome: Result<Response, Error>) {
        match self.to.take() {
            Some(Receiver::Slot(slot)) => slot.fill(outcome),
            Some(Receiver::Callback(callback)) => callback(outcome),
            None => {}
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if self.to.is_some() {
            let code = if self.started { ErrorCode::Cancelled } else { ErrorCode::Declined };
            self.send(Err(code.with("the channel is closed")));
        }
    }
}

/// The caller's end of a call.
pub(crate) struct Pending {
    slot: Arc<Slot>,
    /// Until the call has ended or is cancelled.
    commands: Option<Commands>,
}

impl Pending {
    #[inline]
    pub fn start(commands: &Commands, command: impl FnOnce(Reply) -> Command) -> Self {
        let slot = Arc::<Slot>::default();
        let to = Some(Receiver::Slot(Arc::clone(&slot)));
        commands.send(command(Reply { to, started: false }));
        Self { slot, commands: Some(commands.clone()) }
    }

    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Response, Error>> {
        let mut state = self.slot.lock();
        if let Some(outcome) = state.outcome.take() {
            self.commands = None;
            return Poll::Ready(outcome);
        }
        state.waker = Some(cx.waker().clone());
        Poll::Pending
    }

    pub fn cancel(&mut self) {
        if let Some(commands) = self.commands.take() {
            commands.send(Command::Cancel(Arc::clone(&self.slot)));
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.cancel();
    }
}
