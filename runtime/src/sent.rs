//! Calls that have been sent.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tchannel_core::{Call, CallId};

use crate::body::Source;
use crate::driver::{Command, Commands, Pending, Reader};
use crate::internal::{self, from_answer};
use crate::{Body, Bytes, Channel, Context, Error, Outgoing, Response};

/// Makes a response of the type that the caller expects.
#[derive(Debug)]
pub(crate) enum Decode<B, H> {
    Whole(fn(Response) -> Result<Response<B, H>, Error>),
    Streamed(FromStream<B, H>),
}

pub(crate) type FromStream<B, H> = fn(Response, Body) -> Result<Response<B, H>, Error>;

/// A response, and its body if that is streamed.
type Arrival = Result<(Response, Option<Body>), Error>;

/// A call that has been sent, or with outbound middleware is sent when this is first polled. Dropping it
/// cancels the call.
#[must_use = "dropping it cancels the call"]
pub struct ResponseFuture<B = Bytes, H = Bytes> {
    state: State,
    decode: Decode<B, H>,
}

enum State {
    Refused(Error),
    Sent(Sent),
    /// Middleware is around it.
    Wrapped(BoxFuture<'static, Arrival>),
}

struct Sent {
    pending: Pending,
    /// The engine cancels the children of its own requests, but knows nothing of another channel's.
    foreign_parent: Option<BoxFuture<'static, ()>>,
    /// The body of a streamed call's response.
    download: Option<Box<Reader>>,
}

impl Sent {
    #[inline]
    fn new(
        commands: &Commands,
        mut call: Call,
        upload: Option<Body>,
        parent: Option<Context>,
    ) -> Self {
        let (mut foreign_parent, mut download) = (None, None);
        if let Some(parent) = parent {
            let same_channel = parent.commands() == commands;
            call.parent = Some(parent.as_parent(same_channel));
            foreign_parent =
                (!same_channel).then(|| async move { parent.cancelled().await }.boxed());
        }
        let pending = match upload {
            None => Pending::start(commands, |reply| Command::Call(Box::new(call), reply)),
            Some(body) => {
                let pipe = Arc::default();
                download = Some(Box::new(Reader::new(Arc::clone(&pipe), commands.clone(), true)));
                Pending::start(commands, |reply| {
                    Command::Stream(Box::new((call, body)), reply, pipe)
                })
            }
        };
        Self { pending, foreign_parent, download }
    }
}

impl Future for Sent {
    type Output = Arrival;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Arrival> {
        let Self { pending, foreign_parent, download } = self.get_mut();
        if foreign_parent.take_if(|cancelled| cancelled.poll_unpin(cx).is_ready()).is_some() {
            pending.cancel();
        }
        let response = from_answer(ready!(pending.poll(cx)))?;
        let body = download.take().map(|mut reader| {
            reader.foreign_parent = foreign_parent.take();
            Body(Source::Peer(*reader))
        });
        Poll::Ready(Ok((response, body)))
    }
}

impl<B, H> ResponseFuture<B, H> {
    #[inline]
    pub(crate) fn start(
        channel: &Channel,
        call: Result<Call, Error>,
        upload: Option<Body>,
        parent: Option<Context>,
        decode: Decode<B, H>,
    ) -> Self {
        let state = match call {
            Err(error) => State::Refused(error),
            Ok(call) if channel.outbound().is_empty() => {
                State::Sent(Sent::new(channel.commands(), call, upload, parent))
            }
            Ok(call) => State::Wrapped(wrap(channel, call, upload, parent)),
        };
        Self { state, decode }
    }
}

fn wrap(
    channel: &Channel,
    call: Call,
    upload: Option<Body>,
    parent: Option<Context>,
) -> BoxFuture<'static, Arrival> {
    let (stack, commands, streamed) =
        (channel.outbound(), channel.commands().clone(), upload.is_some());
    let send = move |Outgoing(call)| Sent::new(&commands, call, upload, parent);
    if !streamed {
        let response =
            stack.around(Outgoing(call), |call| send(call).map_ok(|(response, _)| response));
        return response.map_ok(|response| (response, None)).boxed();
    }
    let join = |(head, body): (Response, Option<Body>)| {
        head.with_body(body.unwrap_or_else(|| Bytes::new().into()))
    };
    let response = stack.around_stream(Outgoing(call), move |call| send(call).map_ok(join));
    response.map_ok(internal::split).map_ok(|(head, body)| (head, Some(body))).boxed()
}

impl ResponseFuture {
    /// A call that the engine itself makes.
    pub(crate) fn of_engine(
        channel: &Channel,
        start: impl FnOnce(&mut tchannel_core::Channel, Instant) -> Result<CallId, tchannel_core::Error>
        + Send
        + 'static,
    ) -> Self {
        let pending =
            Pending::start(channel.commands(), |reply| Command::Start(Box::new(start), reply));
        let state = State::Sent(Sent { pending, foreign_parent: None, download: None });
        Self { state, decode: Decode::Whole(Ok) }
    }
}

impl<B, H> Future for ResponseFuture<B, H> {
    type Output = Result<Response<B, H>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Self { state, decode } = self.get_mut();
        let arrival = match state {
            State::Refused(error) => Err(error.clone()),
            State::Sent(sent) => ready!(sent.poll_unpin(cx)),
            State::Wrapped(wrapped) => ready!(wrapped.poll_unpin(cx)),
        };
        let response = arrival.and_then(|(response, body)| match decode {
            Decode::Whole(decode) => decode(response),
            Decode::Streamed(decode) => decode(response, body.expect("a response is taken once")),
        });
        Poll::Ready(response.map_err(Error::of_call))
    }
}

impl<B, H> fmt::Debug for ResponseFuture<B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
