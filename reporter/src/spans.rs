//! Manual instrumentation: spans that the program starts and ends itself, in the process's tracer.

use std::time::Instant;

use tchannel_core::trace::{SpanContext, SpanStart, Tracer};

use crate::process::process_state;

fn with_tracer(action: impl FnOnce(&Tracer)) {
    if let Some(tracer) = &*process_state().tracer.load() {
        action(tracer);
    }
}

/// Starts a child span of `parent`. An empty `parent` starts a new trace.
pub fn start(parent: &SpanContext, span_start: SpanStart<'_>) -> SpanContext {
    let tracer = process_state().tracer.load();
    if let Some(tracer) = tracer.as_ref().filter(|tracer| tracer.service().is_none()) {
        let program = std::env::current_exe().unwrap_or_else(|_| "unknown".into());
        tracer.set_default_service(&program.file_name().unwrap_or_default().to_string_lossy());
    }
    Tracer::start(tracer.as_deref(), Instant::now(), parent, span_start)
}

/// Adds a tag.
pub fn tag(span: &SpanContext, key: &str, value: &str) {
    with_tracer(|tracer| tracer.tag(span.handle(), key, value));
}

/// Adds a log entry.
pub fn log<'a>(span: &SpanContext, fields: impl IntoIterator<Item = (&'a str, &'a str)>) {
    let fields = Vec::from_iter(fields);
    with_tracer(|tracer| tracer.log(Instant::now(), span.handle(), &fields));
}

/// Marks a span as failed, and logs why.
pub fn fail(span: &SpanContext, kind: &str, message: &str) {
    with_tracer(|tracer| tracer.fail(Instant::now(), span.handle(), kind, message));
}

/// Ends a span.
pub fn end(span: &SpanContext) {
    with_tracer(|tracer| tracer.end(Instant::now(), span.handle()));
}

/// Returns the headers that propagate `span`'s trace to an outgoing request.
pub fn inject(span: &SpanContext) -> Vec<(&'static str, String)> {
    span.inject(process_state().tracer.load().as_deref())
}
