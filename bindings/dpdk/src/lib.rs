//! A safe surface over DPDK: devices, their queues, and frames that own their buffers.
//!
//! It knows nothing of what a frame holds. Without the `link` feature the crate is empty.
#![cfg(feature = "link")]
#![allow(unsafe_code)]

mod bus;
mod device;
mod frame;

#[allow(non_camel_case_types, clippy::undocumented_unsafe_blocks)]
mod shim {
    include!(concat!(env!("OUT_DIR"), "/shim.rs"));
}

pub use bus::{exists, has_link, needs_restart, probe, release};
pub use device::{Device, Error, Queue, Settings, open, start};
pub use frame::Frame;
