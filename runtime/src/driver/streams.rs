//! The driver's state for each streamed call or request, which moves chunks between the engine and
//! the stream's [`Pipe`].

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use tchannel_core::{Call, CallId, Error, ErrorCode, Payload, Response, StreamId};
use tokio::task::AbortHandle;

use super::pipe::{DriverEnd, Pipe};
use super::{Command, Driver, Reply};
use crate::handler::panic_text;
use crate::{Body, Bytes};

pub(super) struct StreamState {
    pub pipe: DriverEnd,
    /// The task that sends a call's body.
    upload: Option<AbortHandle>,
    /// Why the upload task cancelled the call. The caller gets this error instead of the engine's.
    upload_error: Option<Error>,
    /// The handler has dropped the request's body.
    discarding: bool,
}

impl StreamState {
    pub fn new(pipe: Arc<Pipe>, id: StreamId) -> Self {
        Self { pipe: DriverEnd::new(pipe, id), upload: None, upload_error: None, discarding: false }
    }
}

impl Drop for StreamState {
    fn drop(&mut self) {
        self.upload.iter().for_each(AbortHandle::abort);
    }
}

impl Driver {
    pub(super) fn start_stream(
        &mut self,
        now: Instant,
        mut call: Call,
        reply: Reply,
        pipe: Arc<Pipe>,
        mut body: Body,
    ) {
        let whole = body.take_buffered().map(|bytes| call.args.body.push(bytes)).is_some();
        let started = self.engine.call(now, Call { streamed: true, ..call });
        if let Ok(id) = started {
            let mut stream = StreamState::new(Arc::clone(&pipe), id.into());
            if whole {
                self.engine.finish(now, id.into());
            } else {
                let commands = self.commands.clone();
                let upload = async move {
                    let sent = AssertUnwindSafe(pipe.send(&commands, body)).catch_unwind().await;
                    let failed = |cause| Command::CancelStream(pipe, Some(cause));
                    commands.send(match sent {
                        Ok(Ok(())) => Command::Finish(id.into()),
                        Ok(Err(error)) => failed(error.to_string()),
                        Err(panic) => failed(format!("panic: {}", panic_text(&*panic))),
                    });
                };
                stream.upload = Some(tokio::spawn(upload).abort_handle());
            }
            self.streams.insert(id.into(), stream);
        }
        self.track_call(started, reply);
    }

    pub(super) fn write_chunk(&mut self, now: Instant, pipe: &Pipe, chunk: Bytes, waits: bool) {
        let Some((id, stream)) = pipe.id().and_then(|id| Some((id, self.streams.get_mut(&id)?)))
        else {
            return;
        };
        match (self.engine.write(now, id, chunk.into()), waits) {
            (true, true) => stream.pipe.unblock(),
            (false, true) => stream.pipe.awaits_room = true,
            (_, false) => {}
        }
    }

    pub(super) fn cancel_stream(&mut self, now: Instant, pipe: &Pipe, cause: Option<String>) {
        let Some(id) = pipe.id() else { return };
        if let (Some(stream), Some(cause)) = (self.streams.get_mut(&id), cause) {
            let why = format_args!("the request's body failed: {cause}");
            stream.upload_error = Some(ErrorCode::Cancelled.with(why));
        }
        self.engine.cancel(now, CallId(id.0));
    }

    /// Drops the rest of a request's body as it arrives, so that an unread body does not block its
    /// sender.
    pub(super) fn discard_body(&mut self, now: Instant, pipe: &Pipe) {
        if let Some((id, stream)) = pipe.id().and_then(|id| Some((id, self.streams.get_mut(&id)?)))
        {
            stream.discarding = true;
            stream.pipe.drain().into_iter().for_each(|len| self.engine.taken(now, id, len));
        }
    }

    pub(super) fn on_chunk(&mut self, id: StreamId, chunk: Payload) {
        match self.streams.get(&id) {
            Some(stream) if !stream.discarding => stream.pipe.push(chunk.into_bytes()),
            _ => self.engine.taken(Instant::now(), id, chunk.len()),
        }
    }

    pub(super) fn on_writable(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(&id).filter(|stream| stream.pipe.awaits_room) {
            stream.pipe.awaits_room = false;
            stream.pipe.unblock();
        }
    }

    /// Ends the response's body, if the call `id` is streamed, and returns how the call ended.
    #[inline]
    pub(super) fn end_stream(
        &mut self,
        id: CallId,
        outcome: Result<Response, Error>,
    ) -> Result<Response, Error> {
        let Some(mut stream) = self.streams.remove(&id.into()) else { return outcome };
        let outcome = outcome.map_err(|error| stream.upload_error.take().unwrap_or(error));
        stream.pipe.end(crate::internal::from_answer(outcome.clone()).map(drop));
        outcome
    }
}
