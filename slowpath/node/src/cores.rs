//! Which cores the workers take, and how other threads keep off them.
//!
//! `core_affinity` pins a thread to one core. It cannot set a mask of several, so rustix does that.

use core_affinity::CoreId;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use sigrelay_config::Scheduling;

use crate::Error;

fn allowed() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// Pins the calling thread to one core, even one outside its present affinity.
pub(crate) fn move_to(core: usize) -> std::io::Result<()> {
    let is_pinned = core_affinity::set_for_current(CoreId { id: core });
    if is_pinned { Ok(()) } else { Err(std::io::Error::last_os_error()) }
}

/// Keeps the calling thread on one core.
pub fn pin(core: usize) -> Result<(), Error> {
    let allowed = allowed();
    if allowed.contains(&core) { Ok(move_to(core)?) } else { Err(Error::Core { core, allowed }) }
}

/// Workers that sleep are left to the scheduler unless cores are named. Those that never sleep
/// take the last cores, since the system favours the first.
pub(crate) fn for_workers(scheduling: &Scheduling, workers: usize) -> Result<Vec<usize>, Error> {
    let allowed = allowed();
    match scheduling.cores.iter().find(|core| !allowed.contains(core)) {
        Some(&core) => Err(Error::Core { core, allowed }),
        None if scheduling.cores.is_empty() && scheduling.busy_poll => {
            if workers > allowed.len() {
                tracing::warn!(
                    "{workers} workers never sleep, and there are {} cores for them",
                    allowed.len()
                );
            }
            Ok(allowed.into_iter().rev().take(workers).collect())
        }
        None => Ok(scheduling.cores.iter().copied().take(workers).collect()),
    }
}

/// Keeps the calling thread, and any that it starts, off these cores, unless it has no others.
pub(crate) fn avoid(cores: &[usize]) {
    if let Ok(mut set) = sched_getaffinity(None) {
        cores.iter().for_each(|&core| set.unset(core));
        // A failure is harmless: the thread may then share a core with a worker.
        let _ = sched_setaffinity(None, &set);
    }
}

/// Saves the calling thread's affinity, and restores it when dropped.
pub(crate) struct Restore(CpuSet);

impl Restore {
    pub(crate) fn new() -> std::io::Result<Self> {
        Ok(Self(sched_getaffinity(None)?))
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        let _ = sched_setaffinity(None, &self.0);
    }
}
