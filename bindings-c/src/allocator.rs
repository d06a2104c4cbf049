//! The library's own allocator. `TCHANNEL_MALLOC=system` chooses `malloc`, which valgrind and the
//! sanitizers can watch.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::LazyLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use mimalloc::MiMalloc;

struct Chosen;

#[global_allocator]
static ALLOCATOR: Chosen = Chosen;

// SAFETY: `getenv` gives NULL or a C string. Unlike `std::env`, it does not allocate.
static USES_SYSTEM: LazyLock<bool> = LazyLock::new(|| unsafe {
    let value = libc::getenv(c"TCHANNEL_MALLOC".as_ptr());
    !value.is_null() && CStr::from_ptr(value) == c"system"
});

/// Freed buffers of 32 KiB to 2 MiB, by the power of two that they were rounded up to.
///
/// mimalloc keeps what is freed for the thread that allocated it. Go calls from any of its threads,
/// and each would come to hold as much as all of them use together.
static SPARE: [[AtomicPtr<u8>; 32]; 7] = [const { [const { AtomicPtr::new(null_mut()) }; 32] }; 7];
const LEAST: usize = 32 << 10;
/// What is kept of each size.
const SPARE_BYTES: usize = 8 << 20;

/// Where a block of this layout is kept, and the layout that it really has.
#[inline]
fn shelf(layout: Layout) -> Option<(&'static [AtomicPtr<u8>], Layout)> {
    if layout.size() <= LEAST / 2 || layout.align() > 16 {
        return None;
    }
    let size = layout.size().next_power_of_two();
    let places = SPARE.get((size / LEAST).ilog2() as usize)?;
    Some((&places[..places.len().min(SPARE_BYTES / size)], Layout::from_size_align(size, 16).ok()?))
}

// SAFETY: the choice never changes and depends only on the layout, so a block goes back to the
// allocator that made it. A spare block is taken by one thread, which swaps it out.
unsafe impl GlobalAlloc for Chosen {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if *USES_SYSTEM {
            return System.alloc(layout);
        }
        let Some((places, layout)) = shelf(layout) else { return MiMalloc.alloc(layout) };
        let filled = places.iter().filter(|place| !place.load(Relaxed).is_null());
        let spare =
            filled.map(|place| place.swap(null_mut(), Acquire)).find(|block| !block.is_null());
        spare.unwrap_or_else(|| System.alloc(layout))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if *USES_SYSTEM {
            return System.dealloc(block, layout);
        }
        let Some((places, layout)) = shelf(layout) else { return MiMalloc.dealloc(block, layout) };
        if !places
            .iter()
            .any(|place| place.compare_exchange(null_mut(), block, Release, Relaxed).is_ok())
        {
            System.dealloc(block, layout);
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        let wanted = Layout::from_size_align_unchecked(len, layout.align());
        if *USES_SYSTEM {
            return System.realloc(block, layout, len);
        } else if shelf(layout).or(shelf(wanted)).is_none() {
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
