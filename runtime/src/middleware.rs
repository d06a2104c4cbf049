//! Middleware (interceptors): a chain of functions around every handler or every call.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use crate::{Body, BoxError, Bytes, Error, Request, Response, internal};

type Outcome<E> = BoxFuture<'static, Result<Response, E>>;
type Layer<M, E> = Arc<dyn Fn(M, Next<M, E>) -> Outcome<E> + Send + Sync>;

/// Middleware for messages `M`, outermost first.
pub(crate) struct MiddlewareStack<M, E>(Arc<[Layer<M, E>]>);

/// The rest of the chain: any further middleware, and then the handler or the network.
pub struct Next<M, E> {
    stack: MiddlewareStack<M, E>,
    depth: usize,
    /// The handler or the network.
    innermost: Box<dyn FnOnce(M) -> Outcome<E> + Send>,
}

/// The rest of the chain after an inbound middleware.
pub type NextHandler = Next<Request, BoxError>;
/// The rest of the chain after an outbound middleware.
pub type NextCall = Next<Outgoing, Error>;

impl<M, E> Next<M, E> {
    /// Passes `message` down the rest of the chain.
    pub fn run(self, message: M) -> impl Future<Output = Result<Response, E>> + Send + 'static
    where
        E: 'static,
        M: 'static,
    {
        match self.stack.0.get(self.depth).cloned() {
            Some(layer) => layer(message, Self { depth: self.depth + 1, ..self }),
            None => (self.innermost)(message),
        }
    }
}

impl<M: Send + 'static, E: 'static> MiddlewareStack<M, E> {
    pub fn push<F, Fut>(&mut self, layer: F)
    where
        F: Fn(M, Next<M, E>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response, E>> + Send + 'static,
    {
        let layer: Layer<M, E> = Arc::new(move |message, next| layer(message, next).boxed());
        self.0 = self.0.iter().cloned().chain([layer]).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs `message` through all the middleware, and then through `end`.
    pub fn around<Fut>(&self, message: M, end: impl FnOnce(M) -> Fut + Send + 'static) -> Outcome<E>
    where
        Fut: Future<Output = Result<Response, E>> + Send + 'static,
    {
        let innermost = Box::new(|message| end(message).boxed());
        let next = Next { stack: self.clone(), depth: 0, innermost };
        async { next.run(message).await }.boxed()
    }

    /// As [`Self::around`], for a streamed response. Middleware sees only its head; the body
    /// bypasses the chain.
    pub fn around_stream<Fut>(
        &self,
        message: M,
        end: impl FnOnce(M) -> Fut + Send + 'static,
    ) -> BoxFuture<'static, Result<Response<Body>, E>>
    where
        Fut: Future<Output = Result<Response<Body>, E>> + Send + 'static,
    {
        let slot = Arc::new(Mutex::new(None));
        let filled = Arc::clone(&slot);
        let keep_body = move |response| {
            let (head, body) = internal::split(response);
            *filled.lock().unwrap_or_else(PoisonError::into_inner) = Some(body);
            head
        };
        let head = self.around(message, |message| end(message).map_ok(keep_body));
        head.map_ok(move |head| match slot.lock().unwrap_or_else(PoisonError::into_inner).take() {
            Some(body) => head.with_body(body),
            None => head.into_body(),
        })
        .boxed()
    }
}

impl<M, E> Clone for MiddlewareStack<M, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<M, E> Default for MiddlewareStack<M, E> {
    fn default() -> Self {
        Self(Arc::new([]))
    }
}

impl<M, E> fmt::Debug for MiddlewareStack<M, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} middleware", self.0.len())
    }
}

impl<M, E> fmt::Debug for Next<M, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

/// A call as outbound middleware sees it, with its arguments encoded.
#[derive(Clone, Debug)]
pub struct Outgoing(pub(crate) tchannel_core::Call);

impl Outgoing {
    /// The service called.
    pub fn service(&self) -> &str {
        &self.0.service
    }

    /// The endpoint called.
    pub fn endpoint(&self) -> &str {
        &self.0.endpoint
    }

    /// The arg scheme.
    pub fn scheme(&self) -> &str {
        &self.0.scheme.0
    }

    /// The body, which for a streamed call is empty.
    pub fn body(&self) -> Bytes {
        self.0.args.body.clone().into_bytes()
    }

    /// Sets one application header. This fails in `raw`, whose headers have no names.
    pub fn set_header(&mut self, key: &str, value: impl AsRef<[u8]>) -> Result<(), Error> {
        Ok(self.0.scheme.set_header(&mut self.0.args.headers, key, value.as_ref())?)
    }

    /// Sets a transport header.
    pub fn set_transport_header(&mut self, key: &str, value: &str) {
        self.0.transport.set(key, value);
    }

    /// Sends the call to this peer.
    pub fn set_peer(&mut self, peer: &str) {
        self.0.peer = Some(peer.into());
    }

    /// Sets how long to wait.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.0.timeout = Some(timeout);
    }
}
