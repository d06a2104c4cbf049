//! Outbound calls.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tchannel_core::Name;

use crate::body::Source;
use crate::driver::{Command, Commands, Pending, Reader};
use crate::internal::from_answer;
use crate::{Body, Bytes, Context, Error, Headers, Raw, Response, ThriftHeaders};

/// Makes a response of the type that the caller expects.
#[derive(Debug)]
pub(crate) enum Decode<B, H> {
    Whole(fn(Response) -> Result<Response<B, H>, Error>),
    Streamed(FromStream<B, H>),
}

type FromStream<B, H> = fn(Response, Body) -> Result<Response<B, H>, Error>;

/// A call that is sent when it is awaited. Its response has a body `B` and headers `H`.
#[derive(Debug)]
#[must_use = "a call is sent only when it is awaited"]
pub struct Call<'a, B = Bytes, H = Bytes> {
    commands: &'a Commands,
    call: tchannel_core::Call,
    body: Result<Bytes, Error>,
    upload: Option<Body>,
    headers: H,
    parent: Option<Context>,
    encode: fn(H) -> Result<Bytes, Error>,
    decode: Decode<B, H>,
}

impl<'a, B, H: Default> Call<'a, B, H> {
    pub(crate) fn new(
        scheme: &Raw<'a>,
        service: &str,
        endpoint: &str,
        body: Result<Bytes, Error>,
        encode: fn(H) -> Result<Bytes, Error>,
        decode: Decode<B, H>,
    ) -> Self {
        let commands = scheme.channel.commands();
        let (service, endpoint, scheme) = (service.into(), endpoint.into(), scheme.scheme.clone());
        let call = tchannel_core::Call { service, endpoint, scheme, ..Default::default() };
        Self {
            commands,
            call,
            body,
            upload: None,
            headers: H::default(),
            parent: None,
            encode,
            decode,
        }
    }

    pub(crate) fn streamed(
        scheme: &Raw<'a>,
        service: &str,
        endpoint: &str,
        body: Body,
        encode: fn(H) -> Result<Bytes, Error>,
        decode: FromStream<B, H>,
    ) -> Self {
        let call = Self::new(
            scheme,
            service,
            endpoint,
            Ok(Bytes::new()),
            encode,
            Decode::Streamed(decode),
        );
        Self { upload: Some(body), ..call }
    }
}

impl<B, H> Call<'_, B, H> {
    pub(crate) fn endpoint(mut self, endpoint: &str) -> Self {
        self.call.endpoint = endpoint.into();
        self
    }

    /// Sends the call to this `host:port` or `ttheader://host:port`, not to one of the channel's peers.
    pub fn peer(mut self, peer: &str) -> Self {
        self.call.peer = Some(peer.into());
        self
    }

    /// How long to wait. By default the parent's remaining time, or the channel's `call_timeout`.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.call.timeout = Some(timeout);
        self
    }

    /// Sets the application headers.
    pub fn headers(mut self, headers: impl Into<H>) -> Self {
        self.headers = headers.into();
        self
    }

    /// Makes the call on behalf of a request, whose deadline, cancellation and trace it inherits.
    pub fn parent(mut self, parent: &Context) -> Self {
        self.parent = Some(parent.clone());
        self
    }

    /// Makes the call under this span, and not its parent's.
    pub fn span(mut self, span: &crate::tracing::Span) -> Self {
        self.call.span = Some(span.context.clone());
        self
    }

    /// Says that the Thrift method is `oneway`. A call to a Thrift peer then ends once it is written.
    pub fn oneway(mut self, oneway: bool) -> Self {
        self.call.oneway = oneway;
        self
    }

    /// Calls under this name, not the channel's.
    pub fn caller(mut self, name: &str) -> Self {
        self.call.caller = Some(name.into());
        self
    }

    /// Sets a transport header, such as the shard key `sk`.
    pub fn transport_header(mut self, key: &str, value: &str) -> Self {
        self.call.transport.set(key, value);
        self
    }
}

impl<B> Call<'_, B, Headers> {
    /// Sets one application header.
    pub fn header(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(key.into(), value.into());
        self
    }
}

impl<B> Call<'_, B, ThriftHeaders> {
    /// Sets one application header.
    pub fn header(mut self, key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        self.headers.insert(key.into(), value.into());
        self
    }
}

impl<B, H> IntoFuture for Call<'_, B, H> {
    type Output = Result<Response<B, H>, Error>;
    type IntoFuture = ResponseFuture<B, H>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { commands, mut call, body, upload, headers, parent, encode, decode } = self;
        let call = body.and_then(|body| {
            call.args = tchannel_core::Args { headers: encode(headers)?.into(), body: body.into() };
            Ok(call)
        });
        ResponseFuture::start(commands, call, upload, parent, decode)
    }
}

/// A call that has been sent. Dropping it cancels the call.
#[must_use = "dropping it cancels the call"]
pub struct ResponseFuture<B = Bytes, H = Bytes> {
    pending: Result<Pending, Error>,
    /// The engine cancels the children of its own requests, but knows nothing of another channel's.
    foreign_parent: Option<BoxFuture<'static, ()>>,
    /// The body of a streamed call's response.
    download: Option<Box<Reader>>,
    decode: Decode<B, H>,
}

impl<B, H> ResponseFuture<B, H> {
    pub(crate) fn start(
        commands: &Commands,
        call: Result<tchannel_core::Call, Error>,
        upload: Option<Body>,
        parent: Option<Context>,
        decode: Decode<B, H>,
    ) -> Self {
        let (mut foreign_parent, mut download) = (None, None);
        let pending = call.map(|mut call| {
            if let Some(parent) = parent {
                let same_channel = parent.commands() == commands;
                call.parent = Some(parent.as_parent(same_channel));
                foreign_parent =
                    (!same_channel).then(|| async move { parent.cancelled().await }.boxed());
            }
            let Some(body) = upload else {
                return Pending::start(commands, |reply| Command::Call(call, reply));
            };
            let pipe = Arc::default();
            download = Some(Box::new(Reader::new(Arc::clone(&pipe), commands.clone(), true)));
            Pending::start(commands, |reply| Command::Stream(Box::new((call, body)), reply, pipe))
        });
        Self { pending, foreign_parent, download, decode }
    }
}

impl ResponseFuture {
    pub(crate) fn ping(commands: &Commands, peer: Name, timeout: Duration) -> Self {
        let pending = Ok(Pending::start(commands, |reply| Command::Ping(peer, timeout, reply)));
        Self { pending, foreign_parent: None, download: None, decode: Decode::Whole(Ok) }
    }
}

impl<B, H> Future for ResponseFuture<B, H> {
    type Output = Result<Response<B, H>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Self { pending, foreign_parent, download, decode } = self.get_mut();
        let pending = pending.as_mut().map_err(|error| error.clone().of_call())?;
        if foreign_parent.take_if(|cancelled| cancelled.poll_unpin(cx).is_ready()).is_some() {
            pending.cancel();
        }
        let response = from_answer(ready!(pending.poll(cx))).and_then(|response| match decode {
            Decode::Whole(decode) => decode(response),
            Decode::Streamed(decode) => {
                let mut reader = download.take().expect("a response is taken once");
                reader.foreign_parent = foreign_parent.take();
                decode(response, Body(Source::Peer(*reader)))
            }
        });
        Poll::Ready(response.map_err(Error::of_call))
    }
}

impl<B, H> fmt::Debug for ResponseFuture<B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
