//! M3UA management (RFC 4666 4): ASP and AS state, registration, and the states of destinations
//! that ASPs and SGPs report.

pub(crate) mod announcements;
pub(crate) mod asp;
pub(crate) mod congestion;
pub(crate) mod errors;
pub(crate) mod peer;
mod registration;
pub(crate) mod server;
mod sgp;
pub(crate) mod ssnm;
