//! Streamed bodies at the engine level.

use std::ffi::{c_char, c_void};

use tchannel_core::{RequestId, StreamId};

use crate::call::tchannel_call_t;
use crate::engine::{start_call, tchannel_engine_t, with_engine};
use crate::pointers::{copy_bytes, deref, optional_utf8, out_param, utf8};
use crate::response::tchannel_response_t;
use crate::status::{Failure, tchannel_status_t};

/// As `tchannel_engine_register`, but `TCHANNEL_EVENT_REQUEST` comes as soon as the headers are
/// there. The body follows as `TCHANNEL_EVENT_CHUNK`s, up to `TCHANNEL_EVENT_END`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_register_stream(
    engine: *mut tchannel_engine_t,
    service: *const c_char,
    scheme: *const c_char,
    endpoint: *const c_char,
    handler: *mut u32,
) -> tchannel_status_t {
    with_engine(engine, |channel, _| {
        let (handler, service) =
            (out_param(handler, "handler")?, optional_utf8(service, "service")?);
        let (scheme, endpoint) = (utf8(scheme, "scheme")?.into(), utf8(endpoint, "endpoint")?);
        *handler = channel.register_stream(service, scheme, endpoint).map_err(Failure::invalid)?.0;
        Ok(())
    })
}

/// As `tchannel_engine_call`, for a call whose body continues with `tchannel_engine_write`. The
/// timeout runs only until the response begins. The response comes as `TCHANNEL_EVENT_HEAD` and
/// `TCHANNEL_EVENT_CHUNK`s, unless it is an application error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_stream(
    engine: *mut tchannel_engine_t,
    call: *const tchannel_call_t,
    parent: u64,
    id: *mut u64,
) -> tchannel_status_t {
    start_call(engine, call, parent, id, true)
}

/// Begins the response to the request `id`, with any body of `response` as the first chunk. End it
/// with `tchannel_engine_finish` or `tchannel_engine_fail`. The caller keeps `response`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_start_response(
    engine: *mut tchannel_engine_t,
    id: u64,
    response: *const tchannel_response_t,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        let response = deref(response, "response")?.clone().into();
        channel.start_response(now, RequestId(id), response);
        Ok(())
    })
}

/// Adds a chunk to the body of the call `id`, or of the response to the request `id`. In the scheme
/// "sthrift" a chunk is one item. If it sets `more` to false, wait before the next: for
/// `TCHANNEL_EVENT_WRITABLE`, or for the event that ends `id`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_write(
    engine: *mut tchannel_engine_t,
    id: u64,
    chunk: *const c_void,
    len: usize,
    more: *mut bool,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        let more = out_param(more, "more")?;
        *more = channel.write(now, StreamId(id), copy_bytes(chunk, len, "chunk")?.into());
        Ok(())
    })
}

/// Ends the body that `tchannel_engine_write` adds to. Ending a response also ends its request.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_finish(
    engine: *mut tchannel_engine_t,
    id: u64,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        channel.finish(now, StreamId(id));
        Ok(())
    })
}

/// Reports that the program has consumed a `TCHANNEL_EVENT_CHUNK` of `len` bytes. While more than
/// "max_unread_bytes" are unconsumed, the connection is not read (backpressure).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_engine_taken(
    engine: *mut tchannel_engine_t,
    id: u64,
    len: usize,
) -> tchannel_status_t {
    with_engine(engine, |channel, now| {
        channel.taken(now, StreamId(id), len);
        Ok(())
    })
}
