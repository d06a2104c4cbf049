//! A streamed body on its way in: what its reader has yet to take, and where its items end.

use std::mem;
use std::time::Instant;

use bytes::{Buf, Bytes};

use super::assembly::{Assembly, Budget, check_size};
use super::link::Link;
use crate::payload::Gather;
use crate::{Args, Error, ErrorCode, Part, Payload};

/// What a chunk costs to hold, besides its bytes.
const OVERHEAD: usize = 128;

#[derive(Debug)]
pub(super) struct Inflow {
    /// What the chunks that the program has not taken add to the connection's unread bytes.
    unread: usize,
    /// Since when the oldest of them has waited with none being taken.
    waiting_since: Instant,
    /// Set if the body is a sequence of `item~4`.
    items: Option<Items>,
}

#[derive(Debug, Default)]
struct Items {
    prefix: Vec<u8>,
    /// An item that has begun, and the bytes that it lacks.
    unfinished: Option<(Box<Assembly<()>>, usize)>,
}

impl Inflow {
    pub fn new(now: Instant, has_items: bool) -> Box<Self> {
        Box::new(Self { unread: 0, waiting_since: now, items: has_items.then(Items::default) })
    }

    /// Takes more of the body, and gives `deliver` each chunk that the program is to get.
    pub fn push(
        &mut self,
        now: Instant,
        mut body: Payload,
        last: bool,
        mut budget: Budget<'_>,
        mut deliver: impl FnMut(Payload),
    ) -> Result<(), Error> {
        while !body.is_empty() {
            let chunk = match &mut self.items {
                None => Some(mem::take(&mut body)),
                Some(items) => items.next(&mut body, budget.reborrow())?,
            };
            let Some(chunk) = chunk else { continue };
            let charge = chunk.len() + OVERHEAD;
            budget.check_channel(charge)?;
            if self.unread == 0 {
                self.waiting_since = now;
            }
            self.unread += charge;
            budget.link.unread += charge;
            *budget.channel += charge;
            deliver(Gather::detach(chunk));
        }
        match &self.items {
            Some(items) if last && !(items.prefix.is_empty() && items.unfinished.is_none()) => {
                Err(ErrorCode::BadRequest.with("the body ends in the middle of an item"))
            }
            _ => Ok(()),
        }
    }

    /// The program has taken a chunk of `len` bytes.
    pub fn taken(&mut self, now: Instant, len: usize, link: &mut Link, channel: &mut usize) {
        let charge = self.unread.min(len.saturating_add(OVERHEAD));
        self.waiting_since = now;
        self.unread -= charge;
        link.unread -= charge;
        *channel -= charge;
    }

    pub fn waiting_since(&self) -> Option<Instant> {
        (self.unread > 0).then_some(self.waiting_since)
    }

    /// Once no more can arrive, what is unread holds nothing up.
    pub fn release(self, mut link: Option<&mut Link>, channel: &mut usize) {
        *channel -= self.unread;
        if let Some(link) = &mut link {
            link.unread -= self.unread;
        }
        if let Some((assembly, _)) = self.items.and_then(|items| items.unfinished) {
            assembly.finish(link, channel);
        }
    }
}

impl Items {
    /// Takes from `body` up to the end of an item, and returns that if it is whole.
    fn next(
        &mut self,
        body: &mut Payload,
        mut budget: Budget<'_>,
    ) -> Result<Option<Payload>, Error> {
        if self.unfinished.is_none() {
            let more: Bytes = body.copy_to_bytes(body.len().min(4 - self.prefix.len()));
            self.prefix.extend(more);
            let Ok(prefix) = self.prefix[..].try_into() else { return Ok(None) };
            let len = u32::from_be_bytes(prefix) as usize;
            self.prefix.clear();
            check_size(budget.config, 0, len)?;
            if len <= body.len() {
                return Ok(Some(body.split_to(len)));
            }
            self.unfinished = Some((Assembly::new(()), len));
        }
        let Some((assembly, missing)) = &mut self.unfinished else { return Ok(None) };
        let args = Args { body: body.split_to(body.len().min(*missing)), ..Args::default() };
        *missing -= args.len();
        let last = *missing == 0;
        assembly.push(Part { args, last, ..Part::default() }, 0, budget.reborrow())?;
        let whole = self.unfinished.take_if(|_| last);
        Ok(whole.map(|(assembly, _)| assembly.finish(Some(budget.link), budget.channel).2.body))
    }
}
