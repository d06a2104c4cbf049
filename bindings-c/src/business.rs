//! Kitex's and Volo's business errors.

use std::ffi::{c_char, c_void};

use tchannel_core::scheme::thrift::{BusinessError, decode_headers};

use crate::pointers::{borrowed, output, tchannel_header_t, text};
use crate::status::tchannel_status_t;
use crate::thrift::tchannel_buffer_t;
use crate::tracing::{make, tchannel_texts_t, text_pairs};

/// Makes the application headers of a business error, whose `code` is not 0. A Thrift handler answers
/// with them, an empty struct as the body, and `tchannel_response_set_failed`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_business_error_encode(
    code: i32,
    message: *const c_char,
    extra: *const tchannel_header_t,
    count: usize,
    headers: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    make(headers, "headers", || {
        let mut error = BusinessError::new(code, text(message, "message")?);
        error.extra.extend(
            text_pairs(extra, count)?.into_iter().map(|(key, value)| (key.into(), value.into())),
        );
        Ok(tchannel_buffer_t(error.encode()?))
    })
}

/// Reads the headers of an application error. If it is a business error, `texts` has its message and
/// then each extra's key and value; otherwise `code` is 0 and `texts` is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_business_error_decode(
    headers: *const c_void,
    len: usize,
    code: *mut i32,
    texts: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make(texts, "texts", || {
        let code = output(code, "code")?;
        let headers = decode_headers(borrowed(headers.cast(), len, "headers")?)?;
        let Some(error) = BusinessError::of(&headers) else {
            return Ok(tchannel_texts_t(Vec::new()));
        };
        *code = error.code;
        let extra = error.extra.into_iter().flat_map(<[String; 2]>::from);
        Ok(tchannel_texts_t([error.message].into_iter().chain(extra).collect()))
    })
}
