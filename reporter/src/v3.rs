//! SkyWalking's trace data protocol v3 (SkyWalking 8 and later): its messages, and the calls that
//! send them. A trace file holds the same segments as JSON, one on each line.

#![allow(missing_docs, reason = "the names are the protocol's")]

use bytes::Bytes;
use prost::Message;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use tchannel_grpc::framing;

use crate::BoxError;
use crate::client::{Client, GrpcError};
use crate::sink::{Agent, hostname};

/// Declares a module for `#[serde(with)]` that maps a protobuf enum's numbers to their names.
macro_rules! enum_names {
    ($module:ident: $($name:literal),*) => {
        mod $module {
            use serde::{Deserialize, Deserializer, Serializer};
            const NAMES: &[&str] = &[$($name),*];

            pub fn serialize<S: Serializer>(number: &i32, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_str(NAMES.get(*number as usize).unwrap_or(&NAMES[0]))
            }

            pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<i32, D::Error> {
                let name = String::deserialize(from)?;
                Ok(NAMES.iter().position(|known| *known == name).unwrap_or(0) as i32)
            }
        }
    };
}
enum_names!(span_type: "Entry", "Exit", "Local");
enum_names!(span_layer: "Unknown", "Database", "RPCFramework", "Http", "MQ", "Cache");
enum_names!(ref_type: "CrossProcess", "CrossThread");

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SegmentObject {
    #[prost(string, tag = "1")]
    pub trace_id: String,
    #[prost(string)]
    pub trace_segment_id: String,
    #[prost(message, repeated)]
    pub spans: Vec<SpanObject>,
    #[prost(string)]
    pub service: String,
    #[prost(string)]
    pub service_instance: String,
    #[prost(bool)]
    pub is_size_limited: bool,
}

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SpanObject {
    #[prost(int32, tag = "1")]
    pub span_id: i32,
    #[prost(int32)]
    pub parent_span_id: i32,
    #[prost(int64)]
    pub start_time: i64,
    #[prost(int64)]
    pub end_time: i64,
    #[prost(message, repeated)]
    pub refs: Vec<SegmentReference>,
    #[prost(string)]
    pub operation_name: String,
    #[prost(string)]
    pub peer: String,
    #[prost(int32)]
    #[serde(with = "span_type")]
    pub span_type: i32,
    #[prost(int32)]
    #[serde(with = "span_layer")]
    pub span_layer: i32,
    #[prost(int32)]
    pub component_id: i32,
    #[prost(bool)]
    pub is_error: bool,
    #[prost(message, repeated)]
    pub tags: Vec<Pair>,
    #[prost(message, repeated)]
    pub logs: Vec<Log>,
    #[prost(bool)]
    pub skip_analysis: bool,
}

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SegmentReference {
    #[prost(int32, tag = "1")]
    #[serde(with = "ref_type")]
    pub ref_type: i32,
    #[prost(string)]
    pub trace_id: String,
    #[prost(string)]
    pub parent_trace_segment_id: String,
    #[prost(int32)]
    pub parent_span_id: i32,
    #[prost(string)]
    pub parent_service: String,
    #[prost(string)]
    pub parent_service_instance: String,
    #[prost(string)]
    pub parent_endpoint: String,
    #[prost(string)]
    pub network_address_used_at_peer: String,
    /// Not part of the protocol: the caller's `sw6` header, from which v1 and v2 build a reference.
    #[prost(string, tag = "15")]
    #[serde(skip)]
    pub sw6: String,
}

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(default)]
pub struct Log {
    #[prost(int64, tag = "1")]
    pub time: i64,
    #[prost(message, repeated)]
    pub data: Vec<Pair>,
}

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
#[serde(default)]
pub struct Pair {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string)]
    pub value: String,
}

/// `InstanceProperties`, or `InstancePingPkg` when there are no properties.
#[derive(Message, Serialize)]
#[serde(rename_all = "camelCase")]
struct Instance {
    #[prost(string, tag = "1")]
    service: String,
    #[prost(string)]
    service_instance: String,
    #[prost(message, repeated)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    properties: Vec<Pair>,
}

impl Pair {
    pub(crate) fn new(key: &str, value: impl Into<String>) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}

impl SegmentObject {
    /// Decodes the framed segments from a tracer. Each segment's spans are sorted in starting
    /// order.
    pub fn all(frames: &[u8]) -> impl Iterator<Item = Self> {
        framing::split(frames)
            .filter_map(|frame| Self::decode(&frame[framing::PREFIX_LEN..]).ok())
            .map(|mut segment| {
                segment.spans.sort_by_key(|span| span.span_id);
                segment
            })
    }
}

/// The state of protocol v3 on one connection.
#[derive(Default)]
pub(crate) struct Session {
    /// The collector is SkyWalking 8.0 to 8.3, whose gRPC services have no package prefix.
    unprefixed: bool,
    heartbeats: u64,
}

impl Session {
    /// Sends a keep-alive. Every tenth one also sends the instance's properties, which expire.
    pub async fn heartbeat(
        &mut self,
        client: &mut Client,
        agent: Agent<'_>,
    ) -> Result<(), BoxError> {
        let instance = |properties| Instance {
            service: agent.service.into(),
            service_instance: agent.instance.into(),
            properties,
        };
        if self.heartbeats.is_multiple_of(10) {
            let with_properties = || {
                instance(vec![
                    Pair::new("hostname", hostname()),
                    Pair::new("OS Name", std::env::consts::OS),
                    Pair::new("Process No.", std::process::id().to_string()),
                    Pair::new("ipv4", client.local_ip.to_string()),
                    Pair::new("agent", format!("tchannel-rs {}", tchannel_core::VERSION)),
                ])
            };
            let [first, second] = [with_properties(), with_properties()];
            let names = ["reportInstanceProperties", "reportProperties"];
            let mut reported = self.call_management(client, names, first).await;
            if reported
                .as_ref()
                .is_err_and(|error| error.downcast_ref().is_some_and(GrpcError::is_unimplemented))
            {
                self.unprefixed = true;
                reported = self.call_management(client, names, second).await;
            }
            reported?;
        }
        self.heartbeats += 1;
        self.call_management(client, ["keepAlive"; 2], instance(Vec::new())).await
    }

    /// Calls a method of `ManagementService`, which has one name in gRPC and another in HTTP.
    async fn call_management(
        &self,
        client: &mut Client,
        [method, http_path]: [&str; 2],
        instance: Instance,
    ) -> Result<(), BoxError> {
        match client.is_grpc() {
            true => client.grpc(&self.path("ManagementService", method), [instance]).await,
            false => client
                .json::<IgnoredAny>(&format!("/v3/management/{http_path}"), &instance)
                .await
                .map(drop),
        }
    }

    pub async fn send(&self, client: &mut Client, batch: Bytes) -> Result<(), BoxError> {
        match client.is_grpc() {
            true => {
                client.grpc_frames(&self.path("TraceSegmentReportService", "collect"), batch).await
            }
            false => client
                .json::<IgnoredAny>("/v3/segments", &Vec::from_iter(SegmentObject::all(&batch)))
                .await
                .map(drop),
        }
    }

    fn path(&self, service: &str, method: &str) -> String {
        format!("/{}{service}/{method}", if self.unprefixed { "" } else { "skywalking.v3." })
    }
}
