//! The driver's sockets.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Instant;

use bytes::{Buf, BytesMut};
use tchannel_core::{Channel, ConnectionId};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::io::poll_read_buf;

use super::{Command, Commands};

/// All sockets read into one buffer, so an idle connection holds none.
const READ_BUFFER: usize = 256 * 1024;

pub(crate) enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Plain(socket) => socket.local_addr(),
            Self::Tls(secured) => secured.get_ref().0.local_addr(),
        }
    }

    #[inline]
    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        match self {
            Self::Plain(socket) => Pin::new(socket),
            Self::Tls(secured) => Pin::new(&mut **secured),
        }
    }
}

pub(super) struct Socket {
    stream: Stream,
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
    pub fn new(stream: Stream, id: ConnectionId, commands: Commands) -> Self {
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
        let read = match &mut self.stream {
            Stream::Plain(socket) => poll_read_buf(Pin::new(socket), cx, buffer),
            Stream::Tls(secured) => poll_read_buf(Pin::new(secured), cx, buffer),
        };
        match read {
            Poll::Pending => {}
            // Both protocols have lengths, so a missing close_notify hides nothing.
            Poll::Ready(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                self.fail(now, engine, &error)
            }
            Poll::Ready(Ok(0) | Err(_)) => engine.handle_closed(now, self.id, None),
            Poll::Ready(Ok(count)) => {
                engine.handle_read(now, self.id, buffer.split().freeze());
                let Stream::Plain(socket) = &self.stream else { return true };
                // After a short read this makes no system call: it only registers the waker.
                return count == room || socket.poll_read_ready(cx).is_ready();
            }
        }
        false
    }

    /// Writes one batch. Returns true if the socket could take more.
    pub fn write(&mut self, now: Instant, engine: &mut Channel) -> bool {
        let written = self.poll_batch(now, engine);
        self.unwritten = matches!(written, Poll::Pending | Poll::Ready(Ok(true)));
        if let Poll::Ready(Err(error)) = &written {
            self.fail(now, engine, error);
        }
        matches!(written, Poll::Ready(Ok(true)))
    }

    /// TLS holds bytes back, so it is flushed before the engine learns that all is written.
    #[inline]
    fn poll_batch(&mut self, now: Instant, engine: &mut Channel) -> Poll<io::Result<bool>> {
        let (cx, mut stream) = (&mut Context::from_waker(&self.waker), self.stream.writer());
        ready!(stream.as_mut().poll_flush(cx))?;
        let Some(output) = engine.poll_output(now, self.id) else { return Poll::Ready(Ok(false)) };
        // `send` costs less than `writev`.
        let count = match output.as_contiguous() {
            Some(bytes) => ready!(stream.as_mut().poll_write(cx, bytes))?,
            None => {
                let mut slices = [IoSlice::new(&[]); 64];
                let used = output.chunks_vectored(&mut slices);
                ready!(stream.as_mut().poll_write_vectored(cx, &slices[..used]))?
            }
        };
        output.advance(count);
        ready!(stream.poll_flush(cx))?;
        Poll::Ready(Ok(engine.poll_output(now, self.id).is_some()))
    }

    pub fn shut_down(&mut self) {
        // This is nearly always done at once. If not, the engine's timer closes the socket.
        _ = self.stream.writer().poll_shutdown(&mut Context::from_waker(&self.waker));
    }

    /// A client's verified certificate, in DER.
    pub fn certificate(&self) -> Option<Vec<u8>> {
        let Stream::Tls(secured) = &self.stream else { return None };
        let TlsStream::Server(secured) = &**secured else { return None };
        Some(secured.get_ref().1.peer_certificates()?.first()?.to_vec())
    }

    fn fail(&self, now: Instant, engine: &mut Channel, error: &io::Error) {
        engine.handle_closed(now, self.id, Some(&error.to_string()));
    }
}
