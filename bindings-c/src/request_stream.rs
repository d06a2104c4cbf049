//! Streamed requests of a managed channel, which a handler reads and answers with blocking functions.

use std::ffi::{c_char, c_void};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tchannel_rs::{Body, BoxError, Request, Response, internal};
use tokio::sync::{mpsc, oneshot};

use crate::channel::tchannel_channel_t;
use crate::channel_handler::tchannel_handler_fn;
use crate::channel_thread::Waiter;
use crate::pointers::{copy_bytes, deref, out_param, tchannel_bytes_t, utf8};
use crate::request::{Answer, RequestSource, tchannel_request_t};
use crate::response::tchannel_response_t;
use crate::status::{Failure, guard, tchannel_status_t};
use crate::stream::{ChunkReader, ended, lock};

/// The two bodies of a streamed request.
pub(crate) struct RequestStream {
    waiter: Waiter,
    upload: Mutex<ChunkReader>,
    /// Carries the response's head, and then its chunks. Answering the request closes it.
    download: mpsc::Sender<Response>,
    started: AtomicBool,
}

/// As `tchannel_channel_register`, but the handler starts as soon as the request's headers have
/// arrived. `tchannel_request_read` and `tchannel_request_write` block, so the handler needs
/// handler threads or a thread of its own. Its answer ends the response, with any body as the last
/// chunk.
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
        let (channel, endpoint) = (deref(channel, "channel")?, utf8(endpoint, "endpoint")?);
        let (runner, waiter) = (channel.runner(handler, user_data)?, channel.waiter());
        let serve = move |Request { body, headers, context, .. }| {
            let ((sender, answer), (download, pieces)) = (oneshot::channel(), mpsc::channel(1));
            let upload = ChunkReader::new(body).into();
            let stream =
                RequestStream { waiter: waiter.clone(), upload, download, started: false.into() };
            let (source, stream) =
                (RequestSource::Channel(context, Some(sender)), Some(Box::new(stream)));
            let run =
                runner.run(tchannel_request_t { headers, body: Bytes::new(), source, stream });
            async move {
                run.await?;
                streamed_response(pieces, answer).await
            }
        };
        let scheme = channel.scheme(service, utf8(scheme, "scheme")?)?;
        scheme.register_stream(endpoint, serve).map_err(Failure::invalid)
    })
}

/// Joins the head, the chunks and the final answer into the runtime's streamed response.
async fn streamed_response(
    mut pieces: mpsc::Receiver<Response>,
    answer: oneshot::Receiver<Answer>,
) -> Result<Response<Body>, BoxError> {
    let last = async { Ok::<_, BoxError>(internal::from_answer(answer.await?.map(Into::into))?) };
    let Some(head) = pieces.recv().await else {
        let response = last.await?;
        let body = response.body.clone().into();
        return Ok(internal::join(response, body));
    };
    let unless_empty = |body: Result<Bytes, BoxError>| {
        std::future::ready(Some(body).filter(|body| !body.as_ref().is_ok_and(Bytes::is_empty)))
    };
    let first = stream::iter([Ok(head.body.clone())]).filter_map(unless_empty);
    let chunks = stream::poll_fn(move |cx| pieces.poll_recv(cx)).map(|piece| Ok(piece.body));
    let last = stream::once(async { Ok(last.await?.body) }).filter_map(unless_empty);
    Ok(internal::join(head, Body::from_stream(first.chain(chunks).chain(last))))
}

unsafe fn stream_of<'a>(request: *const tchannel_request_t) -> Result<&'a RequestStream, Failure> {
    let stream = deref(request, "request")?.stream.as_deref();
    stream
        .ok_or_else(|| Failure::invalid("the request is not from tchannel_channel_register_stream"))
}

impl RequestStream {
    /// Returns false if the response has begun already.
    fn start(&self, head: Response) -> bool {
        let first = !self.started.swap(true, Ordering::Relaxed);
        // The queue is empty before the head, so this fails only if the request has ended.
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
        let (chunk, stream) = (out_param(chunk, "chunk")?, stream_of(request)?);
        *chunk = lock(&stream.upload).next(&stream.waiter)?;
        Ok(())
    })
}

/// Begins the response to a streamed request, which stops the caller's timeout. Any body of
/// `response` is the first chunk. `response` must not be an application error, and the caller keeps
/// it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_start_response(
    request: *const tchannel_request_t,
    response: *const tchannel_response_t,
) -> tchannel_status_t {
    guard(|| {
        let head = internal::from_answer(Ok(deref(response, "response")?.clone().into()))
            .map_err(|_| Failure::invalid("an application error is given whole, as the answer"))?;
        stream_of(request)?
            .start(head)
            .then_some(())
            .ok_or_else(|| Failure::invalid("the response has begun"))
    })
}

/// As `tchannel_stream_write`, for the response to a streamed request. A response that has not
/// begun yet begins without headers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_write(
    request: *const tchannel_request_t,
    chunk: *const c_void,
    len: usize,
) -> tchannel_status_t {
    guard(|| {
        let (stream, chunk) = (stream_of(request)?, copy_bytes(chunk, len, "chunk")?);
        stream.waiter.check()?;
        stream.start(Response::default());
        let sent = stream.waiter.wait(|| stream.download.send(Response::new(chunk)))?;
        sent.map_err(|_| ended("request"))
    })
}
