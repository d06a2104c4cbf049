//! A slab whose keys are ids that only ever grow.
//!
//! Drivers keep ids after their records are gone, and queues are ordered by id, so a key can be
//! neither reused nor out of order. The low bits of an id select an entry of a ring that holds the
//! record's slot. An id whose entry is taken is skipped, as an operating system skips process ids
//! in use, so a lookup needs neither hashing nor probing.

use super::event::{ConnectionId, LookupId};
use crate::{CallId, RequestId};

/// The low bits of an id name its kind, so that no two kinds share a number.
const KIND_BITS: u32 = 3;
const VACANT: u32 = u32::MAX;

/// Names a pool of connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolId(u64);

/// An id that a [`Slab`] hands out.
pub trait Key: Copy + Ord {
    fn from_sequence(sequence: u64) -> Self;
    fn sequence(self) -> u64;
}

macro_rules! keys {
    ($($id:ident = $kind:literal),*) => {$(
        impl Key for $id {
            #[inline]
            fn from_sequence(sequence: u64) -> Self {
                Self(sequence << KIND_BITS | $kind)
            }

            #[inline]
            fn sequence(self) -> u64 {
                self.0 >> KIND_BITS
            }
        }
    )*};
}

keys!(ConnectionId = 1, CallId = 2, RequestId = 3, LookupId = 4, PoolId = 5);

#[derive(Debug)]
pub struct Slab<K, T> {
    slots: Vec<Option<(K, T)>>,
    free_slots: Vec<u32>,
    /// A slot's number, or [`VACANT`]. The length is a power of two, and over half are vacant.
    ring: Vec<u32>,
    /// The sequence number of the next id. Its entry in the ring is vacant.
    next: u64,
}

/// Inlined, this assignment would copy a whole record's worth of bytes for `None`.
#[inline(never)]
fn clear<T>(slot: &mut Option<T>) {
    *slot = None;
}

impl<K, T> Default for Slab<K, T> {
    fn default() -> Self {
        let (slots, free_slots) = Default::default();
        Self { slots, free_slots, ring: vec![VACANT; 4], next: 0 }
    }
}

impl<K: Key, T> Slab<K, T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The id that the next record will get.
    #[inline]
    pub fn next_id(&self) -> K {
        K::from_sequence(self.next)
    }

    /// Uses up an id without storing a record.
    pub fn skip_id(&mut self) -> K {
        let id = self.next_id();
        self.advance();
        id
    }

    /// Stores a record under [`Self::next_id`]. `build` runs last, so that it can write in place.
    #[inline(always)]
    pub fn insert_with(&mut self, build: impl FnOnce() -> T) -> &mut T {
        if 2 * (self.len() + 1) >= self.ring.len() {
            self.grow();
        }
        let slot = self.free_slots.pop().unwrap_or_else(|| self.add_slot());
        let (id, entry) = (self.next_id(), self.entry(self.next));
        self.ring[entry] = slot;
        self.advance();
        &mut self.slots[slot as usize].get_or_insert_with(|| (id, build())).1
    }

    #[inline]
    pub fn get(&self, id: K) -> Option<&T> {
        let (key, record) = self.slots.get(self.slot_of(id))?.as_ref()?;
        (*key == id).then_some(record)
    }

    #[inline]
    pub fn get_mut(&mut self, id: K) -> Option<&mut T> {
        let slot = self.slot_of(id);
        let (key, record) = self.slots.get_mut(slot)?.as_mut()?;
        (*key == id).then_some(record)
    }

    #[inline]
    pub fn contains(&self, id: K) -> bool {
        self.get(id).is_some()
    }

    /// Drops a record where it lies.
    #[inline]
    pub fn remove(&mut self, id: K) {
        if self.contains(id) {
            let entry = self.entry(id.sequence());
            let slot = std::mem::replace(&mut self.ring[entry], VACANT);
            self.free_slots.push(slot);
            clear(&mut self.slots[slot as usize]);
        }
    }

    /// Every record, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &T)> {
        self.slots.iter().flatten().map(|(id, record)| (*id, record))
    }

    /// Every record, in no particular order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten().map(|(_, record)| record)
    }

    /// The ids of the records that are `wanted`, oldest first.
    pub fn ids_where(&self, wanted: impl Fn(&T) -> bool) -> Vec<K> {
        sorted(self.iter().filter(|(_, record)| wanted(record)).map(|(id, _)| id))
    }

    /// Every id, oldest first.
    pub fn ids(&self) -> Vec<K> {
        self.ids_where(|_| true)
    }

    #[inline]
    fn entry(&self, sequence: u64) -> usize {
        sequence as usize & (self.ring.len() - 1)
    }

    #[inline]
    fn slot_of(&self, id: K) -> usize {
        self.ring.get(self.entry(id.sequence())).map_or(VACANT, |slot| *slot) as usize
    }

    #[inline]
    fn advance(&mut self) {
        self.next += 1;
        while self.ring[self.entry(self.next)] != VACANT {
            self.next += 1;
        }
    }

    #[cold]
    fn add_slot(&mut self) -> u32 {
        self.slots.push(None);
        self.slots.len() as u32 - 1
    }

    /// Ids that had different entries still do in a ring of twice the length.
    #[cold]
    fn grow(&mut self) {
        self.ring = vec![VACANT; 2 * self.ring.len()];
        for (slot, record) in self.slots.iter().enumerate() {
            if let Some((id, _)) = record {
                let entry = self.entry(id.sequence());
                self.ring[entry] = slot as u32;
            }
        }
    }
}

/// Puts ids in the order of their creation, so that nothing depends on the order of a hash map.
pub fn sorted<Id: Ord>(ids: impl IntoIterator<Item = Id>) -> Vec<Id> {
    let mut ids: Vec<_> = ids.into_iter().collect();
    ids.sort_unstable();
    ids
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn ids_grow_and_find_only_their_own_record() {
        let mut slab = Slab::<CallId, u64>::default();
        let (mut live, mut dead, mut random) = (BTreeMap::new(), Vec::new(), 1u64);
        let mut last = CallId(0);
        for step in 0..20_000 {
            random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            let choice = (random >> 33) as usize;
            if choice % 300 >= live.len() {
                let id = slab.next_id();
                assert!(id > last);
                slab.insert_with(|| step);
                live.insert(id, step);
                last = id;
            } else {
                // The oldest few stay, as long calls do.
                let id = *live.keys().nth(choice % live.len()).unwrap();
                if live[&id] > 10 {
                    slab.remove(id);
                    live.remove(&id);
                    dead.push(id);
                }
            }
        }
        dead.iter().for_each(|id| slab.remove(*id));
        assert!(dead.len() > 5000 && dead.iter().all(|id| slab.get(*id).is_none()));
        assert!(live.iter().all(|(id, step)| slab.get(*id) == Some(step)));
        assert_eq!(slab.ids(), Vec::from_iter(live.into_keys()));
        assert!(slab.slots.len() <= 300 && slab.ring.len() <= 1024);
    }

    #[test]
    fn an_id_of_another_kind_finds_nothing() {
        let (mut calls, requests) =
            (Slab::<CallId, ()>::default(), Slab::<RequestId, ()>::default());
        calls.insert_with(|| ());
        assert!(!calls.contains(CallId(requests.next_id().0)) && !calls.contains(CallId(0)));
    }
}
