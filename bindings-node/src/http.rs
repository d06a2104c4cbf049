//! The heads of HTTP messages. Bytes in them that are not UTF-8 become U+FFFD.

use napi::bindgen_prelude::Buffer;
use napi_derive::napi;
use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::scheme::thrift::Header;

use crate::{Result, thrown};

#[napi(object, object_from_js = false)]
pub struct HttpRequest {
    pub method: String,
    pub url: String,
    pub headers: Vec<Vec<String>>,
}

#[napi(object, object_from_js = false)]
pub struct HttpResponse {
    pub status: u16,
    pub reason: String,
    pub headers: Vec<Vec<String>>,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn texts(headers: Vec<Header<'_>>) -> Vec<Vec<String>> {
    headers.into_iter().map(|(name, value)| vec![text(name), text(value)]).collect()
}

fn borrowed(headers: &[(String, String)]) -> Vec<Header<'_>> {
    headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect()
}

#[napi]
pub fn encode_http_request(
    method: String,
    url: String,
    headers: Vec<(String, String)>,
) -> Result<Buffer> {
    let head =
        RequestHead { method: method.as_bytes(), url: url.as_bytes(), headers: borrowed(&headers) };
    Ok(head.encode().map_err(thrown)?.to_vec().into())
}

#[napi]
pub fn decode_http_request(bytes: &[u8]) -> Result<HttpRequest> {
    let RequestHead { method, url, headers } = RequestHead::decode(bytes).map_err(thrown)?;
    Ok(HttpRequest { method: text(method), url: text(url), headers: texts(headers) })
}

#[napi]
pub fn encode_http_response(
    status: u16,
    reason: String,
    headers: Vec<(String, String)>,
) -> Result<Buffer> {
    let head = ResponseHead { status, reason: reason.as_bytes(), headers: borrowed(&headers) };
    Ok(head.encode().map_err(thrown)?.to_vec().into())
}

#[napi]
pub fn decode_http_response(bytes: &[u8]) -> Result<HttpResponse> {
    let ResponseHead { status, reason, headers } = ResponseHead::decode(bytes).map_err(thrown)?;
    Ok(HttpResponse { status, reason: text(reason), headers: texts(headers) })
}
