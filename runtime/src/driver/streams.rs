//! What the driver does for streamed calls and requests.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use tchannel_core::{Call, CallId, Error, ErrorCode, Payload, Response, StreamId};
use tokio::task::AbortHandle;

use super::command::Reply;
use super::pipe::{Feed, Pipe};
use super::{Command, Driver};
use crate::handler::panic_text;
use crate::{Body, Bytes};

pub(super) struct Streamed {
    pub feed: Feed,
    /// The task that sends a call's body.
    upload: Option<AbortHandle>,
    /// Why that task gave the call up.
    cause: Option<Error>,
    /// The handler has dropped the request's body.
    discarding: bool,
}

impl Streamed {
    pub fn new(pipe: Arc<Pipe>, id: StreamId) -> Self {
        Self { feed: Feed::new(pipe, id), upload: None, cause: None, discarding: false }
    }
}

impl Drop for Streamed {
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
        let whole = body.take_whole().map(|bytes| call.args.body.push(bytes)).is_some();
        let started = self.engine.call(now, Call { streamed: true, ..call });
        if let Ok(id) = started {
            let mut streamed = Streamed::new(Arc::clone(&pipe), id.into());
            if whole {
                self.engine.finish(now, id.into());
            } else {
                let commands = self.commands.clone();
                let upload = async move {
                    let sent = AssertUnwindSafe(pipe.send(&commands, body)).catch_unwind().await;
                    let failed = |cause| Command::Abandon(pipe, Some(cause));
                    commands.send(match sent {
                        Ok(Ok(())) => Command::Finish(id.into()),
                        Ok(Err(error)) => failed(error.to_string()),
                        Err(panic) => failed(format!("panic: {}", panic_text(&*panic))),
                    });
                };
                streamed.upload = Some(tokio::spawn(upload).abort_handle());
            }
            self.streams.insert(id.into(), streamed);
        }
        self.track(started, reply);
    }

    pub(super) fn write_chunk(&mut self, now: Instant, pipe: &Pipe, chunk: Bytes, waits: bool) {
        let Some((id, streamed)) = pipe.id().and_then(|id| Some((id, self.streams.get_mut(&id)?)))
        else {
            return;
        };
        match (self.engine.write(now, id, chunk.into()), waits) {
            (true, true) => streamed.feed.unblock(),
            (false, true) => streamed.feed.held = true,
            (_, false) => {}
        }
    }

    pub(super) fn abandon(&mut self, now: Instant, pipe: &Pipe, cause: Option<String>) {
        let Some(id) = pipe.id() else { return };
        if let (Some(streamed), Some(cause)) = (self.streams.get_mut(&id), cause) {
            let why = format_args!("the request's body failed: {cause}");
            streamed.cause = Some(ErrorCode::Cancelled.with(why));
        }
        self.engine.cancel(now, CallId(id.0));
    }

    /// A body that nobody can read any more must not hold up its sender.
    pub(super) fn discard(&mut self, now: Instant, pipe: &Pipe) {
        if let Some((id, streamed)) =
            pipe.id().and_then(|id| Some((id, self.streams.get_mut(&id)?)))
        {
            streamed.discarding = true;
            streamed.feed.drain().into_iter().for_each(|len| self.engine.taken(now, id, len));
        }
    }

    pub(super) fn on_chunk(&mut self, id: StreamId, chunk: Payload) {
        match self.streams.get(&id) {
            Some(streamed) if !streamed.discarding => streamed.feed.push(chunk.into_bytes()),
            _ => self.engine.taken(Instant::now(), id, chunk.len()),
        }
    }

    pub(super) fn on_writable(&mut self, id: StreamId) {
        if let Some(streamed) = self.streams.get_mut(&id).filter(|streamed| streamed.feed.held) {
            streamed.feed.held = false;
            streamed.feed.unblock();
        }
    }

    /// Ends the response's body, if the call `id` is streamed, and returns how the call ended.
    #[inline]
    pub(super) fn end_stream(
        &mut self,
        id: CallId,
        outcome: Result<Response, Error>,
    ) -> Result<Response, Error> {
        let Some(mut streamed) = self.streams.remove(&id.into()) else { return outcome };
        let outcome = outcome.map_err(|error| streamed.cause.take().unwrap_or(error));
        streamed.feed.end(crate::internal::from_answer(outcome.clone()).map(drop));
        outcome
    }
}
