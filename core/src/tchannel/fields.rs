//! Reads and writes the fields that frames are made of.

use bytes::{Buf, BytesMut};

use crate::{Name, Payload, Tracing};

/// What is wrong with a frame, in either protocol.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) String);

/// The unread rest of a frame. Each method takes the field's name, for the error.
#[derive(Debug)]
pub(super) struct Fields(pub Payload);

impl Fields {
    #[inline]
    fn need(&self, len: usize, field: &str) -> Result<(), Malformed> {
        if self.0.len() < len { Err(self.cut_short(len, field)) } else { Ok(()) }
    }

    #[cold]
    fn cut_short(&self, len: usize, field: &str) -> Malformed {
        Malformed(format!("the frame ends {} bytes into its {len}-byte {field}", self.0.len()))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self, field: &str) -> Result<[u8; N], Malformed> {
        if let Some(&array) = self.0.chunk().first_chunk() {
            self.0.advance(N);
            return Ok(array);
        }
        self.need(N, field)?;
        let mut array = [0; N];
        self.0.copy_to_slice(&mut array);
        Ok(array)
    }

    #[inline]
    pub fn u8(&mut self, field: &str) -> Result<u8, Malformed> {
        self.array(field).map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self, field: &str) -> Result<u16, Malformed> {
        self.array(field).map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self, field: &str) -> Result<u32, Malformed> {
        self.array(field).map(u32::from_be_bytes)
    }

    #[inline]
    pub fn tracing(&mut self) -> Result<Tracing, Malformed> {
        self.array("tracing").map(Tracing::from_bytes)
    }

    /// Bytes after a two-byte length.
    #[inline(always)]
    pub fn chunk(&mut self, field: &str) -> Result<Payload, Malformed> {
        let len = self.u16(field)?.into();
        self.need(len, field)?;
        Ok(self.0.split_to(len))
    }

    /// Text after a one-byte length.
    #[inline]
    pub fn text1(&mut self, field: &str) -> Result<Name, Malformed> {
        let len = self.u8(field)?.into();
        if let Some(bytes) = self.0.chunk().get(..len) {
            let text = lossy(bytes);
            self.0.advance(len);
            return Ok(text);
        }
        self.need(len, field)?;
        Ok(lossy(&self.0.split_to(len).into_bytes()))
    }

    /// Skips `text` after its one-byte length, if it plainly comes next. It is cheaper than reading.
    #[inline]
    pub fn skip_text1(&mut self, text: &str) -> bool {
        let next = self.0.chunk().split_first();
        let found = next.is_some_and(|(len, rest)| {
            usize::from(*len) == text.len() && rest.starts_with(text.as_bytes())
        });
        if found {
            self.0.advance(1 + text.len());
        }
        found
    }

    /// Text after a two-byte length.
    pub fn text2(&mut self, field: &str) -> Result<Name, Malformed> {
        Ok(lossy(&self.chunk(field)?.into_bytes()))
    }
}

/// `bytes` as text, with U+FFFD for whatever is not UTF-8.
#[inline]
pub(crate) fn lossy(bytes: &[u8]) -> Name {
    str::from_utf8(bytes).map_or_else(|_| Name::new(String::from_utf8_lossy(bytes)), Name::new)
}

/// Unlike `BufMut`'s methods this can be inlined, and then a field of fixed size costs no `memcpy`.
#[inline]
pub(super) fn put(into: &mut BytesMut, bytes: &[u8]) {
    into.extend_from_slice(bytes);
}

/// Writes text whose length was checked to fit one byte.
#[inline]
pub(super) fn put_text1(into: &mut BytesMut, text: &str) {
    debug_assert!(text.len() <= u8::MAX.into());
    put(into, &[text.len() as u8]);
    put(into, text.as_bytes());
}

/// Writes text whose length was checked to fit two bytes.
#[inline]
pub(super) fn put_text2(into: &mut BytesMut, text: &str) {
    debug_assert!(text.len() <= u16::MAX.into());
    put(into, &(text.len() as u16).to_be_bytes());
    put(into, text.as_bytes());
}
