//! A whole node: workers and the slow path, joined by rings.
//!
//! The same parts run on [threads](Gateway) with the real clock, or in a [simulation](sim).

mod background;
mod bridge;
mod cores;
mod endpoints;
mod idle;
mod interfaces;
mod operator;
mod report;
mod reshape;
pub mod sim;
mod slow_path;
mod stream;
mod threads;
mod users;

use std::sync::Arc;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use sigrelay_config::Config;
use sigrelay_io::Port;
use sigrelay_pipeline::{Shared, Worker};
use sigrelay_tables::Memory;

pub use cores::pin;
pub use endpoints::{Endpoints, Incoming};
pub use idle::{Clock, Idler};
pub use interfaces::{InterfaceRow, Interfaces, drops_by_fault};
pub use operator::{Operator, Successor};
pub use report::Report;
pub use reshape::Reshaping;
pub use slow_path::SlowPath;
pub use stream::MessageStream;
pub use threads::{Error, Gateway};
pub use users::{Stopped, Subsystem};

/// A node's parts, not yet running.
pub struct Node {
    pub shared: Arc<Shared>,
    pub workers: Vec<Worker>,
    pub slow_path: SlowPath,
}

impl Node {
    /// `ports` has those of each worker. Every secret of the node comes from `seed`. Its clock
    /// begins `epoch` seconds after 1970.
    pub fn new(config: Config, ports: Vec<Vec<Box<dyn Port>>>, seed: [u8; 32], epoch: u32) -> Self {
        let (
            mut seeds,
            Config { topology, routes, translations, policies, keeping, calls, management, .. },
        ) = (Seeds::new(seed), config);
        let secret = Seeds::new(seed.map(|octet| !octet)).0.next_u64();
        let memory = Memory::new(
            keeping.limit_keys,
            keeping.subscribers.map(|store| store.capacity),
            secret,
            epoch,
        )
        .timing(calls);
        let shared = Arc::new(Shared::new(topology, routes, translations, policies, memory));
        let (workers, channels) =
            sigrelay_pipeline::workers(&shared, ports, management.premises.data.is_some(), || {
                seeds.fresh()
            })
            .into_iter()
            .unzip();
        let slow_path = SlowPath::new(shared.clone(), channels, seeds.0.next_u32());
        Self { slow_path, shared, workers }
    }
}

/// Any number of secret seeds from one.
pub struct Seeds(ChaCha20Rng);

impl Seeds {
    pub fn new(seed: [u8; 32]) -> Self {
        Self(ChaCha20Rng::from_seed(seed))
    }

    pub fn from_system() -> Result<Self, Error> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)
            .map_err(|cause| Error::System(std::io::Error::other(cause.to_string())))?;
        Ok(Self::new(seed))
    }

    /// For a simulation: the same number gives the same run.
    pub fn from_number(number: u64) -> Self {
        Self(ChaCha20Rng::seed_from_u64(number))
    }

    pub fn fresh(&mut self) -> [u8; 32] {
        let mut seed = [0; 32];
        self.0.fill_bytes(&mut seed);
        seed
    }
}
