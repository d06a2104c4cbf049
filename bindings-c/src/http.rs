//! The heads of HTTP messages, which are the application headers of the scheme "http".

use std::ffi::{c_char, c_void};

use tchannel_core::scheme::http::{RequestHead, ResponseHead};

use crate::buffer::tchannel_buffer_t;
use crate::pointers::{
    borrow_slice, new_handle, out_param, read_pairs, tchannel_bytes_t, tchannel_header_t, utf8,
    write_pairs,
};
use crate::status::{guard, tchannel_status_t};

/// Encodes the application headers of a call in the scheme "http", in a `buffer` that the caller
/// frees. A name may be repeated among the `count` headers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_http_request_encode(
    method: *const c_char,
    url: *const c_char,
    headers: *const tchannel_header_t,
    count: usize,
    buffer: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (buffer, headers) = (out_param(buffer, "buffer")?, read_pairs(headers, count)?);
        let (method, url) = (utf8(method, "method")?.as_bytes(), utf8(url, "url")?.as_bytes());
        *buffer = new_handle(tchannel_buffer_t(RequestHead { method, url, headers }.encode()?));
        Ok(())
    })
}

/// The reverse of `tchannel_http_request_encode`. It sets `count` to the number of headers, and
/// puts up to `capacity` of them in `headers`. The method, the URL and the headers point into
/// `bytes`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_http_request_decode(
    bytes: *const c_void,
    len: usize,
    method: *mut tchannel_bytes_t,
    url: *mut tchannel_bytes_t,
    headers: *mut tchannel_header_t,
    capacity: usize,
    count: *mut usize,
) -> tchannel_status_t {
    guard(|| {
        let (count, method, url) =
            (out_param(count, "count")?, out_param(method, "method")?, out_param(url, "url")?);
        let head = RequestHead::decode(borrow_slice(bytes.cast(), len, "bytes")?)?;
        (*method, *url) = (tchannel_bytes_t::of(head.method), tchannel_bytes_t::of(head.url));
        *count = write_pairs(&head.headers, headers, capacity)?;
        Ok(())
    })
}

/// As `tchannel_http_request_encode`, for a response.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_http_response_encode(
    status: u16,
    reason: *const c_char,
    headers: *const tchannel_header_t,
    count: usize,
    buffer: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (buffer, headers) = (out_param(buffer, "buffer")?, read_pairs(headers, count)?);
        let reason = utf8(reason, "reason")?.as_bytes();
        *buffer = new_handle(tchannel_buffer_t(ResponseHead { status, reason, headers }.encode()?));
        Ok(())
    })
}

/// As `tchannel_http_request_decode`, for a response.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_http_response_decode(
    bytes: *const c_void,
    len: usize,
    status: *mut u16,
    reason: *mut tchannel_bytes_t,
    headers: *mut tchannel_header_t,
    capacity: usize,
    count: *mut usize,
) -> tchannel_status_t {
    guard(|| {
        let (count, status, reason) = (
            out_param(count, "count")?,
            out_param(status, "status")?,
            out_param(reason, "reason")?,
        );
        let head = ResponseHead::decode(borrow_slice(bytes.cast(), len, "bytes")?)?;
        (*status, *reason) = (head.status, tchannel_bytes_t::of(head.reason));
        *count = write_pairs(&head.headers, headers, capacity)?;
        Ok(())
    })
}
