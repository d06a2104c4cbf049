//! The spans of calls, and where a call carries a trace's headers. `docs/tracing.md` has the format.

use std::borrow::Cow;
use std::time::Instant;

use bytes::BytesMut;

use super::context::{NAMES, Values, View, gather};
use super::{Handle, Kind, Layer, Opening, SpanContext, Tracer};
use crate::scheme::http::RequestHead;
use crate::{Args, Name, Peer, Scheme, TransportHeaders};

/// The transport header for each of [`NAMES`]. A key holds 16 bytes, with its part's number.
const KEYS: [&str; 6] = ["sw8", "sw6", "sw8-x", "sw8-c", "traceparent", "tracestate"];
/// And a value 255.
const PART_LEN: usize = 255;
/// Beyond this many of the caller's own, there may be no room for ours.
const MAX_OTHER_HEADERS: usize = 80;
/// Where `traceparent` and `tracestate` start among [`NAMES`].
const W3C: usize = 4;

/// From SkyWalking's list of components.
const RPC: i32 = 50;
const THRIFT_SERVER: i32 = 100;
const THRIFT_CLIENT: i32 = 101;

/// A request, in either direction.
pub(crate) struct Message<'a> {
    pub scheme: &'a Scheme,
    pub endpoint: &'a str,
    pub transport: &'a mut TransportHeaders,
    pub args: &'a mut Args,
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
fn place(key: &str) -> Option<(usize, u8)> {
    let (name, part) = match key.as_bytes() {
        [name @ .., b'.', digit @ b'2'..=b'9'] => (name, digit - b'0'),
        name => (name, 1),
    };
    let is = |known: &&str| known.as_bytes().eq_ignore_ascii_case(name);
    KEYS.iter().position(is).or_else(|| NAMES.iter().position(is)).map(|at| (at, part))
}

impl<'m> Message<'m> {
    /// Starts the entry span of a request that has arrived, and takes the trace's transport headers.
    /// The span's context is added to `context`.
    #[inline]
    pub fn enter(
        mut self,
        tracer: Option<&Tracer>,
        now: Instant,
        context: &mut BytesMut,
    ) -> Handle {
        let name = self.name();
        let opening = self.opening(Kind::Entry, &name, "");
        self.with_own(|values| {
            View::of_headers(values, |caller, fields| {
                Tracer::start_under(tracer, now, caller, fields, opening, |span| {
                    span.write(context);
                    span.own_handle()
                })
            })
        })
    }

    /// Whether it has no header at all.
    #[inline]
    pub fn is_bare(&self) -> bool {
        self.transport.0.is_empty() && self.args.headers.len() <= 2
    }

    /// Starts the exit span of a call to `peer`, and adds the trace's headers to it.
    #[inline]
    pub fn exit(
        mut self,
        tracer: Option<&Tracer>,
        now: Instant,
        parent: &SpanContext,
        peer: &str,
    ) -> Handle {
        let (tchannel, address) = (Peer::is_tchannel(peer), Peer::address_in(peer));
        let name = self.name();
        let opening = self.opening(Kind::Exit, &name, address);
        // Another tracer in this program may have put headers of its own on the call.
        let own = (!self.is_bare())
            .then(|| self.with_own(|values| View::of_headers(values, |view, _| view.encode())));
        let mut parent = parent.view();
        match own.as_ref().map(SpanContext::view) {
            Some(own) if parent.trace_id.is_empty() && !own.trace_id.is_empty() => parent = own,
            Some(own) if !own.traceparent.is_empty() => {
                (parent.traceparent, parent.tracestate) = (own.traceparent, own.tracestate)
            }
            _ => {}
        }
        Tracer::start_under(tracer, now, &parent, None, opening, |span| {
            self.add(span.headers(tracer), tchannel);
            span.own_handle()
        })
    }

    /// An HTTP request goes by its method and its path.
    #[inline]
    fn name(&self) -> Cow<'m, str> {
        if *self.scheme == Scheme::HTTP
            && let Ok(head) = RequestHead::decode(&self.args.headers.clone().into_bytes())
        {
            let path = head.url.split(|byte| *byte == b'?').next().unwrap_or_default();
            return String::from_utf8_lossy(&[head.method, b":", path].concat())
                .into_owned()
                .into();
        }
        self.endpoint.into()
    }

    #[inline]
    fn opening<'a>(&self, kind: Kind, name: &'a str, peer: &'a str) -> Opening<'a> {
        let (layer, component) = match (self.scheme.0.as_str(), kind) {
            ("http", _) => (Layer::Http, RPC),
            ("thrift" | "sthrift", Kind::Entry) => (Layer::Rpc, THRIFT_SERVER),
            ("thrift" | "sthrift", _) => (Layer::Rpc, THRIFT_CLIENT),
            _ => (Layer::Rpc, RPC),
        };
        Opening { kind, name, peer, layer, component }
    }

    /// Runs `then` on the trace's headers in this message, and removes the transport headers among
    /// them. Those count before application headers.
    #[inline]
    fn with_own<T>(&mut self, then: impl FnOnce(&Values<'_>) -> T) -> T {
        // Nearly every traced request has just this.
        if let [(key, value)] = &self.transport.0[..]
            && key == KEYS[0]
            && self.args.headers.len() <= 2
        {
            let result = then(&[value.as_str(), "", "", "", "", ""].map(Cow::Borrowed));
            self.transport.0 = Vec::new();
            return result;
        }
        let result = self.scheme.with_headers(self.args, |headers| {
            let mut values = Values::default();
            headers.iter().for_each(|(name, value)| gather(&mut values, name, value));
            for wanted in 1..=9 {
                let mut more = false;
                for (key, value) in self.transport.iter() {
                    match place(key) {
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
        self.transport.0.retain(|(key, _)| place(key).is_none());
        result
    }

    #[inline]
    fn add(&mut self, values: Values<'_>, tchannel: bool) {
        let given =
            || (0..).zip(&values).filter(|(_, value): &(usize, &Cow<'_, str>)| !value.is_empty());
        if *self.scheme == Scheme::HTTP {
            let bytes = self.args.headers.clone().into_bytes();
            let encoded = RequestHead::decode(&bytes).and_then(|mut head| {
                for (at, value) in given() {
                    head.headers
                        .retain(|(name, _)| !name.eq_ignore_ascii_case(NAMES[at].as_bytes()));
                    head.headers.push((NAMES[at].as_bytes(), value.as_bytes()));
                }
                head.encode()
            });
            self.args.headers = encoded.unwrap_or(bytes).into();
        }
        let headers = &mut self.transport.0;
        if !tchannel {
            headers.extend(given().map(|(at, value)| {
                (smol_str::format_smolstr!("RPC_TRANSIT_{}", NAMES[at]), Name::new(value))
            }));
        } else if headers.len() <= MAX_OTHER_HEADERS {
            for (at, value) in given() {
                // Every value is ASCII.
                for (number, part) in (1..).zip(
                    (0..value.len())
                        .step_by(PART_LEN)
                        .filter_map(|at| value.get(at..value.len().min(at + PART_LEN))),
                ) {
                    let key = if number == 1 {
                        Name::new_static(KEYS[at])
                    } else {
                        smol_str::format_smolstr!("{}.{number}", KEYS[at])
                    };
                    headers.push((key, Name::new(part)));
                }
            }
        }
    }
}
