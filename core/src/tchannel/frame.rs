//! The eleven frame types.

use std::fmt;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};

use super::deframer::RawFrame;
use super::fields::{Fields, Malformed, Sink, lossy, put_text2};
use super::{Checksum, Init, headers};
use crate::payload::Accumulator;
use crate::{
    Error, ErrorCode, Name, Payload, RequestHead, ResponseHead, Scheme, Tracing, TransportHeaders,
};

/// The size of a frame's header.
pub const HEADER_LEN: usize = 16;
/// The size of the largest frame, header included.
pub const MAX_FRAME: usize = u16::MAX as usize;
/// The id of an error that concerns the whole connection.
pub const NO_ID: u32 = u32::MAX;

pub(super) const MORE_FRAGMENTS: u8 = 0x01;
pub(super) const STREAMING: u8 = 0x02;

/// A frame type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    InitReq = 0x01,
    InitRes = 0x02,
    CallReq = 0x03,
    CallRes = 0x04,
    CallReqContinue = 0x13,
    CallResContinue = 0x14,
    Cancel = 0xc0,
    Claim = 0xc1,
    PingReq = 0xd0,
    PingRes = 0xd1,
    Error = 0xff,
}

impl Kind {
    const NAMES: [(Self, &str); 11] = [
        (Self::CallReq, "call req"),
        (Self::CallRes, "call res"),
        (Self::CallReqContinue, "call req continue"),
        (Self::CallResContinue, "call res continue"),
        (Self::InitReq, "init req"),
        (Self::InitRes, "init res"),
        (Self::Cancel, "cancel"),
        (Self::Claim, "claim"),
        (Self::PingReq, "ping req"),
        (Self::PingRes, "ping res"),
        (Self::Error, "error"),
    ];

    #[inline]
    pub(crate) fn from_wire(byte: u8) -> Option<Self> {
        Self::NAMES.iter().map(|(kind, _)| *kind).find(|kind| *kind as u8 == byte)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES.iter().find(|(kind, _)| kind == self).map_or("", |(_, name)| name))
    }
}

/// A decoded frame.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Frame {
    CallReq(RequestHead, Fragment),
    CallRes(ResponseHead, Fragment),
    CallReqContinue(Fragment),
    CallResContinue(Fragment),
    Control(Control),
}

/// A frame that carries no arguments.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Control {
    InitReq(Init),
    InitRes(Init),
    Cancel { ttl: Duration, tracing: Tracing, why: Name },
    Claim { ttl: Duration, tracing: Tracing },
    PingReq,
    PingRes,
    Error { error: Error, tracing: Tracing },
}

/// The argument bytes of one frame.
#[derive(Clone, Debug, Default)]
pub struct Fragment {
    /// More frames of this message follow.
    pub more: bool,
    /// The ttl runs only to the first frame of the response.
    pub streaming: bool,
    /// The checksum's type.
    pub checksum: Checksum,
    /// The checksum's value.
    pub value: u32,
    /// The chunks, each after its two-byte length. Each but the first starts the next argument.
    pub chunks: Payload,
}

/// All of a [`Fragment`] but its chunks.
#[derive(Clone, Copy)]
pub(super) struct FragmentFields {
    pub more: bool,
    pub streaming: bool,
    pub checksum: Checksum,
    pub value: u32,
}

/// A `call req` up to its chunks, with its names still undecoded.
pub(super) struct CallReqFields<'a> {
    pub service: &'a [u8],
    pub caller: &'a [u8],
    pub tracing: Tracing,
    pub transport: TransportHeaders,
    pub fragment: FragmentFields,
    scheme: &'a [u8],
    sw8: Option<&'a [u8]>,
    ttl: Duration,
}

/// A `call res` up to its chunks.
pub(super) struct CallResFields {
    pub head: ResponseHead,
    pub fragment: FragmentFields,
}

impl Fragment {
    #[inline]
    pub(super) fn new(fields: FragmentFields, chunks: Payload) -> Self {
        let FragmentFields { more, streaming, checksum, value } = fields;
        Self { more, streaming, checksum, value, chunks }
    }

    /// Makes a relayed frame fit to be kept without its read buffer, and to be sent to tchannel-go,
    /// which needs a chunk in every frame.
    #[inline]
    pub(crate) fn detached(self) -> Self {
        let chunks =
            if self.chunks.is_empty() { "\0\0".into() } else { Accumulator::detach(self.chunks) };
        Self { chunks, ..self }
    }

    /// As [`Self::detached`], but also a long frame is copied if it may be `kept_for_long`.
    #[inline]
    pub(crate) fn detached_if(self, kept_for_long: bool) -> Self {
        match kept_for_long && !self.chunks.is_empty() {
            true => Self { chunks: self.chunks.copied(), ..self },
            false => self.detached(),
        }
    }
}

impl Frame {
    /// Decodes a frame's payload.
    pub fn decode(RawFrame { kind, mut payload, .. }: RawFrame) -> Result<Self, Malformed> {
        loop {
            let mut fields = Fields(payload.chunk());
            let mut frame = Self::read(kind, &mut fields, &payload);
            match &mut frame {
                // The fields go on in another slice.
                Err(_) if payload.as_contiguous().is_none() => {
                    payload = payload.into_bytes().into()
                }
                Err(_) | Ok(Self::Control(_)) => return frame,
                Ok(
                    Self::CallReq(_, fragment)
                    | Self::CallRes(_, fragment)
                    | Self::CallReqContinue(fragment)
                    | Self::CallResContinue(fragment),
                ) => {
                    payload.advance(payload.chunk().len() - fields.0.len());
                    fragment.chunks = payload;
                    return frame;
                }
            }
        }
    }

    /// Reads all but a fragment's chunks. `fields` are the first slice of `payload`.
    #[inline]
    fn read(kind: Kind, fields: &mut Fields, payload: &Payload) -> Result<Self, Malformed> {
        let control = match kind {
            Kind::CallReq => {
                let request = CallReqFields::read(fields)?;
                let fragment = Fragment::new(request.fragment, Payload::default());
                let (service, caller) = (lossy(request.service), lossy(request.caller));
                let head = request.into_head(service, caller, payload.first_slice());
                return Ok(Self::CallReq(head, fragment));
            }
            Kind::CallRes => {
                let CallResFields { head, fragment } = CallResFields::read(fields)?;
                return Ok(Self::CallRes(head, Fragment::new(fragment, Payload::default())));
            }
            Kind::CallReqContinue => return read_continue(fields).map(Self::CallReqContinue),
            Kind::CallResContinue => return read_continue(fields).map(Self::CallResContinue),
            Kind::InitReq => Control::InitReq(Init::read(fields)?),
            Kind::InitRes => Control::InitRes(Init::read(fields)?),
            // The specification's table of types says that cancel has no body.
            Kind::Cancel if fields.0.is_empty() => {
                Control::Cancel { ttl: Duration::ZERO, tracing: Tracing::default(), why: "".into() }
            }
            Kind::Cancel => Control::Cancel {
                ttl: read_ttl(fields)?,
                tracing: fields.tracing()?,
                why: fields.text2("reason")?,
            },
            Kind::Claim => Control::Claim { ttl: read_ttl(fields)?, tracing: fields.tracing()? },
            Kind::PingReq => Control::PingReq,
            Kind::PingRes => Control::PingRes,
            Kind::Error => read_error(fields)?,
        };
        Ok(Self::Control(control))
    }
}

#[inline]
fn read_ttl(fields: &mut Fields) -> Result<Duration, Malformed> {
    Ok(Duration::from_millis(fields.u32("ttl")?.into()))
}

#[inline]
fn required<'a>(value: Option<&'a [u8]>, key: &str) -> Result<&'a [u8], Malformed> {
    let value = value.filter(|value| !value.is_empty());
    value.ok_or_else(|| Malformed(format!("the transport header {key:?} is required")))
}

#[inline]
fn scheme_of(name: &[u8]) -> Scheme {
    match name {
        b"raw" => Scheme::RAW,
        b"json" => Scheme::JSON,
        b"thrift" => Scheme::THRIFT,
        other => Scheme(lossy(other)),
    }
}

impl<'a> CallReqFields<'a> {
    #[inline(always)]
    pub fn read(fields: &mut Fields<'a>) -> Result<Self, Malformed> {
        let flags = fields.u8("flags")?;
        let ttl = read_ttl(fields)?;
        let tracing = fields.tracing()?;
        let service = fields.bytes1("service")?;
        let headers::Block { scheme, caller, sw8, others } = headers::read(fields, true)?;
        let (scheme, caller) = (required(scheme, "as")?, required(caller, "cn")?);
        let fragment = read_fragment(flags, fields)?;
        Ok(Self { service, caller, tracing, transport: others, fragment, scheme, sw8, ttl })
    }

    /// `service` and `caller` are the decoded names, and `input` is what the fields were read from.
    #[inline(always)]
    pub fn into_head(self, service: Name, caller: Name, input: &Bytes) -> RequestHead {
        RequestHead {
            service,
            scheme: scheme_of(self.scheme),
            caller,
            transport: self.transport,
            sw8: self.sw8.map(|value| input.slice_ref(value)),
            tracing: self.tracing,
            ttl: self.ttl,
            streaming: self.fragment.streaming,
            oneway: false,
        }
    }
}

impl CallResFields {
    #[inline(always)]
    pub fn read(fields: &mut Fields) -> Result<Self, Malformed> {
        let flags = fields.u8("flags")?;
        let failed = fields.u8("code")? != 0;
        let tracing = fields.tracing()?;
        let block = headers::read(fields, false)?;
        let fragment = read_fragment(flags, fields)?;
        let scheme = scheme_of(block.scheme.unwrap_or_default());
        Ok(Self {
            head: ResponseHead { failed, scheme, transport: block.others, tracing },
            fragment,
        })
    }
}

fn read_continue(fields: &mut Fields) -> Result<Fragment, Malformed> {
    let flags = fields.u8("flags")?;
    if flags & STREAMING != 0 {
        return Err(Malformed("only a message's first frame may have the streaming flag".into()));
    }
    Ok(Fragment::new(read_fragment(flags, fields)?, Payload::default()))
}

#[inline(always)]
fn read_fragment(flags: u8, fields: &mut Fields) -> Result<FragmentFields, Malformed> {
    let kind = fields.u8("checksum type")?;
    let checksum = Checksum::from_wire(kind)
        .ok_or_else(|| Malformed(format!("unknown checksum type {kind:#04x}")))?;
    let value = if checksum == Checksum::None { 0 } else { fields.u32("checksum")? };
    let (more, streaming) = (flags & MORE_FRAGMENTS != 0, flags & STREAMING != 0);
    Ok(FragmentFields { more, streaming, checksum, value })
}

fn read_error(fields: &mut Fields) -> Result<Control, Malformed> {
    let code = fields.u8("code")?;
    let tracing = fields.tracing()?;
    let message = fields.text2("message")?;
    let error = match ErrorCode::from_number(code.into()) {
        Some(code) if message.is_empty() => code.with(format_args!("{} error", code.name())),
        Some(code) => code.with(message),
        None => {
            ErrorCode::Unexpected.with(format_args!("unknown error code {code:#04x}: {message}"))
        }
    };
    Ok(Control::Error { error, tracing })
}

impl Control {
    /// The whole frame.
    pub fn encode(&self, id: u32) -> Bytes {
        let mut body = BytesMut::new();
        let kind = match self {
            Self::InitReq(init) => {
                init.write(&mut body);
                Kind::InitReq
            }
            Self::InitRes(init) => {
                init.write(&mut body);
                Kind::InitRes
            }
            Self::Cancel { ttl, tracing, why } => {
                put_ttl_and_tracing(&mut body, *ttl, *tracing);
                put_text2(&mut body, why.as_str());
                Kind::Cancel
            }
            Self::Claim { ttl, tracing } => {
                put_ttl_and_tracing(&mut body, *ttl, *tracing);
                Kind::Claim
            }
            Self::PingReq => Kind::PingReq,
            Self::PingRes => Kind::PingRes,
            Self::Error { error, tracing } => {
                // `NoPeer` has no number on the wire. Like `Declined`, it means that the call did not run.
                let code = u8::try_from(error.code().number()).unwrap_or(ErrorCode::Declined as u8);
                body.put(&[code]);
                body.put(&tracing.to_bytes());
                put_text2(&mut body, error.message());
                Kind::Error
            }
        };
        let mut frame = BytesMut::with_capacity(HEADER_LEN + body.len());
        put_header(&mut frame, HEADER_LEN + body.len(), kind, id);
        frame.put(&body);
        frame.freeze()
    }
}

#[inline(always)]
pub(super) fn put_header(into: &mut impl Sink, size: usize, kind: Kind, id: u32) {
    debug_assert!(size <= MAX_FRAME);
    let mut header = [0; HEADER_LEN];
    header[..2].copy_from_slice(&(size as u16).to_be_bytes());
    header[2] = kind as u8;
    header[4..8].copy_from_slice(&id.to_be_bytes());
    into.put(&header);
}

/// The ttl is rounded up: peers take 0 for expired, or for an error.
#[inline]
pub(super) fn ttl_millis(ttl: Duration) -> u32 {
    let millis = ttl.as_secs() * 1000 + u64::from(ttl.subsec_nanos().div_ceil(1_000_000));
    u32::try_from(millis).unwrap_or(u32::MAX)
}

fn put_ttl_and_tracing(into: &mut BytesMut, ttl: Duration, tracing: Tracing) {
    into.put(&ttl_millis(ttl).to_be_bytes());
    into.put(&tracing.to_bytes());
}
