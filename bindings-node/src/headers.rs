//! Thrift's application headers, and the heads of HTTP messages.
//!
//! A byte that is not UTF-8 is a lone surrogate in a string, as in Python, and so survives a round trip.

use std::collections::HashMap;

use napi::bindgen_prelude::{Buffer, Utf16String};
use napi_derive::napi;
use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::scheme::thrift::{BusinessError, Header, decode_headers, encode_headers};

use crate::{Result, thrown};

/// Plus a byte, from 0x80 on.
const ESCAPED: u16 = 0xdc00;

type Pairs = Vec<(Utf16String, Utf16String)>;

#[napi(object, object_from_js = false)]
pub struct HttpRequest {
    pub method: Utf16String,
    pub url: Utf16String,
    pub headers: Vec<Vec<Utf16String>>,
}

#[napi(object, object_from_js = false)]
pub struct HttpResponse {
    pub status: u16,
    pub reason: Utf16String,
    pub headers: Vec<Vec<Utf16String>>,
}

#[napi(object)]
pub struct Business {
    pub code: i32,
    pub message: String,
    pub extra: HashMap<String, String>,
}

fn text(bytes: &[u8]) -> Utf16String {
    let units = bytes.utf8_chunks().flat_map(|chunk| {
        chunk
            .valid()
            .encode_utf16()
            .chain(chunk.invalid().iter().map(|byte| ESCAPED + u16::from(*byte)))
    });
    Vec::from_iter(units).into()
}

fn bytes(text: &[u16]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for c in char::decode_utf16(text.iter().copied()) {
        match c.map_err(|lone| u8::try_from(lone.unpaired_surrogate().wrapping_sub(ESCAPED))) {
            Err(Ok(byte @ 0x80..)) => bytes.push(byte),
            c => bytes.extend(
                c.unwrap_or(char::REPLACEMENT_CHARACTER).encode_utf8(&mut [0; 4]).as_bytes(),
            ),
        }
    }
    bytes
}

fn texts(headers: Vec<Header<'_>>) -> Vec<Vec<Utf16String>> {
    headers.into_iter().map(|(name, value)| vec![text(name), text(value)]).collect()
}

fn encoded(
    headers: Pairs,
    encode: impl FnOnce(Vec<Header<'_>>) -> std::result::Result<bytes::Bytes, tchannel_core::Error>,
) -> Result<Buffer> {
    let headers = Vec::from_iter(headers.iter().map(|(name, value)| (bytes(name), bytes(value))));
    let headers = headers.iter().map(|(name, value)| (&name[..], &value[..])).collect();
    Ok(encode(headers).map_err(thrown)?.to_vec().into())
}

#[napi(catch_unwind)]
pub fn encode_thrift_headers(headers: Pairs) -> Result<Buffer> {
    encoded(headers, |headers| encode_headers(headers))
}

#[napi(catch_unwind)]
pub fn decode_thrift_headers(bytes: &[u8]) -> Result<Vec<Vec<Utf16String>>> {
    Ok(texts(decode_headers(bytes).map_err(thrown)?))
}

#[napi(catch_unwind)]
pub fn encode_business_error(error: Business) -> Result<Buffer> {
    let mut business = BusinessError::new(error.code, error.message);
    business.extra.extend(error.extra);
    Ok(business.encode().map_err(thrown)?.to_vec().into())
}

#[napi(catch_unwind)]
pub fn decode_business_error(headers: &[u8]) -> Option<Business> {
    let BusinessError { code, message, extra, .. } =
        BusinessError::of(&decode_headers(headers).ok()?)?;
    Some(Business { code, message, extra: extra.into_iter().collect() })
}

#[napi(catch_unwind)]
pub fn encode_http_request(method: String, url: Utf16String, headers: Pairs) -> Result<Buffer> {
    encoded(headers, |headers| {
        RequestHead { method: method.as_bytes(), url: &bytes(&url), headers }.encode()
    })
}

#[napi(catch_unwind)]
pub fn decode_http_request(bytes: &[u8]) -> Result<HttpRequest> {
    let RequestHead { method, url, headers } = RequestHead::decode(bytes).map_err(thrown)?;
    Ok(HttpRequest { method: text(method), url: text(url), headers: texts(headers) })
}

#[napi(catch_unwind)]
pub fn encode_http_response(status: u16, reason: Utf16String, headers: Pairs) -> Result<Buffer> {
    encoded(headers, |headers| ResponseHead { status, reason: &bytes(&reason), headers }.encode())
}

#[napi(catch_unwind)]
pub fn decode_http_response(bytes: &[u8]) -> Result<HttpResponse> {
    let ResponseHead { status, reason, headers } = ResponseHead::decode(bytes).map_err(thrown)?;
    Ok(HttpResponse { status, reason: text(reason), headers: texts(headers) })
}
