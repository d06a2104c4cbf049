//! Calls and handlers whose arguments are bytes.

use std::sync::Arc;

use futures_util::TryFutureExt;
use tchannel_core::{Name, Scheme, check_route};

use crate::driver::{Command, Route};
use crate::handler::Handler;
use crate::response_future::Decode;
use crate::{Body, BoxError, Bytes, Call, Channel, Error, Request, Response, handler};

/// A channel's calls and handlers in one scheme, with headers and body as bytes.
#[derive(Clone, Debug)]
pub struct Raw<'a> {
    pub(crate) channel: &'a Channel,
    pub(crate) scheme: Scheme,
    pub(crate) service: Option<Name>,
}

impl<'a> Raw<'a> {
    pub(crate) fn new(channel: &'a Channel, scheme: Scheme) -> Self {
        Self { channel, scheme, service: None }
    }

    /// Prepares a call. Await it to send it.
    pub fn call(&self, service: &str, endpoint: &str, body: impl Into<Bytes>) -> Call<'a> {
        Call::new(self, service, endpoint, Ok(body.into()), Ok, Decode::Whole(Ok))
    }

    /// Prepares a call whose bodies are streams. Awaiting the call gives the response as soon as
    /// the response begins, and the timeout covers only that wait. `body` is sent in the
    /// background.
    pub fn stream(&self, service: &str, endpoint: &str, body: impl Into<Body>) -> Call<'a, Body> {
        let decode = |head: Response, body| Ok(head.with_body(body));
        Call::streamed(self, service, endpoint, body.into(), Ok, decode)
    }

    /// Makes handlers registered through the result serve `service`, not the channel's own.
    #[must_use]
    pub fn for_service(self, service: &str) -> Self {
        Self { service: Some(service.into()), ..self }
    }

    /// Serves `endpoint` with `handler`, replacing any earlier handler. Requests run concurrently,
    /// and a request's future is dropped if the call is cancelled or times out.
    pub fn register<F, Fut, B>(&self, endpoint: &str, handler: F) -> Result<(), Error>
    where
        F: Fn(Request) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        self.register_unary(Some(endpoint), handler)
    }

    /// As [`Self::register`], but the handler starts as soon as the request's headers have arrived,
    /// and both bodies are streams. The response begins when the handler returns, and the request
    /// ends when the response's body does.
    pub fn register_stream<F, Fut, B>(&self, endpoint: &str, handler: F) -> Result<(), Error>
    where
        F: Fn(Request<Body>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Into<Body> + 'static,
    {
        self.scheme.check_streams()?;
        let handler = move |request| handler(request).map_ok(Response::into_body);
        self.add_route(
            Some(endpoint),
            true,
            handler::boxed_stream(self.channel.inbound().clone(), handler),
        )
    }

    /// Serves every endpoint that has no handler of its own, whatever the request's scheme.
    pub fn register_fallback<F, Fut, B>(&self, handler: F) -> Result<(), Error>
    where
        F: Fn(Request) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        self.register_unary(None, handler)
    }

    fn register_unary<F, Fut, B>(&self, endpoint: Option<&str>, handler: F) -> Result<(), Error>
    where
        F: Fn(Request) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        let handler = move |request| handler(request).map_ok(Response::into_bytes);
        let stack = self.channel.inbound().clone();
        let handler = if stack.is_empty() {
            handler::boxed(handler)
        } else {
            let handler = Arc::new(handler);
            handler::boxed(move |request| {
                let handler = Arc::clone(&handler);
                stack.around(request, move |request| handler(request))
            })
        };
        self.add_route(endpoint, false, handler)
    }

    fn add_route(
        &self,
        endpoint: Option<&str>,
        streamed: bool,
        handler: Handler,
    ) -> Result<(), Error> {
        check_route(self.service.as_deref(), endpoint.map(|endpoint| (&self.scheme, endpoint)))?;
        let endpoint = endpoint.map(|endpoint| (self.scheme.clone(), endpoint.into()));
        let route = Route { service: self.service.clone(), endpoint, streamed };
        self.channel.commands().send(Command::Register(route, handler));
        Ok(())
    }
}
