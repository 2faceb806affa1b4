//! The batched system calls, and the options that `socket2` lacks.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::{c_int, iovec, mmsghdr, msghdr, sockaddr_in6};
use socket2::{SockAddr, Socket};

use crate::Burst;
use crate::ethernet::IcmpHeader;

pub(super) const SEND_BATCH: usize = 64;

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn set(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let (value, size) = ((&raw const value).cast(), size_of::<c_int>() as u32);
    // SAFETY: the option's value is an int that outlives the call.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, size) } as isize)?;
    Ok(())
}

pub(super) fn tune(socket: &Socket, ipv4: bool, dscp: u8, buffer: usize) -> io::Result<()> {
    // Only a privileged process may pass the system's limit on buffers.
    set(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, buffer as c_int)
        .or_else(|_| socket.set_recv_buffer_size(buffer))?;
    set(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, buffer as c_int)
        .or_else(|_| socket.set_send_buffer_size(buffer))?;
    let (level, class, errors) = if ipv4 {
        // Don't Fragment, except for a packet that was built before the path MTU fell.
        set(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_WANT)?;
        (libc::IPPROTO_IP, libc::IP_TOS, libc::IP_RECVERR)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_RECVERR)
    };
    set(socket, level, class, c_int::from(dscp << 2))?;
    set(socket, level, errors, 1)
}

/// How many packets the socket has had no room for. Those that its filter refuses do not count.
pub(super) fn drops(socket: &Socket) -> io::Result<u32> {
    let mut figures = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (place, mut size) = (figures.as_mut_ptr().cast(), size_of_val(&figures) as u32);
    // SAFETY: the kernel writes at most `size` octets, to an array that outlives the call.
    check(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, place, &mut size)
    } as isize)?;
    Ok(figures[libc::SK_MEMINFO_DROPS as usize])
}

/// Reads an address of either family. IPv4's four octets lie where IPv6 has its flow label.
fn address(name: &sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    if c_int::from(name.sin6_family) == libc::AF_INET {
        (Ipv4Addr::from(name.sin6_flowinfo.to_ne_bytes()), port).into()
    } else {
        (name.sin6_addr.s6_addr, port).into()
    }
}

fn aim(header: &mut msghdr, name: &mut sockaddr_in6, vector: &mut iovec, buffer: &mut [u8]) {
    *vector = iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    header.msg_name = std::ptr::from_mut(name).cast();
    header.msg_namelen = size_of::<sockaddr_in6>() as u32;
    (header.msg_iov, header.msg_iovlen) = (vector, 1);
}

/// Receives a packet into each slot, while there are any, and gives each to `received`.
pub(super) fn receive(
    socket: &Socket,
    slots: &mut [u8],
    mut received: impl FnMut(usize, SocketAddr, &[u8]),
) -> io::Result<()> {
    const N: usize = Burst::PACKETS;
    // SAFETY: these are C structures of numbers and pointers, for which zero is a value.
    let (mut headers, mut names, mut vectors) =
        unsafe { zeroed::<([mmsghdr; N], [sockaddr_in6; N], [iovec; N])>() };
    let places = headers.iter_mut().zip(&mut names).zip(&mut vectors);
    for (((header, name), vector), slot) in places.zip(slots.chunks_exact_mut(Burst::SLOT)) {
        aim(&mut header.msg_hdr, name, vector, slot);
    }
    // SAFETY: each header points at a name, a vector and a slot that outlive the call.
    let count = check(unsafe {
        libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), N as u32, 0, std::ptr::null_mut())
    } as isize)?;
    for (index, slot) in slots.chunks_exact(Burst::SLOT).take(count).enumerate() {
        received(index, address(&names[index]), &slot[..headers[index].msg_len as usize]);
    }
    Ok(())
}

/// Returns how many of the packets were sent before one failed.
pub(super) fn send<'a>(
    socket: &Socket,
    packets: impl Iterator<Item = (&'a SockAddr, &'a [u8])>,
) -> io::Result<usize> {
    // SAFETY: as in `receive`.
    let (mut headers, mut vectors) =
        unsafe { zeroed::<([mmsghdr; SEND_BATCH], [iovec; SEND_BATCH])>() };
    let mut count = 0;
    for ((header, vector), (to, bytes)) in headers.iter_mut().zip(&mut vectors).zip(packets) {
        *vector = iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let header = &mut header.msg_hdr;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        count += 1;
    }
    // SAFETY: the first `count` headers point at memory that outlives the call, and is only read.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) } as isize)
}

pub(super) struct IcmpError {
    /// Where the quoted packet was going.
    pub(super) remote: SocketAddr,
    pub(super) icmp: IcmpHeader,
    pub(super) length: usize,
}

/// Takes one entry from the socket's error queue; `None` if it did not come from ICMP.
pub(super) fn receive_error(socket: &Socket, quoted: &mut [u8]) -> io::Result<Option<IcmpError>> {
    // SAFETY: as in `receive`.
    let (mut header, mut name, mut vector) = unsafe { zeroed::<(msghdr, sockaddr_in6, iovec)>() };
    let mut control = [0u64; 32];
    aim(&mut header, &mut name, &mut vector, quoted);
    header.msg_control = control.as_mut_ptr().cast();
    header.msg_controllen = size_of_val(&control) as _;
    // SAFETY: the header's buffers outlive the call. The only control message that we have asked
    // for starts with a `sock_extended_err`, and is read only if the kernel wrote it.
    let (length, error) = unsafe {
        let length = check(libc::recvmsg(socket.as_raw_fd(), &mut header, libc::MSG_ERRQUEUE))?;
        let first = libc::CMSG_FIRSTHDR(&header);
        if first.is_null() {
            return Ok(None);
        }
        (length, libc::CMSG_DATA(first).cast::<libc::sock_extended_err>().read_unaligned())
    };
    let from_icmp = matches!(error.ee_origin, libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6);
    Ok(from_icmp.then(|| IcmpError {
        remote: address(&name),
        icmp: IcmpHeader { kind: error.ee_type, code: error.ee_code, word: error.ee_info },
        length: length.min(quoted.len()),
    }))
}
