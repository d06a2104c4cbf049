//! Streamed bodies at the managed level, through functions that wait.

use std::ffi::{c_char, c_void};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tchannel_rs::{Body, BoxError, Error, Request, Response, ResponseFuture, internal};
use tokio::sync::{mpsc, oneshot};

use crate::call::tchannel_call_t;
use crate::channel::{tchannel_channel_t, tchannel_handler_fn};
use crate::pointers::{copied, free, handle, output, shared, tchannel_bytes_t, text};
use crate::request::{Answer, Origin, tchannel_request_t};
use crate::response::tchannel_response_t;
use crate::status::{Failure, TCHANNEL_END, guard, tchannel_status_t};
use crate::thread::Waiter;

/// A call whose bodies are streams. One thread may write it while another reads it.
pub struct tchannel_stream_t {
    waiter: Waiter,
    upload: Mutex<Option<mpsc::Sender<Bytes>>>,
    pending: Mutex<Option<ResponseFuture<Body>>>,
    head: OnceLock<Answer>,
    download: Mutex<Reading>,
}

#[derive(Default)]
struct Reading {
    body: Body,
    /// The chunk that the program is looking at.
    chunk: Bytes,
    error: Option<Error>,
}

/// What a streamed request has, besides what every request has.
pub(crate) struct Exchange {
    waiter: Waiter,
    upload: Mutex<Reading>,
    /// The response's head, then its chunks. Its end is the request's answer.
    download: mpsc::Sender<Response>,
    started: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn ended(what: &str) -> Failure {
    Failure::new(TCHANNEL_END, format_args!("the {what} has ended"))
}

impl Reading {
    fn next(&mut self, waiter: &Waiter) -> Result<tchannel_bytes_t, Failure> {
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
        let (made, channel) = (output(stream, "stream")?, shared(channel, "channel")?);
        let tchannel_call_t { core, context, .. } = shared(call, "call")?;
        let (upload, mut chunks) = mpsc::channel(1);
        let body =
            Body::from_stream(stream::poll_fn(move |cx| chunks.poll_recv(cx)).map(Ok::<_, Error>));
        let sent = internal::stream(&channel.channel, core.clone(), body, context.clone());
        *made = handle(tchannel_stream_t {
            waiter: channel.waiter(),
            upload: Some(upload).into(),
            pending: Some(sent).into(),
            head: OnceLock::new(),
            download: Mutex::default(),
        });
        Ok(())
    })
}

/// Adds a chunk to the request's body, and waits while the peer is behind. `TCHANNEL_END` means that
/// the call is over, and reading tells how. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_write(
    stream: *const tchannel_stream_t,
    chunk: *const c_void,
    len: usize,
) -> tchannel_status_t {
    guard(|| {
        let (stream, chunk) = (shared(stream, "stream")?, copied(chunk, len, "chunk")?);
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
    guard(|| shared(stream, "stream").map(|stream| *lock(&stream.upload) = None))
}

/// Waits for the response to begin. For `TCHANNEL_OK` it sets `response` to the headers, and for
/// `TCHANNEL_APPLICATION_ERROR` to the whole answer; that belongs to `stream`. Not from a channel's
/// thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_response(
    stream: *const tchannel_stream_t,
    response: *mut *const tchannel_response_t,
) -> tchannel_status_t {
    guard(|| {
        let (response, head) = (output(response, "response")?, shared(stream, "stream")?.head()?);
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
        let (chunk, stream) = (output(chunk, "chunk")?, shared(stream, "stream")?);
        stream.head()?.check()?;
        *chunk = lock(&stream.download).next(&stream.waiter)?;
        Ok(())
    })
}

/// Frees `stream`, and cancels its call unless that has ended.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_stream_free(stream: *mut tchannel_stream_t) {
    // The cancellation goes first, or the peer would take the request's body for complete.
    guard(|| {
        if let Some(stream) = stream.as_ref() {
            drop((lock(&stream.pending).take(), std::mem::take(&mut *lock(&stream.download))));
        }
        Ok(())
    });
    free(stream);
}

/// As `tchannel_channel_register`, but the handler starts as soon as the request's headers are there.
/// It uses `tchannel_request_read` and `tchannel_request_write`, which wait, so it needs handler
/// threads or one of its own. Its answer ends the response, with any body as the last chunk.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_register_stream(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    scheme: *const c_char,
    endpoint: *const c_char,
    handler: tchannel_handler_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let (channel, endpoint) = (shared(channel, "channel")?, text(endpoint, "endpoint")?);
        let (runner, waiter) = (channel.runner(handler, user_data)?, channel.waiter());
        let serve = move |Request { body, headers, context, .. }| {
            let ((sender, answer), (download, pieces)) = (oneshot::channel(), mpsc::channel(1));
            let upload = Reading { body, ..Reading::default() }.into();
            let exchange =
                Exchange { waiter: waiter.clone(), upload, download, started: false.into() };
            let (origin, exchange) =
                (Origin::Channel(context, Some(sender)), Some(Box::new(exchange)));
            let run =
                runner.run(tchannel_request_t { headers, body: Bytes::new(), origin, exchange });
            async move {
                run.await?;
                respond(pieces, answer).await
            }
        };
        let scheme = channel.scheme(service, text(scheme, "scheme")?)?;
        scheme.register_stream(endpoint, serve).map_err(Failure::invalid)
    })
}

async fn respond(
    mut pieces: mpsc::Receiver<Response>,
    answer: oneshot::Receiver<Answer>,
) -> Result<Response<Body>, BoxError> {
    let last = async { Ok::<_, BoxError>(internal::from_answer(answer.await?.map(Into::into))?) };
    let Some(head) = pieces.recv().await else {
        let response = last.await?;
        let body = response.body.clone().into();
        return Ok(internal::join(response, body));
    };
    let edge = |body: Result<Bytes, BoxError>| {
        std::future::ready(Some(body).filter(|body| !body.as_ref().is_ok_and(Bytes::is_empty)))
    };
    let first = stream::iter([Ok(head.body.clone())]).filter_map(edge);
    let chunks = stream::poll_fn(move |cx| pieces.poll_recv(cx)).map(|piece| Ok(piece.body));
    let last = stream::once(async { Ok(last.await?.body) }).filter_map(edge);
    Ok(internal::join(head, Body::from_stream(first.chain(chunks).chain(last))))
}

unsafe fn exchange<'a>(request: *const tchannel_request_t) -> Result<&'a Exchange, Failure> {
    let exchange = shared(request, "request")?.exchange.as_deref();
    exchange
        .ok_or_else(|| Failure::invalid("the request is not from tchannel_channel_register_stream"))
}

impl Exchange {
    /// Returns false if the response has begun already.
    fn start(&self, head: Response) -> bool {
        let first = !self.started.swap(true, Ordering::Relaxed);
        // Nothing is queued before the head, and a request that has ended needs none.
        first.then(|| self.download.try_send(head)).is_some()
    }
}

/// As `tchannel_stream_read`, for the body of a streamed request.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_read(
    request: *const tchannel_request_t,
    chunk: *mut tchannel_bytes_t,
) -> tchannel_status_t {
    guard(|| {
        let (chunk, exchange) = (output(chunk, "chunk")?, exchange(request)?);
        *chunk = lock(&exchange.upload).next(&exchange.waiter)?;
        Ok(())
    })
}

/// Begins the response to a streamed request, which stops the caller's timeout. Any body of
/// `response` is the first chunk. The caller keeps `response`, which is no application error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_start_response(
    request: *const tchannel_request_t,
    response: *const tchannel_response_t,
) -> tchannel_status_t {
    guard(|| {
        let head = internal::from_answer(Ok(shared(response, "response")?.clone().into()))
            .map_err(|_| Failure::invalid("an application error is given whole, as the answer"))?;
        exchange(request)?
            .start(head)
            .then_some(())
            .ok_or_else(|| Failure::invalid("the response has begun"))
    })
}

/// As `tchannel_stream_write`, for the response to a streamed request, which begins without headers
/// if it has not yet.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_write(
    request: *const tchannel_request_t,
    chunk: *const c_void,
    len: usize,
) -> tchannel_status_t {
    guard(|| {
        let (exchange, chunk) = (exchange(request)?, copied(chunk, len, "chunk")?);
        exchange.waiter.check()?;
        exchange.start(Response::default());
        let sent = exchange.waiter.wait(|| exchange.download.send(Response::new(chunk)))?;
        sent.map_err(|_| ended("request"))
    })
}
