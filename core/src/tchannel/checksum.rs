//! The checksums that cover a message's arguments.

use std::str::FromStr;

use crate::{Error, ErrorCode, Payload};

/// A checksum type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Checksum {
    /// No checksum.
    None = 0,
    /// IEEE CRC-32.
    Crc32 = 1,
    /// Farmhash's Fingerprint32, which covers only the last chunk of each frame. A peer that cannot
    /// read it gets CRC-32C instead.
    Farmhash = 2,
    /// CRC-32C (Castagnoli).
    #[default]
    Crc32c = 3,
}

impl Checksum {
    const ALL: [Self; 4] = [Self::None, Self::Crc32, Self::Farmhash, Self::Crc32c];

    /// The name under which options take it.
    pub fn name(self) -> &'static str {
        ["none", "crc32", "farmhash", "crc32c"][self as usize]
    }

    pub(super) fn from_wire(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }

    /// The size of the type and the value in a frame.
    pub(super) fn wire_len(self) -> usize {
        if self == Self::None { 1 } else { 5 }
    }

    /// The value after `chunk`, given the value before it.
    #[inline]
    pub(super) fn update(self, value: u32, chunk: &[u8]) -> u32 {
        match self {
            Self::None => 0,
            Self::Farmhash => fingerprint32(chunk),
            _ if chunk.is_empty() => value,
            Self::Crc32c => crc32c::crc32c_append(value, chunk),
            Self::Crc32 => {
                let mut hasher = crc32fast::Hasher::new_with_initial(value);
                hasher.update(chunk);
                hasher.finalize()
            }
        }
    }

    /// As [`Self::update`], for a chunk that may lie in several slices.
    #[inline]
    pub(super) fn update_with(self, value: u32, chunk: &Payload) -> u32 {
        match (self, chunk.as_contiguous()) {
            (_, Some(chunk)) => self.update(value, chunk),
            (Self::Farmhash, None) => fingerprint32(&chunk.clone().into_bytes()),
            (_, None) => chunk.slices().fold(value, |value, slice| self.update(value, slice)),
        }
    }
}

impl FromStr for Checksum {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.into_iter().find(|checksum| checksum.name() == name).ok_or_else(|| {
            let known = Self::ALL.map(Self::name).join(", ");
            ErrorCode::BadRequest
                .with(format_args!("unknown checksum {name:?}; use one of {known}"))
        })
    }
}

/// Farmhash reads inputs of up to four bytes as signed. The `farmhash` crate reads them as
/// unsigned, and so disagrees with npm `tchannel` whenever one is above 127.
fn fingerprint32(bytes: &[u8]) -> u32 {
    const C1: u32 = 0xcc9e_2d51;
    if bytes.len() > 4 {
        return farmhash::fingerprint32(bytes);
    }
    let (sum, parity) = bytes.iter().fold((0u32, 9u32), |(sum, parity), &byte| {
        let sum = sum.wrapping_mul(C1).wrapping_add_signed(byte.cast_signed().into());
        (sum, parity ^ sum)
    });
    // Two rounds of Murmur3, then its finalizer.
    let hash = [bytes.len() as u32, sum].into_iter().fold(parity, |hash, word| {
        let word = word.wrapping_mul(C1).rotate_right(17).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_right(19).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    let hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    let hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_give_their_check_values_across_chunks() {
        for (checksum, check) in [(Checksum::Crc32, 0xcbf4_3926), (Checksum::Crc32c, 0xe306_9283)] {
            assert_eq!(checksum.update(checksum.update(0, b"1234"), b"56789"), check);
        }
    }

    /// The expected values come from npm `farmhash` 3.3.1.
    #[test]
    fn farmhash_agrees_with_the_reference_at_every_size_class() {
        for (len, expected) in [
            (0, 3696677242),
            (3, 2115384988),
            (10, 2318490598),
            (20, 192358970),
            (100, 3716230163),
            (4567, 1083428681),
        ] {
            let bytes: Vec<u8> = (0..len).map(|i| (i % 251) as u8 ^ 0x80).collect();
            assert_eq!(Checksum::Farmhash.update(7, &bytes), expected, "{len} bytes");
        }
    }
}
