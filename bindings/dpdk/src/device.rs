//! Starting DPDK, and the queues of a device.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{Frame, shim};

const BURST: usize = shim::SHIM_BURST as usize;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("DPDK did not start ({0})")]
    Start(io::Error),
    #[error("DPDK failed while {step} ({cause})")]
    Device { step: String, cause: io::Error },
    #[error(
        "DPDK can be started once only, before any device is opened, and a device is opened once at a time"
    )]
    Order,
    #[error("DPDK cannot attach it; its own lines in the log say why")]
    Probe,
    #[error("a DPDK argument holds a zero octet")]
    Argument(#[from] std::ffi::NulError),
}

#[derive(Default)]
pub(crate) struct Devices {
    pub(crate) open: Vec<String>,
    /// Each that has ever been opened. Its place here names its pool, which outlives it.
    pooled: Vec<String>,
}

/// `None` until DPDK has started.
pub(crate) fn lock() -> MutexGuard<'static, Option<Devices>> {
    static DEVICES: Mutex<Option<Devices>> = Mutex::new(None);
    DEVICES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts DPDK's environment with these command-line arguments.
pub fn start(arguments: &[String]) -> Result<(), Error> {
    let mut opened = lock();
    if opened.is_some() {
        return Err(Error::Order);
    }
    // DPDK may keep the strings, so they are never freed.
    let mut argv = std::iter::once("sigrelay")
        .chain(arguments.iter().map(String::as_str))
        .map(|argument| CString::new(argument).map(CString::into_raw))
        .collect::<Result<Vec<_>, _>>()?;
    let argc = argv.len() as i32;
    argv.push(std::ptr::null_mut());
    let argv = argv.leak();
    // DPDK pins the thread that starts it, so that must not be the caller's thread.
    let result = std::thread::scope(|scope| {
        let argv = argv.as_mut_ptr().expose_provenance();
        // SAFETY: `argv` is `argc` strings and a null, all alive for good; the lock is held.
        let call =
            move || unsafe { shim::shim_init(argc, std::ptr::with_exposed_provenance_mut(argv)) };
        scope.spawn(call).join().unwrap_or(-1)
    });
    if result < 0 {
        return Err(Error::Start(io::Error::from_raw_os_error(-result)));
    }
    *opened = Some(Devices::default());
    Ok(())
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub queues: u16,
    pub mtu: u16,
    pub checksum_offload: bool,
    /// How many devices it joins, if it is a bond.
    pub members: u16,
}

/// A running device. It stops when this and its last queue are dropped.
pub struct Device {
    raw: shim::shim_device,
    name: String,
    is_bond: bool,
}

// SAFETY: the structure is read-only, and its pool is safe to use from several threads.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

impl Device {
    /// `imissed`, `rx_nombuf`, `ierrors` and `oerrors`, or zeros if the driver will not say.
    pub fn drops(&self) -> [u64; 4] {
        let (_serial, mut drops) = (lock(), [0; 4]);
        // SAFETY: the device is open, and the shim writes four numbers.
        unsafe { shim::shim_drops(&self.raw, drops.as_mut_ptr()) };
        drops
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let mut devices = lock();
        // SAFETY: the last queue is gone. The pool stays, for frames that are still about.
        unsafe { shim::shim_close(&self.raw) };
        devices.iter_mut().for_each(|devices| devices.open.retain(|name| *name != self.name));
    }
}

/// Configures and starts a device, and returns it with its queues.
pub fn open(name: &str, settings: Settings) -> Result<(Arc<Device>, Vec<Queue>), Error> {
    let mut guard = lock();
    let devices = guard.as_mut().filter(|devices| !devices.open.iter().any(|other| other == name));
    let Devices { open, pooled } = devices.ok_or(Error::Order)?;
    let pool = pooled.iter().position(|other| other == name).unwrap_or_else(|| {
        pooled.push(name.to_owned());
        pooled.len() - 1
    });
    let (text, mut raw, mut step) = (CString::new(name)?, Default::default(), c"".as_ptr());
    let Settings { queues, mtu, checksum_offload, members } = settings;
    let wanted = shim::shim_settings {
        pool: pool as u16,
        queues,
        mtu,
        members,
        offload: checksum_offload.into(),
    };
    // SAFETY: DPDK has started, no one else has this device, and the pointers outlive the call.
    let result = unsafe { shim::shim_open(text.as_ptr(), &wanted, &mut raw, &mut step) };
    if result < 0 {
        // SAFETY: `step` is always a string literal.
        let step = unsafe { CStr::from_ptr(step) }.to_string_lossy().into_owned();
        return Err(Error::Device { step, cause: io::Error::from_raw_os_error(-result) });
    }
    open.push(name.to_owned());
    let device = Arc::new(Device { raw, name: name.to_owned(), is_bond: members > 0 });
    let queues = (0..queues).map(|index| Queue { device: device.clone(), index }).collect();
    Ok((device, queues))
}

/// One receive queue and one transmit queue. DPDK lets one thread at a time use each, which
/// `&mut self` ensures.
pub struct Queue {
    device: Arc<Device>,
    index: u16,
}

impl Queue {
    pub fn mac(&self) -> [u8; 6] {
        self.device.raw.mac
    }

    /// Whether the device computes SCTP checksums.
    #[inline]
    pub fn seals_sctp(&self) -> bool {
        self.device.raw.seals_sctp != 0
    }

    /// Gives the calling thread a cache of buffers.
    pub fn adopt_thread(&self) {
        // SAFETY: DPDK has started, since a queue exists.
        unsafe { shim::shim_register_thread() }
    }

    /// Appends up to `most` received frames, within the vector's capacity.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Frame>, most: usize) {
        let spare = frames.spare_capacity_mut();
        let most = most.min(BURST).min(spare.len()) as u16;
        // SAFETY: there is room for `most` frames, `Frame` has the layout of `shim_frame`, and
        // the shim has filled as many as it returns.
        unsafe {
            let count =
                shim::shim_receive(&self.device.raw, self.index, spare.as_mut_ptr().cast(), most);
            frames.set_len(frames.len() + usize::from(count));
        }
    }

    /// Fills the vector's capacity with frames of the greatest length, if the pool has them.
    #[inline]
    pub fn allocate(&mut self, frames: &mut Vec<Frame>) {
        let spare = frames.spare_capacity_mut();
        let count = spare.len().min(BURST);
        // SAFETY: as for `receive`; the shim fills all of them or none.
        unsafe {
            if shim::shim_allocate(&self.device.raw, spare.as_mut_ptr().cast(), count as u16) == 0 {
                frames.set_len(frames.len() + count);
            }
        }
    }

    /// Sends frames from the front of the vector, and leaves those that the device cannot take.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Frame>) {
        // A bond sends its LACP frames only in this call.
        if frames.is_empty() && self.device.is_bond {
            // SAFETY: with a count of zero, no frame is read.
            unsafe { shim::shim_transmit(&self.device.raw, self.index, std::ptr::null_mut(), 0) };
        }
        let mut sent = 0;
        for burst in frames.chunks_mut(BURST) {
            let (first, count) = (burst.as_mut_ptr().cast(), burst.len() as u16);
            // SAFETY: these are live frames. The device takes over the buffers of those that it
            // sends, which the shim leaves at the front, and which are forgotten below.
            let taken = unsafe { shim::shim_transmit(&self.device.raw, self.index, first, count) };
            sent += usize::from(taken);
            if taken < count {
                break;
            }
        }
        frames.drain(..sent).for_each(std::mem::forget);
    }
}
