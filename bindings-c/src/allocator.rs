//! The library's global allocator: mimalloc, with lock-free free lists for large buffers.
//! `TCHANNEL_MALLOC=system` selects `malloc` instead, which valgrind and the sanitizers can watch.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::LazyLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use mimalloc::MiMalloc;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: `getenv` gives NULL or a C string. Unlike `std::env`, it does not allocate.
static USES_SYSTEM: LazyLock<bool> = LazyLock::new(|| unsafe {
    let value = libc::getenv(c"TCHANNEL_MALLOC".as_ptr());
    !value.is_null() && CStr::from_ptr(value) == c"system"
});

/// Freed buffers of 32 KiB to 2 MiB, with one size class for each power of two.
///
/// All threads share these lists. mimalloc would keep a freed buffer for the thread that allocated
/// it, and since Go calls from any of its threads, each would end up holding the peak of them all.
static FREE_LISTS: [[AtomicPtr<u8>; 32]; 7] =
    [const { [const { AtomicPtr::new(null_mut()) }; 32] }; 7];
const SMALLEST_CLASS: usize = 32 << 10;
/// The most that is cached in each size class.
const BYTES_PER_CLASS: usize = 8 << 20;

/// Whether a block comes straight from `malloc`. Those above the largest class do, for the same reason
/// that the lists are shared.
#[inline]
fn is_mallocs(layout: Layout) -> bool {
    *USES_SYSTEM || layout.size() > SMALLEST_CLASS << (FREE_LISTS.len() - 1)
}

/// The free list for `layout`, and the layout rounded up to its class. `None` leaves the block to
/// mimalloc.
#[inline]
fn size_class(layout: Layout) -> Option<(&'static [AtomicPtr<u8>], Layout)> {
    if layout.size() <= SMALLEST_CLASS / 2 || layout.align() > 16 {
        return None;
    }
    let size = layout.size().next_power_of_two();
    let slots = FREE_LISTS.get((size / SMALLEST_CLASS).ilog2() as usize)?;
    Some((
        &slots[..slots.len().min(BYTES_PER_CLASS / size)],
        Layout::from_size_align(size, 16).ok()?,
    ))
}

// SAFETY: the choice of allocator never changes and depends only on the layout, so a block goes
// back to the allocator that made it. An atomic swap gives each cached block to one thread only.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mallocs(layout) {
            return System.alloc(layout);
        }
        let Some((slots, layout)) = size_class(layout) else { return MiMalloc.alloc(layout) };
        let filled = slots.iter().filter(|slot| !slot.load(Relaxed).is_null());
        let cached =
            filled.map(|slot| slot.swap(null_mut(), Acquire)).find(|block| !block.is_null());
        cached.unwrap_or_else(|| System.alloc(layout))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if is_mallocs(layout) {
            return System.dealloc(block, layout);
        }
        let Some((slots, layout)) = size_class(layout) else {
            return MiMalloc.dealloc(block, layout);
        };
        if !slots
            .iter()
            .any(|slot| slot.compare_exchange(null_mut(), block, Release, Relaxed).is_ok())
        {
            System.dealloc(block, layout);
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        let wanted = Layout::from_size_align_unchecked(len, layout.align());
        let is_mimallocs = |layout| !is_mallocs(layout) && size_class(layout).is_none();
        if is_mallocs(layout) && is_mallocs(wanted) {
            return System.realloc(block, layout, len);
        } else if is_mimallocs(layout) && is_mimallocs(wanted) {
            return MiMalloc.realloc(block, layout, len);
        }
        let moved = self.alloc(wanted);
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(block, len.min(layout.size()));
            self.dealloc(block, layout);
        }
        moved
    }
}
