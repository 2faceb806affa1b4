//! Makes glibc give freed memory back. It serves SQLite, and a program that embeds the gateway.

/// Returns the free pages of glibc's heap to the kernel. Without this, each thread that applies a
/// new configuration would keep the memory that it needed for that.
pub fn trim_heap() {
    // SAFETY: this takes the allocator's locks, and touches no block that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
