//! Middleware of a managed channel, as hooks that run before and after each handler or each call.

use std::ffi::{c_char, c_void};
use std::{mem, ptr};

use bytes::Bytes;
use tchannel_core::{ErrorCode, Scheme};
use tchannel_rs::{Error, NextCall, NextHandler, Outgoing, Request, Response, internal};

use crate::buffer::tchannel_buffer_t;
use crate::call::tchannel_call_t;
use crate::config::tchannel_config_t;
use crate::pointers::{UserData, copy_bytes, deref_mut, new_handle, non_null, out_param, utf8};
use crate::request::{RequestSource, tchannel_request_t};
use crate::status::{
    Failure, TCHANNEL_CANCELLED, TCHANNEL_OK, TCHANNEL_UNEXPECTED, error_for_status, guard,
    tchannel_status_t,
};

/// Runs before a handler, and must not block. `request` is borrowed until the function returns, and
/// cannot be answered. Any status but `TCHANNEL_OK` refuses the request with that code. The pointer
/// that it puts in `state` is passed to its `tchannel_after_fn`.
pub type tchannel_inbound_fn = Option<
    unsafe extern "C" fn(
        request: *const tchannel_request_t,
        state: *mut *mut c_void,
        user_data: *mut c_void,
    ) -> tchannel_status_t,
>;

/// As `tchannel_inbound_fn`, before a call. It may change `call`, which it borrows and cannot free.
pub type tchannel_outbound_fn = Option<
    unsafe extern "C" fn(
        call: *mut tchannel_call_t,
        state: *mut *mut c_void,
        user_data: *mut c_void,
    ) -> tchannel_status_t,
>;

/// Runs once for each request or call that the hook before it let through, when the request or call
/// has ended with `status`. For a stream it runs when the response begins. It must not block.
pub type tchannel_after_fn = Option<
    unsafe extern "C" fn(status: tchannel_status_t, state: *mut c_void, user_data: *mut c_void),
>;

/// A drop guard that runs a `tchannel_after_fn`, so that the hook also runs on cancellation.
struct AfterHook {
    function: tchannel_after_fn,
    status: tchannel_status_t,
    state: UserData,
    user_data: UserData,
}

impl AfterHook {
    /// Runs `before`. Returns the guard, or the error with which `before` refused.
    fn run_before(
        before: impl FnOnce(*mut *mut c_void) -> tchannel_status_t,
        function: tchannel_after_fn,
        user_data: UserData,
    ) -> Result<Self, Error> {
        const WHY: &str = "refused by middleware";
        let mut state = ptr::null_mut();
        match before(&raw mut state) {
            TCHANNEL_OK => Ok(Self {
                function,
                status: TCHANNEL_CANCELLED,
                state: UserData::new(state),
                user_data,
            }),
            status => Err(error_for_status(status, WHY)
                .unwrap_or_else(|_| ErrorCode::Unexpected.with(WHY))
                .into()),
        }
    }

    fn end(mut self, outcome: Result<&Response, Option<&Error>>) {
        let status_of = |error: &Error| Failure::from(error.clone()).status;
        self.status = outcome
            .map_or_else(|error| error.map_or(TCHANNEL_UNEXPECTED, status_of), |_| TCHANNEL_OK);
    }
}

impl Drop for AfterHook {
    fn drop(&mut self) {
        // SAFETY: the program gave this function, for these pointers.
        self.function
            .inspect(|after| unsafe { after(self.status, self.state.get(), self.user_data.get()) });
    }
}

/// Runs `before` and the optional `after` around each handler of a channel, on the channel's
/// thread. They run inside any middleware that was added earlier. The optional `user_data` must
/// last until the channel is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_add_inbound_middleware(
    config: *mut tchannel_config_t,
    before: tchannel_inbound_fn,
    after: tchannel_after_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let (before, user_data) = (non_null(before, "before")?, UserData::new(user_data));
        let middleware = move |request: Request, next: NextHandler| {
            let Request { headers, body, context, .. } = request.clone();
            let view = tchannel_request_t {
                headers,
                body,
                source: RequestSource::Channel(context, None),
                stream: None,
            };
            let after = AfterHook::run_before(
                |state| before(&view, state, user_data.get()),
                after,
                user_data,
            );
            async move {
                let (after, outcome) = (after?, next.run(request).await);
                after.end(outcome.as_ref().map_err(|error| error.downcast_ref()));
                outcome
            }
        };
        deref_mut(config, "config")
            .map(|config| config.edit_builder(|builder| builder.inbound_middleware(middleware)))
    })
}

/// As `tchannel_config_add_inbound_middleware`, once around each call with all of its attempts. The
/// hooks run on the thread that waits for the call, or else on the channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_config_add_outbound_middleware(
    config: *mut tchannel_config_t,
    before: tchannel_outbound_fn,
    after: tchannel_after_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let (before, user_data) = (non_null(before, "before")?, UserData::new(user_data));
        let middleware = move |mut call: Outgoing, next: NextCall| {
            let core = internal::call_of(&mut call);
            let mut view = tchannel_call_t { core: mem::take(core), context: None, lent: true };
            let after = AfterHook::run_before(
                |state| before(&mut view, state, user_data.get()),
                after,
                user_data,
            );
            *core = view.core;
            async move {
                let (after, outcome) = (after?, next.run(call).await);
                after.end(outcome.as_ref().map_err(Some));
                outcome
            }
        };
        deref_mut(config, "config")
            .map(|config| config.edit_builder(|builder| builder.outbound_middleware(middleware)))
    })
}

/// Finds `key` among a request's `len` bytes of application `headers` in `scheme`. Sets `value` to a buffer
/// that the caller frees, or to NULL if there is no such header.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_header_find(
    scheme: *const c_char,
    headers: *const c_void,
    len: usize,
    key: *const c_char,
    value: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    guard(|| {
        let (value, scheme) = (out_param(value, "value")?, Scheme::from(utf8(scheme, "scheme")?));
        let found = scheme.header(copy_bytes(headers, len, "headers")?.into(), utf8(key, "key")?);
        *value = found
            .map_or(ptr::null_mut(), |found| new_handle(tchannel_buffer_t(Bytes::from(found))));
        Ok(())
    })
}
