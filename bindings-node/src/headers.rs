//! Encodes and decodes arg2 of a message: Thrift's application headers, the business errors that
//! travel in them, and the heads of HTTP messages.
//!
//! A byte that is not UTF-8 becomes a lone surrogate in a string and survives a round trip, as with
//! Python's `surrogateescape`.

use std::collections::HashMap;

use napi::bindgen_prelude::{Buffer, Utf16String};
use napi_derive::napi;
use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::scheme::thrift::{BusinessError, Header, decode_headers, encode_headers};

use crate::errors::{Result, js_error};

/// An invalid byte, which is 0x80 or more, is added to this to give its surrogate.
const SURROGATE_BASE: u16 = 0xdc00;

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
pub struct BusinessErrorFields {
    pub code: i32,
    pub message: String,
    pub extra: HashMap<String, String>,
}

fn to_js_string(bytes: &[u8]) -> Utf16String {
    let units = bytes.utf8_chunks().flat_map(|chunk| {
        chunk
            .valid()
            .encode_utf16()
            .chain(chunk.invalid().iter().map(|byte| SURROGATE_BASE + u16::from(*byte)))
    });
    Vec::from_iter(units).into()
}

fn to_bytes(text: &[u16]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for c in char::decode_utf16(text.iter().copied()) {
        match c.map_err(|lone| u8::try_from(lone.unpaired_surrogate().wrapping_sub(SURROGATE_BASE)))
        {
            Err(Ok(byte @ 0x80..)) => bytes.push(byte),
            c => bytes.extend(
                c.unwrap_or(char::REPLACEMENT_CHARACTER).encode_utf8(&mut [0; 4]).as_bytes(),
            ),
        }
    }
    bytes
}

fn to_js_pairs(headers: Vec<Header<'_>>) -> Vec<Vec<Utf16String>> {
    headers.into_iter().map(|(name, value)| vec![to_js_string(name), to_js_string(value)]).collect()
}

fn encode_pairs(
    headers: Pairs,
    encode: impl FnOnce(Vec<Header<'_>>) -> std::result::Result<bytes::Bytes, tchannel_core::Error>,
) -> Result<Buffer> {
    let headers =
        Vec::from_iter(headers.iter().map(|(name, value)| (to_bytes(name), to_bytes(value))));
    let headers = headers.iter().map(|(name, value)| (&name[..], &value[..])).collect();
    Ok(encode(headers).map_err(js_error)?.to_vec().into())
}

#[napi(catch_unwind)]
pub fn encode_thrift_headers(headers: Pairs) -> Result<Buffer> {
    encode_pairs(headers, |headers| encode_headers(headers))
}

#[napi(catch_unwind)]
pub fn decode_thrift_headers(bytes: &[u8]) -> Result<Vec<Vec<Utf16String>>> {
    Ok(to_js_pairs(decode_headers(bytes).map_err(js_error)?))
}

#[napi(catch_unwind)]
pub fn encode_business_error(error: BusinessErrorFields) -> Result<Buffer> {
    let mut business = BusinessError::new(error.code, error.message);
    business.extra.extend(error.extra);
    Ok(business.encode().map_err(js_error)?.to_vec().into())
}

#[napi(catch_unwind)]
pub fn decode_business_error(headers: &[u8]) -> Option<BusinessErrorFields> {
    let BusinessError { code, message, extra, .. } =
        BusinessError::of(&decode_headers(headers).ok()?)?;
    Some(BusinessErrorFields { code, message, extra: extra.into_iter().collect() })
}

#[napi(catch_unwind)]
pub fn encode_http_request(method: String, url: Utf16String, headers: Pairs) -> Result<Buffer> {
    encode_pairs(headers, |headers| {
        RequestHead { method: method.as_bytes(), url: &to_bytes(&url), headers }.encode()
    })
}

#[napi(catch_unwind)]
pub fn decode_http_request(bytes: &[u8]) -> Result<HttpRequest> {
    let RequestHead { method, url, headers } = RequestHead::decode(bytes).map_err(js_error)?;
    Ok(HttpRequest {
        method: to_js_string(method),
        url: to_js_string(url),
        headers: to_js_pairs(headers),
    })
}

#[napi(catch_unwind)]
pub fn encode_http_response(status: u16, reason: Utf16String, headers: Pairs) -> Result<Buffer> {
    encode_pairs(headers, |headers| {
        ResponseHead { status, reason: &to_bytes(&reason), headers }.encode()
    })
}

#[napi(catch_unwind)]
pub fn decode_http_response(bytes: &[u8]) -> Result<HttpResponse> {
    let ResponseHead { status, reason, headers } = ResponseHead::decode(bytes).map_err(js_error)?;
    Ok(HttpResponse { status, reason: to_js_string(reason), headers: to_js_pairs(headers) })
}
