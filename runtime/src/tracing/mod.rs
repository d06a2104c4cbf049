//! SkyWalking tracing. Every call has its spans once a collector is named, by [`configure`] or in the
//! environment. A [`Span`] is for work of the program's own.
//!
//! ```
//! use tchannel_rs::tracing::Span;
//!
//! let request = Span::entry("GET:/cart", [("sw8", "…")]);
//! let query = request.exit("redis/get", "cache:6379");
//! query.tag("key", "cart:7");
//! ```

mod headers;

pub use tchannel_core::trace::Layer;
use tchannel_core::trace::{Kind, SpanContext, SpanStart};
use tchannel_reporter::spans;
pub use tchannel_reporter::{Options, Protocol, dropped_segments};

pub use self::headers::{Sw6, Sw8};
use crate::Error;

/// Configures tracing for the whole process. Spans that are already running will not be reported.
pub fn configure(options: Options) -> Result<(), Error> {
    Ok(tchannel_reporter::configure(options)?)
}

/// The default options, overridden by environment variables.
pub fn options() -> Result<Options, Error> {
    Ok(Options::read_environment()?)
}

/// Blocks until the finished spans are reported, for `flush_timeout` at most. Returns false on a
/// timeout.
pub fn flush() -> bool {
    tchannel_reporter::flush(None)
}

/// A span in a trace. A span that the program has started ends when it is dropped. The default span
/// is outside any trace, so each of its children starts a new trace.
#[derive(Debug, Default)]
pub struct Span {
    pub(crate) context: SpanContext,
    started: bool,
}

impl Span {
    pub(crate) fn borrowed(context: SpanContext) -> Self {
        Self { context, started: false }
    }

    fn start(&self, span_start: SpanStart<'_>) -> Self {
        Self { context: spans::start(&self.context, span_start), started: true }
    }

    /// The caller's span according to `headers`, for use as a parent. Invalid headers give the
    /// default span.
    pub fn extract(
        headers: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Self {
        let headers = Vec::from_iter(headers);
        Self::borrowed(SpanContext::extract(
            headers.iter().map(|(name, value)| (name.as_ref(), value.as_ref())),
        ))
    }

    /// Starts a span for an HTTP request that arrived with `headers`.
    pub fn entry(
        name: &str,
        headers: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Self {
        Self::extract(headers).entry_with(name, Layer::Http, 0)
    }

    /// Starts an entry span under this one. `component` is from SkyWalking's list of libraries, or 0.
    pub fn entry_with(&self, name: &str, layer: Layer, component: i32) -> Self {
        self.start(SpanStart { kind: Kind::Entry, name, peer: "", layer, component })
    }

    /// Starts a span for local work.
    pub fn child(&self, name: &str) -> Self {
        self.start(SpanStart { name, ..SpanStart::default() })
    }

    /// Starts a span for a request to `peer`. [`Self::inject`] gives the headers to send with that
    /// request.
    pub fn exit(&self, name: &str, peer: &str) -> Self {
        self.exit_with(name, peer, Layer::Unknown, 0)
    }

    /// As [`Self::exit`], and says what sort of system the peer is.
    pub fn exit_with(&self, name: &str, peer: &str, layer: Layer, component: i32) -> Self {
        self.start(SpanStart { kind: Kind::Exit, name, peer, layer, component })
    }

    /// The headers of a request that is made under this span.
    pub fn inject(&self) -> Vec<(&'static str, String)> {
        spans::inject(&self.context)
    }

    /// The trace's id, which is safe to log.
    pub fn trace_id(&self) -> Option<&str> {
        Some(self.context.trace_id()).filter(|id| !id.is_empty())
    }

    /// Adds a tag.
    pub fn tag(&self, key: &str, value: &str) {
        spans::tag(&self.context, key, value);
    }

    /// Adds a log entry.
    pub fn log<'a>(&self, fields: impl IntoIterator<Item = (&'a str, &'a str)>) {
        spans::log(&self.context, fields);
    }

    /// Marks the span as failed, and logs why.
    pub fn fail(&self, error: impl std::fmt::Display) {
        spans::fail(&self.context, "error", &error.to_string());
    }

    /// The correlation context: key-value entries that travel with the trace.
    pub fn correlation(&self) -> Vec<(String, String)> {
        self.context.correlation()
    }

    /// Adds a correlation entry, which this span's later children carry to every service. An empty
    /// value removes the entry.
    pub fn correlate(&mut self, key: &str, value: &str) -> Result<(), Error> {
        self.context = self.context.correlate(key, value)?;
        Ok(())
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if self.started {
            spans::end(&self.context);
        }
    }
}
