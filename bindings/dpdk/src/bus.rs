//! Devices by their names: finding them, asking how they are, and letting them go.

use std::ffi::{CString, c_char, c_int};
use std::io;

use crate::device::{Error, lock};
use crate::shim;

/// Calls the shim with a name, while no other thread sets a device up. It gives an error code if
/// DPDK has not started.
fn ask(name: &str, call: impl FnOnce(*const c_char, &[String]) -> c_int) -> c_int {
    match (CString::new(name), &*lock()) {
        (Ok(name), Some(devices)) => call(name.as_ptr(), &devices.open),
        _ => -1,
    }
}

pub fn exists(name: &str) -> bool {
    // SAFETY: here and below, DPDK has started, the lock is held, and the string outlives the call.
    ask(name, |name, _| unsafe { shim::shim_exists(name) }) == 1
}

pub fn has_link(name: &str) -> bool {
    // SAFETY: as above.
    ask(name, |name, _| unsafe { shim::shim_has_link(name) }) == 1
}

/// Whether its driver has reported a reset or a removal.
pub fn needs_restart(name: &str) -> bool {
    // SAFETY: as above.
    ask(name, |name, _| unsafe { shim::shim_needs_restart(name) }) == 1
}

/// Has DPDK take a device: its name, and any options after commas.
pub fn probe(arguments: &str) -> Result<(), Error> {
    // SAFETY: as above.
    match ask(arguments, |arguments, _| unsafe { shim::shim_probe(arguments) }) {
        0.. => Ok(()),
        // Many drivers return this, and mean no error code by it.
        -1 => Err(Error::Probe),
        code => Err(Error::Device {
            step: "finding it".into(),
            cause: io::Error::from_raw_os_error(-code),
        }),
    }
}

/// Has DPDK let go of a device, unless it is open or is a member of a bond.
pub fn release(name: &str, is_pci: bool) {
    ask(name, |pointer, open| {
        if !open.iter().any(|other| other == name) {
            // SAFETY: as above. No queue of the device exists, and the shim leaves a member alone.
            unsafe { shim::shim_release(pointer, is_pci.into()) }
        }
        0
    });
}
