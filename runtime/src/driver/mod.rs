//! The task that owns a channel's engine and all its sockets.
//!
//! Nothing else touches the engine, so it needs no lock. Callers and handlers are tasks of their
//! own, on any thread, and reach it through a queue.

mod command;
mod jobs;
mod lookups;
mod network;
mod pipe;
mod resolver;
mod socket;
mod streams;

use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{self, Poll};
use std::time::Instant;

use bytes::BytesMut;
use foldhash::HashMap;
use tchannel_core::driver::TimerState;
use tchannel_core::stats::Stats;
use tchannel_core::text::printable;
use tchannel_core::{
    CallId, Channel, ConnectionId, Error, ErrorCode, Event, Level, RequestId, StreamId,
};
use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::Sleep;

pub(crate) use self::command::{Command, Commands, Pending, Reply, Route};
use self::jobs::{Jobs, Pace};
use self::lookups::Lookups;
pub(crate) use self::network::Network;
pub(crate) use self::pipe::{Pipe, Reader};
pub(crate) use self::resolver::resolve;
use self::socket::Socket;
use self::streams::Streamed;
use crate::Context;
use crate::handler::Handler;
use crate::internal::Logger;

/// Commands taken in one turn, so that sockets and timers get theirs too.
const COMMANDS_PER_TURN: usize = 512;

pub(crate) fn spawn(
    engine: Channel,
    network: Network,
    logger: Logger,
    last_stats: Arc<OnceLock<Stats>>,
) -> Result<Commands, Error> {
    let runtime = Handle::try_current().map_err(|_| {
        ErrorCode::Unexpected.with("a channel must be started inside a tokio runtime")
    })?;
    let (sender, queue) = unbounded_channel();
    let commands = Commands(sender);
    let driver = Driver {
        engine,
        network,
        logger,
        commands: commands.clone(),
        queue,
        batch: Vec::new(),
        handlers: Vec::new(),
        jobs: Jobs::default(),
        calls: HashMap::default(),
        requests: HashMap::default(),
        streams: HashMap::default(),
        sockets: HashMap::default(),
        dials: HashMap::default(),
        lookups: Lookups::default(),
        acceptor: None,
        readable: VecDeque::new(),
        writable: BTreeSet::new(),
        read_buffer: BytesMut::new(),
        timer: Box::pin(tokio::time::sleep(Default::default())),
        timer_state: TimerState::default(),
        expected: 0,
        closed: false,
    };
    runtime.spawn(driver.run(last_stats));
    Ok(commands)
}

struct Driver {
    engine: Channel,
    network: Network,
    logger: Logger,
    commands: Commands,
    queue: UnboundedReceiver<Command>,
    batch: Vec<Command>,
    handlers: Vec<(Handler, Arc<Pace>)>,
    jobs: Jobs,
    calls: HashMap<CallId, Reply>,
    requests: HashMap<RequestId, (Context, Option<AbortHandle>)>,
    streams: HashMap<StreamId, Streamed>,
    sockets: HashMap<ConnectionId, Socket>,
    dials: HashMap<ConnectionId, AbortHandle>,
    lookups: Lookups,
    acceptor: Option<JoinHandle<()>>,
    readable: VecDeque<ConnectionId>,
    writable: BTreeSet<ConnectionId>,
    read_buffer: BytesMut,
    timer: Pin<Box<Sleep>>,
    timer_state: TimerState,
    /// Tasks that we woke and have not heard from. Each is likely to add to the next write.
    expected: usize,
    closed: bool,
}

impl Driver {
    async fn run(mut self, last_stats: Arc<OnceLock<Stats>>) {
        poll_fn(|cx| self.turn(cx)).await;
        last_stats.get_or_init(|| self.engine.stats().clone());
        // The port is free by the time that `close` returns.
        if let Some(acceptor) = self.acceptor.take() {
            _ = acceptor.await;
        }
    }

    fn turn(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let mut batch = mem::take(&mut self.batch);
        while batch.len() < COMMANDS_PER_TURN
            && self.queue.poll_recv_many(cx, &mut batch, COMMANDS_PER_TURN).is_ready()
        {}
        let mut again = batch.len() >= COMMANDS_PER_TURN;
        let now = Instant::now();
        batch.drain(..).for_each(|command| self.apply(now, command));
        self.batch = batch;

        // tokio runs us right after the first of those tasks. Let the others run before writing.
        if mem::take(&mut self.expected) > 0 && self.engine.wants_write() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.write(now);
        self.read(now);
        self.engine.handle_timeout(now);
        again |= self.dispatch();
        if self.closed {
            return Poll::Ready(());
        }
        again |=
            self.engine.wants_write() || !self.readable.is_empty() || !self.writable.is_empty();
        again &= !self.jobs.end_turn(now, again);
        if self.poll_timer(cx).is_ready() || again {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn apply(&mut self, now: Instant, command: Command) {
        match command {
            Command::Call(call, reply) => {
                let started = self.engine.call(now, *call);
                self.track(started, reply);
            }
            Command::Stream(call, reply, pipe) => {
                self.start_stream(now, call.0, reply, pipe, call.1)
            }
            Command::StartResponse(id, head) => self.engine.start_response(now, id, head),
            Command::Write(pipe, chunk, waits) => self.write_chunk(now, &pipe, chunk, waits),
            Command::Finish(id) => self.engine.finish(now, id),
            Command::Taken(id, len) => self.engine.taken(now, id, len),
            Command::Abandon(pipe, cause) => self.abandon(now, &pipe, cause),
            Command::Discard(pipe) => self.discard(now, &pipe),
            Command::Start(start, reply) => {
                let started = start(&mut self.engine, now);
                self.track(started, reply);
            }
            Command::Run(action) => action(&mut self.engine, now),
            Command::Identify(id, sender) => {
                if let Some(origin) = self.engine.origin(id) {
                    let certificate =
                        self.sockets.get(&origin.connection).and_then(Socket::certificate);
                    _ = sender.send((origin, certificate));
                }
            }
            Command::Cancel(slot) => {
                slot.call().into_iter().for_each(|id| self.engine.cancel(now, id))
            }
            Command::Answer(id, answer) => {
                self.expected = self.expected.saturating_sub(1);
                self.requests.remove(&id);
                self.streams.remove(&id.into());
                self.engine.answer(now, id, answer);
            }
            Command::Moved(id, task) => match self.requests.get_mut(&id) {
                Some((_, slot)) => *slot = task,
                None => task.iter().for_each(AbortHandle::abort),
            },
            Command::HandlerFailed(id, cause) => {
                self.requests.remove(&id);
                self.streams.remove(&id.into());
                self.engine.handler_failed(now, id, cause);
            }
            Command::Register(Route { service, endpoint, streamed }, handler) => {
                let route = endpoint.as_ref().map(|(scheme, name)| (scheme.clone(), name.as_str()));
                let id = match route {
                    Some((scheme, name)) if streamed => {
                        self.engine.register_stream(service.as_deref(), scheme, name)
                    }
                    route => self.engine.register(service.as_deref(), route),
                };
                let id = id.expect("the route was checked");
                let handler = (handler, Arc::default());
                match self.handlers.get_mut(id.0 as usize) {
                    Some(old) => *old = handler,
                    None => self.handlers.push(handler),
                }
            }
            Command::Publish(service, schema) => self.engine.publish(service.as_deref(), &schema),
            // `close` overtook `listen`, and would have stopped this listener anyway.
            Command::Listen(..) if !self.engine.is_open() => {}
            Command::Listen(listener, address) => {
                self.engine.handle_listening(address);
                self.acceptor = Some(tokio::spawn(
                    self.network.clone().accept(listener, self.commands.clone()),
                ));
            }
            Command::Close(timeout) => {
                self.acceptor.iter().for_each(JoinHandle::abort);
                self.engine.close(now, timeout);
            }
            Command::Accepted(accepted) => {
                match accepted
                    .and_then(|(stream, remote)| Ok((stream.local_addr()?, remote, stream)))
                {
                    Ok((local, remote, stream)) => {
                        let id = self.engine.handle_accepted(now, local, remote);
                        self.adopt(id, stream);
                    }
                    Err(error) => (self.logger)(
                        log::Level::Warn,
                        &printable(&format!("cannot accept: {error}")),
                    ),
                }
            }
            Command::Dialed(id, _) if self.dials.remove(&id).is_none() => {}
            Command::Dialed(id, dialed) => match dialed.and_then(|s| Ok((s.local_addr()?, s))) {
                Ok((local, stream)) => {
                    self.engine.handle_connected(now, id, local);
                    self.adopt(id, stream);
                }
                Err(error) => self.engine.handle_closed(now, id, Some(&error.to_string())),
            },
            Command::LookedUp(attempt, answer) => {
                if let Some(id) = self.lookups.finish(attempt) {
                    let answer = answer.map_err(|why| why.to_string());
                    self.engine.handle_lookup(now, id, answer.as_deref().map_err(String::as_str));
                }
            }
            Command::Ready(id) => {
                if self.sockets.get(&id).is_some_and(|socket| socket.unwritten) {
                    self.writable.insert(id);
                }
                self.want_read(id);
            }
        }
    }

    fn track(&mut self, started: Result<CallId, Error>, mut reply: Reply) {
        self.expected = self.expected.saturating_sub(1);
        match started {
            Ok(id) => {
                reply.started(id);
                self.calls.insert(id, reply);
            }
            Err(error) => reply.send(Err(error)),
        }
    }

    fn adopt(&mut self, id: ConnectionId, stream: socket::Stream) {
        self.sockets.insert(id, Socket::new(stream, id, self.commands.clone()));
        self.want_read(id);
    }

    fn want_read(&mut self, id: ConnectionId) {
        if self.sockets.get_mut(&id).is_some_and(|socket| !mem::replace(&mut socket.queued, true)) {
            self.readable.push_back(id);
        }
    }

    /// Reads one socket in a turn. Its peer then has the answer while the others are read, and the
    /// task that the read wakes runs next on this thread.
    fn read(&mut self, now: Instant) {
        let Some(id) = self.readable.pop_front() else { return };
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        socket.queued = !socket.paused && socket.read(now, &mut self.engine, &mut self.read_buffer);
        self.readable.extend(socket.queued.then_some(id));
    }

    fn write(&mut self, now: Instant) {
        let Self { writable, sockets, engine, .. } = self;
        let write = |id: &ConnectionId, sockets: &mut HashMap<_, Socket>, engine: &mut Channel| {
            sockets.get_mut(id).is_some_and(|socket| socket.write(now, engine))
        };
        writable.retain(|id| write(id, sockets, engine));
        while let Some(id) = engine.poll_writable() {
            if write(&id, sockets, engine) {
                writable.insert(id);
            }
        }
    }

    /// Acts on one turn's events. Returns true if there may be more.
    fn dispatch(&mut self) -> bool {
        for _ in 0..self.engine.turn_len() {
            let Some(event) = self.engine.poll_event() else { return false };
            match event {
                Event::Request(request) => {
                    let (id, (handler, pace)) =
                        (request.id, &self.handlers[request.handler.0 as usize]);
                    let pipe = request.streamed.then(Arc::<Pipe>::default);
                    if let Some(pipe) = pipe.clone() {
                        self.streams.insert(id.into(), Streamed::new(pipe, id.into()));
                    }
                    let (context, args) = Context::new(self.commands.clone(), request);
                    let job = handler(context.clone(), args, pipe);
                    let task = self.jobs.start(job, &context, Arc::clone(pace));
                    self.requests.insert(id, (context, task));
                    self.expected += 1;
                }
                Event::Head(id, head) => {
                    if let Some(mut reply) = self.calls.remove(&id) {
                        reply.send(Ok(head));
                    }
                }
                Event::Chunk(id, chunk) => self.on_chunk(id, chunk),
                Event::End(id) => {
                    self.streams.get(&id.into()).inspect(|streamed| streamed.feed.end(Ok(())));
                }
                Event::Writable(id) => self.on_writable(id),
                Event::Response(id, outcome) => {
                    let outcome = self.end_stream(id, outcome);
                    if let Some(mut reply) = self.calls.remove(&id) {
                        reply.send(outcome);
                    }
                    self.expected += 1;
                }
                Event::Cancelled(id, error) => {
                    self.streams
                        .remove(&id.into())
                        .inspect(|streamed| streamed.feed.end(Err(error.into())));
                    if let Some((context, task)) = self.requests.remove(&id) {
                        context.cancel();
                        task.iter().for_each(AbortHandle::abort);
                    }
                }
                Event::Connect(id, address, name) => {
                    let dial = self.network.clone().dial(id, address, name, self.commands.clone());
                    self.dials.insert(id, tokio::spawn(dial).abort_handle());
                }
                Event::Lookup(id, lookup) => self.lookups.start(id, lookup, &self.commands),
                Event::PauseReading(id) | Event::ResumeReading(id) => {
                    if let Some(socket) = self.sockets.get_mut(&id) {
                        socket.paused = matches!(event, Event::PauseReading(_));
                        self.want_read(id);
                    }
                }
                Event::Shutdown(id) => {
                    self.sockets.get_mut(&id).into_iter().for_each(Socket::shut_down)
                }
                Event::Close(id) => {
                    self.sockets.remove(&id);
                    self.dials.remove(&id).iter().for_each(AbortHandle::abort);
                }
                Event::Log(level, line) => (self.logger)(log_level(level), &line),
                Event::Closed => self.closed = true,
            }
        }
        true
    }

    /// Sets the timer for the next deadline of the engine or the scheduler. Ready if it has fired.
    fn poll_timer(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let deadline = self.engine.poll_timeout().into_iter().chain(self.jobs.due).min();
        if let Some(due) = self.timer_state.rearm(deadline) {
            self.timer.as_mut().reset(due.into());
        }
        if !self.timer_state.is_armed() {
            return Poll::Pending;
        }
        self.timer.as_mut().poll(cx).map(|()| self.timer_state.fired())
    }
}

fn log_level(level: Level) -> log::Level {
    match level {
        Level::Debug => log::Level::Debug,
        Level::Warn => log::Level::Warn,
        Level::Error => log::Level::Error,
    }
}
