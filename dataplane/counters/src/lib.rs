//! What a node counts: each MSU's outcome and its reason, in totals for each thread and by flow.
//!
//! Counting never allocates, locks or waits for another thread. Nothing here decides an outcome.

mod flows;
mod outcome;
mod totals;

pub use flows::{FlowCounters, FlowDirection, FlowQueue, Gauge, Purpose, Stream, Usage};
pub use outcome::{Fault, Outcome, Reason};
pub use totals::{Counter, Counters, Totals, Transits};
