//! The driver's sockets, and the tasks that make them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tchannel_core::{Address, Channel, ConnectionId};
use tokio::io::AsyncWrite;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::io::{poll_read_buf, poll_write_buf};

use super::{Command, Commands};

/// All sockets read into one buffer, so an idle connection holds none.
const READ_BUFFER: usize = 256 * 1024;
/// Accepting fails mostly for want of descriptors, which trying again at once does not cure.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(200);

pub(super) struct Socket {
    stream: TcpStream,
    id: ConnectionId,
    /// Queues [`Command::Ready`], so that the driver polls only the sockets that have news.
    waker: Waker,
    pub paused: bool,
    /// It waits for its turn to be read.
    pub queued: bool,
    /// There is output that the socket could not take yet.
    pub unwritten: bool,
}

struct Readiness(ConnectionId, Commands);

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.1.send(Command::Ready(self.0));
    }
}

impl Socket {
    pub fn new(stream: TcpStream, id: ConnectionId, commands: Commands) -> Self {
        // Writes are batched already. If this fails the socket is dead, and reading will say so.
        _ = stream.set_nodelay(true);
        let waker = Waker::from(Arc::new(Readiness(id, commands)));
        Self { stream, id, waker, paused: false, queued: false, unwritten: false }
    }

    /// Reads once. Returns true if the socket has to be polled again.
    pub fn read(&mut self, now: Instant, engine: &mut Channel, buffer: &mut BytesMut) -> bool {
        if buffer.capacity() < READ_BUFFER / 4 {
            buffer.reserve(READ_BUFFER);
        }
        let cx = &mut Context::from_waker(&self.waker);
        let room = buffer.capacity();
        match poll_read_buf(Pin::new(&mut self.stream), cx, buffer) {
            Poll::Pending => {}
            Poll::Ready(Ok(0)) => engine.handle_closed(now, self.id, None),
            Poll::Ready(Err(error)) => self.fail(now, engine, &error),
            Poll::Ready(Ok(count)) => {
                engine.handle_read(now, self.id, buffer.split().freeze());
                // After a short read this makes no system call: it only registers the waker.
                return count == room || self.stream.poll_read_ready(cx).is_ready();
            }
        }
        false
    }

    /// Writes one batch. Returns true if the socket could take more.
    pub fn write(&mut self, now: Instant, engine: &mut Channel) -> bool {
        let cx = &mut Context::from_waker(&self.waker);
        if let Some(output) = engine.poll_output(now, self.id) {
            self.unwritten = true;
            let stream = Pin::new(&mut self.stream);
            // `send` costs less than `writev`.
            let written = match output.as_contiguous() {
                Some(bytes) => stream.poll_write(cx, bytes).map_ok(|count| output.advance(count)),
                None => poll_write_buf(stream, cx, output).map_ok(drop),
            };
            match written {
                Poll::Pending => return false,
                Poll::Ready(Ok(())) if engine.poll_output(now, self.id).is_some() => return true,
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(error)) => self.fail(now, engine, &error),
            }
        }
        self.unwritten = false;
        false
    }

    pub fn shut_down(&mut self) {
        // For TCP this is done at once. If it fails, the engine's timer closes the socket.
        _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(&self.waker));
    }

    fn fail(&self, now: Instant, engine: &mut Channel, error: &io::Error) {
        engine.handle_closed(now, self.id, Some(&error.to_string()));
    }
}

/// A name is resolved on tokio's blocking pool, and each of its addresses is tried.
pub(super) async fn dial(id: ConnectionId, address: Address, commands: Commands) {
    let stream = TcpStream::connect((address.host.as_str(), address.port)).await;
    commands.send(Command::Dialed(id, stream));
}

pub(super) async fn accept(listener: TcpListener, commands: Commands) {
    while !commands.is_closed() {
        let accepted = listener.accept().await;
        let failed = accepted.as_ref().is_err_and(|e| e.kind() != io::ErrorKind::ConnectionAborted);
        commands.send(Command::Accepted(accepted));
        if failed {
            tokio::time::sleep(ACCEPT_BACKOFF).await;
        }
    }
}
