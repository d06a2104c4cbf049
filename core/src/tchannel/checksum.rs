//! The checksums that cover a message's arguments.

use std::str::FromStr;

use arrayvec::ArrayVec;
use crc_fast::CrcAlgorithm::Crc32Iscsi;
use crc_fast::Digest;

use crate::farmhash::fingerprint32;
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

    /// Continues the checksum `value` over `chunk`.
    #[inline]
    pub(crate) fn update(self, value: u32, chunk: &[u8]) -> u32 {
        match self {
            Self::None => 0,
            Self::Farmhash => fingerprint32(chunk),
            _ if chunk.is_empty() => value,
            // With no value to continue from, the one-shot function is quicker than a digest.
            Self::Crc32c if value == 0 => crc_fast::crc32_iscsi(chunk),
            Self::Crc32c => {
                let mut digest = Digest::new_with_init_state(Crc32Iscsi, u64::from(!value));
                digest.update(chunk);
                digest.finalize() as u32
            }
            Self::Crc32 => {
                let mut hasher = crc32fast::Hasher::new_with_initial(value);
                hasher.update(chunk);
                hasher.finalize()
            }
        }
    }

    /// The value of a frame that holds all three arguments.
    #[inline]
    pub(super) fn of_message(self, args: [&[u8]; 3]) -> u32 {
        match args {
            [[], [], body] => self.update(0, body),
            _ => self.of_several(args),
        }
    }

    fn of_several(self, args: [&[u8]; 3]) -> u32 {
        // Joining short arguments is quicker than carrying a CRC-32C on from one to the next.
        let mut joined = ArrayVec::<u8, 1024>::new();
        if self == Self::Crc32c && args.iter().all(|arg| joined.try_extend_from_slice(arg).is_ok())
        {
            return crc_fast::crc32_iscsi(&joined);
        }
        args.iter().fold(0, |value, arg| self.update(value, arg))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_give_their_check_values_across_chunks() {
        for (checksum, check) in [(Checksum::Crc32, 0xcbf4_3926), (Checksum::Crc32c, 0xe306_9283)] {
            assert_eq!(checksum.update(checksum.update(0, b"1234"), b"56789"), check);
        }
    }

    #[test]
    fn a_whole_message_has_the_value_of_its_chunks() {
        let bytes = [7; 2000];
        for lens in [[0, 0, 0], [0, 0, 9], [4, 0, 9], [4, 2, 0], [4, 20, 1000], [4, 20, 1001]] {
            let args = lens.map(|len| &bytes[..len]);
            for checksum in Checksum::ALL {
                let chunked = args.iter().fold(0, |value, arg| checksum.update(value, arg));
                assert_eq!(checksum.of_message(args), chunked, "{checksum:?} {lens:?}");
            }
        }
    }
}
