//! Maps the entries of a TTHeader to our application and transport headers, and back.

use std::time::Duration;

use bytes::Bytes;

use super::header::{Header, Info, Writer};
use crate::config::MAX_DURATION;
use crate::scheme::thrift::{self, BUSINESS_KEYS, BUSINESS_STATUS, encode_headers};
use crate::tchannel::lossy;
use crate::trace::carrier::key_of_metainfo;
use crate::{ErrorCode, Name, RequestHead, Tracing, TransportHeaders};

const TRANSPORT_TYPE: u16 = 1;
const FROM_SERVICE: u16 = 3;
const TO_SERVICE: u16 = 6;
pub(super) const TO_METHOD: u16 = 9;
const RPC_TIMEOUT: u16 = 12;
/// Only Volo sends it.
const WITH_HEADER: u16 = 16;
pub(super) const FRAME_TYPE: u16 = 27;

/// The transport header that has the log id.
pub(crate) const LOG_ID: &str = "log-id";
const CLUSTER: &str = "cluster";
const IDC: &str = "idc";
const ACL_TOKEN: &str = "acl-token";
/// The numbered keys that become transport headers, with their names.
const NAMED: [(u16, &str); 8] = [
    (2, LOG_ID),
    (4, CLUSTER),
    (5, IDC),
    (7, "to-cluster"),
    (8, "to-idc"),
    (10, "env"),
    (20, "from-method"),
    (21, "stress-tag"),
];

const SERVICE_NAME: &[u8] = b"isn";
pub(super) const CRC32C: &[u8] = b"crc32c";
pub(super) const RESET: &[u8] = b"crrst";
/// Our own key: the name of an exception's error code.
pub(super) const ERROR_CODE: &[u8] = b"tchannel-error";
/// Our own key: the result struct with a stream's declared exception.
pub(super) const THROWN: &[u8] = b"tchannel-thrown";

/// Our own key: TChannel's tracing field, in hex.
const TRACING: &[u8] = b"tchannel-tracing";

const TRANSIENT: &str = "RPC_TRANSIT_";
const UPSTREAM: &str = "RPC_TRANSIT_UPSTREAM_";
/// An application header whose key starts with this is carried on to every further hop.
pub(crate) const PERSISTENT: &str = "RPC_PERSIST_";
const BACKWARD: &str = "RPC_BACKWARD_";

/// What a numbered key means.
pub fn name_of_number(key: u16) -> Option<&'static str> {
    let others = [
        (TRANSPORT_TYPE, "transport type"),
        (FROM_SERVICE, "from service"),
        (TO_SERVICE, "to service"),
        (TO_METHOD, "method"),
        (11, "address"),
        (RPC_TIMEOUT, "timeout"),
        (WITH_HEADER, "with header"),
        (17, "connect timeout"),
        (22, "message type"),
        (FRAME_TYPE, "frame type"),
    ];
    NAMED.into_iter().chain(others).find(|(known, _)| *known == key).map(|(_, name)| name)
}

/// The parsed entries of a header. Which ones are present depends on the kind of message.
#[derive(Debug, Default)]
pub(super) struct Keys<'a> {
    pub service: &'a [u8],
    pub caller: &'a [u8],
    pub idl_service: &'a [u8],
    pub method: &'a [u8],
    pub frame_type: &'a [u8],
    pub timeout: Option<Duration>,
    pub crc32c: Option<&'a [u8]>,
    pub reset: bool,
    pub volo: bool,
    pub tracing: Tracing,
    pub error_code: Option<ErrorCode>,
    pub thrown: Option<&'a [u8]>,
    pub business_error: bool,
    pub transport: TransportHeaders,
    application: Vec<thrift::Header<'a>>,
}

impl<'a> Keys<'a> {
    #[inline]
    pub fn of_request(header: Option<&'a Header>) -> Self {
        Self::read(header, |keys, key, value| {
            let transient =
                [UPSTREAM, TRANSIENT].iter().find_map(|prefix| key.strip_prefix(prefix.as_bytes()));
            match transient.or(key.starts_with(PERSISTENT.as_bytes()).then_some(key)) {
                Some(key) => match key_of_metainfo(key) {
                    Some(key) => keys.transport.0.push((Name::new_static(key), lossy(value))),
                    None => keys.application.push((key, value)),
                },
                None => keys.transport.0.push((lossy(key), lossy(value))),
            }
        })
    }

    /// Kitex sends a reply's headers under their own keys, and Volo with a prefix. We send both forms,
    /// so repeated keys are dropped here.
    #[inline]
    pub fn of_reply(header: Option<&'a Header>) -> Self {
        let mut keys = Self::read(header, |keys, key, value| {
            keys.business_error |=
                key == BUSINESS_STATUS && thrift::business_status(value).is_some();
            keys.application.push((key.strip_prefix(BACKWARD.as_bytes()).unwrap_or(key), value));
        });
        keys.application.sort_by_key(|(key, _)| *key);
        keys.application.dedup_by_key(|(key, _)| *key);
        keys
    }

    #[inline]
    fn read(
        header: Option<&'a Header>,
        other_text: impl Fn(&mut Self, &'a [u8], &'a [u8]),
    ) -> Self {
        let mut keys = Self::default();
        let Some(header) = header else { return keys };
        header.for_each(|info| match info {
            Info::Number(TO_SERVICE, value) => keys.service = value,
            Info::Number(FROM_SERVICE, value) => keys.caller = value,
            Info::Number(TO_METHOD, value) => keys.method = value,
            Info::Number(FRAME_TYPE, value) => keys.frame_type = value,
            Info::Number(RPC_TIMEOUT, value) => {
                let millis = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
                let timeout = millis.filter(|millis| *millis > 0).map(Duration::from_millis);
                keys.timeout = timeout.map(|timeout| timeout.min(MAX_DURATION));
            }
            Info::Number(WITH_HEADER, b"3") => keys.volo = true,
            Info::Number(_, []) => {}
            Info::Number(key, value) => {
                let named = NAMED.iter().find(|(known, _)| *known == key);
                keys.transport
                    .0
                    .extend(named.map(|(_, name)| (Name::new_static(name), lossy(value))));
            }
            Info::AclToken(token) => {
                keys.transport.0.push((Name::new_static(ACL_TOKEN), lossy(token)))
            }
            Info::Text(SERVICE_NAME, value) => keys.idl_service = value,
            Info::Text(CRC32C, value) => keys.crc32c = Some(value),
            Info::Text(TRACING, value) => keys.tracing = read_tracing(value).unwrap_or_default(),
            Info::Text(RESET, _) => keys.reset = true,
            Info::Text(ERROR_CODE, name) => {
                keys.error_code = str::from_utf8(name).ok().and_then(ErrorCode::from_name)
            }
            Info::Text(THROWN, value) => keys.thrown = Some(value),
            Info::Text(key, value) => other_text(&mut keys, key, value),
        });
        keys
    }

    /// The application headers, as the `thrift` scheme has them.
    #[inline]
    pub fn headers(&self) -> Bytes {
        match self.application.is_empty() {
            true => Bytes::new(),
            // This cannot fail: a TTHeader has the same limits on length and count.
            false => encode_headers(self.application.iter().copied()).unwrap_or_default(),
        }
    }
}

/// Where a channel runs, unless a call says otherwise.
#[derive(Clone, Debug)]
pub(super) struct Location {
    pub cluster: Name,
    pub idc: Name,
}

/// What a request's header is made of.
pub(super) struct RequestKeys<'a> {
    pub head: &'a RequestHead,
    pub location: &'a Location,
    pub idl_service: &'a str,
    pub method: &'a str,
    pub framed: bool,
    pub time_left: Option<Duration>,
    pub headers: &'a [thrift::Header<'a>],
}

impl RequestKeys<'_> {
    /// `frame_type` is given for a stream.
    #[inline]
    pub fn write(&self, frame_type: Option<&[u8]>, writer: &mut Writer<'_>) {
        let Self { head, location, .. } = self;
        let transport = &head.transport;
        transport.get(ACL_TOKEN).inspect(|token| writer.acl_token(token.as_bytes()));
        writer.number(TRANSPORT_TYPE, if self.framed { b"framed" } else { b"unframed" });
        writer.number(FROM_SERVICE, head.caller.as_bytes());
        writer.number(TO_SERVICE, head.service.as_bytes());
        writer.number(TO_METHOD, self.method.as_bytes());
        let trace_id = hex(head.tracing.trace_id);
        for (key, name) in NAMED {
            let required = match name {
                LOG_ID => Some(&trace_id[..]),
                CLUSTER => Some(location.cluster.as_bytes()),
                IDC => Some(location.idc.as_bytes()),
                _ => None,
            };
            transport
                .get(name)
                .map(str::as_bytes)
                .or(required)
                .inspect(|value| writer.number(key, value));
        }
        if let Some(left) = self.time_left {
            // Rounded up, since 0 is no deadline.
            let millis = left.as_nanos().div_ceil(1_000_000).max(1) as u64;
            writer.number(RPC_TIMEOUT, itoa::Buffer::new().format(millis).as_bytes());
        }
        frame_type.inspect(|kind| writer.number(FRAME_TYPE, kind));

        if !self.idl_service.is_empty() {
            writer.text("", SERVICE_NAME, self.idl_service.as_bytes());
        }
        let Tracing { span_id, parent_id, flags, .. } = head.tracing;
        let tracing = [hex(span_id), hex(parent_id), trace_id, hex(u64::from(flags) << 56)];
        writer.text("", TRACING, &tracing.as_flattened()[..50]);
        for (key, value) in self.headers {
            writer.text(
                if key.starts_with(PERSISTENT.as_bytes()) { "" } else { TRANSIENT },
                key,
                value,
            );
        }
        // Of a repeated key the last counts, so the transport headers, which hold the trace, go last.
        let unnamed = |key: &str| key != ACL_TOKEN && NAMED.iter().all(|(_, name)| *name != key);
        for (key, value) in transport.iter().filter(|(key, _)| unnamed(key)) {
            writer.text("", key.as_bytes(), value.as_bytes());
        }
        head.sw8.as_ref().inspect(|sw8| writer.text(TRANSIENT, b"sw8", sw8));
    }
}

fn read_tracing(text: &[u8]) -> Option<Tracing> {
    let number = |range| u64::from_str_radix(str::from_utf8(text.get(range)?).ok()?, 16).ok();
    let (span_id, parent_id, trace_id) = (number(0..16)?, number(16..32)?, number(32..48)?);
    Some(Tracing { span_id, parent_id, trace_id, flags: number(48..50)? as u8 })
}

fn hex(value: u64) -> [u8; 16] {
    std::array::from_fn(|at| b"0123456789abcdef"[(value >> (60 - 4 * at)) as usize & 15])
}

/// Writes a response's application headers. A key that the transport uses itself is sent only with a
/// prefix, and so is a business error's key unless the response is a `failure`.
pub(super) fn write_reply(
    headers: &[thrift::Header<'_>],
    failure: bool,
    volo: bool,
    writer: &mut Writer<'_>,
) {
    for (key, value) in headers {
        let business = BUSINESS_KEYS.contains(key);
        let reserved = [SERVICE_NAME, CRC32C, RESET, ERROR_CODE, THROWN, TRACING].contains(key)
            || (business && !failure);
        if !reserved {
            writer.text("", key, value);
        }
        if reserved || (volo && !business) {
            writer.text(BACKWARD, key, value);
        }
    }
}
