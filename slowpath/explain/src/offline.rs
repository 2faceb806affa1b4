//! A configuration's stages with no node behind them: every link is up, and every subsystem allowed.
//! No subscriber's location is known until a message teaches it.

use std::path::Path;

use sigrelay_config::Config;
use sigrelay_pipeline::Tables;
use sigrelay_tables::portability::Numbers;
use sigrelay_tables::{Availability, LinksetId, Memory, Service, Standing, Subsystems};
use sigrelay_time::Time;

/// More than a capture is likely to teach.
const MOST_SUBSCRIBERS: usize = 1_000_000;

pub struct Offline {
    config: Config,
    availability: Availability,
    subsystems: Subsystems,
    numbers: Numbers,
    memory: Memory,
}

impl Offline {
    pub fn load(file: &Path) -> anyhow::Result<Self> {
        let config = Config::load(file)?;
        let availability = Availability::new(config.topology.linksets.len());
        for (id, _) in config.topology.each_linkset() {
            availability.set(id, Standing { service: Service::Up, congestion: 0 });
        }
        let capacity =
            config.keeping.subscribers.as_ref().map(|store| store.capacity.min(MOST_SUBSCRIBERS));
        let memory = Memory::new(config.keeping.limit_keys, capacity, 0, 0);
        let numbers = config.numbers.as_ref().map(|store| sigrelay_portability::read(&store.file));
        let numbers = numbers.transpose()?.unwrap_or_default();
        Ok(Self { config, availability, subsystems: Subsystems::default(), numbers, memory })
    }

    /// The linkset that a flag names, or else the first.
    pub fn linkset(&self, flag: &str, name: Option<&str>) -> anyhow::Result<LinksetId> {
        super::linkset(&self.config.topology, flag, name)
    }

    pub fn tables(&self, now: Time) -> Tables<'_> {
        let Self {
            config: Config { topology, routes, translations, policies, .. },
            availability,
            subsystems,
            numbers,
            memory,
        } = self;
        Tables {
            topology,
            availability,
            routes,
            translations,
            policies,
            subsystems,
            numbers,
            memory,
            now,
        }
    }
}
