//! gRPC's length-prefixed message framing: `compressed:1 length:4 message`, with a big-endian
//! length.
//!
//! The client offers no compression, so the first byte is written as 0 and never read.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;

use crate::Error;

/// The bytes of a frame before its message.
pub const PREFIX_LEN: usize = 5;

/// Makes a request body with one frame for each message.
pub fn encode(messages: impl IntoIterator<Item = impl Message>) -> Result<Bytes, Error> {
    let mut body = Vec::new();
    for message in messages {
        let start = body.len();
        body.put_bytes(0, PREFIX_LEN);
        message.encode_raw(&mut body);
        let len = body.len() - start - PREFIX_LEN;
        let len = u32::try_from(len).map_err(|_| Error::TooLong { len, limit: u32::MAX as _ })?;
        body[start + 1..start + PREFIX_LEN].copy_from_slice(&len.to_be_bytes());
    }
    Ok(body.into())
}

/// Iterates over the complete frames at the start of `body`. Each frame includes its prefix.
pub fn split(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || body.split_off(..PREFIX_LEN + message_len(body)?))
}

/// The length that the first frame declares, or `None` if its prefix is incomplete.
fn message_len(bytes: &[u8]) -> Option<usize> {
    Some(bytes.get(1..PREFIX_LEN)?.get_u32() as usize)
}

/// Reassembles messages from a body that arrives in arbitrary chunks.
///
/// The buffer grows with the bytes that arrive, never with a length that the server declares.
pub(crate) struct Decoder {
    buffer: BytesMut,
    max_message_len: usize,
}

impl Decoder {
    pub fn new(max_message_len: usize) -> Self {
        Self { buffer: BytesMut::new(), max_message_len }
    }

    pub fn push(&mut self, chunk: &[u8]) {
        self.buffer.extend_from_slice(chunk);
    }

    /// Removes the next message, without its prefix. Returns `None` until all of it has arrived.
    pub fn pop(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(len) = message_len(&self.buffer) else { return Ok(None) };
        if len > self.max_message_len {
            return Err(Error::TooLong { len, limit: self.max_message_len });
        } else if self.buffer.len() < PREFIX_LEN + len {
            return Ok(None);
        }
        self.buffer.advance(PREFIX_LEN);
        Ok(Some(self.buffer.split_to(len).freeze()))
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The messages `ab`, an empty one and `c`.
    const BODY: &[u8] = b"\0\0\0\0\x02ab\0\0\0\0\0\0\0\0\0\x01c";

    #[test]
    fn each_message_gets_its_own_prefix() {
        let body = encode(["hi", ""].map(String::from)).unwrap();
        assert_eq!(body, b"\0\0\0\0\x04\x0a\x02hi\0\0\0\0\0"[..]);
        assert_eq!(encode([(); 0]).unwrap(), "");
    }

    #[test]
    fn a_length_is_big_endian() {
        let body = encode(["x".repeat(0x0100)]).unwrap();
        assert_eq!((&body[..PREFIX_LEN], body.len()), (&b"\0\0\0\x01\x03"[..], 0x0108));
    }

    #[test]
    fn splitting_stops_before_an_incomplete_frame() {
        let frames = [&BODY[..7], &BODY[7..12], &BODY[12..]];
        for len in 0..=BODY.len() {
            let complete = [7, 12, 18].iter().filter(|end| **end <= len).count();
            assert_eq!(Vec::from_iter(split(&BODY[..len])), frames[..complete], "{len} bytes");
        }
    }

    #[test]
    fn messages_are_reassembled_from_chunks_of_any_size() {
        for size in 1..=BODY.len() {
            let (mut decoder, mut messages) = (Decoder::new(2), Vec::new());
            for chunk in BODY.chunks(size) {
                decoder.push(chunk);
                messages.extend(std::iter::from_fn(|| decoder.pop().unwrap()));
            }
            assert_eq!(messages, ["ab", "", "c"], "chunks of {size}");
            assert!(decoder.is_empty());
        }
    }

    #[test]
    fn a_length_over_the_limit_is_refused_before_the_message_arrives() {
        let mut decoder = Decoder::new(2);
        decoder.push(b"\0\0\0\0\x03");
        assert!(matches!(decoder.pop(), Err(Error::TooLong { len: 3, limit: 2 })));
    }

    #[test]
    fn a_declared_length_reserves_no_memory() {
        let mut decoder = Decoder::new(usize::MAX);
        decoder.push(b"\0\x7f\xff\xff\xffabc");
        assert_eq!(decoder.pop().unwrap(), None);
        assert!(decoder.buffer.capacity() < 1024);
    }
}
