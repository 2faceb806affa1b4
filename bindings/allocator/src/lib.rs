//! The allocator of the `sigrelay` binary: mimalloc, with large blocks left to the system.
//!
//! The library does not install it, since a program that embeds the gateway chooses its own.
//!
//! Tables and link buffers must go back to the kernel when they are freed, and a zeroed buffer must
//! take no memory until it is used. mimalloc's arenas give neither. It can map each block by itself
//! instead, but its aligned mappings do not merge, and a node with 10,000 links then exceeds
//! `vm.max_map_count`. glibc's mappings do merge.
//!
//! mimalloc is built with `no_thp`, so that it does not ask for transparent huge pages for its whole
//! heap. Large tables ask for their own.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use libmimalloc_sys::{mi_option_set, mi_option_t};
use mimalloc::MiMalloc;

/// Blocks of this size or more are the system's.
const LARGE: usize = 128 << 10;
/// Its index in `mi_option_e`, which `libmimalloc_sys` has no name for.
const PURGE_DELAY_MS: mi_option_t = 15;

pub struct Allocator;

#[inline]
fn owner(size: usize) -> &'static dyn GlobalAlloc {
    if size < LARGE { &MiMalloc } else { &System }
}

// SAFETY: a block's size alone chooses its owner, and callers give that size back with the block.
// So each block is resized and freed by the allocator that made it.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on unchanged.
        unsafe { owner(layout.size()).alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { owner(layout.size()).alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { owner(layout.size()).dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if (layout.size() < LARGE) == (size < LARGE) {
            // SAFETY: as above, and the block keeps its owner.
            return unsafe { owner(size).realloc(block, layout, size) };
        }
        // SAFETY: the caller promises that `size` is valid with this alignment. The two blocks are
        // distinct, and each holds the octets that are copied.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Makes both allocators return freed memory to the kernel at once. Call it before any thread starts.
///
/// By default mimalloc returns pages only during a later allocation, which an idle thread never
/// makes, and glibc raises the size from which it maps blocks whenever it frees such a block.
pub fn return_freed_memory() {
    // SAFETY: this stores a number in mimalloc's table of options, which only steers later purges.
    unsafe { mi_option_set(PURGE_DELAY_MS, 0) };
    // SAFETY: this takes glibc's lock, and changes only where later blocks are put.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE as libc::c_int)
    };
}

#[cfg(test)]
mod tests {
    use libmimalloc_sys::{mi_is_in_heap_region, mi_option_get};

    use super::*;

    #[global_allocator]
    static ALLOCATOR: Allocator = Allocator;

    /// Another version of mimalloc may number its options differently.
    #[test]
    fn the_purge_delay_is_known_by_its_default() {
        // SAFETY: this only reads the table of options.
        assert_eq!(unsafe { mi_option_get(PURGE_DELAY_MS) }, 1000);
    }

    #[test]
    fn a_block_keeps_its_contents_as_it_changes_owner() {
        let mut block = Vec::from_iter(0..=255u8);
        for size in [LARGE - 1, LARGE, 4 * LARGE, LARGE, LARGE - 1, 256] {
            block.reserve_exact(size - block.len());
            block.shrink_to(size);
            // SAFETY: this only looks the address up.
            assert_eq!(unsafe { mi_is_in_heap_region(block.as_ptr().cast()) }, size < LARGE);
            assert!(block.iter().copied().eq(0..=255));
        }
    }
}
