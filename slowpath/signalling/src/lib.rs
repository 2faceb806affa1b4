//! The management of links, routes and application servers; SCCP's management, connections and
//! users; and OMAP.
//!
//! Punts, orders and the time come in; commands, answers and the next deadline go out. It does no
//! I/O but its log, and reads no clock.
//!
//! M3UA, MTP, SCCP, SUA and OMAP are each a part with its own state. [`Signalling`] only decides
//! which part gets what.

mod calls;
mod changes;
mod context;
mod destinations;
mod diagnosis;
mod event;
mod journal;
mod m3ua;
mod mtp;
mod omap;
mod operator;
mod programs;
mod sccp;
mod signalling;
mod states;
mod sua;
mod timers;
mod transport;

pub use changes::Change;
pub use diagnosis::{LinkDetail, LinkEvent, LinkMembership};
pub use m3ua::{Asp, Membership, Standing};
pub use omap::{Trace, Verification};
pub use operator::{Action, Answer, LinkRow, Order, Reply, RouteRow, SubsystemRow};
pub use sccp::{ConnectionId, Datagram, Ending, Indication, PointStatus, Request, SubsystemId};
pub use signalling::Signalling;
pub use transport::{PathRow, Stranger};
