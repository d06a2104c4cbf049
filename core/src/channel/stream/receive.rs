//! The receiving end of a streamed body. It cuts the body into the chunks that the program gets,
//! and holds the charge for those that the program has not taken.

use std::mem;
use std::time::{Duration, Instant};

use bytes::Buf;

use super::{Assembly, check_size};
use crate::channel::conn::Link;
use crate::channel::context::Context;
use crate::channel::event::Event;
use crate::channel::memory::{Charge, ConnectionAccounts, MemoryBudget, Purpose};
use crate::payload::Accumulator;
use crate::{Args, Error, ErrorCode, Part, Payload, Scheme, StreamId};

/// What a chunk costs to hold, besides its bytes.
const CHUNK_OVERHEAD: usize = 128;

#[derive(Debug)]
pub struct StreamReceiver {
    id: StreamId,
    unread: Charge,
    /// When the program last took a chunk, or last had none to take.
    last_progress: Instant,
    /// Set if the body is a sequence of items.
    items: Option<ItemSplitter>,
}

/// Finds the items in a body where each follows its four-byte length.
#[derive(Debug, Default)]
struct ItemSplitter {
    length_prefix: Vec<u8>,
    /// An item that has begun, and the number of bytes that it lacks.
    unfinished: Option<(Assembly, usize)>,
}

/// The error of a stream whose reader has stalled.
pub fn stall_error(timeout: Duration) -> Error {
    ErrorCode::Timeout.with(format_args!(
        "the stream's reader held up its connection beyond stall_timeout ({timeout:?})"
    ))
}

impl StreamReceiver {
    pub fn new(now: Instant, id: StreamId, scheme: &Scheme) -> Box<Self> {
        let items = scheme.has_items().then(ItemSplitter::default);
        Box::new(Self { id, unread: Charge::default(), last_progress: now, items })
    }

    /// Takes more of the body, and emits each chunk that is complete.
    pub fn push(
        &mut self,
        cx: &mut Context,
        now: Instant,
        link: &mut Link,
        mut body: Payload,
        last: bool,
    ) -> Result<(), Error> {
        while !body.is_empty() {
            let chunk = match &mut self.items {
                None => Some(mem::take(&mut body)),
                Some(items) => items.next(cx, link.accounts(), &mut body)?,
            };
            let Some(chunk) = chunk else { continue };
            let cost = chunk.len() + CHUNK_OVERHEAD;
            cx.memory.check(cost, link.accounts().total() + cost, Purpose::Answer)?;
            if self.unread.bytes() == 0 {
                self.last_progress = now;
            }
            cx.memory.charge(&mut self.unread, [&mut link.accounts().unread], cost);
            let chunk =
                if cx.memory.favors_copies() { chunk.copied() } else { Accumulator::detach(chunk) };
            cx.events.push_back(Event::Chunk(self.id, chunk));
        }
        if last {
            if self.items.as_ref().is_some_and(ItemSplitter::is_inside_item) {
                return Err(ErrorCode::BadRequest.with("the body ends in the middle of an item"));
            }
            // Once no more can arrive, what is unread holds nothing up.
            self.release(&mut cx.memory, Some(link.accounts()));
        }
        link.watch_readers(cx, now);
        Ok(())
    }

    /// The program has taken a chunk of `len` bytes.
    pub fn taken(&mut self, cx: &mut Context, now: Instant, link: &mut Link, len: usize) {
        self.last_progress = now;
        let cost = len.saturating_add(CHUNK_OVERHEAD);
        cx.memory.release_part(&mut self.unread, [&mut link.accounts().unread], cost);
    }

    pub fn unread_bytes(&self) -> usize {
        self.unread.bytes()
    }

    /// Whether chunks have waited for `timeout` with none being taken.
    pub fn is_stalled(&self, now: Instant, timeout: Duration) -> bool {
        self.unread.bytes() > 0 && self.last_progress + timeout <= now
    }

    /// Lets go of the read buffers that an unfinished item lies in.
    pub fn compact(&mut self) {
        if let Some(ItemSplitter { unfinished: Some((item, _)), .. }) = &mut self.items {
            item.compact();
        }
    }

    /// Releases all that is charged. The connection may have closed.
    pub fn release(
        &mut self,
        memory: &mut MemoryBudget,
        mut accounts: Option<&mut ConnectionAccounts>,
    ) {
        memory.release(&mut self.unread, accounts.as_mut().map(|accounts| &mut accounts.unread));
        if let Some(ItemSplitter { unfinished: Some((item, _)), .. }) = &mut self.items {
            item.release(memory, accounts);
        }
    }
}

impl ItemSplitter {
    fn is_inside_item(&self) -> bool {
        !self.length_prefix.is_empty() || self.unfinished.is_some()
    }

    /// Takes from `body` up to the end of an item, and returns the item if it is whole.
    fn next(
        &mut self,
        cx: &mut Context,
        accounts: &mut ConnectionAccounts,
        body: &mut Payload,
    ) -> Result<Option<Payload>, Error> {
        let (item, missing) = match &mut self.unfinished {
            Some(unfinished) => unfinished,
            None => {
                let more = body.len().min(4 - self.length_prefix.len());
                self.length_prefix.extend(body.copy_to_bytes(more));
                let Ok(prefix) = self.length_prefix[..].try_into() else { return Ok(None) };
                let len = u32::from_be_bytes(prefix) as usize;
                self.length_prefix.clear();
                check_size(&cx.config, 0, len)?;
                if len <= body.len() {
                    return Ok(Some(body.split_to(len)));
                }
                self.unfinished.insert((Assembly::default(), len))
            }
        };
        let args = Args { body: body.split_to(body.len().min(*missing)), ..Args::default() };
        *missing -= args.len();
        let last = *missing == 0;
        item.push(cx, accounts, Part { args, last, ..Part::default() }, 0, Purpose::Answer)?;
        let whole = self.unfinished.take_if(|_| last);
        Ok(whole.map(|(mut item, _)| item.finish(&mut cx.memory, accounts).args.body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn items_are_found_however_the_body_is_cut() {
        let body = b"\0\0\0\x03one\0\0\0\0\0\0\0\x05three";
        for piece_len in 1..=body.len() {
            let (mut cx, mut accounts) = (Context::new(Config::new("a")), Default::default());
            let (mut splitter, mut items) = (ItemSplitter::default(), Vec::new());
            for mut piece in body.chunks(piece_len).map(Payload::from) {
                while !piece.is_empty() {
                    let item = splitter.next(&mut cx, &mut accounts, &mut piece).unwrap();
                    items.extend(item.map(Payload::into_bytes));
                }
            }
            assert_eq!(items, ["one", "", "three"], "pieces of {piece_len}");
            assert!(!splitter.is_inside_item() && cx.memory.used() == 0);
        }
    }
}
