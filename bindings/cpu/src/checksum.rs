//! CRC32C for a short SCTP packet. A general routine spends more on its ends than on its middle.

/// From this length on, a vector routine is faster.
const SHORT: usize = 384;

/// The CRC32C of a packet whose checksum field is taken as zero. `None` unless the packet is short and
/// made of whole words, and the processor has the instruction.
#[inline(always)]
pub fn short_sctp_checksum(packet: &[u8]) -> Option<u32> {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_mm_crc32_u32, _mm_crc32_u64};

        #[target_feature(enable = "sse4.2")]
        fn compute(head: [u8; 8], rest: &[u8]) -> u32 {
            let ports_and_tag = _mm_crc32_u64(u32::MAX.into(), u64::from_le_bytes(head));
            let mut state = u64::from(_mm_crc32_u32(ports_and_tag as u32, 0));
            let (words, end) = rest.as_chunks();
            for word in words {
                state = _mm_crc32_u64(state, u64::from_le_bytes(*word));
            }
            let last = end.first_chunk().map(|half| u32::from_le_bytes(*half));
            !last.map_or(state as u32, |half| _mm_crc32_u32(state as u32, half))
        }

        if let Some((&head, [_, _, _, _, rest @ ..])) = packet.split_first_chunk()
            && packet.len() < SHORT
            && packet.len().is_multiple_of(4)
            && is_x86_feature_detected!("sse4.2")
        {
            // SAFETY: the processor has the feature that `compute` enables.
            return Some(unsafe { compute(head, rest) });
        }
    }
    let _ = packet;
    None
}
