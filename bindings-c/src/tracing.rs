//! SkyWalking tracing.

use std::ffi::{c_char, c_void};
use std::time::Duration;

use tchannel_core::Baggage;
use tchannel_core::trace::{Kind, Opening, SpanContext, header};
use tchannel_reporter::{Options, spans};

use crate::call::tchannel_call_t;
use crate::pointers::*;
use crate::request::{tchannel_request_baggage, tchannel_request_t};
use crate::status::{Failure, getter, guard, tchannel_status_t};
use crate::thrift::tchannel_buffer_t;

/// A place in a trace: a span of this process or of a caller. It never changes, so any thread may use
/// it. A span is recorded only while tracing is on and its trace is sampled.
pub struct tchannel_span_t(SpanContext);

/// A list of texts that the library has made.
pub struct tchannel_texts_t(pub(crate) Vec<String>);

/// What a span stands for.
pub type tchannel_span_kind_t = i32;
/// Handling a request.
pub const TCHANNEL_SPAN_ENTRY: tchannel_span_kind_t = 0;
/// Making one.
pub const TCHANNEL_SPAN_EXIT: tchannel_span_kind_t = 1;
/// Other work.
pub const TCHANNEL_SPAN_LOCAL: tchannel_span_kind_t = 2;

const _: () = assert!(
    TCHANNEL_SPAN_ENTRY == Kind::Entry as i32
        && TCHANNEL_SPAN_EXIT == Kind::Exit as i32
        && TCHANNEL_SPAN_LOCAL == Kind::Local as i32
);

pub(crate) unsafe fn make<T>(
    into: *mut *mut T,
    name: &str,
    value: impl FnOnce() -> Result<T, Failure>,
) -> tchannel_status_t {
    guard(|| {
        let into = output(into, name)?;
        *into = handle(value()?);
        Ok(())
    })
}

unsafe fn context<'a>(span: *const tchannel_span_t) -> Result<&'a SpanContext, Failure> {
    Ok(&shared(span, "span")?.0)
}

pub(crate) unsafe fn text_pairs<'a>(
    pairs: *const tchannel_header_t,
    count: usize,
) -> Result<Vec<(&'a str, &'a str)>, Failure> {
    let pair = |(key, value)| str::from_utf8(key).ok().zip(str::from_utf8(value).ok());
    let pairs: Option<_> = read_pairs(pairs, count)?.into_iter().map(pair).collect();
    pairs.ok_or_else(|| Failure::invalid("a key or a value is not UTF-8"))
}

/// How many texts `texts` has.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_count(texts: *const tchannel_texts_t) -> usize {
    getter(|| Ok(shared(texts, "texts")?.0.len()))
}

/// The text at `index`, or an empty one past the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_at(
    texts: *const tchannel_texts_t,
    index: usize,
) -> tchannel_bytes_t {
    getter(|| {
        Ok(shared(texts, "texts")?.0.get(index).map(tchannel_bytes_t::of).unwrap_or_default())
    })
}

/// Frees `texts`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_free(texts: *mut tchannel_texts_t) {
    free(texts);
}

/// Traces the whole process with these options, such as "collector", and otherwise as the environment
/// says. Values are text, and "flush_timeout" is in milliseconds. Any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_tracing_configure(
    options: *const tchannel_header_t,
    count: usize,
) -> tchannel_status_t {
    guard(|| {
        let options = Options::with(text_pairs(options, count)?, Duration::from_millis(1));
        options.and_then(tchannel_reporter::configure).map_err(Failure::invalid)
    })
}

/// Waits until the finished spans are reported, for "flush_timeout" at most, and says whether they
/// were. Closing a managed channel does this; a program with an engine does it itself. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn tchannel_tracing_flush() -> bool {
    getter(|| Ok(tchannel_reporter::flush(None)))
}

/// How many segments were lost since tracing was configured. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn tchannel_tracing_dropped_segments() -> u64 {
    getter(|| Ok(tchannel_reporter::dropped_segments()))
}

/// Decodes the header called `name`, "sw8" or "sw6", into its eight or nine fields, in their order.
/// A failure says which is wrong.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_tracing_parse(
    name: *const c_char,
    value: *const c_char,
    fields: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make(fields, "fields", || {
        Ok(tchannel_texts_t(header::parse(text(name, "name")?, text(value, "value")?)?))
    })
}

/// The reverse of `tchannel_tracing_parse`. A name that is too long is cut.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_tracing_format(
    name: *const c_char,
    fields: *const *const c_char,
    count: usize,
    value: *mut *mut tchannel_buffer_t,
) -> tchannel_status_t {
    make(value, "value", || {
        let fields = borrowed(fields, count, "fields")?.iter().map(|field| text(*field, "a field"));
        Ok(tchannel_buffer_t(
            header::format(text(name, "name")?, &fields.collect::<Result<Vec<_>, _>>()?)?.into(),
        ))
    })
}

/// Gives the entry span of `request`, which ends with it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_request_span(
    request: *const tchannel_request_t,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make(span, "span", || {
        let baggage = tchannel_request_baggage(shared(request, "request")?);
        Ok(tchannel_span_t(Baggage(copied(baggage.data.cast(), baggage.len, "baggage")?).span()))
    })
}

/// The same, from a copy of the `tchannel_request_baggage` of a request that is gone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_from_baggage(
    baggage: *const c_void,
    len: usize,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make(span, "span", || Ok(tchannel_span_t(Baggage(copied(baggage, len, "baggage")?).span())))
}

/// Gives the caller's span that `headers` name, to start others under. Invalid headers name none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_extract(
    headers: *const tchannel_header_t,
    count: usize,
    span: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make(span, "span", || Ok(tchannel_span_t(SpanContext::extract(read_pairs(headers, count)?))))
}

/// Starts a span under the optional `parent`, or else a trace. An exit span has a `peer`. The optional
/// `layer` is "database", "rpc", "http", "mq" or "cache", and `component` is from SkyWalking's list of
/// libraries, or 0.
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
    make(span, "span", || {
        let kind = Kind::from_number(kind)
            .ok_or_else(|| Failure::invalid(format_args!("{kind} is no kind of span")))?;
        let (name, peer) = (text(name, "name")?, optional_text(peer, "peer")?.unwrap_or(""));
        let layer =
            optional_text(layer, "layer")?.unwrap_or("").parse().map_err(Failure::invalid)?;
        let parent = parent.as_ref().map(|parent| parent.0.clone()).unwrap_or_default();
        Ok(tchannel_span_t(spans::start(&parent, Opening { kind, name, peer, layer, component })))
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
        spans::tag(context(span)?, text(key, "key")?, text(value, "value")?);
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
        spans::log(context(span)?, text_pairs(fields, count)?);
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
        spans::fail(context(span)?, text(kind, "kind")?, text(message, "message")?);
        Ok(())
    })
}

/// Ends the span. It may still be a parent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_end(span: *const tchannel_span_t) -> tchannel_status_t {
    guard(|| context(span).map(spans::end))
}

/// Frees `span`, which does not end it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_free(span: *mut tchannel_span_t) {
    free(span);
}

/// The trace's id, which is safe to log; empty outside a trace.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_trace_id(span: *const tchannel_span_t) -> tchannel_bytes_t {
    getter(|| Ok(tchannel_bytes_t::of(context(span)?.trace_id())))
}

/// Gives the headers of a request that is made under `span`: a name, its value, the next name and so on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_inject(
    span: *const tchannel_span_t,
    headers: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make(headers, "headers", || {
        Ok(tchannel_texts_t(
            spans::inject(context(span)?)
                .into_iter()
                .flat_map(|(name, value)| [name.into(), value])
                .collect(),
        ))
    })
}

/// Gives the entries that travel with the trace, as `tchannel_span_inject` gives headers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_correlation(
    span: *const tchannel_span_t,
    entries: *mut *mut tchannel_texts_t,
) -> tchannel_status_t {
    make(entries, "entries", || {
        Ok(tchannel_texts_t(
            context(span)?.correlation().into_iter().flat_map(<[String; 2]>::from).collect(),
        ))
    })
}

/// Gives the same span, whose children carry this entry to every service. An empty value removes one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_span_correlate(
    span: *const tchannel_span_t,
    key: *const c_char,
    value: *const c_char,
    correlated: *mut *mut tchannel_span_t,
) -> tchannel_status_t {
    make(correlated, "correlated", || {
        Ok(tchannel_span_t(context(span)?.correlate(text(key, "key")?, text(value, "value")?)?))
    })
}

/// Makes the call under `span`, and not its parent's. `span` need not outlive the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_call_set_span(
    call: *mut tchannel_call_t,
    span: *const tchannel_span_t,
) -> tchannel_status_t {
    guard(|| {
        unique(call, "call")?.core.span = Some(context(span)?.clone());
        Ok(())
    })
}
