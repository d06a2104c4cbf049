//! The public request and response types, and their conversion from and to the engine's.

use tchannel_core::{Args, Scheme, TransportHeaders};

use crate::{Body, Bytes, Context};

/// An inbound call, with a body of type `B` and application headers of type `H`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request<B = Bytes, H = Bytes> {
    /// The body (arg3).
    pub body: B,
    /// The application headers (arg2).
    pub headers: H,
    /// The request's names, deadline and trace. Pass it to [`Call::parent`](crate::Call::parent).
    pub context: Context,
}

impl<B> Request<B> {
    /// The value of one application header, in a scheme whose headers have names.
    pub fn header(&self, key: &str) -> Option<Vec<u8>> {
        Scheme::from(self.context.scheme()).header(self.headers.clone().into(), key)
    }
}

/// The answer to a call, with a body of type `B` and application headers of type `H`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Response<B = Bytes, H = Bytes> {
    /// The body (arg3).
    pub body: B,
    /// The application headers (arg2).
    pub headers: H,
    pub(crate) transport: TransportHeaders,
}

impl<B, H: Default> Response<B, H> {
    /// A response without headers.
    pub fn new(body: B) -> Self {
        Self { body, headers: H::default(), transport: TransportHeaders::default() }
    }
}

impl<B, H> Response<B, H> {
    /// Sets the application headers.
    #[must_use]
    pub fn with_headers(mut self, headers: impl Into<H>) -> Self {
        self.headers = headers.into();
        self
    }

    /// Sets a transport header, such as the failure domain `fd`.
    #[must_use]
    pub fn with_transport_header(mut self, key: &str, value: &str) -> Self {
        self.transport.set(key, value);
        self
    }

    /// The transport headers, other than `as`.
    pub fn transport_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.transport.iter()
    }
}

impl<B: Into<Body>> Response<B> {
    pub(crate) fn into_body(self) -> Response<Body> {
        Response { body: self.body.into(), headers: self.headers, transport: self.transport }
    }
}

impl<B: Into<Bytes>> Response<B> {
    pub(crate) fn into_bytes(self) -> Response {
        Response { body: self.body.into(), headers: self.headers, transport: self.transport }
    }
}

impl Response {
    pub(crate) fn with_body(self, body: Body) -> Response<Body> {
        Response { body, headers: self.headers, transport: self.transport }
    }

    pub(crate) fn from_core(response: tchannel_core::Response) -> Self {
        let tchannel_core::Response { args, transport, .. } = response;
        Self { body: args.body.into_bytes(), headers: args.headers.into_bytes(), transport }
    }

    pub(crate) fn into_core(self, failed: bool) -> tchannel_core::Response {
        let args = Args { headers: self.headers.into(), body: self.body.into() };
        tchannel_core::Response { failed, args, transport: self.transport }
    }
}
