//! The gateway inside a program that is the user of one or more SCCP subsystems.
//!
//! The configuration names each such subsystem in a `[[subsystem]]` with only a network and an
//! SSN. The program [attaches](Gateway::attach) to it, brings it into service, and exchanges
//! Q.711's primitives with it: it makes [`Request`]s, and receives [`Indication`]s.
//!
//! ```no_run
//! use sigrelay::{Gateway, Indication, Request, Ssn};
//!
//! let gateway = Gateway::start("gateway.toml")?;
//! let echo = gateway.attach("national", Ssn(254))?;
//! echo.request(Request::State { in_service: true })?;
//! while let Some(indication) = echo.receive(std::time::Duration::MAX)? {
//!     if let Indication::Unitdata(datagram) = indication {
//!         echo.request(Request::Unitdata(datagram.reply(datagram.data.clone())))?;
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! What this crate names is the whole public interface. The crates behind it can change.

use std::fmt;
use std::path::Path;

use sigrelay_management::Service;
pub use sigrelay_node::{Stopped, Subsystem};
pub use sigrelay_signalling::{ConnectionId, Datagram, Ending, Indication, PointStatus, Request};
pub use sigrelay_wire::mtp3::PointCode;
pub use sigrelay_wire::sccp::{
    Nature, Party, RefusalCause, ReleaseCause, ReturnCause, RouteOn, Ssn, Title,
};

/// What went wrong, in words for the operator.
pub struct Error(anyhow::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// A running gateway. It logs through the `tracing` crate, and handles no signals.
pub struct Gateway {
    node: Service,
}

impl Gateway {
    /// Starts a gateway from its configuration file. It listens when this returns.
    pub fn start(file: impl AsRef<Path>) -> Result<Self, Error> {
        Service::start(file.as_ref()).map(|node| Self { node }).map_err(Error)
    }

    /// Becomes the user of a subsystem, which has one at a time.
    pub fn attach(&self, network: &str, ssn: Ssn) -> Result<Subsystem, Error> {
        self.node.attach(network, ssn).map_err(|why| Error(anyhow::Error::msg(why)))
    }

    /// Lets the traffic drain, and shuts the associations down. A gateway that is only dropped
    /// keeps running.
    pub fn stop(self) {
        self.node.stop();
    }
}
