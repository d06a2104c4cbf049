//! Context propagation: extracts a trace from a request's headers and injects it into a call's, as it
//! starts their spans. `docs/tracing.md` has the format.

use std::borrow::Cow;
use std::time::Instant;

use bytes::BytesMut;

use super::caller::{Caller, CallerReader};
use super::context::{ContextView, NAMES, Values, collect_header};
use super::tracer::IdText;
use super::{Handle, Kind, Layer, SpanContext, SpanStart, Tracer};
use crate::scheme::http::RequestHead;
use crate::tchannel::parts_of_header;
use crate::{Args, Name, Scheme};

/// The transport header for each of [`NAMES`]. A key may have 16 bytes, including a part's number.
const KEYS: [&str; 6] = ["sw8", "sw6", "sw8-x", "sw8-c", "traceparent", "tracestate"];
/// If the caller has set more transport headers than this, the trace's may not fit beside them.
const MAX_OTHER_HEADERS: usize = 80;
/// Where `traceparent` and `tracestate` start among [`NAMES`].
const W3C: usize = 4;

/// From SkyWalking's list of components.
const RPC: i32 = 50;
const THRIFT_SERVER: i32 = 100;
const THRIFT_CLIENT: i32 = 101;
/// How many callers' names a channel keeps decoded.
const KNOWN_CALLERS: usize = 256;

/// A request, in either direction.
pub(crate) struct Message<'a> {
    pub head: &'a mut crate::RequestHead,
    pub endpoint: &'a str,
    pub args: &'a mut Args,
}

/// The peer that a call goes to.
#[derive(Clone, Copy)]
pub(crate) struct Destination<'a> {
    /// Its `host:port`.
    pub address: &'a str,
    /// Its protocol limits the number and the length of transport headers.
    pub limits_headers: bool,
}

/// Buffers that a channel reuses for each message.
#[derive(Debug)]
pub(crate) struct Scratch {
    reader: CallerReader,
    /// Empty between messages.
    pub bytes: BytesMut,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { reader: CallerReader::new(KNOWN_CALLERS), bytes: BytesMut::new() }
    }
}

/// The transport header that has the TTHeader metainfo `name`, if that is SkyWalking's.
pub(crate) fn key_of_metainfo(name: &[u8]) -> Option<&'static str> {
    NAMES[..W3C]
        .iter()
        .position(|known| known.as_bytes().eq_ignore_ascii_case(name))
        .map(|at| KEYS[at])
}

/// Which header and which part of it a transport header's `key` names.
#[inline]
fn trace_header_part(key: &str) -> Option<(usize, u8)> {
    let (name, part) = match key.as_bytes() {
        [name @ .., b'.', digit @ b'2'..=b'9'] => (name, digit - b'0'),
        name => (name, 1),
    };
    let is = |known: &&str| known.as_bytes().eq_ignore_ascii_case(name);
    KEYS.iter().position(is).or_else(|| NAMES.iter().position(is)).map(|at| (at, part))
}

impl<'m> Message<'m> {
    /// Starts the entry span of a request that has arrived, and takes the trace's transport headers.
    /// The span's context is left in the bytes of `scratch`.
    pub fn enter(mut self, tracer: Option<&Tracer>, now: Instant, scratch: &mut Scratch) -> Handle {
        let (name, Scratch { reader, bytes }) = (self.name(), scratch);
        let span_start = self.span_start(Kind::Entry, &name, "");
        let mut start = |view: ContextView<'_>, caller: Option<Caller<'_>>| {
            let (mut id, mut view) = (IdText::new(), view);
            Tracer::start_under(tracer, now, &mut view, caller.as_ref(), span_start, &mut id);
            view.write(bytes);
            view.own_handle()
        };
        if self.has_other_headers() {
            return self
                .take_trace_headers(|values| ContextView::of_headers(values, reader, start));
        }
        let sw8 = self.head.sw8.take().unwrap_or_default();
        let (view, caller) = ContextView::of_sw8(str::from_utf8(&sw8).unwrap_or_default(), reader);
        start(view, caller)
    }

    #[inline]
    pub fn has_no_headers(&self) -> bool {
        self.head.sw8.is_none() && !self.has_other_headers()
    }

    /// Whether the message has any header but `sw8`.
    #[inline]
    fn has_other_headers(&self) -> bool {
        !self.head.transport.0.is_empty() || self.args.headers.len() > 2
    }

    /// Starts the exit span of a call to `peer`, and adds the trace's headers to it.
    pub fn exit(
        mut self,
        tracer: Option<&Tracer>,
        now: Instant,
        parent: &SpanContext,
        peer: Destination<'_>,
        Scratch { reader, bytes }: &mut Scratch,
    ) -> Handle {
        let name = self.name();
        let span_start = self.span_start(Kind::Exit, &name, peer.address);
        // Another tracer in this program may have put headers of its own on the call.
        let own = (!self.has_no_headers()).then(|| {
            self.take_trace_headers(|values| {
                ContextView::of_headers(values, reader, |view, _| view.encode())
            })
        });
        let (mut id, mut view) = (IdText::new(), parent.view());
        match own.as_ref().map(SpanContext::view) {
            Some(own) if view.trace_id.is_empty() && !own.trace_id.is_empty() => view = own,
            Some(own) if !own.traceparent.is_empty() => {
                (view.traceparent, view.tracestate) = (own.traceparent, own.tracestate)
            }
            _ => {}
        }
        Tracer::start_under(tracer, now, &mut view, None, span_start, &mut id);
        if self.head.scheme == Scheme::HTTP {
            self.add_to_http(&view.headers(tracer));
        }
        if self.head.transport.0.len() <= MAX_OTHER_HEADERS || !peer.limits_headers {
            view.write_sw8(tracer, bytes);
            self.head.sw8 = (!bytes.is_empty()).then(|| crate::baggage::take_shared(bytes));
            view.headers_but_sw8(tracer).inspect(|values| self.add(values, peer));
        }
        view.own_handle()
    }

    /// The span's name: the endpoint, or for HTTP the method and the path.
    #[inline(always)]
    fn name(&self) -> Cow<'m, str> {
        let of_http = (self.head.scheme == Scheme::HTTP).then(|| self.method_and_path());
        of_http.flatten().map_or(self.endpoint.into(), Into::into)
    }

    fn method_and_path(&self) -> Option<String> {
        let bytes = self.args.headers.clone().into_bytes();
        let head = RequestHead::decode(&bytes).ok()?;
        let path = head.url.split(|byte| *byte == b'?').next()?;
        Some(String::from_utf8_lossy(&[head.method, b":", path].concat()).into())
    }

    #[inline]
    fn span_start<'a>(&self, kind: Kind, name: &'a str, peer: &'a str) -> SpanStart<'a> {
        let (layer, component) = match (self.head.scheme.0.as_str(), kind) {
            ("http", _) => (Layer::Http, RPC),
            ("thrift" | "sthrift", Kind::Entry) => (Layer::Rpc, THRIFT_SERVER),
            ("thrift" | "sthrift", _) => (Layer::Rpc, THRIFT_CLIENT),
            _ => (Layer::Rpc, RPC),
        };
        SpanStart { kind, name, peer, layer, component }
    }

    /// Runs `then` on the trace's headers in this message, and removes the transport headers among
    /// them. A transport header takes precedence over an application header.
    fn take_trace_headers<T>(&mut self, then: impl FnOnce(&Values<'_>) -> T) -> T {
        let sw8 = self.head.sw8.take();
        let result = self.head.scheme.with_headers(self.args, |headers| {
            let mut values = Values::default();
            headers.iter().for_each(|(name, value)| collect_header(&mut values, name, value));
            if let Some(sw8) = &sw8 {
                values[0] = String::from_utf8_lossy(sw8);
            }
            for wanted in 1..=9 {
                let mut more = false;
                for (key, value) in self.head.transport.iter() {
                    match trace_header_part(key) {
                        Some((at, 1)) if wanted == 1 => values[at] = value.into(),
                        Some((at, part)) if part == wanted => values[at].to_mut().push_str(value),
                        found => more |= found.is_some_and(|(_, part)| part > wanted),
                    }
                }
                if !more {
                    break;
                }
            }
            then(&values)
        });
        self.head.transport.0.retain(|(key, _)| trace_header_part(key).is_none());
        result
    }

    fn add_to_http(&mut self, values: &Values<'_>) {
        let bytes = self.args.headers.clone().into_bytes();
        let encoded = RequestHead::decode(&bytes).and_then(|mut head| {
            for (at, value) in non_empty(values) {
                head.headers.retain(|(name, _)| !name.eq_ignore_ascii_case(NAMES[at].as_bytes()));
                head.headers.push((NAMES[at].as_bytes(), value.as_bytes()));
            }
            head.encode()
        });
        self.args.headers = encoded.unwrap_or(bytes).into();
    }

    fn add(&mut self, values: &Values<'_>, peer: Destination<'_>) {
        let headers = &mut self.head.transport.0;
        for (at, value) in non_empty(values) {
            if peer.limits_headers {
                // Every value is ASCII.
                let parts = parts_of_header(KEYS[at], value.as_bytes());
                headers.extend(parts.map(|(key, part)| (key, crate::tchannel::lossy(part))));
            } else {
                let key = smol_str::format_smolstr!("RPC_TRANSIT_{}", NAMES[at]);
                headers.push((key, Name::new(value)));
            }
        }
    }
}

/// The values that are not empty, with their indices.
fn non_empty<'a>(values: &'a Values<'_>) -> impl Iterator<Item = (usize, &'a str)> {
    values.iter().map(|value| &**value).enumerate().filter(|(_, value)| !value.is_empty())
}
