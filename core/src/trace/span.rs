//! What a span is.

use crate::{Error, ErrorCode};

/// Names a segment, or a trace that began with it. Every version of SkyWalking takes this form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Id(pub [i64; 3]);

impl Id {
    /// Reads three numbers that are joined by dots.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.').map(|part| part.parse().ok());
        let id = Self([parts.next()??, parts.next()??, parts.next()??]);
        parts.next().is_none().then_some(id)
    }

    /// The id as [`Self::parse`] reads it.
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

/// What a span stands for. The numbers are SkyWalking's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Handling a request.
    Entry = 0,
    /// Making one.
    Exit = 1,
    /// Other work.
    #[default]
    Local = 2,
}

impl Kind {
    /// The kind that has this number.
    pub fn from_number(number: i32) -> Option<Self> {
        [Self::Entry, Self::Exit, Self::Local].into_iter().find(|kind| *kind as i32 == number)
    }
}

/// The sort of system that a span deals with. The numbers are SkyWalking's.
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

/// A span to start.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Opening<'a> {
    pub kind: Kind,
    pub name: &'a str,
    /// Where an exit span's request goes.
    pub peer: &'a str,
    pub layer: Layer,
    /// A number from SkyWalking's list of libraries, or 0.
    pub component: i32,
}
