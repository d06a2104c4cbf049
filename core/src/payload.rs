//! Byte strings made of slices of other buffers.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::{fmt, iter, mem};

use bytes::{Buf, Bytes, BytesMut};

/// Bytes held as a sequence of shared slices, so that they are split and appended without a copy.
#[derive(Clone, Default)]
pub struct Payload {
    /// Empty only if the whole payload is.
    first: Bytes,
    rest: Option<Box<Rest>>,
}

#[derive(Clone, Default)]
struct Rest {
    slices: VecDeque<Bytes>,
    len: usize,
}

impl Payload {
    /// The number of bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.first.len() + self.rest.as_ref().map_or(0, |rest| rest.len)
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    /// The slices, in order. Only an empty payload has an empty one.
    #[inline]
    pub fn slices(&self) -> impl Iterator<Item = &Bytes> {
        iter::once(&self.first).chain(self.rest.iter().flat_map(|rest| &rest.slices))
    }

    #[inline]
    pub(crate) fn first_slice(&self) -> &Bytes {
        &self.first
    }

    /// The bytes, if they lie in one slice.
    #[inline]
    pub fn as_contiguous(&self) -> Option<&[u8]> {
        self.rest.is_none().then_some(&self.first)
    }

    /// Appends `slice`.
    #[inline]
    pub fn push(&mut self, slice: Bytes) {
        if self.first.is_empty() {
            self.first = slice;
        } else if !slice.is_empty() {
            let rest = self.rest.get_or_insert_default();
            rest.len += slice.len();
            rest.slices.push_back(slice);
        }
    }

    /// Appends the slices of `other`.
    pub fn append(&mut self, mut other: Self) {
        while !other.is_empty() {
            self.push(other.pop());
        }
    }

    /// Removes and returns the first `count` bytes, which must exist.
    #[inline(always)]
    pub fn split_to(&mut self, count: usize) -> Self {
        if count == 0 {
            Self::default()
        } else if count < self.first.len() {
            self.first.split_to(count).into()
        } else if count == self.len() {
            mem::take(self)
        } else {
            self.split_across_slices(count)
        }
    }

    #[cold]
    fn split_across_slices(&mut self, count: usize) -> Self {
        assert!(count < self.len(), "split past the end of a payload");
        let mut front = Self::default();
        while front.len() + self.first.len() <= count {
            front.push(self.pop());
        }
        front.push(self.first.split_to(count - front.len()));
        front
    }

    /// The bytes in one piece. Copies only if there are several slices.
    #[inline]
    pub fn into_bytes(self) -> Bytes {
        if self.rest.is_none() {
            return self.first;
        }
        let mut joined = Vec::with_capacity(self.len());
        self.slices().for_each(|slice| joined.extend_from_slice(slice));
        joined.into()
    }

    /// A copy in one piece, which keeps no other buffer alive.
    pub fn copied(&self) -> Self {
        match self.as_contiguous() {
            Some(bytes) => Bytes::copy_from_slice(bytes).into(),
            None => self.clone().into_bytes().into(),
        }
    }

    #[inline]
    fn pop(&mut self) -> Bytes {
        let mut next = Bytes::new();
        if let Some(rest) = &mut self.rest {
            next = rest.slices.pop_front().unwrap_or_default();
            rest.len -= next.len();
            if rest.slices.is_empty() {
                self.rest = None;
            }
        }
        mem::replace(&mut self.first, next)
    }

    #[cold]
    fn advance_across_slices(&mut self, mut count: usize) {
        assert!(count <= self.len(), "advance past the end of a payload");
        while count > 0 && count >= self.first.len() {
            count -= self.pop().len();
        }
        self.first.advance(count);
    }
}

impl Buf for Payload {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        &self.first
    }

    #[inline]
    fn advance(&mut self, count: usize) {
        if count < self.first.len() {
            self.first.advance(count);
        } else {
            self.advance_across_slices(count);
        }
    }

    fn chunks_vectored<'a>(&'a self, into: &mut [IoSlice<'a>]) -> usize {
        let slices = self.slices().filter(|slice| !slice.is_empty());
        into.iter_mut().zip(slices).map(|(slot, slice)| *slot = IoSlice::new(slice)).count()
    }
}

impl<T: Into<Bytes>> From<T> for Payload {
    #[inline]
    fn from(bytes: T) -> Self {
        Self { first: bytes.into(), rest: None }
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.len() {
            0..=256 => self.clone().into_bytes().fmt(f),
            len => write!(f, "<{len} bytes>"),
        }
    }
}

/// Collects the pieces of a frame or a message that is still arriving.
///
/// A slice keeps its whole read buffer alive. Short pieces are therefore copied out, or a peer
/// could hold a buffer with every byte that it sends.
#[derive(Clone, Debug, Default)]
pub(crate) struct Accumulator {
    whole: Payload,
    copied: BytesMut,
    /// The first slices of `whole`, which [`Self::compact`] has copied.
    compacted: usize,
}

impl Accumulator {
    const COPY_BELOW: usize = 16 * 1024;

    pub fn len(&self) -> usize {
        self.whole.len() + self.copied.len()
    }

    pub fn push(&mut self, mut payload: Payload) {
        while !payload.is_empty() {
            let slice = payload.pop();
            if slice.len() < Self::COPY_BELOW {
                self.copied.extend_from_slice(&slice);
            } else {
                self.seal_copied();
                self.whole.push(slice);
            }
        }
    }

    /// Copies the short slices of `payload`, so that it can be kept without their read buffers.
    pub fn detach(payload: Payload) -> Payload {
        let mut accumulator = Self::default();
        accumulator.push(payload);
        accumulator.finish()
    }

    /// Copies the slices that still lie in read buffers.
    pub fn compact(&mut self) {
        let mut slices = mem::take(&mut self.whole);
        let mut count = 0;
        while !slices.is_empty() {
            let slice = slices.pop();
            self.whole.push(if count < self.compacted {
                slice
            } else {
                Bytes::copy_from_slice(&slice)
            });
            count += 1;
        }
        self.compacted = count;
    }

    pub fn finish(mut self) -> Payload {
        self.seal_copied();
        self.whole
    }

    #[inline]
    fn seal_copied(&mut self) {
        if !self.copied.is_empty() {
            self.whole.push(mem::take(&mut self.copied).freeze());
        }
    }
}

/// Builds one vectored write: encoded fields go to a scratch buffer and payloads by reference.
#[derive(Debug)]
pub(crate) struct Batch<'a> {
    pub scratch: &'a mut BytesMut,
    pub output: &'a mut Payload,
}

impl Batch<'_> {
    /// Below this size a slice costs more as an entry of `writev` than as a copy.
    pub const INLINE_BELOW: usize = 1024;

    pub fn len(&self) -> usize {
        self.output.len() + self.scratch.len()
    }

    #[inline]
    pub fn put(&mut self, payload: Payload) {
        match payload.as_contiguous() {
            Some([]) => {}
            Some(short) if short.len() < Self::INLINE_BELOW => {
                self.scratch.extend_from_slice(short)
            }
            _ => self.put_slices(payload),
        }
    }

    fn put_slices(&mut self, mut payload: Payload) {
        while !payload.is_empty() {
            let slice = payload.pop();
            if slice.len() < Self::INLINE_BELOW {
                self.scratch.extend_from_slice(&slice);
            } else {
                self.seal();
                self.output.push(slice);
            }
        }
    }

    /// Moves what was encoded so far to the output.
    pub fn seal(&mut self) {
        if !self.scratch.is_empty() {
            self.output.push(self.scratch.split().freeze());
        }
    }
}
