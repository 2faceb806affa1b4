//! A frame, which returns its buffer to the pool when dropped.

use std::ops::{Deref, DerefMut};

use crate::shim;

#[repr(transparent)]
pub struct Frame(shim::shim_frame);

// SAFETY: a frame is the only owner of its buffer, and any thread may return one to a pool.
unsafe impl Send for Frame {}

impl Frame {
    /// Shortens the frame; a longer length changes nothing.
    #[inline]
    pub fn truncate(&mut self, length: usize) {
        self.0.length = usize::from(self.0.length).min(length) as u16;
    }

    /// Whether the device has verified the SCTP checksum.
    #[inline]
    pub fn is_checked(&self) -> bool {
        u32::from(self.0.flags) & shim::SHIM_SCTP_CHECKSUM != 0
    }

    /// Leaves the SCTP checksum to a device that [can compute it](crate::Queue::seals_sctp).
    #[inline]
    pub fn offload_checksum(&mut self, link_header: u8, ipv6: bool) {
        self.0.link_header = link_header;
        self.0.flags = if ipv6 { shim::SHIM_IPV6 as u8 } else { 0 };
    }
}

impl Deref for Frame {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the shim gave a length that lies within the buffer, and it has only shrunk
        // since. Pools are mapped memory that is never freed, so every octet has a value.
        unsafe { std::slice::from_raw_parts(self.0.data, usize::from(self.0.length)) }
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and nothing else refers to the buffer.
        unsafe { std::slice::from_raw_parts_mut(self.0.data, usize::from(self.0.length)) }
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the frame owns the buffer, and is not used again.
        unsafe { shim::shim_free(self.0.mbuf) }
    }
}
