//! Compression of a TTHeader's payload.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::Compression;
use flate2::bufread::{ZlibDecoder, ZlibEncoder};

use super::{Result, malformed};

const ZLIB: u8 = 0x01;
const SNAPPY: u8 = 0x03;
/// A longer payload is inflated twice: first to check its length, and only then into memory.
const INFLATE_IN_ONE_PASS: u64 = 1 << 20;
/// Snappy's longest copy gives 64 bytes for 3.
const MAX_SNAPPY_RATIO: usize = 22;

/// The compressions that were applied to a payload, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transforms(&'static [u8]);

impl Transforms {
    /// Each may appear once. With nested zlib, a few bytes could expand without bound.
    const ALLOWED: [&[u8]; 5] = [&[], &[ZLIB], &[SNAPPY], &[ZLIB, SNAPPY], &[SNAPPY, ZLIB]];

    pub(super) fn from_ids(ids: &[u8]) -> Result<Self> {
        let allowed = Self::ALLOWED.into_iter().find(|allowed| *allowed == ids);
        allowed.map(Self).ok_or_else(|| {
            malformed!("the transforms {ids:?} are not zlib (1), snappy (3) or both")
        })
    }

    pub(super) fn from_name(name: &str) -> Option<Self> {
        [Self(&[ZLIB]), Self(&[SNAPPY])].into_iter().find(|known| known.names().eq([name]))
    }

    pub(super) fn ids(self) -> &'static [u8] {
        self.0
    }

    /// The name of each.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|id| if *id == ZLIB { "zlib" } else { "snappy" })
    }

    pub(super) fn apply(self, payload: Vec<u8>) -> Result<Vec<u8>> {
        self.0.iter().try_fold(payload, |payload, id| {
            let mut packed = Vec::new();
            let done = match *id {
                ZLIB => ZlibEncoder::new(&payload[..], Compression::default())
                    .read_to_end(&mut packed)
                    .map(drop),
                _ => snap::raw::Encoder::new()
                    .compress_vec(&payload)
                    .map(|made| packed = made)
                    .map_err(Into::into),
            };
            done.map(|()| packed).map_err(|why| malformed!("cannot compress the payload: {why}"))
        })
    }

    /// Decompresses `payload`. Fails if the result would have more than `limit` bytes.
    #[inline]
    pub(super) fn undo(self, payload: Bytes, limit: usize) -> Result<Bytes> {
        self.0.iter().rev().try_fold(payload, |payload, id| {
            let (name, plain) = match *id {
                ZLIB => ("zlib", inflate(&payload, limit as u64)),
                _ => ("snappy", decompress_snappy(&payload, limit)),
            };
            let plain =
                plain.map_err(|why| malformed!("the payload is not valid {name}: {why}"))?;
            plain
                .map(Bytes::from)
                .ok_or_else(|| malformed!("the {name} payload expands beyond max_message_bytes"))
        })
    }
}

fn inflate(packed: &[u8], limit: u64) -> io::Result<Option<Vec<u8>>> {
    let (mut decoder, mut plain) =
        (ZlibDecoder::new(packed).take(limit.saturating_add(1)), Vec::new());
    let start = decoder.by_ref().take(INFLATE_IN_ONE_PASS).read_to_end(&mut plain)? as u64;
    let len = start + io::copy(&mut decoder, &mut io::sink())?;
    if len > limit {
        return Ok(None);
    } else if len > start {
        plain = Vec::with_capacity(len as usize);
        ZlibDecoder::new(packed).read_to_end(&mut plain)?;
    }
    Ok(Some(plain))
}

fn decompress_snappy(packed: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
    match snap::raw::decompress_len(packed)? {
        len if len > limit => Ok(None),
        len if len > MAX_SNAPPY_RATIO * packed.len() => {
            Err(io::Error::other(format!("{} bytes cannot give {len}", packed.len())))
        }
        _ => Ok(Some(snap::raw::Decoder::new().decompress_vec(packed)?)),
    }
}
