//! Routes, translations, ported numbers and screening rules, compiled for look-up.
//!
//! A table is built once on the slow path and then only read, with no allocation and no lock. What
//! changes with the network, such as whether a linkset is up, lives in atomics beside the tables.

mod accounts;
mod availability;
mod bits;
pub mod isup;
mod memory;
mod mtp;
mod policies;
pub mod portability;
mod prefix;
mod protocol;
mod routes;
pub mod screen;
mod subsystems;
mod succession;
mod topology;
mod translations;

pub use accounts::{Account, Accounts};
pub use availability::{Availability, Service, Standing};
pub use memory::{
    Changes, Flow, Gaps, Limits, Memory, Meters, Rate, Roaming, Sighting, Sought, Subscribers,
    Update, Updates, mix, mix_octets,
};
pub use mtp::{Adjacency, FlowControl, Level2, Level3Timers, Proving};
pub use policies::Policies;
pub use protocol::{Adaptation, Exchange, LinksetProtocol, Protocol, Role};
pub use routes::{Alias, Basis, Choice, Destination, Hop, Key, Particular, Route, Routes, Source};
pub use screen::Screen;
pub use subsystems::{Host, Sccp, SccpTimers, Ssns, Subsystem, Subsystems, Trouble};
pub use succession::MOST_IDENTIFIERS;
pub use topology::{
    Link, LinkId, Linkset, LinksetId, MAX_MEMBERS, Members, Network, NetworkId, Tcp, Topology,
};
pub use translations::{
    Conversion, Dialogues, Found, Lookup, OddLengths, Rewrite, Selection, SelectionId, Sender,
    TableId, Target, TitleChanges, Translation, Translations, TranslationsBuilder, covering,
};
