//! Starting DPDK, and the queues of a device.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Frame, shim};

const BURST: usize = shim::SHIM_BURST as usize;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("DPDK did not start ({0})")]
    Start(io::Error),
    #[error("DPDK failed while {step} ({cause})")]
    Device { step: String, cause: io::Error },
    #[error("DPDK can be started once only, before any device is opened")]
    Order,
    #[error("a DPDK argument holds a zero octet")]
    Argument(#[from] std::ffi::NulError),
}

/// `None` until DPDK has started, then the devices that have been opened.
static OPENED: Mutex<Option<Vec<String>>> = Mutex::new(None);

/// Starts DPDK's environment with these command-line arguments.
pub fn start(arguments: &[String]) -> Result<(), Error> {
    let mut opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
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
    *opened = Some(Vec::new());
    Ok(())
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub queues: u16,
    pub mtu: u16,
    pub checksum_offload: bool,
}

struct Device(shim::shim_device);

// SAFETY: the structure is read-only, and its pool is safe to use from several threads.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

impl Drop for Device {
    fn drop(&mut self) {
        let _serial = OPENED.lock();
        // SAFETY: the last queue is gone. The pool stays, for frames that are still about.
        unsafe { shim::shim_close(&self.0) }
    }
}

/// Configures and starts a device, and returns its queues.
pub fn open(name: &str, settings: Settings) -> Result<Vec<Queue>, Error> {
    let mut guard = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
    let opened = guard.as_mut().filter(|opened| !opened.iter().any(|other| other == name));
    opened.ok_or(Error::Order)?.push(name.to_owned());
    let (name, mut device, mut step) = (CString::new(name)?, Default::default(), c"".as_ptr());
    let Settings { queues, mtu, checksum_offload } = settings;
    // SAFETY: DPDK has started, no one else has this device, and the pointers outlive the call.
    let result = unsafe {
        shim::shim_open(name.as_ptr(), queues, mtu, checksum_offload.into(), &mut device, &mut step)
    };
    drop(guard);
    if result < 0 {
        // SAFETY: `step` is always a string literal.
        let step = unsafe { CStr::from_ptr(step) }.to_string_lossy().into_owned();
        return Err(Error::Device { step, cause: io::Error::from_raw_os_error(-result) });
    }
    let device = Arc::new(Device(device));
    Ok((0..queues).map(|index| Queue { device: device.clone(), index }).collect())
}

/// One receive queue and one transmit queue. DPDK lets one thread at a time use each, which
/// `&mut self` ensures.
pub struct Queue {
    device: Arc<Device>,
    index: u16,
}

impl Queue {
    pub fn mac(&self) -> [u8; 6] {
        self.device.0.mac
    }

    /// Whether the device computes SCTP checksums.
    #[inline]
    pub fn seals_sctp(&self) -> bool {
        self.device.0.seals_sctp != 0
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
                shim::shim_receive(&self.device.0, self.index, spare.as_mut_ptr().cast(), most);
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
            if shim::shim_allocate(&self.device.0, spare.as_mut_ptr().cast(), count as u16) == 0 {
                frames.set_len(frames.len() + count);
            }
        }
    }

    /// Sends frames from the front of the vector, and leaves those that the device cannot take.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Frame>) {
        let mut sent = 0;
        for burst in frames.chunks(BURST) {
            let (first, count) = (burst.as_ptr().cast(), burst.len() as u16);
            // SAFETY: these are live frames. The device takes over the buffers of those that it
            // sends, which are forgotten below.
            let taken = unsafe { shim::shim_transmit(&self.device.0, self.index, first, count) };
            sent += usize::from(taken);
            if taken < count {
                break;
            }
        }
        frames.drain(..sent).for_each(std::mem::forget);
    }
}
