//! The library's own allocator. `TCHANNEL_MALLOC=system` chooses `malloc`, which valgrind and the
//! sanitizers can watch.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::CStr;
use std::sync::LazyLock;

use mimalloc::MiMalloc;

struct Chosen;

#[global_allocator]
static ALLOCATOR: Chosen = Chosen;

// SAFETY: `getenv` gives NULL or a C string. Unlike `std::env`, it does not allocate.
static USES_SYSTEM: LazyLock<bool> = LazyLock::new(|| unsafe {
    let value = libc::getenv(c"TCHANNEL_MALLOC".as_ptr());
    !value.is_null() && CStr::from_ptr(value) == c"system"
});

// SAFETY: the choice never changes, so a block goes back to the allocator that made it.
unsafe impl GlobalAlloc for Chosen {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if *USES_SYSTEM { System.alloc(layout) } else { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if *USES_SYSTEM { System.dealloc(block, layout) } else { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        match *USES_SYSTEM {
            true => System.realloc(block, layout, len),
            false => MiMalloc.realloc(block, layout, len),
        }
    }
}
