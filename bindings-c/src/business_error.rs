//! Kitex's and Volo's business errors, to and from the application headers that carry them.

use std::ffi::{c_char, c_void};

use tchannel_core::scheme::thrift::{BusinessError, decode_headers};

use crate::buffer::{tchannel_buffer_t, tchannel_texts_t};
use crate::pointers::{borrow_slice, make_handle, out_param, tchannel_header_t, text_pairs, utf8};
use crate::status::tchannel_status_t;

/// Makes the application headers of a business error. `code` must not be 0. A Thrift handler
/// answers with these headers, an empty struct as the body, and `tchannel_response_set_failed`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_business_error_encode(
    code: i32,
    message: *const c_char,
    extra: *const tchannel_header_t,
    count: usize,
    headers: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    make_handle(headers, "headers", || {
        let mut error = BusinessError::new(code, utf8(message, "message")?);
        error.extra.extend(
            text_pairs(extra, count)?.into_iter().map(|(key, value)| (key.into(), value.into())),
        );
        Ok(tchannel_buffer_t(error.encode()?))
    })
}

/// Reads the headers of an application error. For a business error, `texts` has the message and
/// then the key and the value of each extra. Otherwise `code` is 0 and `texts` is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_business_error_decode(
    headers: *const c_void,
    len: usize,
    code: *mut i32,
    texts: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make_handle(texts, "texts", || {
        let code = out_param(code, "code")?;
        let headers = decode_headers(borrow_slice(headers.cast(), len, "headers")?)?;
        let Some(error) = BusinessError::of(&headers) else {
            return Ok(tchannel_texts_t(Vec::new()));
        };
        *code = error.code;
        let extra = error.extra.into_iter().flat_map(<[String; 2]>::from);
        Ok(tchannel_texts_t([error.message].into_iter().chain(extra).collect()))
    })
}
