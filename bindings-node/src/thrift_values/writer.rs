//! Writes a tape for JavaScript, as the [`Builder`] of the Thrift decoder.

use bytes::BufMut;
use tchannel_core::thrift::{Builder, Result, Type, format_uuid};

use super::tag::{BIGINT, BYTES, FALSE, LIST, MAP, NUMBER, OBJECT, SET, TEXT, TRUE};

/// An enum's index, and the position of one of its members.
const ENUM_MEMBER: u8 = 11;
/// The number of an earlier value.
const REPEAT: u8 = 12;
/// A string given by its length. Its characters are the next ones of the tape's shared text.
const SHARED_TEXT: u8 = 13;
/// V8 slices a string far faster than it decodes one, so ASCII strings share one text. Each slice
/// keeps the whole text alive, and this limit bounds the waste.
const MAX_SHARED_TEXT: usize = 16 * 1024;
/// Stands for a struct's field that is not set.
const NO_FIELD: u32 = u32::MAX;

/// A tape under construction. The value of its last step is the value of the whole tape.
pub struct TapeWriter {
    tape: Vec<u8>,
    shared: String,
    value_count: u32,
}

impl TapeWriter {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.min(MAX_SHARED_TEXT);
        Self {
            tape: Vec::with_capacity(2 * capacity + 16),
            shared: String::with_capacity(capacity),
            value_count: 0,
        }
    }

    /// Returns the steps, the shared text, and `text_length:4 value_count:4`.
    pub fn finish(mut self) -> Vec<u8> {
        self.tape.put_slice(self.shared.as_bytes());
        self.tape.put_u32_le(self.shared.len() as u32);
        self.tape.put_u32_le(self.value_count);
        self.tape
    }

    /// Appends a step, and returns the number of its value.
    #[inline(always)]
    fn step(&mut self, tag: u8, parts: &[&[u8]]) -> Result<u32> {
        self.tape.push(tag);
        parts.iter().for_each(|part| self.tape.extend_from_slice(part));
        self.value_count += 1;
        Ok(self.value_count - 1)
    }

    /// Makes `value` the value of the tape. In a result struct, other fields may follow the one
    /// that holds the method's outcome.
    pub fn end_with(&mut self, value: u32) {
        _ = self.step(REPEAT, &[&value.to_le_bytes()]);
    }

    fn sized(&mut self, tag: u8, bytes: &[u8]) -> Result<u32> {
        self.step(tag, &[&(bytes.len() as u32).to_le_bytes(), bytes])
    }

    fn container(
        &mut self,
        tag: u8,
        head: usize,
        children: impl Iterator<Item = u32>,
    ) -> Result<u32> {
        let number = self.step(tag, &[&(head as u32).to_le_bytes()]);
        children.for_each(|child| self.tape.put_u32_le(child));
        number
    }
}

impl Builder for TapeWriter {
    type Value = u32;

    fn bool(&mut self, value: bool) -> Result<u32> {
        self.step(if value { TRUE } else { FALSE }, &[])
    }

    fn int(&mut self, value: i32) -> Result<u32> {
        self.double(value.into())
    }

    fn i64(&mut self, value: i64) -> Result<u32> {
        self.step(BIGINT, &[&value.to_le_bytes()])
    }

    fn double(&mut self, value: f64) -> Result<u32> {
        self.step(NUMBER, &[&value.to_le_bytes()])
    }

    fn string(&mut self, value: &str) -> Result<u32> {
        if value.is_ascii() && self.shared.len() + value.len() <= MAX_SHARED_TEXT {
            self.shared.push_str(value);
            return self.step(SHARED_TEXT, &[&(value.len() as u32).to_le_bytes()]);
        }
        self.sized(TEXT, value.as_bytes())
    }

    fn binary(&mut self, value: &[u8]) -> Result<u32> {
        self.sized(BYTES, value)
    }

    fn uuid(&mut self, value: [u8; 16]) -> Result<u32> {
        self.string(&format_uuid(value))
    }

    fn member(&mut self, index: usize, position: usize) -> Result<u32> {
        self.container(ENUM_MEMBER, index, [position as u32].into_iter())
    }

    fn list(&mut self, items: Vec<u32>, _: bool) -> Result<u32> {
        self.container(LIST, items.len(), items.into_iter())
    }

    fn set(&mut self, items: Vec<u32>, _: bool) -> Result<u32> {
        self.container(SET, items.len(), items.into_iter())
    }

    fn map(&mut self, _: &Type, entries: Vec<u32>, _: bool) -> Result<u32> {
        self.container(MAP, entries.len() / 2, entries.into_iter())
    }

    fn structure(
        &mut self,
        index: usize,
        fields: impl Iterator<Item = Option<u32>>,
    ) -> Result<u32> {
        self.container(OBJECT, index, fields.map(|field| field.unwrap_or(NO_FIELD)))
    }
}
