//! The traffic generator: peers that send MSUs through any M3UA or M2PA node, and check what
//! comes out.
//!
//! It shares the gateway's SCTP, its M2PA and its ASP, and none of its routing.

mod capture;
mod generator;
mod ledger;
mod options;
mod peers;
pub mod roaming;
mod session;
mod shapes;
mod source;
mod summary;
mod templates;
mod traffic;
mod transport;
mod unitdata;

pub use capture::Capture;
pub use generator::{Generator, Plan, WAITING};
pub use options::Options;
pub use peers::{Peer, Peers};
pub use roaming::Roaming;
pub use session::{M2pa, M3ua, Session};
pub use shapes::{Shape, Shaped};
pub use source::{Arrival, Outgoing, Source};
pub use summary::{Latency, Playback, Summary};
pub use traffic::{Mix, Routing, Traffic};
pub use transport::{Sctp, Transport};
