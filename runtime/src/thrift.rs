//! Thrift calls whose bodies the program encodes, with its generated code or with an [`Idl`].

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tchannel_core::scheme::thrift::{decode_headers, encode_headers, endpoint};
pub use tchannel_core::thrift::Protocol;
use tchannel_core::thrift::{Codec, DEFAULT_MAX_DEPTH, Schema, json};
use tchannel_core::{ErrorCode, Scheme};

use crate::driver::Command;
use crate::sent::Decode;
use crate::{Body, BoxError, Bytes, Call, Error, Raw, Request, Response};

/// The application headers of a Thrift call. A value may be any bytes.
pub type ThriftHeaders = BTreeMap<String, Bytes>;
/// A Thrift request, whose body is the method's arguments struct in the binary protocol.
pub type ThriftRequest = Request<Bytes, ThriftHeaders>;
/// A Thrift response, whose body is the method's result struct in the binary protocol.
pub type ThriftResponse = Response<Bytes, ThriftHeaders>;

/// A channel's calls and handlers in the `thrift` scheme.
///
/// A declared exception is an application error, whose body is the result struct.
#[derive(Clone, Debug)]
pub struct Thrift<'a>(pub(crate) Raw<'a>);

impl<'a> Thrift<'a> {
    /// Prepares a call to a method of the IDL's `thrift_service`, at the TChannel `service`.
    pub fn call(
        &self,
        service: &str,
        thrift_service: &str,
        method: &str,
        args: impl Into<Bytes>,
    ) -> Call<'a, Bytes, ThriftHeaders> {
        let decode = |Response { body, headers, transport }| {
            Ok(Response { body, headers: to_map(&headers)?, transport })
        };
        Call::new(
            &self.0,
            service,
            &endpoint(thrift_service, method),
            Ok(args.into()),
            |headers| Ok(encode_headers(headers)?),
            Decode::Whole(decode),
        )
    }

    /// As [`Raw::stream`], in the `sthrift` scheme. Each chunk of `items` is a value of the method's
    /// one argument, and each of the response's a value of its return type, in the binary protocol.
    pub fn stream(
        &self,
        service: &str,
        thrift_service: &str,
        method: &str,
        items: impl Into<Body>,
    ) -> Call<'a, Body, ThriftHeaders> {
        let decode = |Response { headers, transport, .. }, body| {
            Ok(Response { body, headers: to_map(&headers)?, transport })
        };
        let (endpoint, encode) = (endpoint(thrift_service, method), |h| Ok(encode_headers(h)?));
        Call::streamed(&self.streams(), service, &endpoint, items.into(), encode, decode)
    }

    /// As [`Raw::register_stream`], for the calls that [`Self::stream`] makes.
    pub fn register_stream<F, Fut, B>(
        &self,
        thrift_service: &str,
        method: &str,
        handler: F,
    ) -> Result<(), Error>
    where
        F: Fn(Request<Body, ThriftHeaders>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B, ThriftHeaders>, BoxError>> + Send + 'static,
        B: Into<Body> + 'static,
    {
        let endpoint = endpoint(thrift_service, method);
        self.streams().register_stream(&endpoint, move |request| with_maps(&handler, request))
    }

    fn streams(&self) -> Raw<'a> {
        Raw { scheme: Scheme::STHRIFT, ..self.0.clone() }
    }

    /// Makes handlers registered through the result serve `service`, not the channel's own.
    #[must_use]
    pub fn for_service(self, service: &str) -> Self {
        Self(self.0.for_service(service))
    }

    /// As [`Raw::register`], for a method of the IDL's `thrift_service`.
    pub fn register<F, Fut, B>(
        &self,
        thrift_service: &str,
        method: &str,
        handler: F,
    ) -> Result<(), Error>
    where
        F: Fn(ThriftRequest) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Response<B, ThriftHeaders>, BoxError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        self.0.register(&endpoint(thrift_service, method), move |request| {
            with_maps(&handler, request)
        })
    }

    /// Offers `idl` to callers through `Meta::thriftIDL`.
    pub fn publish(&self, idl: &Idl) {
        self.0
            .channel
            .commands()
            .send(Command::Publish(self.0.service.clone(), Arc::clone(&idl.schema)));
    }
}

/// Runs `handler` with the headers as maps.
fn with_maps<F, Fut, In, Out>(
    handler: &F,
    Request { body, headers, context }: Request<In>,
) -> impl Future<Output = Result<Response<Out>, BoxError>> + use<F, Fut, In, Out>
where
    F: Fn(Request<In, ThriftHeaders>) -> Fut,
    Fut: Future<Output = Result<Response<Out, ThriftHeaders>, BoxError>>,
{
    let answer = to_map(&headers).map(|headers| handler(Request { body, headers, context }));
    async move {
        let Response { body, headers, transport } = answer?.await?;
        Ok(Response { body, headers: encode_headers(headers)?, transport })
    }
}

fn to_map(headers: &Bytes) -> Result<ThriftHeaders, Error> {
    let entry =
        |(key, value)| (String::from_utf8_lossy(key).into_owned(), headers.slice_ref(value));
    Ok(decode_headers(headers)?.into_iter().map(entry).collect())
}

/// An IDL file with its includes, which converts between JSON and Thrift. Cheap to clone.
///
/// A type is named `Item`, `include.Item`, `Service::method_args` or `Service::method_result`. Every
/// failure is an [`ErrorKind::BadRequest`](crate::ErrorKind::BadRequest) that says where it lies.
#[derive(Clone, Debug)]
pub struct Idl {
    pub(crate) schema: Arc<Schema>,
    max_depth: usize,
}

fn invalid(error: tchannel_core::thrift::Error) -> Error {
    ErrorCode::BadRequest.with(error).into()
}

impl Idl {
    /// Reads the file at `path`, and the files that it includes.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load_with_includes(path, &[])
    }

    /// As [`Self::load`]. An include that is not beside its file is looked for in `include_paths`.
    pub fn load_with_includes(
        path: impl AsRef<Path>,
        include_paths: &[PathBuf],
    ) -> Result<Self, Error> {
        let schema = Schema::load(path.as_ref(), include_paths, &|path| std::fs::read(path))
            .map_err(invalid)?;
        Ok(Self::of(Arc::new(schema)))
    }

    pub(crate) fn of(schema: Arc<Schema>) -> Self {
        Self { schema, max_depth: DEFAULT_MAX_DEPTH }
    }

    /// The IDL of the `Meta` service that every channel has.
    pub fn meta() -> Self {
        Self::of(Schema::meta())
    }

    /// Sets how deeply values may nest, up to 256. Default: 64.
    pub fn max_thrift_depth(self, depth: usize) -> Result<Self, Error> {
        let mut config = tchannel_core::Config::new("idl");
        config.max_thrift_depth = depth;
        config.validate()?;
        Ok(Self { max_depth: depth, ..self })
    }

    /// The Thrift bytes for the JSON text of a value of the type `name`.
    pub fn to_thrift(
        &self,
        name: &str,
        json: impl AsRef<[u8]>,
        protocol: Protocol,
    ) -> Result<Bytes, Error> {
        let ty = self.schema.find_type(name).map_err(invalid)?;
        json::to_thrift(self.codec(protocol), &ty, json.as_ref()).map(Bytes::from).map_err(invalid)
    }

    /// The JSON text for the Thrift bytes of a value of the type `name`.
    pub fn to_json(&self, name: &str, thrift: &[u8], protocol: Protocol) -> Result<String, Error> {
        let ty = self.schema.find_type(name).map_err(invalid)?;
        json::to_json(self.codec(protocol), &ty, thrift).map_err(invalid)
    }

    fn codec(&self, protocol: Protocol) -> Codec<'_> {
        Codec { schema: &self.schema, protocol, max_depth: self.max_depth }
    }
}
