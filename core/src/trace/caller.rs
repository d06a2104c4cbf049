//! Reads the `sw8` of requests.
//!
//! The last four fields, which are names, are the same in all that one caller sends to one endpoint.
//! So they are kept as a segment needs them, and decoded only when they are new.

use std::hash::BuildHasher;

use super::header::{Parts, SW8};
use super::protobuf::Fields;

/// Where the names start among the fields.
const NAMES: usize = 4;
/// Longer names all share one place, which bounds the memory of the others.
const MAX_KEPT: usize = 512;

/// The span that an `sw8` header names.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub sampled: bool,
    pub trace_id: &'a str,
    pub segment_id: &'a str,
    pub span: i32,
    /// As the fields of a `SegmentReference`.
    pub names: &'a [u8],
}

#[derive(Debug, Default)]
struct Names {
    /// Empty unless they are valid.
    text: String,
    fields: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Reader {
    /// A hash of their text gives names their place, and they take it from any others.
    known: Vec<Names>,
    places: usize,
    rooms: [Vec<u8>; 2],
}

impl Reader {
    /// It keeps the names of so many headers, which is a power of two.
    pub fn new(places: usize) -> Self {
        Self { known: Vec::new(), places, rooms: Default::default() }
    }

    /// What [`SW8`] parses `value` as, if it is valid.
    #[inline]
    pub fn read<'a>(&'a mut self, value: &'a str) -> Option<Caller<'a>> {
        let mut parts = Parts::of(value)?;
        let [sample, trace, segment, span] =
            [parts.next()?, parts.next()?, parts.next()?, parts.next()?];
        let [room, other_room] = &mut self.rooms;
        let names = Self::names(&mut self.known, self.places, parts, room)?;
        let sampled = SW8.check(0, sample)? == "1";
        let span = SW8.check(3, span)?.parse().ok()?;
        let trace_id = SW8.read(1, trace, room)?;
        // A trace's first segment may have the trace's id.
        let segment_id =
            if segment == trace { trace_id } else { SW8.read(2, segment, other_room)? };
        Some(Caller { sampled, trace_id, segment_id, span, names })
    }

    #[inline]
    fn names<'a>(
        known: &'a mut Vec<Names>,
        places: usize,
        mut parts: Parts<'_>,
        room: &mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let text = parts.rest().filter(|text| !text.is_empty())?;
        if known.is_empty() {
            known.resize_with(places, Names::default);
        }
        let hash = || foldhash::fast::FixedState::default().hash_one(text) as usize;
        let names = &mut known[if text.len() <= MAX_KEPT { hash() & (places - 1) } else { 0 }];
        if names.text != text {
            names.text.clear();
            names.fields.clear();
            for at in NAMES..8 {
                names.fields.bytes(at as u8 + 1, SW8.read(at, parts.next()?, room)?);
            }
            names.text.push_str(text);
        }
        Some(&names.fields)
    }
}
