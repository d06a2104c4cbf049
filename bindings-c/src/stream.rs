//! Streamed calls of a managed channel, which the program writes and reads with blocking functions.

use std::ffi::c_void;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tchannel_rs::{Body, Error, ResponseFuture, internal};
use tokio::sync::mpsc;

use crate::call::tchannel_call_t;
use crate::channel::tchannel_channel_t;
use crate::channel_thread::Waiter;
use crate::pointers::{copy_bytes, deref, free, new_handle, out_param, tchannel_bytes_t};
use crate::request::Answer;
use crate::response::tchannel_response_t;
use crate::status::{Failure, TCHANNEL_END, guard, tchannel_status_t};

/// A call whose bodies are streams. One thread may write it while another reads it.
pub struct tchannel_stream_t {
    waiter: Waiter,
    upload: Mutex<Option<mpsc::Sender<Bytes>>>,
    pending: Mutex<Option<ResponseFuture<Body>>>,
    head: OnceLock<Answer>,
    download: Mutex<ChunkReader>,
}

/// Lends the program one chunk of an inbound body at a time.
#[derive(Default)]
pub(crate) struct ChunkReader {
    body: Body,
    /// The last chunk read, which the program may still be using.
    chunk: Bytes,
    /// Why the body was cut short. Every later read returns this again.
    error: Option<Error>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn ended(what: &str) -> Failure {
    Failure::new(TCHANNEL_END, format_args!("the {what} has ended"))
}

impl ChunkReader {
    pub fn new(body: Body) -> Self {
        Self { body, ..Self::default() }
    }

    pub fn next(&mut self, waiter: &Waiter) -> Result<tchannel_bytes_t, Failure> {
        match waiter.wait(|| self.body.chunk())? {
            Ok(Some(chunk)) => {
                self.chunk = chunk;
                Ok(tchannel_bytes_t::of(&self.chunk))
            }
            Ok(None) => Err(self.error.clone().map_or_else(|| ended("body"), Into::into)),
            Err(error) => Err(self.error.insert(error).clone().into()),
        }
    }
}

impl tchannel_stream_t {
    /// Waits for the response to begin, unless it has begun already.
    fn head(&self) -> Result<&tchannel_response_t, Failure> {
        self.waiter.check()?;
        let mut pending = lock(&self.pending);
        if let Some(sent) = pending.take() {
            let head = self.waiter.wait(|| sent)?.map(|response| {
                let (head, body) = internal::split(response);
                lock(&self.download).body = body;
                head
            });
            _ = self.head.set(internal::into_answer(head).map(Into::into));
        }
        let head = self.head.get().ok_or_else(|| ended("call"))?;
        Ok(head.as_ref().map_err(Clone::clone)?)
    }
}

/// Starts a call whose bodies are streams, without waiting. Its timeout runs only until the response
/// begins. Any body of `call` is the first chunk. In the scheme "sthrift" a chunk is one item.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_stream(
    channel: *const tchannel_channel_t,
    call: *const tchannel_call_t,
    stream: *mut *mut tchannel_stream_t,
) -> tchannel_status_t {
    guard(|| {
        let (made, channel) = (out_param(stream, "stream")?, deref(channel, "channel")?);
        let tchannel_call_t { core, context, .. } = deref(call, "call")?;
        let (upload, mut chunks) = mpsc::channel(1);
        let body =
            Body::from_stream(stream::poll_fn(move |cx| chunks.poll_recv(cx)).map(Ok::<_, Error>));
        let sent = internal::stream(&channel.channel, core.clone(), body, context.clone());
        *made = new_handle(tchannel_stream_t {
            waiter: channel.waiter(),
            upload: Some(upload).into(),
            pending: Some(sent).into(),
            head: OnceLock::new(),
            download: Mutex::default(),
        });
        Ok(())
    })
}

/// Adds a chunk to the request's body, and blocks while the peer is not reading (backpressure).
/// `TCHANNEL_END` means that the call is over; `tchannel_stream_read` then gives its outcome. Not
/// from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_write(
    stream: *const tchannel_stream_t,
    chunk: *const c_void,
    len: usize,
) -> tchannel_status_t {
    guard(|| {
        let (stream, chunk) = (deref(stream, "stream")?, copy_bytes(chunk, len, "chunk")?);
        let upload = lock(&stream.upload).clone();
        let upload = upload.ok_or_else(|| Failure::invalid("the request's body is finished"))?;
        stream.waiter.wait(|| upload.send(chunk))?.map_err(|_| ended("call"))
    })
}

/// Ends the request's body.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_finish(
    stream: *const tchannel_stream_t,
) -> tchannel_status_t {
    guard(|| deref(stream, "stream").map(|stream| *lock(&stream.upload) = None))
}

/// Waits for the response to begin. For `TCHANNEL_OK` it sets `response` to the headers, and for
/// `TCHANNEL_APPLICATION_ERROR` to the whole answer. `response` belongs to `stream`. Not from a
/// channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_response(
    stream: *const tchannel_stream_t,
    response: *mut *const tchannel_response_t,
) -> tchannel_status_t {
    guard(|| {
        let (response, head) = (out_param(response, "response")?, deref(stream, "stream")?.head()?);
        *response = head;
        head.check()
    })
}

/// Waits for the next `chunk` of the response's body, which lasts until the next read. After the
/// last it returns `TCHANNEL_END`, or the call's error. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_read(
    stream: *const tchannel_stream_t,
    chunk: *mut tchannel_bytes_t,
) -> tchannel_status_t {
    guard(|| {
        let (chunk, stream) = (out_param(chunk, "chunk")?, deref(stream, "stream")?);
        stream.head()?.check()?;
        *chunk = lock(&stream.download).next(&stream.waiter)?;
        Ok(())
    })
}

/// Frees `stream`, and cancels its call unless that has ended.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_free(stream: *mut tchannel_stream_t) {
    // Cancel the call before the upload is dropped, or the peer would take the request's body as
    // complete.
    guard(|| {
        if let Some(stream) = stream.as_ref() {
            drop((lock(&stream.pending).take(), std::mem::take(&mut *lock(&stream.download))));
        }
        Ok(())
    });
    free(stream);
}
