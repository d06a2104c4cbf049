//! Spans: those of requests, those that the program starts, and their propagation headers.

use std::ffi::{c_char, c_void};

use tchannel_core::Baggage;
use tchannel_core::trace::{Kind, SpanContext, SpanStart};
use tchannel_reporter::spans;

use crate::buffer::tchannel_texts_t;
use crate::call::tchannel_call_t;
use crate::pointers::{
    copy_bytes, deref, deref_mut, free, make_handle, optional_utf8, read_pairs, tchannel_bytes_t,
    tchannel_header_t, text_pairs, utf8,
};
use crate::request::{tchannel_request_baggage, tchannel_request_t};
use crate::status::{Failure, guard, guard_value, tchannel_status_t};

/// A span of this process or of a caller. The handle is immutable, so any thread may use it. A span
/// is recorded only while tracing is on and its trace is sampled.
pub struct tchannel_span_t(SpanContext);

/// What a span stands for.
pub type tchannel_span_kind_t = i32;
/// Handling a request.
pub const TCHANNEL_SPAN_ENTRY: tchannel_span_kind_t = 0;
/// Making a request.
pub const TCHANNEL_SPAN_EXIT: tchannel_span_kind_t = 1;
/// Other work.
pub const TCHANNEL_SPAN_LOCAL: tchannel_span_kind_t = 2;

const _: () = assert!(
    TCHANNEL_SPAN_ENTRY == Kind::Entry as i32
        && TCHANNEL_SPAN_EXIT == Kind::Exit as i32
        && TCHANNEL_SPAN_LOCAL == Kind::Local as i32
);

unsafe fn context_of<'a>(span: *const tchannel_span_t) -> Result<&'a SpanContext, Failure> {
    Ok(&deref(span, "span")?.0)
}

/// Gives the entry span of `request`. The span ends when the request does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_span(
    request: *const tchannel_request_t,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make_handle(span, "span", || {
        let baggage = tchannel_request_baggage(deref(request, "request")?);
        Ok(tchannel_span_t(
            Baggage(copy_bytes(baggage.data.cast(), baggage.len, "baggage")?).span(),
        ))
    })
}

/// As `tchannel_request_span`, from a copy of the `tchannel_request_baggage` of a request that is
/// gone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_from_baggage(
    baggage: *const c_void,
    len: usize,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make_handle(span, "span", || {
        Ok(tchannel_span_t(Baggage(copy_bytes(baggage, len, "baggage")?).span()))
    })
}

/// Gives the caller's span according to `headers`, for use as a parent. Invalid headers give a span
/// outside any trace.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_extract(
    headers: *const tchannel_header_t,
    count: usize,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make_handle(span, "span", || {
        Ok(tchannel_span_t(SpanContext::extract(read_pairs(headers, count)?)))
    })
}

/// Starts a span under the optional `parent`; without one it starts a new trace. An exit span has a
/// `peer`. The optional `layer` is "database", "rpc", "http", "mq" or "cache", and `component` is
/// from SkyWalking's list of libraries, or 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_start(
    parent: *const tchannel_span_t,
    kind: tchannel_span_kind_t,
    name: *const c_char,
    peer: *const c_char,
    layer: *const c_char,
    component: i32,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make_handle(span, "span", || {
        let kind = Kind::from_number(kind)
            .ok_or_else(|| Failure::invalid(format_args!("{kind} is no kind of span")))?;
        let (name, peer) = (utf8(name, "name")?, optional_utf8(peer, "peer")?.unwrap_or(""));
        let layer =
            optional_utf8(layer, "layer")?.unwrap_or("").parse().map_err(Failure::invalid)?;
        let parent = parent.as_ref().map(|parent| parent.0.clone()).unwrap_or_default();
        Ok(tchannel_span_t(spans::start(&parent, SpanStart { kind, name, peer, layer, component })))
    })
}

/// Adds a tag.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_tag(
    span: *const tchannel_span_t,
    key: *const c_char,
    value: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        spans::tag(context_of(span)?, utf8(key, "key")?, utf8(value, "value")?);
        Ok(())
    })
}

/// Adds a log entry with these fields.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_log(
    span: *const tchannel_span_t,
    fields: *const tchannel_header_t,
    count: usize,
) -> tchannel_status_t {
    guard(|| {
        spans::log(context_of(span)?, text_pairs(fields, count)?);
        Ok(())
    })
}

/// Marks the span as failed, and logs the `kind` of error and its `message`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_fail(
    span: *const tchannel_span_t,
    kind: *const c_char,
    message: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        spans::fail(context_of(span)?, utf8(kind, "kind")?, utf8(message, "message")?);
        Ok(())
    })
}

/// Ends the span. It may still be a parent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_end(span: *const tchannel_span_t) -> tchannel_status_t {
    guard(|| context_of(span).map(spans::end))
}

/// Frees `span`, which does not end it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_free(span: *mut tchannel_span_t) {
    free(span);
}

/// The trace's id, which is safe to log; empty outside a trace.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_trace_id(span: *const tchannel_span_t) -> tchannel_bytes_t {
    guard_value(|| Ok(tchannel_bytes_t::of(context_of(span)?.trace_id())))
}

/// Gives the headers of a request that is made under `span`: a name, its value, the next name and so on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_inject(
    span: *const tchannel_span_t,
    headers: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make_handle(headers, "headers", || {
        Ok(tchannel_texts_t(
            spans::inject(context_of(span)?)
                .into_iter()
                .flat_map(|(name, value)| [name.into(), value])
                .collect(),
        ))
    })
}

/// Gives the correlation entries, which travel with the trace: a key, its value, the next key and
/// so on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_correlation(
    span: *const tchannel_span_t,
    entries: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make_handle(entries, "entries", || {
        Ok(tchannel_texts_t(
            context_of(span)?.correlation().into_iter().flat_map(<[String; 2]>::from).collect(),
        ))
    })
}

/// Gives a new handle for the same span, whose children carry this correlation entry to every
/// service. An empty value removes the entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_correlate(
    span: *const tchannel_span_t,
    key: *const c_char,
    value: *const c_char,
    correlated: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make_handle(correlated, "correlated", || {
        Ok(tchannel_span_t(context_of(span)?.correlate(utf8(key, "key")?, utf8(value, "value")?)?))
    })
}

/// Makes the call a child of `span`, instead of the parent request's span. `span` need not outlive
/// the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_call_set_span(
    call: *mut tchannel_call_t,
    span: *const tchannel_span_t,
) -> tchannel_status_t {
    guard(|| {
        deref_mut(call, "call")?.core.span = Some(context_of(span)?.clone());
        Ok(())
    })
}
