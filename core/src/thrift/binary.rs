//! Thrift's `TBinaryProtocol`: big-endian integers of fixed size, and 32-bit lengths.

use super::Result;
use super::wire::{Input, Reader, WireType, Writer, unknown_wire_type};

/// A reader when `T` is [`Input`], and a writer when `T` is `Vec<u8>`.
pub(super) struct Binary<T>(pub T);

#[inline]
fn parse_wire_type(byte: u8) -> Result<WireType> {
    Ok(match byte {
        2 => WireType::Bool,
        3 => WireType::I8,
        4 => WireType::Double,
        6 => WireType::I16,
        8 => WireType::I32,
        10 => WireType::I64,
        11 => WireType::Bytes,
        12 => WireType::Struct,
        13 => WireType::Map,
        14 => WireType::Set,
        15 => WireType::List,
        16 => WireType::Uuid,
        _ => return Err(unknown_wire_type(byte)),
    })
}

impl Binary<Input<'_>> {
    #[inline]
    fn count(&mut self) -> Result<usize> {
        let count = self.int(WireType::I32)?;
        self.0.check_count(count)
    }
}

impl<'a> Reader<'a> for Binary<Input<'a>> {
    fn input(&mut self) -> &mut Input<'a> {
        &mut self.0
    }

    #[inline]
    fn field_begin(&mut self, _: i16) -> Result<Option<(WireType, i16)>> {
        match self.0.byte()? {
            0 => Ok(None),
            byte => Ok(Some((parse_wire_type(byte)?, i16::from_be_bytes(self.0.array()?)))),
        }
    }

    fn bool(&mut self) -> Result<bool> {
        Ok(self.0.byte()? != 0)
    }

    #[inline]
    fn int(&mut self, wire_type: WireType) -> Result<i64> {
        Ok(match wire_type {
            WireType::I16 => i16::from_be_bytes(self.0.array()?).into(),
            WireType::I32 => i32::from_be_bytes(self.0.array()?).into(),
            _ => i64::from_be_bytes(self.0.array()?),
        })
    }

    fn double(&mut self) -> Result<f64> {
        self.0.array().map(f64::from_be_bytes)
    }

    #[inline]
    fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.count()?;
        self.0.take(len)
    }

    fn list_begin(&mut self) -> Result<Option<(WireType, usize)>> {
        match (self.0.byte()?, self.count()?) {
            (item, 0) => Ok(parse_wire_type(item).ok().map(|item| (item, 0))),
            (item, count) => Ok(Some((parse_wire_type(item)?, count))),
        }
    }

    fn map_begin(&mut self) -> Result<Option<(WireType, WireType, usize)>> {
        match (self.0.array()?, self.count()?) {
            (_, 0) => Ok(None),
            ([key, value], count) => {
                Ok(Some((parse_wire_type(key)?, parse_wire_type(value)?, count)))
            }
        }
    }
}

impl Writer for Binary<Vec<u8>> {
    fn output(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    #[inline]
    fn field_begin(&mut self, wire_type: WireType, id: i16, _: i16) {
        let [high, low] = id.to_be_bytes();
        self.0.extend([wire_type as u8, high, low]);
    }

    fn bool(&mut self, value: bool) {
        self.0.push(value.into());
    }

    #[inline]
    fn int(&mut self, wire_type: WireType, value: i64) {
        match wire_type {
            WireType::I16 => self.0.extend((value as i16).to_be_bytes()),
            WireType::I32 => self.0.extend((value as i32).to_be_bytes()),
            _ => self.0.extend(value.to_be_bytes()),
        }
    }

    fn double(&mut self, value: f64) {
        self.0.extend(value.to_be_bytes());
    }

    fn length_prefix(&mut self, len: u32) {
        self.0.extend(len.to_be_bytes());
    }

    fn list_begin(&mut self, item: WireType, count: u32) {
        self.0.push(item as u8);
        self.length_prefix(count);
    }

    fn map_begin(&mut self, key: WireType, value: WireType, count: u32) {
        self.0.extend([key as u8, value as u8]);
        self.length_prefix(count);
    }
}
