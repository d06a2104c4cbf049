//! `TApplicationException`, and what it means in our error codes.

use bytes::{Buf, BufMut, Bytes};

use super::envelope::{Encoding, put_varint, varint};
use crate::thrift::{DEFAULT_MAX_DEPTH, Protocol, transcode};
use crate::{Error, ErrorCode};

const UNKNOWN: i32 = 0;
const UNKNOWN_METHOD: i32 = 1;
const INTERNAL_ERROR: i32 = 6;
const PROTOCOL_ERROR: i32 = 7;
/// Kitex's type for a stream that its caller has cancelled.
const STREAM_CANCELLED: i32 = 12_007;

/// The body of an exception message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Exception {
    /// Its type.
    pub kind: i32,
    /// Its message, as it was sent.
    pub message: String,
}

impl Exception {
    /// Reads an exception. Fields that are missing or malformed keep their defaults.
    pub fn read(encoding: Encoding, body: &[u8]) -> Self {
        let mut exception = Self::default();
        match encoding {
            Encoding::Binary => exception.read_binary(body),
            Encoding::Compact => transcode(body, Protocol::Compact, DEFAULT_MAX_DEPTH)
                .ok()
                .and_then(|body| exception.read_binary(&body)),
            Encoding::Protobuf => exception.read_protobuf(body),
        };
        exception
    }

    /// `{1: string message, 2: i32 type}`
    fn read_binary(&mut self, mut body: &[u8]) -> Option<()> {
        loop {
            match body.split_off(..3)? {
                [11, 0, 1] => {
                    let len = body.try_get_u32().ok()?;
                    self.message = String::from_utf8_lossy(body.split_off(..len as usize)?).into();
                }
                [8, 0, 2] => self.kind = body.try_get_i32().ok()?,
                _ => return None,
            }
        }
    }

    /// `{1: int32 type, 2: string message}`
    fn read_protobuf(&mut self, mut body: &[u8]) -> Option<()> {
        loop {
            match (body.split_off_first()?, varint(&mut body)?) {
                (0x08, kind) => self.kind = kind.cast_signed(),
                (0x12, len) => {
                    self.message = String::from_utf8_lossy(body.split_off(..len as usize)?).into()
                }
                _ => return None,
            }
        }
    }

    /// Encodes the exception: as protobuf for that encoding, and otherwise in Thrift's binary protocol.
    pub(super) fn encode(&self, encoding: Encoding) -> Bytes {
        let (mut body, len) = (Vec::new(), self.message.len() as u32);
        if encoding == Encoding::Protobuf {
            body.push(0x08);
            put_varint(&mut body, self.kind.cast_unsigned());
            body.push(0x12);
            put_varint(&mut body, len);
            body.extend(self.message.as_bytes());
        } else {
            body.extend([11, 0, 1]);
            body.put_u32(len);
            body.extend(self.message.as_bytes());
            body.extend([8, 0, 2]);
            body.put_i32(self.kind);
            body.push(0);
        }
        body.into()
    }

    pub(super) fn of(error: &Error) -> Self {
        let kind = match error.code() {
            ErrorCode::BadRequest if error.is_unrouted() => UNKNOWN_METHOD,
            ErrorCode::BadRequest => PROTOCOL_ERROR,
            _ => INTERNAL_ERROR,
        };
        Self { kind, message: error.message().into() }
    }

    pub(super) fn cancelled(why: &str) -> Self {
        Self { kind: STREAM_CANCELLED, message: why.into() }
    }

    /// Whether Kitex keeps the connection after sending this. After other types it closes it, by
    /// default without a notice.
    pub(super) fn keeps_connection(&self) -> bool {
        matches!(self.kind, UNKNOWN | INTERNAL_ERROR)
    }

    /// Converts to our error. A tchannel-rs peer names the `code`; for others the type decides.
    pub(super) fn into_error(self, code: Option<ErrorCode>) -> Error {
        let Self { kind, message } = self;
        if let Some(code) = code {
            return code.with(message);
        }
        let code = match kind {
            // An unknown method, service, message type, transform, protocol or client, or bad arguments.
            UNKNOWN_METHOD | 2 | PROTOCOL_ERROR..=10 | 20 | 21 => ErrorCode::BadRequest,
            // A wrong method name or sequence id.
            3 | 4 => ErrorCode::Protocol,
            STREAM_CANCELLED..=12_013 => ErrorCode::Cancelled,
            12_014 | 12_015 => ErrorCode::Timeout,
            _ => ErrorCode::Unexpected,
        };
        code.with(format_args!("{message} (TApplicationException {kind})"))
    }
}
