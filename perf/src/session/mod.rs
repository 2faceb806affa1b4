//! What the generator says to the node so that traffic may flow, in each protocol.

mod m2pa;
mod m3ua;

use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, Msu, PointCode, Reach};

pub use m2pa::M2pa;
pub use m3ua::M3ua;

use crate::Transport;
use crate::source::{Outgoing, Source};

/// What a message from the node means to the generator.
pub enum News<'m> {
    Msu(Msu<'m>),
    Corrupt,
    Route(Reach, Affected),
    /// TFC, or SCON with any level but zero.
    Congested,
    /// TRA, which is for every link of its linkset.
    Restarted,
}

/// One connection's part.
pub trait Session {
    /// Whether it must be run in every turn. Otherwise a hundred times a second will do.
    const IS_EAGER: bool;

    fn set_connected(&mut self, now: Time, connected: bool);

    fn take<'m>(&mut self, now: Time, message: &'m [u8], news: impl FnMut(News<'m>));

    /// Runs its timers, and sends what it owes.
    fn run(&mut self, now: Time, at: usize, transport: &mut impl Transport);

    /// Whether the node would take its traffic.
    fn is_ready(&self) -> bool;

    /// The node has allowed traffic from this point code.
    fn allow(&mut self, _point_code: PointCode) {}

    /// Returns whether there was room.
    fn send(
        &mut self,
        msu: &Outgoing,
        source: &(impl Source + ?Sized),
        transport: &mut impl Transport,
    ) -> bool;

    /// Why it may not be ready, and what to do.
    fn obstacle(&self) -> String;
}

/// What is said when the node has not answered at all.
const SILENCE: &str =
    "\n  help: check that the node runs, and has a link for this address and port";
