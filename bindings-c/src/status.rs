//! Error reporting across the boundary: status codes, each thread's last error, and the panic guard
//! around every export.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_void};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tchannel_core::text::printable;
use tchannel_core::{Error, ErrorCode};

use crate::pointers::{copy_bytes, out_param};

/// The outcome of a function or of a call. 1 to 255 are TChannel's error codes.
pub type tchannel_status_t = i32;

/// Success.
pub const TCHANNEL_OK: tchannel_status_t = 0;
/// The deadline passed.
pub const TCHANNEL_TIMEOUT: tchannel_status_t = 1;
/// The caller gave up.
pub const TCHANNEL_CANCELLED: tchannel_status_t = 2;
/// The peer is overloaded and did not run the call.
pub const TCHANNEL_BUSY: tchannel_status_t = 3;
/// The peer did not run the call, for a reason other than load.
pub const TCHANNEL_DECLINED: tchannel_status_t = 4;
/// The call failed and may have run.
pub const TCHANNEL_UNEXPECTED: tchannel_status_t = 5;
/// The call can never succeed as it is.
pub const TCHANNEL_BAD_REQUEST: tchannel_status_t = 6;
/// A connection could not be made or was lost, or an address could not be listened on.
pub const TCHANNEL_NETWORK: tchannel_status_t = 7;
/// A relay refused to forward to an unhealthy peer.
pub const TCHANNEL_UNHEALTHY: tchannel_status_t = 8;
/// One side broke the protocol.
pub const TCHANNEL_PROTOCOL: tchannel_status_t = 255;
/// The call named no peer and the channel has none.
pub const TCHANNEL_NO_PEER: tchannel_status_t = 256;
/// The handler ran and answered with an error of its own, which the response describes.
pub const TCHANNEL_APPLICATION_ERROR: tchannel_status_t = 257;
/// An argument is NULL or invalid, or the function may not be called from here.
pub const TCHANNEL_INVALID_ARGUMENT: tchannel_status_t = 258;
/// The library itself failed.
pub const TCHANNEL_INTERNAL: tchannel_status_t = 259;
/// A stream has nothing more to read, or takes nothing more.
pub const TCHANNEL_END: tchannel_status_t = 260;

const _: () = assert!(
    TCHANNEL_TIMEOUT == ErrorCode::Timeout as i32
        && TCHANNEL_CANCELLED == ErrorCode::Cancelled as i32
        && TCHANNEL_BUSY == ErrorCode::Busy as i32
        && TCHANNEL_DECLINED == ErrorCode::Declined as i32
        && TCHANNEL_UNEXPECTED == ErrorCode::Unexpected as i32
        && TCHANNEL_BAD_REQUEST == ErrorCode::BadRequest as i32
        && TCHANNEL_NETWORK == ErrorCode::Network as i32
        && TCHANNEL_UNHEALTHY == ErrorCode::Unhealthy as i32
        && TCHANNEL_PROTOCOL == ErrorCode::Protocol as i32
        && TCHANNEL_NO_PEER == ErrorCode::NoPeer as i32
);

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// A status other than success, with its message.
pub(crate) struct Failure {
    pub status: tchannel_status_t,
    pub message: CString,
}

impl Failure {
    pub fn new(status: tchannel_status_t, message: impl Display) -> Self {
        Self { status, message: printable_c_string(&message.to_string()) }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(TCHANNEL_INVALID_ARGUMENT, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error.code().number().into(), error)
    }
}

impl From<tchannel_rs::Error> for Failure {
    fn from(error: tchannel_rs::Error) -> Self {
        let message = error.to_string();
        tchannel_rs::internal::into_answer(Err(error))
            .map_or_else(Self::from, |_| Self::new(TCHANNEL_APPLICATION_ERROR, message))
    }
}

/// `text` as a printable C string.
pub(crate) fn printable_c_string(text: &str) -> CString {
    CString::new(printable(text).into_owned()).unwrap_or_default()
}

/// The error that a handler or middleware asks for with `status`.
pub(crate) fn error_for_status(status: tchannel_status_t, message: &str) -> Result<Error, Failure> {
    let code = u16::try_from(status).ok().and_then(ErrorCode::from_number);
    let code = code.ok_or_else(|| Failure::invalid(format_args!("{status} is no error code")))?;
    Ok(code.with(message))
}

/// Runs the body of an export. A failure or a panic becomes a status and the thread's last error.
#[inline]
pub(crate) fn guard(body: impl FnOnce() -> Result<(), Failure>) -> tchannel_status_t {
    let failure = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return TCHANNEL_OK,
        Ok(Err(failure)) => failure,
        Err(_) => Failure::new(TCHANNEL_INTERNAL, "libtchannel panicked; the cause is on stderr"),
    };
    _ = LAST_ERROR.try_with(|last| last.replace(failure.message));
    failure.status
}

/// As [`guard`], for an export that returns a value. On a failure the value is zeroes.
#[inline]
pub(crate) fn guard_value<T: Default>(body: impl FnOnce() -> Result<T, Failure>) -> T {
    let mut value = T::default();
    guard(|| body().map(|got| value = got));
    value
}

/// The message of the last failure on this thread: one printable line, never NULL. It lasts until
/// the next failure on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn tchannel_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// A static name for `status`, such as "timeout" or "bad-request". Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn tchannel_status_name(status: tchannel_status_t) -> *const c_char {
    let name = match status {
        TCHANNEL_OK => c"ok",
        TCHANNEL_APPLICATION_ERROR => c"application-error",
        TCHANNEL_INVALID_ARGUMENT => c"invalid-argument",
        TCHANNEL_INTERNAL => c"internal",
        TCHANNEL_END => c"end",
        _ => u16::try_from(status)
            .ok()
            .and_then(ErrorCode::from_number)
            .map_or(c"unknown", ErrorCode::c_name),
    };
    name.as_ptr()
}

/// The library's version, as a static string. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn tchannel_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The room that `tchannel_printable` needs.
pub const TCHANNEL_PRINTABLE_LEN: usize = 4097;
const _: () = assert!(TCHANNEL_PRINTABLE_LEN > tchannel_core::text::MAX_TEXT);

/// Makes bytes from a peer safe to print or log: writes them to `line`, which has room for
/// `TCHANNEL_PRINTABLE_LEN` bytes, as a string with control characters escaped. Any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_printable(
    bytes: *const c_void,
    len: usize,
    line: *mut c_char,
) -> tchannel_status_t {
    guard(|| {
        out_param(line, "line")?;
        let text = printable_c_string(&String::from_utf8_lossy(&copy_bytes(bytes, len, "bytes")?));
        line.copy_from(text.as_ptr(), text.count_bytes() + 1);
        Ok(())
    })
}
