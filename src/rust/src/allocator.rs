//! Asks Linux to back large vectors with huge pages.
//!
//! The core reads vectors of hundreds of megabytes at scattered places. With ordinary pages, much of
//! that time goes into page faults and address translation. Many systems give huge pages only to memory
//! that asks for them.

use std::alloc::{GlobalAlloc, Layout, System};

/// Allocations of at least this many bytes ask for huge pages.
const LARGE: usize = 4 << 20;
/// No page of an ordinary size is larger than this, so a multiple of it starts a page.
const PAGE: usize = 1 << 16;

struct HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

fn advised(start: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !start.is_null() {
        let skipped = start.align_offset(PAGE);
        // SAFETY: The range lies within the allocation, and the advice changes none of its contents.
        // If the system declines it, the memory works as before.
        unsafe { libc::madvise(start.add(skipped).cast(), size - PAGE, libc::MADV_HUGEPAGE) };
    }
    start
}

// SAFETY: Every call is passed on to the system's allocator with the same arguments.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { System.realloc(start, layout, size) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        unsafe { System.dealloc(start, layout) }
    }
}
