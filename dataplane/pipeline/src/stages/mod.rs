//! The stages. Each holds the tables that it reads, and knows no other stage, link or queue.

mod accounting;
mod convert;
#[cfg(test)]
mod example;
mod isup;
mod label;
mod locations;
mod management;
mod metering;
mod options;
mod portability;
mod route;
mod sccp;
mod screen;
mod translate;

pub(crate) use accounting::Accounting;
pub use accounting::{accounts, purpose};
pub(crate) use convert::{Aliases, CallingConversion};
pub(crate) use isup::{EarlyAcm, IsupProfiles};
pub(crate) use label::{CheckLabel, CheckNetwork};
pub(crate) use locations::LocationLearning;
pub(crate) use management::Management;
pub(crate) use metering::Metering;
pub(crate) use options::SccpOptions;
pub(crate) use portability::{CallPortability, Portability, Porting, Queries, SriAnswers};
pub(crate) use route::{Route, Write};
pub(crate) use sccp::{Deliver, SccpChecks};
pub(crate) use screen::{Decision, Enforce, Rescreening, Screening, has_facts};
pub use screen::{Match, Verdict, facts};
pub use translate::Resolution;
pub(crate) use translate::{DialogueLearning, Translate};

/// What every stage imports.
mod prelude {
    pub(super) use sigrelay_cpu::Fetches;

    pub(super) use crate::edit::Edit;
    pub(super) use crate::message::{Class, Depth, Message};
    pub(super) use crate::stage::{Stage, Step};
    pub(super) use crate::{Context, Tables};
    pub(super) use sigrelay_counters::{Outcome, Reason};
}
