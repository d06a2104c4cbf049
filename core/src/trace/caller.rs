//! The fast path for parsing the `sw8` header of incoming requests.
//!
//! The last four fields (service, instance, endpoint and address) are the same in every request
//! from one caller to one endpoint. A direct-mapped cache keeps them as ready-made protobuf, so
//! they are decoded only on a miss.

use std::hash::BuildHasher;

use super::header::{FieldSplitter, SW8};
use super::protobuf::ProtobufWriter;

/// The index of the first of the four name fields.
const FIRST_NAME_FIELD: usize = 4;
/// Names longer than this all use slot 0, which bounds the memory of the other slots.
const MAX_CACHED_LEN: usize = 512;

/// The caller's span, as an `sw8` header describes it.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub sampled: bool,
    pub trace_id: &'a str,
    pub segment_id: &'a str,
    pub span: i32,
    /// The four names, encoded as protobuf fields of a `SegmentReference`.
    pub names: &'a [u8],
}

#[derive(Debug, Default)]
struct CachedNames {
    /// The cache key: the four fields as they appear in the header. Empty in an unused or invalid
    /// slot.
    text: String,
    protobuf: Vec<u8>,
}

/// Parses `sw8` headers, and owns the cache of names.
#[derive(Debug)]
pub(super) struct CallerReader {
    /// Indexed by a hash of the key. A miss overwrites the slot. Allocated on first use.
    cache: Vec<CachedNames>,
    slots: usize,
    /// Scratch space for the decoded trace id and segment id.
    buffers: [Vec<u8>; 2],
}

impl CallerReader {
    /// `slots` is the size of the cache, and must be a power of two.
    pub fn new(slots: usize) -> Self {
        Self { cache: Vec::new(), slots, buffers: Default::default() }
    }

    /// Parses an `sw8` header. This accepts exactly the values that [`SW8`] accepts.
    #[inline]
    pub fn read<'a>(&'a mut self, value: &'a str) -> Option<Caller<'a>> {
        let mut parts = FieldSplitter::new(value)?;
        let [sample, trace, segment, span] =
            [parts.next()?, parts.next()?, parts.next()?, parts.next()?];
        let [buffer, other_buffer] = &mut self.buffers;
        let names = Self::cached_names(&mut self.cache, self.slots, parts, buffer)?;
        let sampled = SW8.check_field(0, sample)? == "1";
        let span = SW8.check_field(3, span)?.parse().ok()?;
        let trace_id = SW8.read_field(1, trace, buffer)?;
        // A trace's first segment may have the trace's id.
        let segment_id =
            if segment == trace { trace_id } else { SW8.read_field(2, segment, other_buffer)? };
        Some(Caller { sampled, trace_id, segment_id, span, names })
    }

    #[inline]
    fn cached_names<'a>(
        cache: &'a mut Vec<CachedNames>,
        slots: usize,
        mut parts: FieldSplitter<'_>,
        buffer: &mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let text = parts.rest().filter(|text| !text.is_empty())?;
        if cache.is_empty() {
            cache.resize_with(slots, CachedNames::default);
        }
        let hash = || foldhash::fast::FixedState::default().hash_one(text) as usize;
        let names = &mut cache[if text.len() <= MAX_CACHED_LEN { hash() & (slots - 1) } else { 0 }];
        if names.text != text {
            names.text.clear();
            names.protobuf.clear();
            for at in FIRST_NAME_FIELD..8 {
                names.protobuf.bytes(at as u8 + 1, SW8.read_field(at, parts.next()?, buffer)?);
            }
            names.text.push_str(text);
        }
        Some(&names.protobuf)
    }
}
