//! The interface that the binary and compact protocols share, like Apache Thrift's `TProtocol`.

use super::{Error, Result, Type};

/// A value's type on the wire, Apache Thrift's `TType`. The numbers are the binary protocol's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WireType {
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

impl WireType {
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
pub(super) fn unknown_wire_type(byte: u8) -> Error {
    Error::new(format_args!("unknown wire type {byte}"))
}

/// The unread rest of a body.
pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let left = self.0.len();
        self.0.split_off(..len).ok_or_else(|| {
            Error::truncated(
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

    /// Checks a declared length or item count against the remaining bytes. Every item takes at
    /// least one.
    #[inline]
    pub fn check_count(&self, count: i64) -> Result<usize> {
        let left = self.0.len();
        usize::try_from(count).ok().filter(|count| *count <= left).ok_or_else(|| {
            Error::truncated(
                usize::try_from(count).map_or(0, |count| count - left),
                format_args!("a count of {count} does not fit the {left} bytes that are left"),
            )
        })
    }
}

/// Reads one protocol's primitives.
pub(super) trait Reader<'a> {
    fn input(&mut self) -> &mut Input<'a>;
    /// Reads a field's type and id. Returns `None` at the end of the struct.
    fn field_begin(&mut self, last_id: i16) -> Result<Option<(WireType, i16)>>;
    fn bool(&mut self) -> Result<bool>;
    /// An `I16`, `I32` or `I64`.
    fn int(&mut self, wire_type: WireType) -> Result<i64>;
    fn double(&mut self) -> Result<f64>;
    fn bytes(&mut self) -> Result<&'a [u8]>;
    /// Reads a list's or a set's item type and count. Returns `None` if it is empty and has no
    /// valid type.
    fn list_begin(&mut self) -> Result<Option<(WireType, usize)>>;
    /// Reads a map's key type, value type and count. Returns `None` if the map is empty.
    fn map_begin(&mut self) -> Result<Option<(WireType, WireType, usize)>>;

    /// Skips a value that is neither a struct nor a container.
    fn skip_scalar(&mut self, wire_type: WireType) -> Result<()> {
        match wire_type {
            WireType::Bool => self.bool().map(drop),
            WireType::I8 => self.input().take(1).map(drop),
            WireType::Double => self.double().map(drop),
            WireType::Bytes => self.bytes().map(drop),
            WireType::Uuid => self.input().take(16).map(drop),
            _ => self.int(wire_type).map(drop),
        }
    }
}

/// Writes one protocol's primitives.
pub(super) trait Writer {
    fn output(&mut self) -> &mut Vec<u8>;
    fn field_begin(&mut self, wire_type: WireType, id: i16, last_id: i16);
    fn bool(&mut self, value: bool);
    /// An `I16`, `I32` or `I64`.
    fn int(&mut self, wire_type: WireType, value: i64);
    fn double(&mut self, value: f64);
    /// Writes the length that precedes a string or a binary.
    fn length_prefix(&mut self, len: u32);
    fn list_begin(&mut self, item: WireType, count: u32);
    fn map_begin(&mut self, key: WireType, value: WireType, count: u32);
}
