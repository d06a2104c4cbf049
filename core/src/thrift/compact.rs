//! Thrift's `TCompactProtocol`: zigzag varints, delta-encoded field ids, and booleans that are
//! packed into their field's header.

use super::wire::{Input, Reader, WireType, Writer, unknown_wire_type};
use super::{Error, Result};

const TRUE: u8 = 1;
const FALSE: u8 = 2;
/// The wire types in the order of their compact numbers, which start at 1. True and false each have
/// one.
const WIRE_TYPES: [WireType; 13] = {
    use WireType::*;
    [Bool, Bool, I8, I16, I32, I64, Double, Bytes, List, Set, Map, Struct, Uuid]
};

fn parse_wire_type(nibble: u8) -> Result<WireType> {
    WIRE_TYPES
        .get(usize::from(nibble).wrapping_sub(1))
        .copied()
        .ok_or_else(|| unknown_wire_type(nibble))
}

fn compact_number(wire_type: WireType) -> u8 {
    WIRE_TYPES.iter().position(|known| *known == wire_type).map_or(0, |index| index as u8 + 1)
}

pub(super) struct CompactReader<'a> {
    input: Input<'a>,
    /// The value of the boolean field whose header was just read.
    field_bool: Option<bool>,
}

impl<'a> CompactReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { input: Input(bytes), field_bool: None }
    }

    #[inline]
    fn varint(&mut self, bits: u32) -> Result<u64> {
        let mut value = 0u128;
        for shift in (0..bits).step_by(7) {
            let byte = self.input.byte()?;
            value |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 && value >> bits == 0 {
                return Ok(value as u64);
            }
        }
        Err(Error::new(format_args!("a varint does not fit {bits} bits")))
    }

    fn count(&mut self) -> Result<usize> {
        let count = self.varint(32)?;
        self.input.check_count(count as i64)
    }
}

impl<'a> Reader<'a> for CompactReader<'a> {
    fn input(&mut self) -> &mut Input<'a> {
        &mut self.input
    }

    #[inline]
    fn field_begin(&mut self, last_id: i16) -> Result<Option<(WireType, i16)>> {
        let byte = self.input.byte()?;
        let id = match byte >> 4 {
            _ if byte == 0 => return Ok(None),
            0 => self.int(WireType::I16)? as i16,
            delta => last_id.wrapping_add(delta.into()),
        };
        let wire_type = parse_wire_type(byte & 0x0f)?;
        self.field_bool = (wire_type == WireType::Bool).then_some(byte & 0x0f == TRUE);
        Ok(Some((wire_type, id)))
    }

    fn bool(&mut self) -> Result<bool> {
        self.field_bool.take().map_or_else(|| Ok(self.input.byte()? == TRUE), Ok)
    }

    #[inline]
    fn int(&mut self, wire_type: WireType) -> Result<i64> {
        let zigzag = self.varint(match wire_type {
            WireType::I16 => 16,
            WireType::I32 => 32,
            _ => 64,
        })?;
        Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
    }

    fn double(&mut self) -> Result<f64> {
        self.input.array().map(f64::from_le_bytes)
    }

    fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.count()?;
        self.input.take(len)
    }

    fn list_begin(&mut self) -> Result<Option<(WireType, usize)>> {
        let byte = self.input.byte()?;
        match if byte >> 4 == 15 { self.count()? } else { (byte >> 4).into() } {
            0 => Ok(parse_wire_type(byte & 0x0f).ok().map(|item| (item, 0))),
            count => Ok(Some((parse_wire_type(byte & 0x0f)?, count))),
        }
    }

    fn map_begin(&mut self) -> Result<Option<(WireType, WireType, usize)>> {
        let count @ 1.. = self.count()? else { return Ok(None) };
        let byte = self.input.byte()?;
        Ok(Some((parse_wire_type(byte >> 4)?, parse_wire_type(byte & 0x0f)?, count)))
    }
}

#[derive(Default)]
pub(super) struct CompactWriter {
    output: Vec<u8>,
    /// The offset in `output` of a boolean field's header that is waiting for its value.
    field_bool: Option<usize>,
}

impl CompactWriter {
    #[inline]
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.output.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.output.push(value as u8);
    }
}

impl Writer for CompactWriter {
    fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    #[inline]
    fn field_begin(&mut self, wire_type: WireType, id: i16, last_id: i16) {
        self.field_bool = (wire_type == WireType::Bool).then_some(self.output.len());
        if let delta @ 1..=15 = i32::from(id) - i32::from(last_id) {
            self.output.push((delta as u8) << 4 | compact_number(wire_type));
        } else {
            self.output.push(compact_number(wire_type));
            self.int(WireType::I16, id.into());
        }
    }

    fn bool(&mut self, value: bool) {
        let value = if value { TRUE } else { FALSE };
        match self.field_bool.take() {
            Some(header) => self.output[header] = self.output[header] & 0xf0 | value,
            None => self.output.push(value),
        }
    }

    fn int(&mut self, _: WireType, value: i64) {
        self.varint((value << 1 ^ value >> 63).cast_unsigned());
    }

    fn double(&mut self, value: f64) {
        self.output.extend(value.to_le_bytes());
    }

    fn length_prefix(&mut self, len: u32) {
        self.varint(len.into());
    }

    fn list_begin(&mut self, item: WireType, count: u32) {
        self.output.push((count.min(15) as u8) << 4 | compact_number(item));
        if count >= 15 {
            self.length_prefix(count);
        }
    }

    fn map_begin(&mut self, key: WireType, value: WireType, count: u32) {
        self.length_prefix(count);
        if count > 0 {
            self.output.push(compact_number(key) << 4 | compact_number(value));
        }
    }
}
