//! Hints to the compiler, the cache, the page tables and the allocator, and the mapping of a file.
#![allow(unsafe_code)]

mod checksum;
mod compare;
mod heap;
mod mapping;

use std::mem::MaybeUninit;

pub use checksum::sctp_checksum;
pub use compare::agreeing_above_lowest_one;
pub use heap::trim_heap;
pub use mapping::Mapping;

/// Runs `work` with AVX2, BMI2 and their like where the processor has them. Only code that is inlined into
/// `work` gains, so mark the closure `#[inline(always)]`.
#[inline(always)]
pub fn accelerated<R>(work: impl FnOnce() -> R) -> R {
    #[inline(never)]
    fn plain<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe,popcnt")]
        fn wide<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        static IS_WIDE: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("lzcnt")
                && is_x86_feature_detected!("movbe")
                && is_x86_feature_detected!("popcnt")
        });

        if *IS_WIDE {
            // SAFETY: the processor has every feature that `wide` enables.
            return unsafe { wide(work) };
        }
    }
    plain(work)
}

/// Starts to bring `value` into the cache.
#[inline]
pub fn prefetch<T>(value: &T) {
    prefetch_at(std::ptr::from_ref(value).cast());
}

/// Starts to bring into the cache the `LINES` lines that follow the one at `offset`. They need not be
/// within `bytes`.
#[inline]
pub fn prefetch_after<const LINES: usize>(bytes: &[u8], offset: usize) {
    for line in 1..=LINES {
        prefetch_at(bytes.as_ptr().wrapping_add(offset + 64 * line));
    }
}

/// Starts to bring all of `bytes` into the cache.
#[inline(always)]
pub fn prefetch_all(bytes: &[u8]) {
    let (mut place, end) = (bytes.as_ptr().map_addr(|at| at & !63), bytes.as_ptr_range().end);
    while place < end {
        prefetch_at(place);
        place = place.wrapping_add(64);
    }
}

/// Like [`prefetch_all`], for bytes that are about to be written. It invalidates other cores'
/// copies.
#[inline]
pub fn prefetch_to_write(bytes: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for line in bytes.chunks(64) {
        // SAFETY: a prefetch changes nothing and never faults, and the x86-64 processors that lack
        // this one take it for no operation. Its intrinsic needs a target feature that is not stable.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line.as_ptr(), options(nostack, readonly, preserves_flags));
        }
    }
    let _ = bytes;
}

#[inline(always)]
fn prefetch_at(place: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch reads nothing and never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(place.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}

/// A batch of prefetches, to be issued back to back. A prefetch that misses the TLB stalls the
/// instructions after it, and only prefetches that are close together overlap their waits.
pub struct Fetches {
    /// The first `count` are set. Clearing the rest would cost a single message more than its look-ups.
    places: [MaybeUninit<*const u8>; 256],
    count: u8,
}

impl Default for Fetches {
    #[inline]
    fn default() -> Self {
        // With a constant count, the compiler clears the whole.
        Self { places: [const { MaybeUninit::uninit() }; _], count: std::hint::black_box(0) }
    }
}

impl Fetches {
    /// Adds a prefetch. The 256th empties the batch, so the earlier ones are not issued.
    #[inline]
    pub fn push<T>(&mut self, value: &T) {
        self.places[usize::from(self.count)].write(std::ptr::from_ref(value).cast());
        self.count = self.count.wrapping_add(1);
    }

    #[inline]
    pub fn issue(&mut self) {
        for place in &self.places[..usize::from(std::mem::take(&mut self.count))] {
            // SAFETY: `push` has set every place below `count`.
            prefetch_at(unsafe { place.assume_init() });
        }
    }
}

/// A table of `length` copies of `value`, on huge pages if it is large and the kernel has some.
/// A look-up at random then costs one cache miss, not also a walk of the page tables.
pub fn large_table<T: Clone>(value: T, length: usize) -> Box<[T]> {
    large_table_with(length, || value.clone())
}

/// Like [`large_table`], for values that cannot be cloned.
pub fn large_table_with<T>(length: usize, value: impl FnMut() -> T) -> Box<[T]> {
    const HUGE_PAGE: usize = 2 << 20;
    let mut table = Vec::<T>::with_capacity(length);
    let (start, size) = (table.as_mut_ptr().cast::<u8>(), length * size_of::<T>());
    let skip = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
    let whole = size.saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        // SAFETY: the range lies inside the vector's allocation, and this advice keeps its
        // contents. If it is refused, the pages stay small.
        unsafe { libc::madvise(start.add(skip).cast(), whole, libc::MADV_HUGEPAGE) };
    }
    table.resize_with(length, value);
    table.into_boxed_slice()
}
