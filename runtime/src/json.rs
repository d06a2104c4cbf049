//! Calls and handlers whose arguments are JSON, through serde.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tchannel_core::ErrorCode;

use crate::response_future::Decode;
use crate::{BoxError, Bytes, Call, Error, Raw, Request, Response};

/// The application headers of a JSON call.
pub type Headers = BTreeMap<String, String>;
/// A JSON request whose body is a `B`.
pub type JsonRequest<B> = Request<B, Headers>;
/// A JSON response whose body is a `B`.
pub type JsonResponse<B> = Response<B, Headers>;

/// A channel's calls and handlers in the `json` scheme.
#[derive(Clone, Debug)]
pub struct Json<'a>(pub(crate) Raw<'a>);

impl<'a> Json<'a> {
    /// Prepares a call whose response's body is an `R`. Await it to send it.
    pub fn call<R: DeserializeOwned>(
        &self,
        service: &str,
        endpoint: &str,
        body: &(impl Serialize + ?Sized),
    ) -> Call<'a, R, Headers> {
        let body = serde_json::to_vec(body).map(Bytes::from).map_err(|why| {
            ErrorCode::BadRequest
                .with(format_args!("the body cannot be written as JSON: {why}"))
                .into()
        });
        Call::new(
            &self.0,
            service,
            endpoint,
            body,
            |headers| Ok(encode_headers(&headers)),
            Decode::Whole(decode_response),
        )
    }

    /// Makes handlers registered through the result serve `service`, not the channel's own.
    #[must_use]
    pub fn for_service(self, service: &str) -> Self {
        Self(self.0.for_service(service))
    }

    /// As [`Raw::register`]. A request whose body is not a `B` is a bad request.
    pub fn register<F, Fut, B, R>(&self, endpoint: &str, handler: F) -> Result<(), Error>
    where
        F: Fn(JsonRequest<B>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<JsonResponse<R>, BoxError>> + Send + 'static,
        B: DeserializeOwned,
        R: Serialize,
    {
        self.0.register(endpoint, move |request| {
            let answer = decode_request(request).map(&handler);
            async move { Ok(encode_response(answer?.await?)?) }
        })
    }
}

impl Error {
    /// The application error of a JSON handler. By convention its body is an object with a `type`
    /// and a `message`.
    pub fn json_application(response: JsonResponse<impl Serialize>) -> Self {
        encode_response(response).map_or_else(
            |why| {
                ErrorCode::Unexpected
                    .with(format_args!("an application error is not JSON: {why}"))
                    .into()
            },
            Self::application,
        )
    }
}

fn encode_headers(headers: &Headers) -> Bytes {
    match headers.is_empty() {
        true => Bytes::new(),
        false => serde_json::to_vec(headers).expect("a map of strings is JSON").into(),
    }
}

fn encode_response(response: JsonResponse<impl Serialize>) -> serde_json::Result<Response> {
    let Response { body, headers, transport } = response;
    Ok(Response {
        body: serde_json::to_vec(&body)?.into(),
        headers: encode_headers(&headers),
        transport,
    })
}

fn decode<B: DeserializeOwned>(body: &[u8], headers: &[u8]) -> serde_json::Result<(B, Headers)> {
    Ok((serde_json::from_slice(body)?, serde_json::from_slice(headers)?))
}

fn decode_request<B: DeserializeOwned>(request: Request) -> Result<JsonRequest<B>, Error> {
    let Request { body, headers, context } = request;
    match decode(&body, &headers) {
        Ok((body, headers)) => Ok(Request { body, headers, context }),
        Err(why) => {
            let (service, endpoint) = (context.service(), context.endpoint());
            Err(ErrorCode::BadRequest.with(format_args!("{service}::{endpoint}: {why}")).into())
        }
    }
}

fn decode_response<R: DeserializeOwned>(response: Response) -> Result<JsonResponse<R>, Error> {
    let (body, headers) = decode(&response.body, &response.headers)
        .map_err(|why| ErrorCode::Unexpected.with(format_args!("bad response: {why}")))?;
    Ok(Response { body, headers, transport: response.transport })
}
