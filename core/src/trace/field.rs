//! The trace context that travels with every call.

use bytes::{Buf, BufMut};

/// TChannel's 25-byte tracing field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Tracing {
    /// Names this call.
    pub span_id: u64,
    /// The span of the request that caused this call, or 0.
    pub parent_id: u64,
    /// Shared by all calls of one trace.
    pub trace_id: u64,
    /// Bit 0 is set if the trace is sampled.
    pub flags: u8,
}

impl Tracing {
    pub(crate) const LEN: usize = 25;
    const SAMPLED: u8 = 0x01;

    /// Reads the field in its wire form.
    pub fn from_bytes(bytes: [u8; 25]) -> Self {
        let mut bytes = &bytes[..];
        Self {
            span_id: bytes.get_u64(),
            parent_id: bytes.get_u64(),
            trace_id: bytes.get_u64(),
            flags: bytes.get_u8(),
        }
    }

    /// The field in its wire form.
    pub fn to_bytes(self) -> [u8; 25] {
        let mut bytes = [0; Self::LEN];
        let mut into = &mut bytes[..];
        into.put_u64(self.span_id);
        into.put_u64(self.parent_id);
        into.put_u64(self.trace_id);
        into.put_u8(self.flags);
        bytes
    }

    /// The context of a call made under this one. Without a trace id it starts a trace, which is
    /// sampled if `sample` says so; an existing trace keeps the decision made upstream.
    pub(crate) fn child(self, span_id: u64, sample: bool) -> Self {
        if self.trace_id == 0 {
            let flags = if sample { Self::SAMPLED } else { 0 };
            Self { span_id, parent_id: 0, trace_id: span_id, flags }
        } else {
            Self { span_id, parent_id: self.span_id, ..self }
        }
    }
}
