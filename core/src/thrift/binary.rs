//! `TBinaryProtocol`: big-endian fields of fixed size.

use super::Result;
use super::wire::{Input, Reader, Tag, Writer, unknown_tag};

pub(super) struct Binary<T>(pub T);

#[inline]
fn tag(byte: u8) -> Result<Tag> {
    Ok(match byte {
        2 => Tag::Bool,
        3 => Tag::I8,
        4 => Tag::Double,
        6 => Tag::I16,
        8 => Tag::I32,
        10 => Tag::I64,
        11 => Tag::Bytes,
        12 => Tag::Struct,
        13 => Tag::Map,
        14 => Tag::Set,
        15 => Tag::List,
        16 => Tag::Uuid,
        _ => return Err(unknown_tag(byte)),
    })
}

impl Binary<Input<'_>> {
    #[inline]
    fn count(&mut self) -> Result<usize> {
        let count = self.int(Tag::I32)?;
        self.0.count(count)
    }
}

impl<'a> Reader<'a> for Binary<Input<'a>> {
    fn input(&mut self) -> &mut Input<'a> {
        &mut self.0
    }

    #[inline]
    fn field(&mut self, _: i16) -> Result<Option<(Tag, i16)>> {
        match self.0.byte()? {
            0 => Ok(None),
            byte => Ok(Some((tag(byte)?, i16::from_be_bytes(self.0.array()?)))),
        }
    }

    fn bool(&mut self) -> Result<bool> {
        Ok(self.0.byte()? != 0)
    }

    #[inline]
    fn int(&mut self, tag: Tag) -> Result<i64> {
        Ok(match tag {
            Tag::I16 => i16::from_be_bytes(self.0.array()?).into(),
            Tag::I32 => i32::from_be_bytes(self.0.array()?).into(),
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

    fn list(&mut self) -> Result<Option<(Tag, usize)>> {
        match (self.0.byte()?, self.count()?) {
            (item, 0) => Ok(tag(item).ok().map(|item| (item, 0))),
            (item, count) => Ok(Some((tag(item)?, count))),
        }
    }

    fn map(&mut self) -> Result<Option<(Tag, Tag, usize)>> {
        match (self.0.array()?, self.count()?) {
            (_, 0) => Ok(None),
            ([key, value], count) => Ok(Some((tag(key)?, tag(value)?, count))),
        }
    }
}

impl Writer for Binary<Vec<u8>> {
    fn output(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    #[inline]
    fn field(&mut self, tag: Tag, id: i16, _: i16) {
        let [high, low] = id.to_be_bytes();
        self.0.extend([tag as u8, high, low]);
    }

    fn bool(&mut self, value: bool) {
        self.0.push(value.into());
    }

    #[inline]
    fn int(&mut self, tag: Tag, value: i64) {
        match tag {
            Tag::I16 => self.0.extend((value as i16).to_be_bytes()),
            Tag::I32 => self.0.extend((value as i32).to_be_bytes()),
            _ => self.0.extend(value.to_be_bytes()),
        }
    }

    fn double(&mut self, value: f64) {
        self.0.extend(value.to_be_bytes());
    }

    fn length(&mut self, len: u32) {
        self.0.extend(len.to_be_bytes());
    }

    fn list(&mut self, item: Tag, count: u32) {
        self.0.push(item as u8);
        self.length(count);
    }

    fn map(&mut self, key: Tag, value: Tag, count: u32) {
        self.0.extend([key as u8, value as u8]);
        self.length(count);
    }
}
