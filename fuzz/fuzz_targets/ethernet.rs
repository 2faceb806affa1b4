//! Frames into the IP host of a DPDK interface: ARP, neighbour discovery, ICMP and fragments.
#![no_main]

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_io::ethernet::{Datagram, Host, Verdict};
use sigrelay_io::{Address, Flow, Interface, IpNet, Kind};

fn fill_checksum(bytes: &mut [u8], at: usize, pseudo_header: &[u8]) {
    let Some(field) = bytes.get_mut(at..at + 2) else { return };
    field.fill(0);
    let pairs = pseudo_header.chunks(2).chain(bytes.chunks(2));
    let sum: u32 =
        pairs.map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum();
    bytes[at..at + 2].copy_from_slice(&((0xffff - sum % 0xffff) as u16).to_be_bytes());
}

/// Random frames would never get past the checksums.
fn mend(packet: &mut [u8]) {
    let Some(Datagram { source, protocol, payload, .. }) = Datagram::parse(packet) else { return };
    let mut pseudo_header = Vec::new();
    if source.is_ipv4() {
        fill_checksum(&mut packet[..payload.start], 10, &[]);
    } else {
        pseudo_header =
            [&packet[8..40], &(payload.len() as u16).to_be_bytes(), &[0, protocol]].concat();
    }
    if let Some(message) = packet.get_mut(payload) {
        fill_checksum(message, 2, &pseudo_header);
    }
}

libfuzzer_sys::fuzz_target!(|frames: Vec<&[u8]>| {
    // Addresses of nearly all zeros are ones that the fuzzer can find.
    let ends: [[IpAddr; 2]; 2] =
        [["0.0.0.1", "0.0.0.2"], ["::1", "::2"]].map(|pair| pair.map(|a| a.parse().unwrap()));
    let addresses = ends.map(|[own, _]| Address::from(IpNet::new(own, 8).unwrap())).into();
    let interface =
        Interface { name: String::new(), kind: Kind::Raw, addresses, mtu: 1500, dscp: 0 };
    let flows = ends.map(|[own, remote]| Flow {
        local: (own, 1).into(),
        remote,
        remote_port: None,
        queue: 0,
    });
    let mut host = Host::new(&interface, [2; 6], &flows);
    for (second, bytes) in (0..).zip(frames) {
        let mut frame = [&[2; 12], bytes].concat();
        mend(frame.get_mut(14..).unwrap_or_default());
        let (now, send) = (Duration::from_millis(300 * second), &mut |answer: &[u8]| {
            assert!(answer.len() <= 1518)
        });
        let usual = host.read_usual(&frame).map(|(_, place)| place);
        match host.receive(now, &frame, send) {
            Verdict::Deliver(_, _, place) => {
                assert!(usual.is_none_or(|usual| usual == place) && frame.get(place).is_some())
            }
            _ => assert!(usual.is_none()),
        }
        host.resolve(now, send);
    }
});
