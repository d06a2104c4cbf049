//! A place in a trace, and how it becomes headers and back.

use std::borrow::Cow;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::caller::{Caller, Reader};
use super::header::{self, SW6, SW8};
use super::{Handle, Id, Tracer};
use crate::Error;

/// The headers of a trace, in the order of [`Values`].
pub(super) const NAMES: [&str; 6] =
    ["sw8", "sw6", "sw8-x", "sw8-correlation", "traceparent", "tracestate"];
/// A value for each of [`NAMES`], or an empty one.
pub(super) type Values<'a> = [Cow<'a, str>; 6];
/// The longest value that is handed on.
const MAX_PASSED: usize = 2048;
/// SkyWalking 6's id for the endpoint of a caller that has none. The -1 of 6.6 fails before it.
const USER_ENDPOINT: &str = "1";

/// Names a span of this process or of a caller, with all that its children inherit. It is empty
/// outside a trace. The bytes mean something only to the engine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpanContext(pub Bytes);

/// What a [`SpanContext`] holds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct View<'a> {
    pub sampled: bool,
    pub skip_analysis: bool,
    /// The span was started for this context, which may therefore change and end it.
    pub owns: bool,
    /// The segment's first span is an entry span.
    pub entered: bool,
    pub handle: Handle,
    /// Set for a span of this process.
    pub segment_id: &'a str,
    pub trace_id: &'a str,
    /// The name of the segment's first span.
    pub endpoint: &'a str,
    pub peer: &'a str,
    /// The caller's headers. Under a span of ours, `sw6` still says where the trace entered.
    pub sw8: &'a str,
    pub sw6: &'a str,
    pub correlation: &'a str,
    pub traceparent: &'a str,
    pub tracestate: &'a str,
}

/// `flags:1 handle:20`, and the length of each text.
const FIXED_LEN: usize = 21 + 2 * 9;

impl<'a> View<'a> {
    #[inline]
    fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let mut fixed = bytes.split_off(..FIXED_LEN)?;
        let flags = fixed.get_u8();
        let handle = Handle {
            tracer: fixed.get_u32(),
            place: fixed.get_u32(),
            segment: fixed.get_i64(),
            span: fixed.get_i32(),
        };
        let [sampled, skip_analysis, owns, entered] = [0, 1, 2, 3].map(|bit| flags >> bit & 1 != 0);
        let mut rest = str::from_utf8(bytes).ok()?;
        let [trace_id, segment_id, endpoint, peer, sw8, sw6, correlation, traceparent, tracestate] =
            [(); 9].map(|()| {
                let text;
                (text, rest) = rest.split_at_checked(fixed.get_u16().into()).unwrap_or_default();
                text
            });
        Some(Self {
            sampled,
            skip_analysis,
            owns,
            entered,
            handle,
            segment_id,
            trace_id,
            endpoint,
            peer,
            sw8,
            sw6,
            correlation,
            traceparent,
            tracestate,
        })
    }

    /// Adds this to `into`. Outside a trace that is nothing.
    #[inline]
    pub fn write(&self, into: &mut BytesMut) {
        let Self {
            trace_id,
            segment_id,
            endpoint,
            peer,
            sw8,
            sw6,
            correlation,
            traceparent,
            tracestate,
            ..
        } = *self;
        if trace_id.is_empty() && correlation.is_empty() && traceparent.is_empty() {
            return;
        }
        let texts =
            [trace_id, segment_id, endpoint, peer, sw8, sw6, correlation, traceparent, tracestate];
        let flags = [self.sampled, self.skip_analysis, self.owns, self.entered];
        let mut fixed = [0; FIXED_LEN];
        let mut rest = &mut fixed[..];
        rest.put_u8(flags.iter().rev().fold(0, |all, flag| all << 1 | u8::from(*flag)));
        rest.put_u32(self.handle.tracer);
        rest.put_u32(self.handle.place);
        rest.put_i64(self.handle.segment);
        rest.put_i32(self.handle.span);
        texts.iter().for_each(|text| rest.put_u16(text.len() as u16));
        into.reserve(FIXED_LEN + texts.iter().map(|text| text.len()).sum::<usize>());
        into.extend_from_slice(&fixed);
        texts
            .iter()
            .filter(|text| !text.is_empty())
            .for_each(|text| into.extend_from_slice(text.as_bytes()));
    }

    pub fn encode(&self) -> SpanContext {
        let mut bytes = BytesMut::new();
        self.write(&mut bytes);
        SpanContext(bytes.into())
    }

    #[inline]
    pub fn own_handle(&self) -> Handle {
        if self.owns { self.handle } else { Handle::default() }
    }

    /// The span of a caller that sent only `sw8`, and what that says. Both are empty if it is invalid.
    #[inline]
    pub fn of_sw8(sw8: &'a str, reader: &'a mut Reader) -> (Self, Option<Caller<'a>>) {
        match reader.read(sw8) {
            Some(caller @ Caller { sampled, trace_id, .. }) => {
                (Self { sampled, trace_id, sw8, ..Self::default() }, Some(caller))
            }
            None => Default::default(),
        }
    }

    /// Runs `then` on the same, for any headers. What is invalid among them is left out.
    pub fn of_headers<T>(
        values: &Values<'_>,
        reader: &mut Reader,
        then: impl FnOnce(View<'_>, Option<Caller<'_>>) -> T,
    ) -> T {
        let [sw8, sw6, extension, passed @ ..] = values.each_ref().map(|value| &**value);
        let (mut sampled, mut trace_id) = (false, String::new());
        let keep = |at, text: &str| match at {
            0 => sampled = text == "1",
            1 => trace_id = text.into(),
            _ => {}
        };
        let has_sw6 = !sw6.is_empty() && SW6.for_each(sw6, keep).is_ok();
        let (mut view, caller) = View::of_sw8(sw8, reader);
        if has_sw6 {
            view.sw6 = sw6;
            if caller.is_none() {
                (view.sampled, view.trace_id) = (sampled, &trace_id);
            }
        }
        let passable = |text: &str| {
            text.len() <= MAX_PASSED && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        };
        [view.correlation, view.traceparent, view.tracestate] =
            passed.map(|text| if passable(text) { text } else { "" });
        view.skip_analysis = !extension.is_empty() && header::skips_analysis(extension);
        then(view, caller)
    }

    /// The headers of a request that is made under this span.
    pub fn headers(&self, tracer: Option<&Tracer>) -> Values<'a> {
        let (mut sw8, mut values) =
            (BytesMut::new(), self.headers_but_sw8(tracer).unwrap_or_default());
        self.write_sw8(tracer, &mut sw8);
        values[0] = String::from_utf8(sw8.into()).unwrap_or_default().into();
        values
    }

    /// Adds the first of those, if there is one, to `into`.
    #[inline]
    pub fn write_sw8(&self, tracer: Option<&Tracer>, into: &mut BytesMut) {
        let Self { sampled, trace_id, segment_id, endpoint, peer, handle, .. } = *self;
        if segment_id.is_empty() {
            return into.extend_from_slice(SW8.rewrite(self.sw8).unwrap_or_default().as_bytes());
        }
        let parent = tracer.and_then(Tracer::as_parent).map(Cow::Borrowed);
        let parent = parent.unwrap_or_else(|| header::write_parent("", "").into());
        let (ids, names) = ([trace_id, segment_id], [endpoint, peer]);
        header::write_sw8(sampled, ids, handle.span, &parent, names, into);
    }

    /// The others, which few traces have.
    #[inline]
    pub fn headers_but_sw8(&self, tracer: Option<&Tracer>) -> Option<Values<'a>> {
        let sw6 = match self.segment_id {
            "" => SW6.rewrite(self.sw6),
            _ => tracer.and_then(Tracer::instance_id).and_then(|id| self.write_sw6(id)),
        };
        let extension = if self.skip_analysis { "1" } else { "" };
        let Self { correlation, traceparent, tracestate, .. } = *self;
        let passed = ["", "", extension, correlation, traceparent, tracestate];
        (sw6.is_some() || passed.iter().any(|text| !text.is_empty())).then(|| {
            let mut values = passed.map(Cow::Borrowed);
            values[1] = sw6.unwrap_or_default().into();
            values
        })
    }

    fn write_sw6(&self, instance: i32) -> Option<String> {
        let (sample, span) = (if self.sampled { "1" } else { "0" }, &self.handle.span.to_string());
        let Self { trace_id, segment_id: segment, .. } = *self;
        let (instance, address) = (instance.to_string(), format!("#{}", self.peer));
        let endpoint =
            if self.entered { format!("#{}", self.endpoint) } else { USER_ENDPOINT.into() };
        let [entry_instance, entry] = match SW6.parse(self.sw6) {
            Ok([.., instance, _, entry, _]) if !entry.is_empty() => [instance, entry],
            _ => [instance.clone(), endpoint.clone()],
        };
        let trace_id = Id::of_trace(trace_id).text();
        SW6.format([
            sample,
            &trace_id,
            segment,
            span,
            &instance,
            &entry_instance,
            &address,
            &entry,
            &endpoint,
        ])
        .ok()
    }
}

impl Id {
    /// A trace's id in three parts. One of another form gives the same parts in every process.
    pub fn of_trace(text: &str) -> Self {
        Self::parse(text).unwrap_or_else(|| {
            let text = text.as_bytes();
            Self([0, crate::farmhash::fingerprint32(text).into(), crc32fast::hash(text).into()])
        })
    }
}

/// Notes a header in `values`, if it is a trace's. Uber's libraries put a prefix before such names.
#[inline]
pub(super) fn gather<'a>(values: &mut Values<'a>, name: &[u8], value: &'a [u8]) {
    let name = name
        .split_at_checked(9)
        .filter(|(prefix, _)| prefix.eq_ignore_ascii_case(b"$tracing$"))
        .map_or(name, |(_, rest)| rest);
    if let Some(at) = NAMES.iter().position(|known| known.as_bytes().eq_ignore_ascii_case(name)) {
        values[at] = String::from_utf8_lossy(value);
    }
}

impl SpanContext {
    #[inline]
    pub(super) fn view(&self) -> View<'_> {
        View::decode(&self.0).unwrap_or_default()
    }

    /// The caller's span that `headers` name. It is empty if they name none, or none that is valid.
    pub fn extract<'a>(headers: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut values = Values::default();
        headers.into_iter().for_each(|(name, value)| gather(&mut values, name, value));
        View::of_headers(&values, &mut Reader::new(1), |view, _| view.encode())
    }

    /// The headers of a request that is made under this span.
    pub fn inject(&self, tracer: Option<&Tracer>) -> Vec<(&'static str, String)> {
        let values = self.view().headers(tracer).map(Cow::into_owned);
        NAMES.into_iter().zip(values).filter(|(_, value)| !value.is_empty()).collect()
    }

    /// The trace's id, which is printable; empty outside a trace.
    pub fn trace_id(&self) -> &str {
        self.view().trace_id
    }

    /// Finds the span, if it was started for this context.
    pub fn handle(&self) -> Handle {
        self.view().own_handle()
    }

    /// The entries that travel with the trace.
    pub fn correlation(&self) -> Vec<(String, String)> {
        header::read_correlation(self.view().correlation)
    }

    /// The same span, whose children carry this entry too. An empty value removes one.
    pub fn correlate(&self, key: &str, value: &str) -> Result<Self, Error> {
        let mut entries = self.correlation();
        header::correlate(&mut entries, key, value)?;
        let correlation = header::write_correlation(&entries);
        if correlation.len() > MAX_PASSED {
            return Err(
                crate::ErrorCode::BadRequest.with("the correlations take more than 2048 bytes")
            );
        }
        Ok(View { correlation: &correlation, ..self.view() }.encode())
    }
}
