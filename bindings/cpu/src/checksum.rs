//! CRC32C for an SCTP packet. A general routine spends more time on a packet's unaligned ends than
//! on its middle.

/// The CRC32C of a packet whose checksum field is taken as zero. `None` unless the packet is made of
/// whole words, and the processor has the instructions for one of its length.
#[inline]
pub fn sctp_checksum(packet: &[u8]) -> Option<u32> {
    #[cfg(target_arch = "x86_64")]
    if let Some((&head, [_, _, _, _, rest @ ..])) = packet.split_first_chunk()
        && packet.len().is_multiple_of(4)
        && is_x86_feature_detected!("sse4.2")
    {
        if rest.len() > x86::FOLDED_FROM
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("vpclmulqdq")
        {
            // SAFETY: the processor has the features that it enables.
            return Some(unsafe { x86::folded(head, rest) });
        }
        if rest.len() < x86::SERIAL_BELOW {
            // SAFETY: likewise.
            return Some(unsafe { x86::serial(head, rest) });
        }
    }
    let _ = packet;
    None
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    pub(super) const FOLDED_FROM: usize = 192;
    /// From this length on, a general routine is faster than the serial one.
    pub(super) const SERIAL_BELOW: usize = 384;

    /// The state after the ports, the tag and a checksum of zero.
    #[inline]
    #[target_feature(enable = "sse4.2")]
    fn begin(head: [u8; 8]) -> u32 {
        _mm_crc32_u32(_mm_crc32_u64(u32::MAX.into(), u64::from_le_bytes(head)) as u32, 0)
    }

    #[target_feature(enable = "sse4.2")]
    pub(super) fn serial(head: [u8; 8], rest: &[u8]) -> u32 {
        let (mut state, (words, end)) = (u64::from(begin(head)), rest.as_chunks());
        for word in words {
            state = _mm_crc32_u64(state, u64::from_le_bytes(*word));
        }
        let last = end.first_chunk().map(|half| u32::from_le_bytes(*half));
        !last.map_or(state as u32, |half| _mm_crc32_u32(state as u32, half))
    }

    /// x to this power, modulo the polynomial of RFC 9260 appendix A, with its bits reflected.
    const fn power(mut exponent: usize) -> i64 {
        let mut value = 1u32 << 31;
        while exponent > 0 {
            (value, exponent) =
                (value >> 1 ^ (value & 1).wrapping_neg() & 0x82f6_3b78, exponent - 1);
        }
        value as i64
    }

    /// What moves the two halves of a lane on by this many octets. A reflected product gains a factor
    /// of x, and a 32-bit factor in a 64-bit word one of x^32.
    const fn factors(octets: usize) -> [i64; 2] {
        [power(8 * octets + 64 - 33), power(8 * octets - 33)]
    }

    #[inline]
    #[target_feature(enable = "avx512f,vpclmulqdq")]
    fn fold(
        lanes: __m512i,
        [[a, b], [c, d], [e, f], [g, h]]: [[i64; 2]; 4],
        onto: __m512i,
    ) -> __m512i {
        let factors = _mm512_setr_epi64(a, b, c, d, e, f, g, h);
        let low = _mm512_clmulepi64_epi128::<0>(lanes, factors);
        let high = _mm512_clmulepi64_epi128::<0x11>(lanes, factors);
        _mm512_xor_si512(_mm512_xor_si512(low, onto), high)
    }

    /// Zeros before a message leave its remainder as it is, so the odd words come first, at the end
    /// of a block of their own. `rest` is not empty.
    #[target_feature(enable = "avx512f,vpclmulqdq,sse4.2")]
    pub(super) fn folded(head: [u8; 8], rest: &[u8]) -> u32 {
        let (odd, blocks) = rest.split_at((rest.len() - 1) % 64 + 1);
        let used = (u32::MAX << (16 - odd.len() / 4)) as u16;
        // SAFETY: it reads a word for each bit of the mask, and `odd` has as many.
        let first = unsafe { _mm512_maskz_expandloadu_epi32(used, odd.as_ptr().cast()) };
        let state = _mm512_maskz_set1_epi32(used & used.wrapping_neg(), begin(head) as i32);
        // SAFETY: a block is as long as a vector, and this load needs no alignment.
        let load = |block: &[u8; 64]| unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
        let (mut earlier, mut later) = (_mm512_setzero_si512(), _mm512_xor_si512(first, state));
        for block in blocks.as_chunks().0 {
            (earlier, later) = (later, fold(earlier, const { [factors(128); 4] }, load(block)));
        }
        let all = fold(earlier, const { [factors(64); 4] }, later);
        let to_last = const { [factors(48), factors(32), factors(16), [0; 2]] };
        let lanes = fold(all, to_last, _mm512_maskz_mov_epi64(0xc0, all));
        let halves =
            _mm256_xor_si256(_mm512_castsi512_si256(lanes), _mm512_extracti64x4_epi64::<1>(lanes));
        let last =
            _mm_xor_si128(_mm256_castsi256_si128(halves), _mm256_extracti128_si256::<1>(halves));
        let low = _mm_crc32_u64(0, _mm_cvtsi128_si64(last) as u64);
        !(_mm_crc32_u64(low, _mm_extract_epi64::<1>(last) as u64) as u32)
    }
}
