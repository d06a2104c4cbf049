//! The TTHeader itself: `length:4 magic:2 flags:2 sequence:4 size:2`, and then `size` × 4 bytes of
//! `protocol:1 count:1 transform:1{count}`, blocks of keys and values, and padding.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{Result, Transforms, malformed};

pub(super) const MAGIC: [u8; 2] = [0x10, 0x00];
/// Replies may overtake each other.
pub(super) const OUT_OF_ORDER: u16 = 0x01;
/// The message is a frame of a stream.
pub const STREAMING: u16 = 0x02;
/// The bytes before the part that `size` measures.
pub(super) const FIXED_LEN: usize = 14;
/// The longest header that the `size` field can describe.
pub(super) const MAX_READ: usize = 4 * u16::MAX as usize;
/// The longest header that Kitex reads before v0.15.4.
const MAX_WRITTEN: usize = 65_532;

const PADDING: u8 = 0x00;
const TEXTS: u8 = 0x01;
const NUMBERS: u8 = 0x10;
const ACL_TOKEN: u8 = 0x11;

/// A header whose blocks are known to be whole.
#[derive(Clone, Debug, Default)]
pub struct Header {
    /// Such as [`STREAMING`].
    pub flags: u16,
    /// Pairs a reply with its request, or names a stream.
    pub sequence: i32,
    /// The payload's declared protocol. Kitex always declares binary, so the payload's first bytes
    /// decide instead.
    pub protocol: u8,
    /// How the payload is compressed.
    pub transforms: Transforms,
    blocks: Bytes,
}

/// One entry of a header. Values are any bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Info<'a> {
    Text(&'a [u8], &'a [u8]),
    Number(u16, &'a [u8]),
    AclToken(&'a [u8]),
}

impl Header {
    /// The fixed fields of a header to write.
    pub(super) fn new(flags: u16, sequence: i32, protocol: u8, transforms: Transforms) -> Self {
        Self { flags, sequence, protocol, transforms, blocks: Bytes::new() }
    }

    /// Splits a whole message, which starts with [`FIXED_LEN`] bytes, into header and payload.
    pub(super) fn split(mut message: Bytes) -> Result<(Self, Bytes)> {
        let size = Self::size(&message)?;
        message.advance(6);
        let (flags, sequence) = (message.get_u16(), message.get_i32());
        message.advance(2);
        let mut blocks = message.split_to(size);
        let (protocol, count) = (blocks.get_u8(), usize::from(blocks.get_u8()));
        let ids = blocks.get(..count).ok_or_else(|| malformed!("the transforms are cut short"))?;
        let transforms = Transforms::from_ids(ids)?;
        blocks.advance(count);
        read_blocks(&blocks, |_| {})?;
        Ok((Self { flags, sequence, protocol, transforms, blocks }, message))
    }

    /// The checked size of the variable part, from the first [`FIXED_LEN`] bytes of a message.
    pub(super) fn size(start: &[u8]) -> Result<usize> {
        let (len, size) = ((&start[..4]).get_u32(), 4 * usize::from((&start[12..14]).get_u16()));
        if size == 0 {
            Err(malformed!("the header's size is 0"))
        } else if FIXED_LEN + size > 4 + len as usize {
            Err(malformed!("a header of {size} bytes is longer than its frame of {len}"))
        } else {
            Ok(size)
        }
    }

    /// Gives `take` each entry, in order.
    #[inline]
    pub fn for_each<'a>(&'a self, take: impl FnMut(Info<'a>)) {
        _ = read_blocks(&self.blocks, take);
    }
}

#[inline]
fn read_blocks<'a>(mut bytes: &'a [u8], mut take: impl FnMut(Info<'a>)) -> Result<()> {
    fn number(bytes: &mut &[u8]) -> Option<u16> {
        bytes.try_get_u16().ok()
    }
    fn text<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        number(bytes).and_then(|len| bytes.split_off(..usize::from(len)))
    }
    while let Some(&id) = bytes.split_off_first() {
        let bytes = &mut bytes;
        let whole = match id {
            PADDING => Some(()),
            TEXTS => number(bytes).and_then(|count| {
                (0..count)
                    .try_for_each(|_| Some(Info::Text(text(bytes)?, text(bytes)?)).map(&mut take))
            }),
            NUMBERS => number(bytes).and_then(|count| {
                (0..count).try_for_each(|_| {
                    Some(Info::Number(number(bytes)?, text(bytes)?)).map(&mut take)
                })
            }),
            ACL_TOKEN => text(bytes).map(Info::AclToken).map(&mut take),
            _ => return Err(malformed!("unknown header block {id:#04x}")),
        };
        whole.ok_or_else(|| malformed!("the header block {id:#04x} is cut short"))?;
    }
    Ok(())
}

/// Writes a header to an empty buffer. Entries of one kind that follow each other share a block.
pub(super) struct Writer<'a> {
    into: &'a mut BytesMut,
    /// The open block's id, and where its count lies.
    block: Option<(u8, usize)>,
}

impl<'a> Writer<'a> {
    pub fn new(into: &'a mut BytesMut, header: &Header) -> Self {
        let mut fixed = [0; FIXED_LEN + 2];
        fixed[4..6].copy_from_slice(&MAGIC);
        fixed[6..8].copy_from_slice(&header.flags.to_be_bytes());
        fixed[8..12].copy_from_slice(&header.sequence.to_be_bytes());
        fixed[14..].copy_from_slice(&[header.protocol, header.transforms.ids().len() as u8]);
        into.extend_from_slice(&fixed);
        into.extend_from_slice(header.transforms.ids());
        Self { into, block: None }
    }

    /// The key is `prefix` and `key` together.
    pub fn text(&mut self, prefix: &str, key: &[u8], value: &[u8]) {
        self.count(TEXTS);
        self.put_len(prefix.len() + key.len());
        self.into.extend_from_slice(prefix.as_bytes());
        self.into.extend_from_slice(key);
        self.put_value(value);
    }

    #[inline]
    pub fn number(&mut self, key: u16, value: &[u8]) {
        self.count(NUMBERS);
        self.into.extend_from_slice(&key.to_be_bytes());
        self.put_value(value);
    }

    pub fn acl_token(&mut self, token: &[u8]) {
        self.block = None;
        self.into.put_u8(ACL_TOKEN);
        self.put_value(token);
    }

    #[inline]
    fn count(&mut self, id: u8) {
        match self.block {
            Some((open, at)) if open == id => {
                let count = (&self.into[at..]).get_u16().wrapping_add(1);
                self.into[at..at + 2].copy_from_slice(&count.to_be_bytes());
            }
            _ => {
                self.block = Some((id, self.into.len() + 1));
                self.into.extend_from_slice(&[id, 0, 1]);
            }
        }
    }

    #[inline]
    fn put_value(&mut self, value: &[u8]) {
        self.put_len(value.len());
        self.into.extend_from_slice(value);
    }

    /// Needs no check: if the length overflows, the header is too long for [`Self::finish`].
    #[inline]
    fn put_len(&mut self, len: usize) {
        self.into.extend_from_slice(&(len as u16).to_be_bytes());
    }

    pub fn finish(self, payload_len: usize) -> Result<()> {
        let size = (self.into.len() - FIXED_LEN).next_multiple_of(4);
        if size > MAX_WRITTEN {
            return Err(malformed!(
                "the headers take {size} bytes, and a TTHeader holds {MAX_WRITTEN}"
            ));
        }
        let len = i32::try_from(FIXED_LEN - 4 + size + payload_len)
            .map_err(|_| malformed!("a TTHeader message holds less than 2 GiB"))?;
        self.into.resize(FIXED_LEN + size, PADDING);
        self.into[..4].copy_from_slice(&len.to_be_bytes());
        self.into[12..14].copy_from_slice(&((size / 4) as u16).to_be_bytes());
        Ok(())
    }
}
