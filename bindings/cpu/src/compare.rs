//! Compares a cache line of words at once.

/// A bit for each word that, under `mask`, has a one, and agrees with `probe` in every bit above its
/// lowest. It takes no branch.
#[inline(always)]
pub fn agreeing_above_lowest_one(words: &[u64; 8], mask: u64, probe: u64) -> u8 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        use std::arch::x86_64::*;

        #[inline]
        #[target_feature(enable = "avx2")]
        fn half(&[a, b, c, d]: &[u64; 4], mask: u64, probe: u64) -> u8 {
            let zero = _mm256_setzero_si256();
            let words = _mm256_set_epi64x(d as i64, c as i64, b as i64, a as i64);
            let keys = _mm256_and_si256(words, _mm256_set1_epi64x(mask as i64));
            let above = _mm256_xor_si256(keys, _mm256_sub_epi64(zero, keys));
            let unlike = _mm256_xor_si256(keys, _mm256_set1_epi64x(probe as i64));
            let agrees = _mm256_cmpeq_epi64(_mm256_and_si256(unlike, above), zero);
            let hits = _mm256_andnot_si256(_mm256_cmpeq_epi64(keys, zero), agrees);
            _mm256_movemask_pd(_mm256_castsi256_pd(hits)) as u8
        }

        let (halves, _) = words.as_chunks();
        // SAFETY: the processor has the feature that `half` enables.
        return unsafe { half(&halves[0], mask, probe) | half(&halves[1], mask, probe) << 4 };
    }
    agreeing_one_by_one(words, mask, probe)
}

#[cold]
#[inline(never)]
fn agreeing_one_by_one(words: &[u64; 8], mask: u64, probe: u64) -> u8 {
    let agrees = |key: u64| (key != 0) & ((key ^ probe) & (key ^ key.wrapping_neg()) == 0);
    (0..8).fold(0, |hits, at| hits | u8::from(agrees(words[at] & mask)) << at)
}

#[test]
fn both_ways_find_the_words_that_agree() {
    let words = [0xab80, 0xa800, 0, 0xac80, 0xabc8, 0x0007, 1 << 63, 0xab87];
    for find in [agreeing_above_lowest_one, agreeing_one_by_one] {
        assert_eq!(find(&words, !7, 0xabd0), 0b1100_0011);
    }
}
