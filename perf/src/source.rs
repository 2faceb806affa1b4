//! What the generator asks of each kind of traffic.

use sigrelay_wire::mtp3::{Label, Msu};

use crate::{Peers, Summary};

/// A source that has no [flows](Source::flows) identifies no MSU further back than this.
pub(crate) const REMEMBERED: usize = 1 << 20;

/// The next MSU, apart from its octets.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing {
    /// How many were sent before it.
    pub serial: u64,
    /// The connection that it leaves on.
    pub sender: usize,
    pub label: Label,
    /// Of what follows the label.
    pub length: usize,
    /// Whether the node is to discard it.
    pub blocked: bool,
    /// The source's own note of what to write.
    pub content: usize,
}

/// What has come from the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The MSU with this serial number. Those of one flow must keep their order.
    Sent { serial: u64, flow: usize },
    /// One that has come before.
    Duplicate,
    /// One that the node was to discard.
    Leak,
    /// Nothing that was sent, or it has come to the wrong peer.
    Unknown,
}

pub trait Source {
    fn peers(&self) -> &Peers;

    /// How many of the connections send. They come first.
    fn sending(&self) -> usize {
        self.peers().senders.len()
    }

    /// How many flows there are; `None` if it cannot tell what the node should do with an MSU.
    fn flows(&self) -> Option<usize>;

    /// The MSU to send next, or `None` if it must wait for one to arrive. It is offered again until
    /// [`Source::advance`] is called.
    fn prepare(&mut self, serial: u64, is_last: bool) -> Option<Outgoing>;

    /// Writes the octets of the MSU that was last prepared.
    fn write(&self, msu: &Outgoing, out: &mut [u8]);

    /// That MSU has been sent.
    fn advance(&mut self) {}

    /// Whether it has sent one segment of a message, and not the other.
    fn is_mid_message(&self) -> bool {
        false
    }

    /// `next` is the serial number of the next MSU to be sent.
    fn identify(&mut self, next: u64, connection: usize, msu: &Msu<'_>) -> Arrival;

    /// Asks the cache for what it will take to identify that MSU.
    fn prefetch(&self, _serial: u64) {}

    /// No MSU before this serial number is awaited any longer.
    fn write_off(&mut self, _first_awaited: u64) {}

    /// Adds what only it knows.
    fn complete(&self, _summary: &mut Summary) {}
}
