//! One device through its life: found, started, watched, taken from the workers when it is reset or
//! removed, and started again when it can be.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use sigrelay_dpdk::{self as dpdk, Device, Queue, Settings};

use crate::eal::{DeviceName, is_pci};
use crate::{Dpdk, Drops, Health, Interface, State};

/// DPDK logs each failure, so attempts to start a device slow down from the first to the second.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(30)];

/// Where a worker exchanges its queue, or its lack of one, for what the card has put there.
#[derive(Default)]
pub(super) struct Exchange {
    is_waiting: AtomicBool,
    queue: Mutex<Option<Queue>>,
}

impl Exchange {
    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        self.is_waiting.load(Acquire)
    }

    /// The worker's side. It never blocks, and returns whether it has exchanged.
    pub(super) fn swap(&self, own: &mut Option<Queue>) -> bool {
        let Ok(mut queue) = self.queue.try_lock() else { return false };
        std::mem::swap(&mut *queue, own);
        self.is_waiting.store(false, Release);
        true
    }

    /// The card's side. It drops what the worker has left here.
    fn put(&self, new: Option<Queue>, for_worker: bool) {
        let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        *queue = new;
        self.is_waiting.store(for_worker, Release);
    }
}

enum Phase {
    Running(Arc<Device>),
    /// The workers are giving their queues back.
    Leaving(Arc<Device>),
    Away,
}

/// Why a device did not start.
pub(super) struct Failure {
    pub(super) cause: String,
    /// Otherwise it is there, and refuses our settings.
    pub(super) is_missing: bool,
}

fn sysfs(name: &str) -> PathBuf {
    Path::new("/sys/bus/pci/devices").join(name)
}

/// Whether DPDK has lost a device, or the kernel has asked for it back.
fn is_lost(name: &str) -> bool {
    dpdk::needs_restart(name) || is_pci(name) && !sysfs(name).exists()
}

pub(crate) struct Card {
    interface: Interface,
    name: DeviceName,
    settings: Settings,
    exchanges: Vec<Arc<Exchange>>,
    phase: Phase,
    /// The members that its bond was started with.
    joined: Vec<String>,
    /// Members that kept it from starting. They are tried again when a driver changes.
    refused: Vec<String>,
    /// Why it is not running.
    cause: String,
    /// When to look for what is missing, and the pause after that.
    retry: (Instant, Duration),
    /// The kernel's drivers of its cards at the last look.
    drivers: Vec<Option<PathBuf>>,
    drops: Drops,
    /// The device's own counts, which begin again when it starts.
    counted: [u64; 4],
}

impl Card {
    pub(super) fn new(interface: &Interface, dpdk: &Dpdk, queues: usize) -> Self {
        let (mtu, checksum_offload) = (interface.mtu as u16, dpdk.checksum_offload);
        let name = DeviceName::parse(&dpdk.device);
        let members = name.member_count() as u16;
        Self {
            interface: interface.clone(),
            name,
            settings: Settings { queues: queues as u16, mtu, checksum_offload, members },
            exchanges: (0..queues).map(|_| Arc::default()).collect(),
            phase: Phase::Away,
            joined: Vec::new(),
            refused: Vec::new(),
            cause: String::new(),
            retry: (Instant::now(), RETRY[0]),
            drivers: Vec::new(),
            drops: Drops::default(),
            counted: [0; 4],
        }
    }

    pub(super) fn exchanges(&self) -> &[Arc<Exchange>] {
        &self.exchanges
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running(_))
    }

    /// Has DPDK take the device, if it lacks it. The error is a sentence.
    fn find(name: &str, arguments: &str) -> Result<(), String> {
        if dpdk::exists(name) {
            return Ok(());
        }
        if is_pci(name) && !sysfs(name).join("driver").exists() {
            return Err(format!("device {name} is not in this host, or has no driver"));
        }
        dpdk::probe(arguments).map_err(|cause| format!("device {name}: {cause}"))?;
        dpdk::exists(name)
            .then_some(())
            .ok_or_else(|| format!("DPDK has no driver for device {name}"))
    }

    /// Starts the device, and offers its queues to the workers.
    pub(super) fn start(&mut self) -> Result<(), Failure> {
        let (before, mut started) = (self.joined.clone(), self.open(|_| true));
        if started.is_err() && !before.is_empty() && self.joined != before {
            // A member that has come back may be faulty, and must not keep the others down.
            self.refused =
                self.joined.iter().filter(|own| !before.contains(own)).cloned().collect();
            started = self.open(|member| before.iter().any(|own| own == member));
        }
        self.cause =
            started.as_ref().err().map(|failure| failure.cause.clone()).unwrap_or_default();
        let (device, queues) = started?;
        self.exchanges
            .iter()
            .zip(queues)
            .for_each(|(exchange, queue)| exchange.put(Some(queue), true));
        (self.counted, self.phase) = (device.drops(), Phase::Running(device));
        Ok(())
    }

    fn open(
        &mut self,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<(Arc<Device>, Vec<Queue>), Failure> {
        let name = &self.name.name;
        let present = self
            .name
            .members()
            .filter(|member| is_wanted(member) && Self::find(member, member).is_ok());
        self.joined = present.map(String::from).collect();
        let arguments = self.name.arguments(|member| self.joined.iter().any(|own| own == member));
        let missing = |cause| Failure { cause, is_missing: true };
        if self.missing_members().count() == self.name.member_count().max(1) {
            return Err(missing(format!("no member of bond {name} is found")));
        }
        Self::find(name, &arguments).map_err(missing)?;
        dpdk::open(name, self.settings).map_err(|cause| {
            self.release();
            Failure { cause: format!("device {name}: {cause}"), is_missing: false }
        })
    }

    /// Makes DPDK let go of the device, so that the kernel can finish removing it, and so that the
    /// next start resets it.
    fn release(&self) {
        let members = self.joined.iter().filter(|member| is_pci(member));
        [&self.name.name]
            .into_iter()
            .chain(members)
            .for_each(|name| dpdk::release(name, is_pci(name)));
    }

    /// Whether it is time to look for what is missing: after a pause, or when a card has got a driver.
    fn may_retry(&mut self) -> bool {
        let names = self.name.members().chain([&*self.name.name]).filter(|name| is_pci(name));
        let drivers = Vec::from_iter(names.map(|name| sysfs(name).join("driver").read_link().ok()));
        if std::mem::replace(&mut self.drivers, drivers) != self.drivers {
            self.refused.clear();
            self.retry = (Instant::now(), RETRY[0]);
        }
        let (now, (due, pause)) = (Instant::now(), self.retry);
        if now >= due {
            self.retry = (now + pause, (2 * pause).min(RETRY[1]));
        }
        now >= due
    }

    fn missing_members(&self) -> impl Iterator<Item = &str> {
        self.name.members().filter(|member| !self.joined.iter().any(|own| own == member))
    }

    /// Why a running device must be started again, if it must.
    fn reason_to_restart(&mut self) -> Option<String> {
        if let Some(lost) =
            [&self.name.name].into_iter().chain(&self.joined).find(|name| is_lost(name))
        {
            return Some(format!("device {lost} has been reset or removed"));
        }
        let lacks_member = self.missing_members().next().is_some();
        (lacks_member && self.may_retry()).then_some(())?;
        let back = self.missing_members().find(|&member| {
            !self.refused.iter().any(|own| own == member) && Self::find(member, member).is_ok()
        })?;
        Some(format!("the bond is starting again, with {back}"))
    }

    fn count_drops(&mut self, device: &Device) {
        let Drops { imissed, rx_nombuf, ierrors, oerrors, .. } = &mut self.drops;
        let totals = [imissed, rx_nombuf, ierrors, oerrors].into_iter().zip(&mut self.counted);
        for ((total, counted), latest) in totals.zip(device.drops()) {
            *total += latest.saturating_sub(std::mem::replace(counted, latest));
        }
    }

    fn advance(&mut self) {
        match std::mem::replace(&mut self.phase, Phase::Away) {
            phase @ (Phase::Running(_) | Phase::Leaving(_))
                if self.exchanges.iter().any(|each| each.is_waiting()) =>
            {
                self.phase = phase;
            }
            Phase::Running(device) => match self.reason_to_restart() {
                Some(cause) => {
                    self.exchanges.iter().for_each(|exchange| exchange.put(None, true));
                    (self.cause, self.phase) = (cause, Phase::Leaving(device));
                }
                None => {
                    self.count_drops(&device);
                    self.phase = Phase::Running(device);
                }
            },
            Phase::Leaving(device) => {
                self.exchanges.iter().for_each(|exchange| exchange.put(None, false));
                drop(device);
                self.release();
                self.retry = (Instant::now(), RETRY[0]);
            }
            // A failure is kept as the cause.
            Phase::Away if self.may_retry() => _ = self.start(),
            Phase::Away => {}
        }
    }

    fn trouble(&self) -> Option<(State, String)> {
        let name = &self.name.name;
        if !self.is_running() {
            return Some((State::Absent, self.cause.clone()));
        }
        if !dpdk::has_link(name) {
            return Some((State::Down, format!("device {name} has no carrier")));
        }
        let missing =
            self.missing_members().map(|member| format!("{member} is missing, or does not start"));
        let dead = self.joined.iter().filter(|member| !dpdk::has_link(member));
        let faults =
            Vec::from_iter(missing.chain(dead.map(|member| format!("{member} has no carrier"))));
        (!faults.is_empty())
            .then(|| (State::Degraded, format!("in bond {name}, {}", faults.join(", and "))))
    }

    pub(crate) fn review(&mut self) -> Health {
        self.advance();
        let (state, cause) = self.trouble().unzip();
        Health {
            interface: self.interface.name.clone(),
            addresses: self.interface.addresses.iter().map(|own| own.network.addr()).collect(),
            state: state.unwrap_or(State::Up),
            cause,
            drops: self.drops,
        }
    }
}
