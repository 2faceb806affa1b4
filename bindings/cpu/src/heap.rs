//! Has glibc give freed memory back. Otherwise each thread that makes a change keeps what that took.

/// Has every large block mapped by itself. By default the size for that rises with each that is freed.
pub fn map_large_blocks() {
    // SAFETY: this takes the allocator's lock, and changes only where later blocks are put.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10)
    };
}

/// Gives back the pages that hold no block.
pub fn trim_heap() {
    // SAFETY: this takes the allocator's locks, and touches no block that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
