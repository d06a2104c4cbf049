//! Outbound calls.

use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tchannel_core::Name;

use crate::driver::{Command, Commands, Pending};
use crate::internal::from_answer;
use crate::{Bytes, Context, Error, Headers, Raw, Response};

type Decode<B, H> = fn(Response) -> Result<Response<B, H>, Error>;

/// A call that is sent when it is awaited. Its response has a body `B` and headers `H`.
#[derive(Debug)]
#[must_use = "a call is sent only when it is awaited"]
pub struct Call<'a, B = Bytes, H = Bytes> {
    commands: &'a Commands,
    call: tchannel_core::Call,
    body: Result<Bytes, Error>,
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
        Self { commands, call, body, headers: H::default(), parent: None, encode, decode }
    }
}

impl<B, H> Call<'_, B, H> {
    /// Sends the call to this `host:port`, not to one of the channel's peers.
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

impl<B, H> IntoFuture for Call<'_, B, H> {
    type Output = Result<Response<B, H>, Error>;
    type IntoFuture = ResponseFuture<B, H>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { commands, mut call, body, headers, parent, encode, decode } = self;
        let call = body.and_then(|body| {
            call.args = tchannel_core::Args { headers: encode(headers)?.into(), body: body.into() };
            Ok(call)
        });
        ResponseFuture::start(commands, call, parent, decode)
    }
}

/// A call that has been sent. Dropping it cancels the call.
#[must_use = "dropping it cancels the call"]
pub struct ResponseFuture<B = Bytes, H = Bytes> {
    pending: Result<Pending, Error>,
    /// The engine cancels the children of its own requests, but knows nothing of another channel's.
    foreign_parent: Option<BoxFuture<'static, ()>>,
    decode: Decode<B, H>,
}

impl<B, H> ResponseFuture<B, H> {
    pub(crate) fn start(
        commands: &Commands,
        call: Result<tchannel_core::Call, Error>,
        parent: Option<Context>,
        decode: Decode<B, H>,
    ) -> Self {
        let mut foreign_parent = None;
        let pending = call.map(|mut call| {
            if let Some(parent) = parent {
                let same_channel = parent.commands() == commands;
                call.parent = Some(parent.as_parent(same_channel));
                foreign_parent =
                    (!same_channel).then(|| async move { parent.cancelled().await }.boxed());
            }
            Pending::start(commands, |reply| Command::Call(call, reply))
        });
        Self { pending, foreign_parent, decode }
    }
}

impl ResponseFuture {
    pub(crate) fn ping(commands: &Commands, peer: Name, timeout: Duration) -> Self {
        let pending = Ok(Pending::start(commands, |reply| Command::Ping(peer, timeout, reply)));
        Self { pending, foreign_parent: None, decode: Ok }
    }
}

impl<B, H> Future for ResponseFuture<B, H> {
    type Output = Result<Response<B, H>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Self { pending, foreign_parent, decode } = self.get_mut();
        let pending = pending.as_mut().map_err(|error| error.clone().of_call())?;
        if foreign_parent.take_if(|cancelled| cancelled.poll_unpin(cx).is_ready()).is_some() {
            pending.cancel();
        }
        pending.poll(cx).map(|answer| from_answer(answer).and_then(*decode).map_err(Error::of_call))
    }
}

impl<B, H> fmt::Debug for ResponseFuture<B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
