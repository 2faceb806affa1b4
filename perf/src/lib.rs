//! The traffic generator: ASPs that send MSUs through any M3UA node, and check what comes out.
//!
//! It shares the gateway's SCTP and its ASP, and none of its routing.

mod generator;
mod ledger;
mod options;
mod templates;
mod traffic;
mod transport;

pub use generator::{Generator, Plan};
pub use ledger::{Latency, Summary};
pub use options::Options;
pub use traffic::{Mix, Peer, Routing, Traffic};
pub use transport::{Sctp, Transport};
