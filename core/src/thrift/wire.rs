//! What the binary and the compact protocol have in common.

use super::{Error, Result, Type};

/// A type as the wire knows it. The numbers are the binary protocol's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tag {
    Bool = 2,
    I8 = 3,
    Double = 4,
    I16 = 6,
    I32 = 8,
    I64 = 10,
    Bytes = 11,
    Struct = 12,
    Map = 13,
    Set = 14,
    List = 15,
    Uuid = 16,
}

impl Tag {
    #[inline]
    pub fn of(ty: &Type) -> Self {
        match ty {
            Type::Bool => Self::Bool,
            Type::I8 => Self::I8,
            Type::I16 => Self::I16,
            Type::I32 | Type::Enum(_) => Self::I32,
            Type::I64 => Self::I64,
            Type::Double => Self::Double,
            Type::String | Type::Binary => Self::Bytes,
            Type::Uuid => Self::Uuid,
            Type::Struct(_) => Self::Struct,
            Type::List(_) => Self::List,
            Type::Set(_) => Self::Set,
            Type::Map(..) => Self::Map,
        }
    }
}

#[cold]
pub(super) fn unknown_tag(byte: u8) -> Error {
    Error::new(format_args!("unknown wire type {byte}"))
}

/// The unread rest of a body.
pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let left = self.0.len();
        self.0.split_off(..len).ok_or_else(|| {
            Error::short(
                len - left,
                format_args!("the body is cut short: {len} bytes are needed and {left} are left"),
            )
        })
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    /// Checks a length or a count. Each thing counted takes a byte at least.
    #[inline]
    pub fn count(&self, count: i64) -> Result<usize> {
        let left = self.0.len();
        usize::try_from(count).ok().filter(|count| *count <= left).ok_or_else(|| {
            Error::short(
                usize::try_from(count).map_or(0, |count| count - left),
                format_args!("a count of {count} does not fit the {left} bytes that are left"),
            )
        })
    }
}

pub(super) trait Reader<'a> {
    fn input(&mut self) -> &mut Input<'a>;
    /// The next field's type and id, or none at the end of the struct.
    fn field(&mut self, last_id: i16) -> Result<Option<(Tag, i16)>>;
    fn bool(&mut self) -> Result<bool>;
    /// An `I16`, `I32` or `I64`.
    fn int(&mut self, tag: Tag) -> Result<i64>;
    fn double(&mut self) -> Result<f64>;
    fn bytes(&mut self) -> Result<&'a [u8]>;
    /// The type and the number of the items; perhaps none if there are none.
    fn list(&mut self) -> Result<Option<(Tag, usize)>>;
    /// The types and the number of the entries; none if there are none.
    fn map(&mut self) -> Result<Option<(Tag, Tag, usize)>>;

    /// Reads past a value that holds no others.
    fn skip_scalar(&mut self, tag: Tag) -> Result<()> {
        match tag {
            Tag::Bool => self.bool().map(drop),
            Tag::I8 => self.input().take(1).map(drop),
            Tag::Double => self.double().map(drop),
            Tag::Bytes => self.bytes().map(drop),
            Tag::Uuid => self.input().take(16).map(drop),
            _ => self.int(tag).map(drop),
        }
    }
}

pub(super) trait Writer {
    fn output(&mut self) -> &mut Vec<u8>;
    fn field(&mut self, tag: Tag, id: i16, last_id: i16);
    fn bool(&mut self, value: bool);
    /// An `I16`, `I32` or `I64`.
    fn int(&mut self, tag: Tag, value: i64);
    fn double(&mut self, value: f64);
    /// What precedes that many bytes.
    fn length(&mut self, len: u32);
    fn list(&mut self, item: Tag, count: u32);
    fn map(&mut self, key: Tag, value: Tag, count: u32);
}
