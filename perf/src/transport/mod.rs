//! The generator's connections to the node.

mod sctp;
mod tcp;

use sigrelay_io::Port;
use sigrelay_time::Time;

pub use sctp::Sctp;
pub(crate) use tcp::Tcp;

pub enum Heard<'a> {
    Up,
    Down,
    Message(&'a [u8]),
}

pub trait Transport {
    /// Returns whether anything happened.
    fn receive(&mut self, now: Time, take: impl FnMut(usize, Heard<'_>)) -> bool;

    /// Queues a message. Returns whether there was room.
    fn send(
        &mut self,
        at: usize,
        stream: u16,
        ppid: u32,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> bool;

    /// Returns whether anything was sent.
    fn transmit(&mut self, now: Time) -> bool;

    fn close(&mut self, now: Time);

    fn is_closed(&self) -> bool;

    fn deadline(&self) -> Time;

    /// What to sleep on; `None` if it has to be polled.
    fn ports(&self) -> Option<&[Box<dyn Port>]>;

    /// SCTP packets of new data sent, and their length in all.
    fn packets(&self) -> (u64, u64);
}
