//! The health of one local address: whether the host has it, its device's carrier, and its drops.

use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Weak};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

use super::address::{Address, SOCKET_BUFFER, is_absence};
use super::system;
use crate::{Drops, Health, State};

/// An address of the host, and the kernel's device that has it.
pub(crate) struct HostDevice {
    address: IpAddr,
    name: String,
    is_running: bool,
}

/// Empty if the kernel will not say.
pub(crate) fn host_devices() -> Vec<HostDevice> {
    let device = |found: nix::ifaddrs::InterfaceAddress| {
        let address = found.address?;
        let four = address.as_sockaddr_in().map(|four| four.ip().into());
        Some(HostDevice {
            address: four.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))?,
            name: found.interface_name,
            is_running: found.flags.contains(InterfaceFlags::IFF_RUNNING),
        })
    };
    getifaddrs().into_iter().flatten().filter_map(device).collect()
}

/// With `ip_nonlocal_bind`, any address can be bound, but the kernel routes only from its own.
/// Nothing is sent.
fn is_routable(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).map_or(true, |socket| socket.connect((address, 9)).is_ok())
}

pub(crate) struct Watch {
    /// The sockets close when the workers end.
    address: Weak<Address>,
    /// Each socket's own count of drops, which wraps.
    counted: Vec<u32>,
    overflows: u64,
}

impl Watch {
    pub(super) fn new(address: &Arc<Address>) -> Self {
        Self {
            address: Arc::downgrade(address),
            counted: vec![0; address.sockets.len()],
            overflows: 0,
        }
    }

    pub(crate) fn advice(&self) -> Option<String> {
        let address = self.address.upgrade()?;
        // The kernel reports twice what it has granted.
        let granted = address.sockets.first()?.recv_buffer_size().ok()? / 2;
        (granted < SOCKET_BUFFER).then(|| {
            format!(
                "interface {}: the receive buffer of {} is capped at {granted} octets, so a short stall \
                 will drop packets: set net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER}",
                address.interface.name, address.local
            )
        })
    }

    pub(crate) fn review(&mut self, devices: &[HostDevice]) -> Option<Health> {
        let address = self.address.upgrade()?;
        for (socket, counted) in address.sockets.iter().zip(&mut self.counted) {
            let latest = system::drops(socket).unwrap_or(*counted);
            self.overflows += u64::from(latest.wrapping_sub(std::mem::replace(counted, latest)));
        }
        let (state, cause) = trouble(&address, devices).unzip();
        Some(Health {
            interface: address.interface.name.clone(),
            addresses: vec![address.local],
            state: state.unwrap_or(State::Up),
            cause,
            drops: Drops { socket_overflow: self.overflows, ..Drops::default() },
        })
    }
}

fn trouble(address: &Address, devices: &[HostDevice]) -> Option<(State, String)> {
    let local = address.local;
    let absent = || Some((State::Absent, format!("this host does not have the address {local}")));
    let exposure = address.silence_kernel().err();
    match address.bind() {
        Err(error) if is_absence(&error) => return absent(),
        Err(error) => return Some((State::Down, format!("cannot use {local}: {error}"))),
        Ok(()) => {}
    }
    let own = devices.iter().filter(|device| device.address == local);
    match own.max_by_key(|device| device.is_running) {
        None if !devices.is_empty() && !is_routable(local) => absent(),
        Some(HostDevice { name, is_running: false, .. }) => {
            Some((State::Down, format!("{name}, which has {local}, is down or has no carrier")))
        }
        _ => exposure.map(|error| (State::Down, format!("on {local}, {error}"))),
    }
}
