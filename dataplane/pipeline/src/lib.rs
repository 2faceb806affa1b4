//! The poll-mode worker, and the chain of stages that screens, translates and routes its MSUs.
//!
//! Once built, a worker does not allocate, lock, log or read a clock, and its only system calls
//! are those of its ports. What is rare goes to the slow path as a [`Punt`], and comes back as a
//! [`Command`].

mod chain;
mod context;
mod control;
mod converter;
mod edit;
mod entry;
mod message;
mod packet_log;
mod ports;
mod preview;
mod reassembly;
mod reply;
mod reporter;
mod router;
mod shared;
mod stage;
mod stages;
mod tables;
mod tap;
mod window;
mod worker;

pub use context::{BatchContext, Context, Event, Silent};
pub use control::{CLOSED, Command, Notice, Punt, Request, Retrieval, Serving};
pub use converter::Converter;
pub use edit::Payload;
pub use entry::{
    give_back, process, resolve, resolve_established, screen_application, send_unitdata,
};
pub use message::{Arrival, Origin, Part};
pub use ports::{Ports, route_of};
pub use reassembly::Segments;
pub use reporter::{Record, Violation, ViolationReporter};
pub use router::Router;
pub use shared::{Lasting, Shared, Snapshot};
pub use stages::{Match, Resolution, Verdict, accounts, facts, purpose};
pub use tables::Tables;
pub use tap::{Tapped, TappedMsu, TappedPacket, Trace};
pub use window::run_batch;
pub use worker::{BURSTS, CROSSING, Channels, Growth, LONGEST_WAIT, Wake, Worker, workers};
