//! SkyWalking's headers, as lists of texts. What any real agent writes is read, and what is written
//! the strictest of them accepts.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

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

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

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
    #[inline]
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
}

impl<const N: usize> Layout<N> {
    /// What each field is called.
    pub fn names(&self) -> [&'static str; N] {
        self.fields.map(|(name, _)| name)
    }

    /// The decoded fields of `value`. Those that it may leave out are empty.
    pub fn parse(&self, value: &str) -> Result<[String; N], Error> {
        Ok(self.read(value, &mut String::new())?.map(Into::into))
    }

    /// As [`Self::parse`], with the fields in `scratch`.
    #[inline]
    pub(super) fn read<'a>(
        &self,
        value: &str,
        scratch: &'a mut String,
    ) -> Result<[&'a str; N], Error> {
        if value.len() > MAX_READ {
            return Err(invalid(format_args!(
                "{} has {} bytes; {MAX_READ} are read",
                self.name,
                value.len()
            )));
        }
        let (mut bytes, mut len, mut rest) =
            (vec![0; value.len() + 16], 0, Some(value.trim_ascii()));
        let mut ends = [0; N];
        for (at, (_, kind)) in self.fields.iter().enumerate() {
            let part = match rest {
                Some(text) => {
                    let end = memchr::memchr(b'-', text.as_bytes());
                    rest = end.map(|end| &text[end + 1..]);
                    &text[..end.unwrap_or(text.len())]
                }
                None if at < self.required => {
                    return Err(self.wrong(at, "there; fields are joined by -"));
                }
                None => "",
            };
            len += match kind.is_encoded() {
                true => BASE64
                    .decode_slice(part, &mut bytes[len..])
                    .map_err(|_| self.wrong(at, "base64"))?,
                false => {
                    bytes[len..len + part.len()].copy_from_slice(part.as_bytes());
                    part.len()
                }
            };
            ends[at] = len;
        }
        bytes.truncate(len);
        *scratch = match String::from_utf8(bytes) {
            Ok(text) if ends.iter().all(|end| text.is_char_boundary(*end)) => text,
            // An agent may have cut a name in the middle of a character.
            other => {
                let (bytes, mut text, mut start) =
                    (other.map_or_else(|e| e.into_bytes(), String::into_bytes), String::new(), 0);
                for end in &mut ends {
                    text.push_str(&String::from_utf8_lossy(&bytes[start..*end]));
                    (start, *end) = (*end, text.len());
                }
                text
            }
        };
        let (mut fields, mut start) = ([""; N], 0);
        for (at, end) in ends.into_iter().enumerate() {
            fields[at] = self.fields[at]
                .1
                .check(&scratch[start..end])
                .map_err(|expected| self.wrong(at, expected))?;
            start = end;
        }
        Ok(fields)
    }

    /// The header with these fields. A name that is too long is cut.
    pub fn format(&self, fields: [&str; N]) -> Result<String, Error> {
        let mut value = Vec::with_capacity(256);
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
                false => value.extend(text.as_bytes()),
            }
        }
        Ok(String::from_utf8(value).unwrap_or_default())
    }

    /// `value` as we would have written it.
    pub(super) fn rewrite(&self, value: &str) -> Option<String> {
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
fn encode(text: &str, into: &mut Vec<u8>) {
    let start = into.len();
    into.resize(start + text.len().div_ceil(3) * 4, 0);
    _ = BASE64.encode_slice(text, &mut into[start..]);
}

/// The two fields of `sw8` that are the same in all of a process's.
pub(super) fn write_parent(service: &str, instance: &str) -> String {
    [service, instance]
        .map(|name| BASE64.encode(if name.is_empty() { UNKNOWN } else { name }))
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
) -> String {
    let mut value = Vec::with_capacity(320);
    value.extend_from_slice(if sampled { b"1-" } else { b"0-" });
    encode(trace_id, &mut value);
    let end = value.len();
    match trace_id == segment_id {
        true => value.extend_from_within(1..end),
        false => {
            value.push(b'-');
            encode(segment_id, &mut value);
        }
    }
    for text in [itoa::Buffer::new().format(span.max(0)), parent] {
        value.push(b'-');
        value.extend_from_slice(text.as_bytes());
    }
    for name in names {
        value.push(b'-');
        encode(if name.is_empty() { UNKNOWN } else { name }, &mut value);
    }
    String::from_utf8(value).unwrap_or_default()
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
    let decode = |part: &str| String::from_utf8(BASE64.decode(part.trim_ascii()).ok()?).ok();
    let entries = value.split(',').filter_map(|pair| pair.split_once(':'));
    let entries = entries.filter_map(|(key, value)| decode(key).zip(decode(value)));
    entries.filter(|(key, _)| !key.is_empty()).take(MAX_CORRELATIONS).collect()
}

pub(super) fn write_correlation(entries: &[(String, String)]) -> String {
    let pairs = entries
        .iter()
        .map(|(key, value)| format!("{}:{}", BASE64.encode(key), BASE64.encode(value)));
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
