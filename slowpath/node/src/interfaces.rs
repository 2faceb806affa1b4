//! Watches the interfaces from a thread of its own, and turns their health into alarms and counters.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::{Alarms, Severity};
use sigrelay_counters::{Counter, Fault};
use sigrelay_firewall::BackgroundTasks;
use sigrelay_io::{Drops, Health, Monitor, State};
use sigrelay_pipeline::Shared;

use crate::Error;

const INTERVAL_MS: u64 = 250;
/// A carrier must be missing at this many looks in a row, since it takes a moment after a start.
const LOOKS: u32 = 4;

/// One local address.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct InterfaceRow {
    pub name: String,
    pub address: IpAddr,
    /// `up`, `degraded`, `down` or `absent`.
    pub state: String,
    /// Why it is not up.
    pub cause: Option<String>,
    /// Packets that its sockets or its card have dropped. A card's addresses share one count.
    pub dropped: u64,
}

/// Each count, with the fault that it is reported as.
pub fn drops_by_fault(drops: &Drops) -> [(Fault, u64); 5] {
    [
        (Fault::SocketOverflow, drops.socket_overflow),
        (Fault::CardMissed, drops.imissed),
        (Fault::CardNoBuffer, drops.rx_nombuf),
        (Fault::CardReceiveError, drops.ierrors),
        (Fault::CardSendError, drops.oerrors),
    ]
}

/// The health of each interface at the last look.
#[derive(Clone, Default)]
pub struct Interfaces(Arc<Mutex<Vec<Health>>>);

impl Interfaces {
    /// The first look is made before this returns.
    pub(crate) fn watch(
        mut monitor: Monitor,
        tasks: &mut BackgroundTasks,
        shared: &Shared,
        alarms: &Arc<Alarms>,
    ) -> Result<Self, Error> {
        monitor.advice().for_each(|advice| tracing::warn!("{advice}"));
        let (new, alarms) = (Self::default(), alarms.clone());
        let (own, counters) = (new.clone(), shared.counters(shared.topology.workers + 4).clone());
        let mut looks = Vec::new();
        let mut look = move || {
            let all = monitor.review();
            if all.len() < looks.len() {
                // The workers have ended, and have closed their sockets.
                return;
            }
            looks.resize(all.len(), 0);
            for (health, looks) in all.iter().zip(&mut looks) {
                *looks = if health.state == State::Up { 0 } else { LOOKS.min(*looks + 1) };
                review_alarm(&alarms, health, *looks == LOOKS);
            }
            for (at, (fault, _)) in drops_by_fault(&Drops::default()).into_iter().enumerate() {
                let total = all.iter().map(|health| drops_by_fault(&health.drops)[at].1).sum();
                counters.set(Counter::Fault(fault), total);
            }
            *own.latest() = all;
        };
        look();
        tasks.repeat("interfaces", INTERVAL_MS, move |is_last| {
            if !is_last {
                look();
            }
            false
        })?;
        Ok(new)
    }

    fn latest(&self) -> MutexGuard<'_, Vec<Health>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn health(&self) -> Vec<Health> {
        self.latest().clone()
    }

    pub fn rows(&self) -> Vec<InterfaceRow> {
        let rows = |health: &Health| {
            Vec::from_iter(health.addresses.iter().map(|&address| InterfaceRow {
                name: health.interface.clone(),
                address,
                state: health.state.name().into(),
                cause: health.cause.clone(),
                dropped: drops_by_fault(&health.drops).iter().map(|(_, count)| count).sum(),
            }))
        };
        self.latest().iter().flat_map(rows).collect()
    }
}

fn review_alarm(alarms: &Alarms, health: &Health, has_lasted: bool) {
    let addresses = Vec::from_iter(health.addresses.iter().map(IpAddr::to_string));
    let subject = format!("{} {}", health.interface, addresses.join(" "));
    let severity = if health.state.carries() { Severity::Minor } else { Severity::Major };
    match &health.cause {
        None => alarms.clear("interface", &subject),
        Some(cause) if has_lasted || health.state == State::Absent => {
            alarms.raise("interface", &subject, severity, cause.clone());
        }
        Some(_) => {}
    }
}
