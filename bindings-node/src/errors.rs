//! The engine's errors as JavaScript exceptions. `lib/errors.js` turns them into `TChannelError`s.

use std::collections::HashMap;

use napi_derive::napi;
use tchannel_core::driver::{ErrorSource, reaches_caller};
use tchannel_core::{Error, ErrorCode};

/// The error is thrown with the name of its [`ErrorCode`] as the property `code`.
pub(crate) type Result<T> = napi::Result<T, &'static str>;

pub(crate) fn js_error(error: Error) -> napi::Error<&'static str> {
    napi::Error::new(error.code().name(), error)
}

/// The number of each error code, by name.
#[napi(catch_unwind)]
pub fn error_numbers() -> HashMap<String, u32> {
    ErrorCode::ALL.iter().map(|code| (code.name().into(), code.number().into())).collect()
}

/// The numbers of the call errors that a handler passes on to its own caller unchanged.
#[napi(catch_unwind)]
pub fn passed_on_errors() -> Vec<u16> {
    let is_passed_on = |code: &ErrorCode| reaches_caller(ErrorSource::Call, *code);
    ErrorCode::ALL.into_iter().filter(is_passed_on).map(ErrorCode::number).collect()
}
