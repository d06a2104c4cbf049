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

pub use tchannel_core::trace::Layer;
use tchannel_core::trace::header::{SW6, SW8};
use tchannel_core::trace::{Kind, Opening, SpanContext};
use tchannel_reporter::spans;
pub use tchannel_reporter::{Options, Protocol, dropped_segments};

use crate::Error;

/// Traces as `options` say, in the whole process. Spans that are running are not reported.
pub fn configure(options: Options) -> Result<(), Error> {
    Ok(tchannel_reporter::configure(options)?)
}

/// The default options, with what the environment's variables say.
pub fn options() -> Result<Options, Error> {
    Ok(Options::read_environment()?)
}

/// Blocks until the finished spans are reported, for `flush_timeout` at most, and says whether they were.
pub fn flush() -> bool {
    tchannel_reporter::flush(None)
}

/// A place in a trace. One that the program has started ends when it is dropped. The default is
/// outside any trace, so its children start one.
#[derive(Debug, Default)]
pub struct Span {
    pub(crate) context: SpanContext,
    started: bool,
}

impl Span {
    pub(crate) fn borrowed(context: SpanContext) -> Self {
        Self { context, started: false }
    }

    fn start(&self, opening: Opening<'_>) -> Self {
        Self { context: spans::start(&self.context, opening), started: true }
    }

    /// The caller's span that `headers` name, to start others under. Invalid headers name none.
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
        self.start(Opening { kind: Kind::Entry, name, peer: "", layer, component })
    }

    /// Starts a span for local work.
    pub fn child(&self, name: &str) -> Self {
        self.start(Opening { name, ..Opening::default() })
    }

    /// Starts a span for a request to `peer`, whose headers [`Self::inject`] gives.
    pub fn exit(&self, name: &str, peer: &str) -> Self {
        self.exit_with(name, peer, Layer::Unknown, 0)
    }

    /// As [`Self::exit`], and says what sort of system the peer is.
    pub fn exit_with(&self, name: &str, peer: &str, layer: Layer, component: i32) -> Self {
        self.start(Opening { kind: Kind::Exit, name, peer, layer, component })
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

    /// The entries that travel with the trace.
    pub fn correlation(&self) -> Vec<(String, String)> {
        self.context.correlation()
    }

    /// Has this span's later children carry an entry to every service. An empty value removes one.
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

/// An `sw8` header. `parse` says which field is wrong.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Sw8 {
    pub sampled: bool,
    pub trace_id: String,
    pub segment_id: String,
    pub span_id: i32,
    pub service: String,
    pub instance: String,
    pub endpoint: String,
    pub address: String,
}

impl std::str::FromStr for Sw8 {
    type Err = Error;

    fn from_str(value: &str) -> Result<Self, Error> {
        let [sample, trace_id, segment_id, span, service, instance, endpoint, address] =
            SW8.parse(value)?;
        let (sampled, span_id) = (sample == "1", span.parse().unwrap_or(0));
        Ok(Self { sampled, trace_id, segment_id, span_id, service, instance, endpoint, address })
    }
}

impl Sw8 {
    /// The header's value. A name that is too long is cut.
    pub fn format(&self) -> Result<String, Error> {
        let Self { trace_id, segment_id, service, instance, endpoint, address, .. } = self;
        let [sample, span] = [self.sampled.into(), self.span_id].map(|number| number.to_string());
        Ok(SW8
            .format([&sample, trace_id, segment_id, &span, service, instance, endpoint, address])?)
    }
}

/// An `sw6` header. Its last three fields are each `#name` or a number, and the endpoints may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Sw6 {
    pub sampled: bool,
    pub trace_id: String,
    pub segment_id: String,
    pub span_id: i32,
    pub instance_id: i32,
    pub entry_instance_id: i32,
    pub address: String,
    pub entry_endpoint: String,
    pub endpoint: String,
}

impl std::str::FromStr for Sw6 {
    type Err = Error;

    fn from_str(value: &str) -> Result<Self, Error> {
        let [
            sample,
            trace_id,
            segment_id,
            span,
            instance,
            entry,
            address,
            entry_endpoint,
            endpoint,
        ] = SW6.parse(value)?;
        let [span_id, instance_id, entry_instance_id] =
            [span, instance, entry].map(|id| id.parse().unwrap_or(0));
        Ok(Self {
            sampled: sample == "1",
            trace_id,
            segment_id,
            span_id,
            instance_id,
            entry_instance_id,
            address,
            entry_endpoint,
            endpoint,
        })
    }
}

impl Sw6 {
    /// The header's value.
    pub fn format(&self) -> Result<String, Error> {
        let Self { trace_id, segment_id, address, entry_endpoint, endpoint, .. } = self;
        let [sample, span, instance, entry] =
            [self.sampled.into(), self.span_id, self.instance_id, self.entry_instance_id]
                .map(|number| number.to_string());
        Ok(SW6.format([
            &sample,
            trace_id,
            segment_id,
            &span,
            &instance,
            &entry,
            address,
            entry_endpoint,
            endpoint,
        ])?)
    }
}
