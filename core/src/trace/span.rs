//! The vocabulary of SkyWalking's spans: ids, kinds, layers, and the attributes that a span starts
//! with.

use crate::{Error, ErrorCode};

/// The three-part id of a segment, or of the trace that it started. Every SkyWalking version
/// accepts this form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Id(pub [i64; 3]);

impl Id {
    /// Parses three numbers joined by dots.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.').map(|part| part.parse().ok());
        let id = Self([parts.next()??, parts.next()??, parts.next()??]);
        parts.next().is_none().then_some(id)
    }

    /// Formats the id as three numbers joined by dots.
    #[inline]
    pub fn text(self) -> String {
        let (mut text, mut digits) = (String::with_capacity(42), itoa::Buffer::new());
        for part in self.0 {
            text.extend((!text.is_empty()).then_some('.'));
            text.push_str(digits.format(part));
        }
        text
    }
}

/// The span kind. The numbers are those of SkyWalking's `SpanType`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Handling an incoming request: a server span.
    Entry = 0,
    /// Making an outgoing request: a client span.
    Exit = 1,
    /// Work inside the process.
    #[default]
    Local = 2,
}

impl Kind {
    /// The kind that has this number.
    pub fn from_number(number: i32) -> Option<Self> {
        [Self::Entry, Self::Exit, Self::Local].into_iter().find(|kind| *kind as i32 == number)
    }
}

/// The kind of system that a span talks to. The numbers are those of SkyWalking's `SpanLayer`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Layer {
    #[default]
    Unknown = 0,
    Database = 1,
    Rpc = 2,
    Http = 3,
    Mq = 4,
    Cache = 5,
}

impl std::str::FromStr for Layer {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Ok(match name {
            "" | "unknown" => Self::Unknown,
            "database" => Self::Database,
            "rpc" => Self::Rpc,
            "http" => Self::Http,
            "mq" => Self::Mq,
            "cache" => Self::Cache,
            _ => {
                return Err(ErrorCode::BadRequest.with(format_args!(
                    "the layer {name:?} is none of database, rpc, http, mq and cache"
                )));
            }
        })
    }
}

/// The attributes with which a span starts.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct SpanStart<'a> {
    pub kind: Kind,
    pub name: &'a str,
    /// The address that an exit span's request goes to.
    pub peer: &'a str,
    pub layer: Layer,
    /// An id from SkyWalking's `component-libraries.yml`, or 0.
    pub component: i32,
}
