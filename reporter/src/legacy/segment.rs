//! The segment messages of v1 and v2, and their conversion from v3.
//!
//! Both versions use the same protobuf field numbers. The short keys are those of v1's JSON.

#![allow(missing_docs, reason = "the names are the protocol's")]

use prost::Message;
use serde::{Deserialize, Serialize};
use tchannel_core::trace::header::SW6;
use tchannel_core::trace::{Id, Kind};

use super::Ids;
use crate::v3;

/// Declares a message for both protobuf and JSON. A field is
/// `name "JSON key" (prost attributes): type`, and fields are numbered from 1.
macro_rules! message {
    ($name:ident { $($field:ident $key:literal ($($kind:tt)*): $type:ty,)* }) => {
        #[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name { $(#[prost($($kind)*)] #[serde(rename = $key)] pub $field: $type,)* }
    };
}
pub(super) use message;

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(transparent)]
pub struct UniqueId {
    #[prost(int64, repeated, tag = "1")]
    pub parts: Vec<i64>,
}

// The protocol declares `segment` as bytes. A nested message has the same encoding.
message!(UpstreamSegment {
    trace_ids "gt" (message, repeated): Vec<UniqueId>,
    segment "sg" (message, required): Segment,
});

message!(Segment {
    id "ts" (message, required): UniqueId,
    spans "ss" (message, repeated): Vec<Span>,
    service_id "ai" (int32): i32,
    instance_id "ii" (int32): i32,
    size_limited "isSizeLimited" (bool): bool,
});

message!(Span {
    id "si" (int32): i32,
    parent "ps" (int32): i32,
    start "st" (int64): i64,
    end "et" (int64): i64,
    references "rs" (message, repeated): Vec<Reference>,
    name_id "oi" (int32): i32,
    name "on" (string): String,
    peer_id "pi" (int32): i32,
    peer "pn" (string): String,
    kind "tv" (int32): i32,
    layer "lv" (int32): i32,
    component_id "ci" (int32): i32,
    component "cn" (string): String,
    failed "ie" (bool): bool,
    tags "to" (message, repeated): Vec<Pair>,
    logs "lo" (message, repeated): Vec<Log>,
});

message!(Reference {
    kind "rv" (int32): i32,
    segment "pts" (message, required): UniqueId,
    span "psp" (int32): i32,
    instance_id "pii" (int32): i32,
    address "nn" (string): String,
    address_id "ni" (int32): i32,
    entry_instance_id "eii" (int32): i32,
    entry_endpoint "esn" (string): String,
    entry_endpoint_id "esi" (int32): i32,
    endpoint "psn" (string): String,
    endpoint_id "psi" (int32): i32,
});

message!(Log {
    time "ti" (int64): i64,
    data "ld" (message, repeated): Vec<Pair>,
});

message!(Pair {
    key "k" (string): String,
    value "v" (string): String,
});

impl From<Id> for UniqueId {
    fn from(id: Id) -> Self {
        Self { parts: id.0.into() }
    }
}

impl UpstreamSegment {
    /// Replaces names with their ids. Names without an id are queued in `ids` for registration.
    pub(super) fn from_v3(segment: v3::SegmentObject, ids: &mut Ids) -> Self {
        let pairs = |pairs: Vec<v3::Pair>| {
            pairs.into_iter().map(|v3::Pair { key, value }| Pair { key, value }).collect()
        };
        let spans = segment.spans.into_iter().map(|span| {
            let kind = Kind::from_number(span.span_type).unwrap_or_default();
            let ((name_id, name), (peer_id, peer)) =
                (ids.endpoint(kind, &span.operation_name), ids.address(&span.peer));
            Span {
                id: span.span_id,
                parent: span.parent_span_id,
                start: span.start_time,
                end: span.end_time,
                references: span.refs.iter().filter_map(Reference::from_v3).collect(),
                name_id,
                name,
                peer_id,
                peer,
                kind: span.span_type,
                layer: span.span_layer,
                component_id: span.component_id,
                component: String::new(),
                failed: span.is_error,
                tags: pairs(span.tags),
                logs: span
                    .logs
                    .into_iter()
                    .map(|log| Log { time: log.time, data: pairs(log.data) })
                    .collect(),
            }
        });
        let [trace_id, id] =
            [&segment.trace_id, &segment.trace_segment_id].map(|id| Id::of_trace(id).into());
        let (spans, size_limited) = (spans.collect(), segment.is_size_limited);
        let segment =
            Segment { id, spans, service_id: ids.service, instance_id: ids.instance, size_limited };
        Self { trace_ids: vec![trace_id], segment }
    }
}

impl Reference {
    /// Returns `None` unless the caller sent `sw6`. An `sw8` header has no instance id, and a
    /// collector drops a segment whose reference lacks one.
    fn from_v3(reference: &v3::SegmentReference) -> Option<Self> {
        let [_, _, segment, span, instance, entry_instance, address, entry, endpoint] =
            SW6.parse(&reference.sw6).ok()?;
        // The id 1 is SkyWalking's placeholder endpoint for a caller that has none.
        let name_or_id = |text: String| match text.strip_prefix('#').filter(|name| !name.is_empty())
        {
            Some(name) => (name.into(), 0),
            None => (String::new(), text.parse().unwrap_or(1)),
        };
        let [(address, address_id), (entry_endpoint, entry_endpoint_id), (endpoint, endpoint_id)] =
            [address, entry, endpoint].map(name_or_id);
        Some(Self {
            kind: reference.ref_type,
            segment: Id::parse(&segment)?.into(),
            span: span.parse().ok()?,
            instance_id: instance.parse().ok()?,
            address,
            address_id,
            entry_instance_id: entry_instance.parse().ok()?,
            entry_endpoint,
            entry_endpoint_id,
            endpoint,
            endpoint_id,
        })
    }
}
