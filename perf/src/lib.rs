//! The traffic generator: peers that send MSUs through any M3UA or M2PA node, and check what
//! comes out.
//!
//! It shares the gateway's SCTP, its M2PA and its ASP, and none of its routing.

mod generator;
mod ledger;
mod options;
mod session;
mod templates;
mod traffic;
mod transport;

pub use generator::{Generator, Plan, WAITING};
pub use ledger::{Latency, Summary};
pub use options::Options;
pub use session::{M2pa, M3ua, Session};
pub use traffic::{Mix, Peer, Routing, Traffic};
pub use transport::{Sctp, Transport};
