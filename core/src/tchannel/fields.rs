//! Reads and writes the fields that frames are made of.

use bytes::{Buf, BytesMut};

use crate::{Name, Payload, Tracing};

/// What is wrong with a frame, in either protocol.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) String);

/// The unread rest of a frame. Each method takes the field's name, for the error.
#[derive(Debug)]
pub(super) struct Fields<'a>(pub &'a [u8]);

#[cold]
fn cut_short(left: usize, len: usize, field: &str) -> Malformed {
    Malformed(format!("the frame ends {left} bytes into its {len}-byte {field}"))
}

/// Takes the bytes after a two-byte length from a frame's `chunks`.
pub(super) fn take_chunk(chunks: &mut Payload) -> Result<Payload, Malformed> {
    let len = chunks.try_get_u16().map_err(|_| cut_short(chunks.len(), 2, "argument"))?.into();
    match chunks.len() {
        left if left < len => Err(cut_short(left, len, "argument")),
        _ => Ok(chunks.split_to(len)),
    }
}

impl<'a> Fields<'a> {
    #[inline]
    fn take(&mut self, len: usize, field: &str) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or_else(|| cut_short(self.0.len(), len, field))
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self, field: &str) -> Result<[u8; N], Malformed> {
        let (array, rest) =
            self.0.split_first_chunk().ok_or_else(|| cut_short(self.0.len(), N, field))?;
        self.0 = rest;
        Ok(*array)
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

    /// Bytes after a one-byte length.
    #[inline]
    pub fn bytes1(&mut self, field: &str) -> Result<&'a [u8], Malformed> {
        let len = self.u8(field)?.into();
        self.take(len, field)
    }

    /// Bytes after a two-byte length.
    #[inline]
    pub fn bytes2(&mut self, field: &str) -> Result<&'a [u8], Malformed> {
        let len = self.u16(field)?.into();
        self.take(len, field)
    }

    /// The next chunk of an argument, if all of it is there.
    #[inline(always)]
    pub fn chunk(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = self.0.split_first_chunk()?;
        let (chunk, rest) = rest.split_at_checked(u16::from_be_bytes(*len).into())?;
        self.0 = rest;
        Some(chunk)
    }

    /// Text after a two-byte length.
    pub fn text2(&mut self, field: &str) -> Result<Name, Malformed> {
        self.bytes2(field).map(lossy)
    }
}

/// `bytes` as text, with U+FFFD for whatever is not UTF-8.
#[inline]
pub(crate) fn lossy(bytes: &[u8]) -> Name {
    str::from_utf8(bytes).map_or_else(|_| Name::new(String::from_utf8_lossy(bytes)), Name::new)
}

/// Where fields are written. Unlike `BufMut`'s methods, `put` is inlined, and then a field of fixed
/// size costs no `memcpy`.
pub(super) trait Sink {
    fn put(&mut self, bytes: &[u8]);
}

impl Sink for BytesMut {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// The unwritten rest of a frame whose size is known.
impl Sink for &mut [u8] {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        let (field, rest) = std::mem::take(self).split_at_mut(bytes.len());
        field.copy_from_slice(bytes);
        *self = rest;
    }
}

/// Writes text whose length was checked to fit one byte.
#[inline(always)]
pub(super) fn put_text1(into: &mut impl Sink, text: impl AsRef<[u8]>) {
    let text = text.as_ref();
    debug_assert!(text.len() <= u8::MAX.into());
    into.put(&[text.len() as u8]);
    into.put(text);
}

/// Writes text whose length was checked to fit two bytes.
#[inline(always)]
pub(super) fn put_text2(into: &mut impl Sink, text: impl AsRef<[u8]>) {
    let text = text.as_ref();
    debug_assert!(text.len() <= u16::MAX.into());
    into.put(&(text.len() as u16).to_be_bytes());
    if !text.is_empty() {
        into.put(text);
    }
}
