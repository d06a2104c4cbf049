//! SkyWalking's headers, as lists of texts. What any real agent writes is read, and what is written
//! the strictest of them accepts.

use base64_simd::{AsOut, STANDARD as BASE64, STANDARD_NO_PAD};
use bytes::BytesMut;

use super::{Id, cut, first};
use crate::text::is_control;
use crate::{Error, ErrorCode};

/// The characters of a service's or an instance's name.
pub const MAX_NAME: usize = 50;
pub(super) const MAX_ENDPOINT: usize = 150;
/// In bytes. With these two, a written header stays under the protocol's 2 KiB.
pub(super) const MAX_ADDRESS: usize = 200;
const MAX_ID: usize = 128;
/// Agents enforce no length, so more is read than is written.
const MAX_READ: usize = 8192;
/// Java's agent keeps no more entries than this, and writes no longer value.
const MAX_CORRELATIONS: usize = 3;
const MAX_CORRELATION: usize = 128;
/// Stands for an empty text, which most agents refuse.
const UNKNOWN: &str = "unknown";

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Sample,
    AnyId,
    ThreePartId,
    SpanId,
    InstanceId,
    /// Of so many characters.
    Text(usize),
    Address,
    /// `#name`, or a number that a collector has given the name.
    Named {
        optional: bool,
    },
}

/// The fields of a header that has a fixed number of them.
#[derive(Clone, Copy)]
pub struct Layout<const N: usize> {
    name: &'static str,
    required: usize,
    fields: [(&'static str, Type); N],
}

/// The header of SkyWalking 8 and later.
pub const SW8: Layout<8> = Layout {
    name: "sw8",
    required: 8,
    fields: [
        ("sample", Type::Sample),
        ("trace id", Type::AnyId),
        ("parent segment id", Type::AnyId),
        ("parent span id", Type::SpanId),
        ("parent service", Type::Text(MAX_NAME)),
        ("parent instance", Type::Text(MAX_NAME)),
        ("parent endpoint", Type::Text(MAX_ENDPOINT)),
        ("address", Type::Address),
    ],
};

/// That of SkyWalking 6 and 7. Java's agent needs all nine fields, so the last two are written even
/// if they are empty.
pub const SW6: Layout<9> = Layout {
    name: "sw6",
    required: 7,
    fields: [
        ("sample", Type::Sample),
        ("trace id", Type::ThreePartId),
        ("parent segment id", Type::ThreePartId),
        ("parent span id", Type::SpanId),
        ("parent instance id", Type::InstanceId),
        ("entry instance id", Type::InstanceId),
        ("address", Type::Named { optional: false }),
        ("entry endpoint", Type::Named { optional: true }),
        ("parent endpoint", Type::Named { optional: true }),
    ],
};

impl Type {
    fn is_encoded(self) -> bool {
        !matches!(self, Self::Sample | Self::SpanId | Self::InstanceId)
    }

    /// The text in its usual form, or what was expected instead.
    #[inline(always)]
    fn check(self, text: &str) -> Result<&str, &'static str> {
        let number = || text.parse::<i32>().ok();
        let (valid, expected) = match self {
            Self::Sample => {
                return number().map(|n| if n == 0 { "0" } else { "1" }).ok_or("0 or 1");
            }
            Self::AnyId => {
                let printable = text.bytes().fold(true, |all, byte| all & byte.is_ascii_graphic())
                    || !text.chars().any(is_control);
                (
                    (1..=MAX_ID).contains(&text.len()) && printable,
                    "1 to 128 bytes of printable text",
                )
            }
            Self::ThreePartId => (Id::parse(text).is_some(), "three numbers joined by dots"),
            Self::SpanId => (number().is_some_and(|id| id >= 0), "a number from 0"),
            Self::InstanceId => (number().is_some_and(|id| id > 0), "a number from 1"),
            Self::Text(_) | Self::Address => return Ok(text),
            Self::Named { optional } => (
                text.starts_with('#') || number().is_some() || (optional && text.is_empty()),
                "#name or a number",
            ),
        };
        if valid { Ok(text) } else { Err(expected) }
    }

    /// The same, of a field as the header has it. It is decoded to `room`.
    #[inline(always)]
    fn read<'a>(self, part: &'a str, room: &'a mut Vec<u8>) -> Result<&'a str, &'static str> {
        self.check(if self.is_encoded() { decode(part, room).ok_or("base64")? } else { part })
    }
}

/// The fields of a header, still encoded.
pub(super) struct Parts<'a>(Option<&'a str>);

impl<'a> Parts<'a> {
    /// None if `value` is too long.
    #[inline]
    pub fn of(value: &'a str) -> Option<Self> {
        (value.len() <= MAX_READ).then(|| Self(Some(value.trim_ascii())))
    }

    /// All that have not been taken.
    pub fn rest(&self) -> Option<&'a str> {
        self.0
    }
}

impl<'a> Iterator for Parts<'a> {
    type Item = &'a str;

    #[inline(always)]
    fn next(&mut self) -> Option<&'a str> {
        let text = self.0?;
        let end = match text.as_bytes() {
            [b'0'..=b'9', b'-', ..] => Some(1),
            bytes => memchr::memchr(b'-', bytes),
        };
        self.0 = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    }
}

impl<const N: usize> Layout<N> {
    /// What each field is called.
    pub fn names(&self) -> [&'static str; N] {
        self.fields.map(|(name, _)| name)
    }

    /// The decoded fields of `value`. Those that it may leave out are empty.
    pub fn parse(&self, value: &str) -> Result<[String; N], Error> {
        let mut fields = [const { String::new() }; N];
        self.for_each(value, |at, text| fields[at] = text.into())?;
        Ok(fields)
    }

    /// As [`Self::parse`], for a caller that keeps few of the fields.
    pub(super) fn for_each(
        &self,
        value: &str,
        mut take: impl FnMut(usize, &str),
    ) -> Result<(), Error> {
        let (name, len) = (self.name, value.len());
        let mut parts = Parts::of(value)
            .ok_or_else(|| invalid(format_args!("{name} has {len} bytes; {MAX_READ} are read")))?;
        let mut room = vec![0; len];
        for (at, (_, kind)) in self.fields.iter().enumerate() {
            let part = parts.next().or((at >= self.required).then_some(""));
            let part = part.ok_or_else(|| self.wrong(at, "there; fields are joined by -"))?;
            take(at, kind.read(part, &mut room).map_err(|expected| self.wrong(at, expected))?);
        }
        Ok(())
    }

    /// One field, if it is valid.
    #[inline(always)]
    pub(super) fn read<'a>(
        &self,
        at: usize,
        part: &'a str,
        room: &'a mut Vec<u8>,
    ) -> Option<&'a str> {
        self.fields[at].1.read(part, room).ok()
    }

    /// The same, of a field that is not encoded.
    #[inline(always)]
    pub(super) fn check<'a>(&self, at: usize, part: &'a str) -> Option<&'a str> {
        self.fields[at].1.check(part).ok()
    }

    /// The header with these fields. A name that is too long is cut.
    pub fn format(&self, fields: [&str; N]) -> Result<String, Error> {
        let mut value = BytesMut::with_capacity(256);
        for (at, ((_, kind), text)) in self.fields.into_iter().zip(fields).enumerate() {
            let text = match (kind, kind.check(text).map_err(|expected| self.wrong(at, expected))?)
            {
                (Type::Text(_) | Type::Address, "") => UNKNOWN,
                (Type::Text(count), text) => first(text, count),
                (Type::Address, text) => cut(text, MAX_ADDRESS),
                (Type::Named { .. }, text) => cut(first(text, 1 + MAX_ENDPOINT), 400),
                (_, text) => text,
            };
            value.extend((at > 0).then_some(b'-'));
            match kind.is_encoded() {
                true => encode(text, &mut value),
                false => value.extend_from_slice(text.as_bytes()),
            }
        }
        Ok(String::from_utf8(value.into()).unwrap_or_default())
    }

    /// `value` as we would have written it.
    pub(super) fn rewrite(&self, value: &str) -> Option<String> {
        let value = Some(value).filter(|value| !value.is_empty())?;
        self.format(self.parse(value).ok()?.each_ref().map(String::as_str)).ok()
    }

    #[cold]
    fn wrong(&self, at: usize, expected: &str) -> Error {
        invalid(format_args!(
            "{}: field {}, the {}, is not {expected}",
            self.name,
            at + 1,
            self.fields[at].0
        ))
    }
}

#[inline]
fn encode(text: &str, into: &mut BytesMut) {
    let start = into.len();
    into.resize(start + text.len().div_ceil(3) * 4, 0);
    encode_to(text, &mut into[start..]);
}

#[inline(always)]
fn encode_to(text: &str, field: &mut [u8]) {
    _ = BASE64.encode(text.as_bytes(), field.as_out());
}

/// Not every agent pads.
#[inline]
fn unpadded(part: &str) -> &[u8] {
    match part.as_bytes() {
        [rest @ .., b'=', b'='] if rest.len() % 4 == 2 => rest,
        [rest @ .., b'='] if rest.len() % 4 != 0 => rest,
        whole => whole,
    }
}

#[inline]
fn decode<'a>(part: &str, room: &'a mut Vec<u8>) -> Option<&'a str> {
    if room.len() < part.len() {
        room.resize(part.len(), 0);
    }
    let mut len = STANDARD_NO_PAD.decode(unpadded(part), room[..].as_out()).ok()?.len();
    // An agent may have cut a name in the middle of a character.
    if !room[..len].is_ascii() {
        *room = String::from_utf8_lossy(&room[..len]).into_owned().into();
        len = room.len();
    }
    str::from_utf8(&room[..len]).ok()
}

/// The two fields of `sw8` that are the same in all of a process's.
pub(super) fn write_parent(service: &str, instance: &str) -> String {
    [service, instance]
        .map(|name| BASE64.encode_to_string(if name.is_empty() { UNKNOWN } else { name }))
        .join("-")
}

/// As [`Layout::format`], for a span of ours, whose fields are within their limits.
#[inline]
pub(super) fn write_sw8(
    sampled: bool,
    [trace_id, segment_id]: [&str; 2],
    span: i32,
    parent: &str,
    names: [&str; 2],
    into: &mut BytesMut,
) {
    let encoded = |text: &str| text.len().div_ceil(3) * 4;
    let names = names.map(|name| if name.is_empty() { UNKNOWN } else { name });
    let mut digits = itoa::Buffer::new();
    let span = digits.format(span.max(0));
    let lens = [1, encoded(trace_id), encoded(segment_id), span.len(), parent.len()];
    let start = into.len();
    // The fields are written between the dashes.
    let len = lens.iter().sum::<usize>() + encoded(names[0]) + encoded(names[1]) + 6;
    into.resize(start + len, b'-');
    let mut rest = &mut into[start..];
    let mut next = |len: usize| {
        let field = rest.split_off_mut(..len).unwrap_or_default();
        rest.split_off_first_mut();
        field
    };
    next(1)[0] = b'0' + u8::from(sampled);
    let (trace, segment) = (next(lens[1]), next(lens[2]));
    encode_to(trace_id, trace);
    match trace_id == segment_id {
        true => segment.copy_from_slice(trace),
        false => encode_to(segment_id, segment),
    }
    for text in [span, parent] {
        next(text.len()).copy_from_slice(text.as_bytes());
    }
    for name in names {
        encode_to(name, next(encoded(name)));
    }
}

fn invalid(why: impl std::fmt::Display) -> Error {
    ErrorCode::BadRequest.with(why)
}

/// Whether an `sw8-x` value asks to skip analysis.
pub(super) fn skips_analysis(value: &str) -> bool {
    value.split('-').next().map(str::trim_ascii) == Some("1")
}

/// The entries of an `sw8-correlation` value. As in Java's agent, misshapen ones are skipped.
pub(super) fn read_correlation(value: &str) -> Vec<(String, String)> {
    let decode = |part: &str| {
        String::from_utf8(STANDARD_NO_PAD.decode_to_vec(unpadded(part.trim_ascii())).ok()?).ok()
    };
    let entries = value.split(',').filter_map(|pair| pair.split_once(':'));
    let entries = entries.filter_map(|(key, value)| decode(key).zip(decode(value)));
    entries.filter(|(key, _)| !key.is_empty()).take(MAX_CORRELATIONS).collect()
}

pub(super) fn write_correlation(entries: &[(String, String)]) -> String {
    let pairs = entries.iter().map(|(key, value)| {
        format!("{}:{}", BASE64.encode_to_string(key), BASE64.encode_to_string(value))
    });
    Vec::from_iter(pairs).join(",")
}

/// Sets one of `entries`; an empty value removes it.
pub(super) fn correlate(
    entries: &mut Vec<(String, String)>,
    key: &str,
    value: &str,
) -> Result<(), Error> {
    entries.retain(|(known, _)| known != key);
    if !(1..=MAX_CORRELATION).contains(&key.len()) || value.chars().count() > MAX_CORRELATION {
        return Err(invalid(
            "a correlation's key has 1 to 128 bytes, and its value up to 128 characters",
        ));
    } else if entries.len() >= MAX_CORRELATIONS && !value.is_empty() {
        return Err(invalid(format_args!("a trace holds {MAX_CORRELATIONS} correlations at most")));
    }
    entries.extend((!value.is_empty()).then(|| (key.into(), value.into())));
    Ok(())
}

/// [`Layout::parse`] for the header called `name`.
pub fn parse(name: &str, value: &str) -> Result<Vec<String>, Error> {
    match &*name.to_ascii_lowercase() {
        "sw8" => SW8.parse(value).map(Vec::from),
        "sw6" => SW6.parse(value).map(Vec::from),
        _ => Err(invalid(format_args!("the header {name:?} is neither sw8 nor sw6"))),
    }
}

/// [`Layout::format`] for the header called `name`.
pub fn format(name: &str, fields: &[&str]) -> Result<String, Error> {
    match (&*name.to_ascii_lowercase(), fields.try_into(), fields.try_into()) {
        ("sw8", Ok(fields), _) => SW8.format(fields),
        ("sw6", _, Ok(fields)) => SW6.format(fields),
        _ => Err(invalid(format_args!(
            "sw8 has 8 fields and sw6 has 9; {name:?} was given {}",
            fields.len()
        ))),
    }
}
